import gzip
import io
import pickle

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal

import ndre
from ndre.io.matrices.files import variables_in
from ndre.io.matrices.text import read_text
from oracles import full, matrices

M = np.array([[1.5, -2, 1e-3], [0, 4.25, 6]])
A, D = np.array([[3.0, 1, 0], [0, 2, 0], [1, 0, 4]]), np.array([[2.0, 1], [0, 5]])
F, G, S = np.array([[1.0], [2], [3]]), np.array([[1.0], [4]]), np.array([[0.0, 1, 0], [0, 0, 2]])
TERMS = {"A": A, "D": D, "S": S, "F": F, "G": G}
BANNER = "%%MatrixMarket matrix "


def read(tmp_path, content, decimal=None, width=None):
    path = tmp_path / "m.any"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return full(variables_in(path, decimal)[0].load(width))


CLEAN = "1.5,-2,1e-3\n0,4.25,6\n"
MARKET = (
    BANNER + "coordinate real general\n% é\n2 3 5\n1 1 1.5\n1 2 -2\n1 3 1.0D-3\n2 2 +4.25\n2 3 6\n"
)
FORMS = [
    CLEAN,
    *(
        CLEAN.replace("\n", "\r\n").encode(code)
        for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-32")
    ),
    "1,5;-2;0,001\n0;4,25;6\n",
    "sep=;\nMatrix 2 × 3;;\n;;\na;b;c\n1,5;-2;1,0E-03;\n\n0;4,25;6;\n;;\n".encode("cp1252"),
    '"1,5","-2","0,001"\n"0","4,25","6"\n',
    "# note\n  1.5D0  -2.  1.0d-3\n  0  4.25  6\n",
    "1,5\t−2\t0,001\n0\t4,25\t6",
    "1.5, -2, 1e-3\r0, 4.25, 6\r",
    ",0,1,2\n0,1.5,-2,1e-3\n1,0,4.25,6\n",
    ",x,y,z\nfirst,1.5,-2,1e-3\nsecond,0,4.25,6\n",
    gzip.compress(CLEAN.encode()),
    MARKET,
    MARKET.encode("utf-16"),
    gzip.compress(MARKET.encode()),
    BANNER + "array real general\n2 3\n1.5\n0\n-2\n4.25\n1e-3\n6\n",
]


@pytest.mark.parametrize("content", FORMS, ids=range(len(FORMS)))
def test_every_form_of_text_gives_the_same_matrix(content, tmp_path):
    assert_array_equal(read(tmp_path, content), M)


@given(
    arrays(float, (3, 4), elements=st.floats(-1e30, 1e30)),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), (" ", "."), (" ", ",")]),
)
def test_any_numbers_survive(matrix, marks):
    text = "\n".join(
        marks[0].join(f"{x:.17e}".replace(".", marks[1]) for x in row) for row in matrix
    )
    assert_array_equal(read_text("m.csv", text, None)[0].load(None), matrix)


def npy(array, **options):
    np.save(buffer := io.BytesIO(), array, **options)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("1,5\n2,25\n3,5\n", "decimal comma or two numbers"),
        ("1.234;5\n2.500;7\n", "decimals or thousands"),
        ("1.234,5;2\n3;4\n", "line 1, column 1"),
        ("1.0,2,3\n4,5\n", "line 2: 2 entries"),
        ("1.0,,3\n4,5,6\n", "empty"),
        ("x,2,3\n4,5,6\n", "'x' is not a number"),
        ("nan,nan\n4.0,5\n", "'nan' is not a number"),
        ("0,1,2\n4.5,5,6\n", "column numbers"),
        ("", "no numbers"),
        (MARKET.replace("1.5", "1,5"), "line 4"),
        (MARKET[:-6], "4 entries"),
        (BANNER + "coordinate real symmetric\n2 2 2\n1 2 1\n2 1 1\n", "both triangles"),
        (BANNER + "array real general\n9000000 9000000\n1\n", "1,296,000.0 GB"),
        (BANNER + "coordinate real general\n1000000000000 2 1\n1 1 1\n", "GB of memory"),
        (npy(np.ones(3)).replace(b"(3,), }" + b" " * 12, b"(3000000000000,), }"), "GB of memory"),
        (npy(np.array([{}]), allow_pickle=True), "pickled"),
        (pickle.dumps(M), "pickle"),
        (npy(M)[:-9], "truncated"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_what_is_ambiguous_or_broken_names_its_cause(content, cause, tmp_path):
    with pytest.raises(ValueError, match=cause):
        read(tmp_path, content)


def test_a_comma_is_settled_by_the_option_or_the_shape(tmp_path):
    assert read(tmp_path, "1,5\n2,25\n", ",").tolist() == [[1.5], [2.25]]
    assert read(tmp_path, "1,5\n2,25\n", ".").tolist() == [[1, 5], [2, 25]]
    assert read(tmp_path, "1,5\n2,25\n", width=1).tolist() == [[1.5], [2.25]]
    assert read(tmp_path, BANNER + "array integer symmetric\n2 2\n1\n2\n3\n").tolist() == [
        [1, 2],
        [2, 3],
    ]


def save_mat73(path, terms):
    """The layout that MATLAB writes: a 512-byte header, transposed arrays, sparse by columns."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in terms.items():
            if sp.issparse(value):
                node, value = file.create_group(name), sp.csc_array(value)
                node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
                node["data"] = value.data
                node["ir"], node["jc"] = value.indices.astype("u8"), value.indptr.astype("u8")
            else:
                node = file.create_dataset(name, data=value.T)
            node.attrs["MATLAB_class"] = np.bytes_("double")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def in_folder(write, name):
    def save(path, terms):
        path.mkdir()
        (path / "README.md").write_text("Our model.")
        for term, value in terms.items():
            with open(path / name.format(term), "wb") as file:
                write(file, value)

    return save


SAVERS = {
    "v5.mat": scipy.io.savemat,
    "v4.mat": lambda path, terms: scipy.io.savemat(path, terms, format="4"),
    "struct.mat": lambda path, terms: scipy.io.savemat(path, {"eqn": terms, "n": 3, "note": "hi"}),
    "v73.mat": save_mat73,
    "lower.npz": lambda path, terms: np.savez(
        path, **{k.lower(): full(v) for k, v in terms.items()}
    ),
    "suffix": in_folder(scipy.io.mmwrite, "model_3.{}"),
    "sized": in_folder(scipy.io.mmwrite, "{}25.mtx"),
    "npy": in_folder(lambda file, v: np.save(file, full(v)), "model_{}.npy"),
    "sparse": in_folder(lambda file, v: sp.save_npz(file, sp.csr_array(v)), "{}.npz"),
    "csv": in_folder(lambda file, v: np.savetxt(file, full(v), delimiter=","), "{}.csv"),
}


@pytest.mark.parametrize("dtype", [float, np.uint8, np.int16])
@pytest.mark.parametrize("name", SAVERS)
def test_every_container(name, dtype, tmp_path):
    terms = {key: value.astype(dtype) for key, value in (TERMS | {"X0": S.T}).items()}
    SAVERS[name](tmp_path / name, terms | {key: sp.csc_array(terms[key]) for key in "AS"})
    for found, expected in zip(
        matrices(ndre.read_problem(tmp_path / name)), (A, D, S, F @ G.T, S.T)
    ):
        assert_allclose(found, expected, atol=1e-15)


def test_lqr_looks_for_four_names_only(tmp_path):
    terms = {"A": A.astype(np.uint8), "B": F, "C": S, "R": np.ones((3, 3)), "S": S, "w": [[7]]}
    scipy.io.savemat(tmp_path / "m.mat", terms)
    problem = ndre.read_problem(tmp_path / "m.mat", lqr=True)
    assert problem.R.tolist() == [[1]] and np.array_equal(problem.D, -A)
    assert ndre.read_problem(tmp_path / "m.mat", True, {"R": "w"}).R.tolist() == [[7]]


def test_mapping_names_and_what_is_missing(tmp_path):
    path, other = tmp_path / "m.npz", tmp_path / "load.txt"
    np.savez(path, K=A, D=D, G=G)
    np.savetxt(other, F.T)
    with pytest.raises(
        ValueError, match=r"no A in the input.*\nfound: K \(3×3\), D \(2×2\), G \(2×1\)"
    ):
        ndre.read_problem(path)
    problem = ndre.read_problem(
        path, variables={"a": "k", "S": "0", "F": str(other), "D": f"{path}:D"}
    )
    assert_array_equal(full(problem.Q), F @ G.T)
    np.savez(tmp_path / "twin.npz", D=D)
    with pytest.raises(ValueError, match="D could be .*m.npz:D and .*twin.npz:D"):
        ndre.read_problem(tmp_path, variables={"A": "K"})
