"""Workspaces, workbooks, plain HDF5, Octave, Harwell–Boeing and triplets."""

import bz2
import gzip
import io
import struct
import tracemalloc
import warnings

import h5py
import numpy as np
import openpyxl
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_array_equal

import ndre
from ndre.io.matrices import lines
from ndre.io.matrices.files import variables_in
from oracles import full

A = np.array([[-2, 1, 0, 0], [0.5, -3, 1, 0], [0, 0.25, -4, 1], [0, 0, 2, -5]])
B, C = np.array([[1.0], [2], [3], [4]]), np.array([[1.0, 0, 1, 0]])
PLANT = {"A": A, "B": B, "C": C}
pytestmark = pytest.mark.filterwarnings("error::ndre.UsageWarning")


def is_the_plant(path, **options):
    problem = ndre.read_problem(path, lqr=True, **options)
    return all(map(np.array_equal, (-full(problem.D), problem.B, problem.C), (A, B, C)))


def folder(path, **texts):
    for name, value in PLANT.items():
        if name in texts:
            (path / f"{name}.txt").write_text(texts[name])
        else:
            np.savetxt(path / f"{name}.txt", value)
    return path


def read(tmp_path, content):
    (tmp_path / "m").write_bytes(content.encode() if isinstance(content, str) else content)
    return {v.name: full(v.load(None).real) for v in variables_in(tmp_path / "m")}


def element(kind, data):
    return struct.pack("<II", kind, len(data)) + data + b"\0" * (-len(data) % 8)


def opaque(name):
    """As MATLAB stores a string, a table or a datetime: with no dimensions."""
    flags, ids = element(6, struct.pack("<II", 17, 0)), element(6, struct.pack("<II", 13, 0))
    ids += element(5, struct.pack("<ii", 1, 1)) + element(1, b"") + element(6, b"\0\0\0\xdd")
    texts = b"".join(element(1, text) for text in (name, b"MCOS", b"string"))
    return element(14, flags + texts + element(14, ids))


@pytest.mark.parametrize("zipped", [lambda data: data, gzip.compress, bz2.compress])
@pytest.mark.parametrize("nested", [False, True])
def test_a_workspace_with_what_cannot_be_used(nested, zipped, tmp_path):
    others = {"cells": np.array([1, "a"], object), "many": np.zeros(2, [("A", "O")]), "text": "A"}
    contents = {"model": PLANT | others} if nested else PLANT | others
    scipy.io.savemat(file := io.BytesIO(), contents, do_compression=nested)
    data = file.getvalue()
    (tmp_path / "w.mat").write_bytes(
        zipped(data[:128] + opaque(b"title") + data[128:] + opaque(b"t"))
    )
    assert is_the_plant(tmp_path / "w.mat")


def test_the_same_in_version_7_3(tmp_path):
    with h5py.File(tmp_path / "w.mat", "w", userblock_size=512) as file:
        for name, value in PLANT.items():
            file.create_dataset(name, data=value.T).attrs["MATLAB_class"] = b"double"
        file.create_dataset("many/A", data=[file["A"].ref], dtype=h5py.ref_dtype)
        file.create_dataset("E", data=np.ones((1, 6), "u4")).attrs["MATLAB_class"] = b"table"
    with open(tmp_path / "w.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    with pytest.warns(ndre.UsageWarning, match="^E in .* type table, and is skipped"):
        assert is_the_plant(tmp_path / "w.mat")


def plain(path, terms):
    with h5py.File(path, "w") as file:
        file.update({f"model/{name}": value for name, value in terms.items()})
        file.update(note="mine", lost=h5py.SoftLink("/nowhere"), loop=h5py.SoftLink("/"))
    return path


@pytest.mark.parametrize("name", ["m.h5", "m.mat"])
def test_plain_hdf5_is_never_transposed_in_silence(name, tmp_path):
    assert is_the_plant(plain(tmp_path / name, PLANT))
    path = plain(tmp_path / name, {key: value.T for key, value in PLANT.items()})
    assert is_the_plant(path, order="column")
    if name == "m.h5":
        with pytest.raises(ndre.FileFormatError, match="transposed.*--order column"):
            is_the_plant(path)
    else:
        assert is_the_plant(path)
        with pytest.warns(ndre.UsageWarning, match="transposed.*--order row"):
            is_the_plant(plain(path, {"A": A, "B": B.ravel(), "C": C.ravel()}))


def test_sparse_and_complex_hdf5(tmp_path):
    path, S = plain(tmp_path / "m.h5", {"B": B + 0j, "C": C}), sp.csr_array(A)
    with h5py.File(path, "r+") as file:  # and it stays open
        group = file.create_group("A")
        group.update(data=S.data, indices=S.indices, indptr=S.indptr)
        group.attrs.update({"encoding-type": "csr_matrix", "shape": S.shape})
        assert is_the_plant(path)


def workbook(path, sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_a_sheet_or_a_workbook_for_each_matrix(tmp_path):
    labelled = [["Dynamics; 2 of them"], [], [None, None, *"wxyz"]]
    labelled += [[None, name, *row] for name, row in zip("wxyz", A.tolist())]
    indexed = [[None, 0], *([k, x] for k, x in enumerate(B.ravel().tolist()))]
    sheets = {"A": labelled, "B": indexed, "C": C.tolist(), "notes": [["none"]]}
    assert is_the_plant(workbook(tmp_path / "model.xlsx", sheets))
    (tmp_path / "each").mkdir()
    for name, title in {"A": "Sheet2", "B": "C", "sensor": "C"}.items():
        workbook(tmp_path / f"each/{name}.xlsx", {title: sheets.get(name, sheets["C"])})
    assert is_the_plant(tmp_path / "each")


def test_a_formula_without_a_value_is_not_dropped(tmp_path):
    path = workbook(tmp_path / "B.xlsx", {"s": [[1, "=A1"], [2, "=A2"]]})
    with pytest.raises(ndre.FileFormatError, match="sheet s, line 1, column 2: '#UNCALC"):
        variables_in(path)[0].load(None)


def test_a_workbook_yields_to_the_text_beside_it(tmp_path):
    workbook(tmp_path / "A.xlsx", {"s": [[1]]}), plain(tmp_path / "old.h5", {"B": 2 * B})
    ndre.save(tmp_path / "result.h5", ndre.solve(ndre.Problem(1, 1, 0, 1), (0, 1)))
    assert is_the_plant(folder(tmp_path))


OCTAVE = """# Created by Octave
# name: note
# type: string
# elements: 1
# length: 27
a
# name: M
# type: scalar


# name: c
# type: cell
# rows: 1
# columns: 1
# name: <cell-element>
# type: scalar struct
# ndims: 2
 1 1
# length: 1
# name: M
# type: scalar
7


# name: s
# type: scalar struct
# ndims: 2
 1 1
# length: 2
# name: M
# type: complex matrix
# rows: 2
# columns: 2
 (1,0) (2,-0)
 (0,0) (4,0)


# name: I
# type: int32 matrix
# ndims: 2
 2 2
  1
  0
  2
  4


# name: S
# type: global sparse matrix
# nnz: 3
# rows: 2
# columns: 2
1 1 1
1 2 2
2 2 4


# name: D
# type: diagonal matrix
# rows: 2
# columns: 2
1
4


# name: t
# type: double_range
# base, limit, increment
0 0.30000000000000004 0.1
"""


def test_octaves_text(tmp_path):
    found = read(tmp_path, gzip.compress(OCTAVE.encode()))
    assert list(found) == ["s.M", "s.I", "S", "D", "t"] and found["t"].shape == (1, 4)
    for name in ("s.M", "s.I", "S"):
        assert_array_equal(found[name], [[1, 2], [0, 4]])
    assert_array_equal(found["D"], np.diag([1, 4]))
    with pytest.raises(ndre.FileFormatError, match="own binary format.*save -v7"):
        read(tmp_path, b"Octave-1-L\0")


def test_harwell_boeing(tmp_path):
    scipy.io.hb_write(tmp_path / "A.rua", sp.csc_array(A))
    assert_array_equal(read(tmp_path, (tmp_path / "A.rua").read_bytes())[None], A)
    symmetric = "title\n 3 1 1 1\nrsa 2 2 3 0\n(3I1) (3I1) (1P,3D9.2)\n134\n122\n"
    symmetric += " 1.00D+00-2.00-101-4.00D+01\n"
    assert_array_equal(read(tmp_path, symmetric)[None], [[1, -2e-101], [-2e-101, -40]])


@pytest.mark.parametrize("origin", [0, 1])
def test_triplets(origin, tmp_path):
    def listed(Z):
        return "".join(f"{i + origin} {j + origin} {Z[i, j]}\n" for i, j in zip(*Z.nonzero()))

    assert is_the_plant(folder(tmp_path, A=listed(A)))  # which could be nothing else
    folder(tmp_path, A=listed(A), B=listed(B), C=listed(C))
    assert is_the_plant(tmp_path, triplets=["A", "b", "C"])
    with pytest.warns(ndre.UsageWarning, match="B from .* looks like triplets.*--triplets B"):
        assert ndre.read_problem(tmp_path, lqr=True).B.shape == (4, 3)


@pytest.mark.parametrize(
    "text",
    [
        '"V1"\n"1" 1\n"2" 2\n"3" 3\n"4" 4\n',
        '"2" 1\n"5" 2\n"6" 3\n"9" 4\n',
        "V1\n1 1\n2 2\n3 3\n4 4\n",
        '"","V1"\n"7",1\n"8",2\n"9",3\n"1",4\n',
        '"u"\n"x 1" 1\n"x 2" 2\n"x 3" 3\n"x 4" 4\n',
        ",u\n10,1\n20,2\n30,3\n40,4\n",
        "PKA\n1\n2\n3\n4\n",
        "a title".ljust(126) + "IM\n1\n2\n3\n4\n",
        "# name: pump\n# from a MatrixMarket file\n1\n2\n3\n4\n",
        " (1.0e+00+0.0e+00j)\n (2.0e+00+0.0e+00j)\n (3.0e+00-0.0e+00j)\n4+0i\n",
        "%%MatrixMarket matrix array complex general\n4 1\n1 0\n2 0\n3 0\n4 0\n",
    ],
)
def test_row_names_headers_and_real_numbers_written_as_complex(text, tmp_path):
    assert is_the_plant(folder(tmp_path, B=text))


def test_an_imaginary_part_is_refused(tmp_path):
    scipy.io.savemat(tmp_path / "m.mat", PLANT | {"A": sp.csc_array(A + 0j)})
    assert is_the_plant(tmp_path / "m.mat")
    scipy.io.savemat(tmp_path / "m.mat", PLANT | {"B": B + 1e-300j})
    for path in (tmp_path / "m.mat", list(folder(tmp_path, B="1\n2+1j\n3\n4\n").glob("*.txt"))):
        with pytest.raises(ValueError, match="complex"):
            is_the_plant(path)


def test_running_out_of_memory_is_not_the_files_fault(tmp_path, monkeypatch):
    def fail(*args, **options):
        raise MemoryError

    scipy.io.savemat(tmp_path / "m.mat", PLANT)
    ndre.save(tmp_path / "p.h5", ndre.Problem(1, 1, 0, 1))
    monkeypatch.setattr(scipy.io, "loadmat", fail)
    monkeypatch.setattr(h5py.Dataset, "__getitem__", fail)
    for name in ("m.mat", "p.h5"):
        with pytest.raises(ndre.TooLargeError, match="memory ran out"):
            is_the_plant(tmp_path / name)


SHAPES = {
    "square": lambda: ("0," * 499 + "1\n") * 500,
    "column": lambda: "1\n" * 250_000,
    "row": lambda: "10," * 150_000 + "1\n",
    "labelled": lambda: ("ω;" + "1,5;" * 99 + "2\r\n") * 1000,
    "market": lambda: (
        "%%MatrixMarket matrix coordinate real general\n9 9 90000\n" + "1 2 3\n" * 90_000
    ),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_text_is_read_within_the_memory_that_is_reckoned(shape, tmp_path, monkeypatch):
    monkeypatch.setattr(lines, "BLOCK", 4096)
    monkeypatch.setattr("ndre.io.matrices.layout._PIECE_LENGTH", 4096)
    size = (tmp_path / "m").write_bytes(SHAPES[shape]().encode())
    tracemalloc.start()
    with warnings.catch_warnings(action="ignore"):
        total = variables_in(tmp_path / "m")[0].load(None).sum()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert total in (500, 250_000, 1_500_001, 150_500, 270_000)
    assert peak < lines.TEXT_OVERHEAD * size


@pytest.mark.parametrize(
    ("top", "rest", "taken"), [("u v", " 5 6", "row names"), ("B", " 6", "data")]
)
def test_a_guess_at_row_names_is_said(top, rest, taken, tmp_path):
    text = top + "".join(f"\n{k}{rest}" for k in range(1, 5))
    with pytest.warns(ndre.UsageWarning, match=f"counts the rows, and is read as {taken}"):
        assert read(tmp_path, text)[None].shape == (4, 2)
