"""Complex data in users' files, in results, and on the command line."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
import scipy.sparse as sp

import ndre
from ndre.cli.main import main

SAMPLES = Path(__file__).parent / "samples"
A = np.array([[2 + 1j, 0.5 - 0.25j], [0, 3]])
D, Q = np.array([[1 - 2j]]), np.array([[1j], [2]])
TERMS = {"A": A, "D": D, "S": np.zeros((1, 2)), "Q": Q}
LIMIT = la.solve_sylvester(A, D, Q)
OCTAVE = "# Created by Octave\n# name: A\n# type: {}\n# rows: 2\n# columns: 2\n"
HERMITIAN = np.array([[2, 1 - 1j], [1 + 1j, 3]])
BOEING = "title\n 3 1 1 1\nCHA 2 2 3 0\n(3I3) (3I3) (6F4.1)\n"
BOEING += "  1  3  4\n  1  2  2\n 2.0 0.0 1.0 1.0 3.0 0.0\n"


def at(t):
    return LIMIT - la.expm(-t * A) @ LIMIT @ la.expm(-t * D)


def version(path):
    with h5py.File(path) as file:
        return file.attrs["format_version"]


def as_matlab_7_3(path, terms):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, Z in terms.items():
            pairs = np.ascontiguousarray(Z.T + 0j).view([("real", float), ("imag", float)])
            file.create_dataset(name, data=pairs).attrs["MATLAB_class"] = np.bytes_("double")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def by_h5py(path, terms):
    with h5py.File(path, "w") as file:
        file.update(terms)


WRITERS = {
    "a.mat": scipy.io.savemat,
    "sparse.mat": lambda path, terms: scipy.io.savemat(path, terms | {"A": sp.csc_array(A)}),
    "new.mat": as_matlab_7_3,
    "a.h5": by_h5py,
    "single.npz": lambda path, terms: np.savez(path, **terms | {"A": A.astype(np.complex64)}),
    "factors.npz": lambda path, terms: np.savez(path, A=A, D=D, S=terms["S"], F=Q / 2j, G=[[2j]]),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_of_terms(name, tmp_path):
    WRITERS[name](tmp_path / name, TERMS)
    assert np.allclose(ndre.steady_state(ndre.read_problem(tmp_path / name)).X[0].toarray(), LIMIT)


@pytest.mark.parametrize(
    ("text", "matrix"),
    [
        (" (2.0e+00+1.0e+00j)  (5.0e-01-2.5e-01j)\n (0.0e+00+0.0e+00j)  (3.0e+00+0.0e+00j)\n", A),
        ("2+i,0.5-0.25i\n0,3\n", A),
        ("1-i 2J\n0-2j 3\n", [[1 - 1j, 2j], [-2j, 3]]),
        ("2+1i;0,5+-0,25i\n0;3\n", A),
        (",a,b\nx,1,-2j\ny,1j,(3+0j)\n", [[1, -2j], [1j, 3]]),
        ("1 1 2+1j\n1 2 0.5-0.25j\n2 2 3\n2 1 0\n", A),
        (OCTAVE.format("complex matrix") + " (2,1) (0.5,-0.25)\n (0,0) (3,0)\n", A),
        (
            OCTAVE.format("sparse complex matrix\n# nnz: 3")
            + "1 1 (2,1)\n1 2 (0.5,-0.25)\n2 2 (3,0)\n",
            A,
        ),
        (
            "%%MatrixMarket matrix coordinate complex hermitian\n"
            "2 2 3\n1 1 2 0\n2 1 1 1\n2 2 3 0\n",
            HERMITIAN,
        ),
        (BOEING, HERMITIAN),
    ],
)
def test_text(text, matrix, tmp_path):
    (tmp_path / "A.txt").write_text(text)
    np.save(tmp_path / "Q.npy", Q)
    problem = ndre.read_problem(tmp_path, variables={"D": "1-2j", "S": "0"})
    assert np.array_equal(sp.csr_array(problem.A).toarray(), matrix) and problem.D == D


@pytest.mark.parametrize("text", ["1 +2j\n3 -4j\n", "1 + 2i\n3 - 4i\n"])
def test_parts_with_spaces_between_them_are_refused(text, tmp_path):
    (tmp_path / "A.txt").write_text(text)
    with pytest.raises(ndre.FileFormatError, match="line 1.*part of a complex number"):
        ndre.read_problem(tmp_path, variables=dict.fromkeys("DSQ", "0"))


def test_only_complex_files_take_version_3(tmp_path):
    path, samples = tmp_path / "a.h5", ndre.Varying.from_samples([0, 1], [Q.real, Q])
    real = ndre.Problem(**{name: Z.real for name, Z in TERMS.items()})
    operators = ndre.DiagonalPlusLowRank([1, 2j], Q, Q), ndre.SparsePlusLowRank(A, Q, Q)
    changes = [{"A": Z} for Z in (A, sp.csr_array(A), *operators)] + [{"Q": samples}, {"M": A}]
    for problem, expected in [(real, 1), *((real.replace(**change), 3) for change in changes)]:
        ndre.save(path, problem)
        assert version(path) == expected
        sol = ndre.solve(ndre.load_problem(path), (0, 1))
        assert (sol.X[0] - ndre.solve(problem, (0, 1)).X[0]).norm() < 1e-14
        for _ in range(2):  # a loaded solution is saved again
            ndre.save(path, sol, {"frequency": 2j})
            loaded, sol = sol, ndre.load_solution(path)
            assert version(path) == expected and (sol(0.3) - loaded(0.3)).norm() < 1e-10


def test_files_of_format_version_3_open():
    problem = ndre.load_problem(SAMPLES / "problem-v3.h5")
    sol = ndre.load_solution(SAMPLES / "solution-v3.h5")
    assert np.array_equal(problem.A, A) and np.allclose(problem.Q.toarray(), Q)
    assert np.allclose(sol.X[0].toarray(), at(1)) and np.allclose(sol(0.4).toarray(), at(0.4))


def test_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    scipy.io.savemat("a.mat", TERMS)
    for name in "x.h5", "x.mat", "x.npz":
        assert main(["solve", "a.mat", "--t-final", "1", "--outputs", "3", "-o", name]) == 0
    for found in scipy.io.loadmat("x.mat"), np.load("x.npz"):
        assert np.allclose(found["Z1"][..., 2] @ found["Z2"][..., 2].T, at(1))
    capsys.readouterr()
    assert main(["show", "x.h5", "--plot", "x.png"]) == 0
    printed = capsys.readouterr().out
    assert "2×1, complex" in printed and f"{la.norm(at(1)):.9f}"[2:-1] in printed.replace(".", "")
    scipy.io.savemat("plant.mat", {"A": A.real, "B": Q, "C": Q.real.T})
    assert main(["solve", "plant.mat", "--lqr", "--t-final", "1"]) == 2
    assert "B has complex entries" in capsys.readouterr().err
