"""Varying problems and their solutions in files, and on the command line."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

import ndre
from ndre import Problem, Varying
from ndre.cli.main import main
from oracles import error, rectangular

SAMPLES = Path(__file__).parents[1] / "io/samples"
TIMES = np.array([0, 0.3, 1.0])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def sampled(base, kind="linear"):
    A = Varying.from_samples(TIMES, [base.A * w for w in (1, 2, 1.5)], kind)
    return base.replace(A=A, Q=Varying.from_samples(TIMES, [base.Q * w for w in (1, -1, 3)], kind))


@pytest.mark.parametrize(
    ("n", "method"), [(5, None), (80, None), (5, ndre.Dense(ndre.BDF(2, 0.1)))]
)
def test_a_solution_gives_any_time_after_loading(n, method):
    base = rectangular(n, 40 if n > 5 else 3, mass=True)
    problem = base.replace(A=lambda t: base.A * (1 + abs(t - 0.4)))
    sol = ndre.solve(problem, (1, 0.2) if n == 5 else (0.2, 1), method=method, rtol=1e-6)
    ndre.save("s.h5", sol)
    ndre.save("s.h5", ndre.load_solution("s.h5"))
    assert error(ndre.load_solution("s.h5")(0.77), sol(0.77)) < 1e-12


@pytest.mark.parametrize("kind", ["previous", "cubic"])
def test_samples_are_saved_and_functions_are_not(kind):
    problem = sampled(rectangular(5, 3), kind)
    ndre.save("p.h5", problem)
    assert (
        error(*(ndre.solve(p, (0, 1)).X[0] for p in (ndre.load_problem("p.h5"), problem))) < 1e-14
    )
    with pytest.raises(ValueError, match="S is a function of t.*from_samples"):
        ndre.save("p.h5", problem.replace(S=lambda t: 0))
    assert ndre.load_problem("p.h5").varies


def test_only_a_file_that_needs_version_2_has_it():
    for problem, version in (rectangular(5, 3), 1), (sampled(rectangular(5, 3)), 2):
        for value in (problem, ndre.solve(problem, (0, 1))):
            ndre.save("f.h5", value)
            with h5py.File("f.h5") as file:
                assert file.attrs["format_version"] == version


def test_files_of_format_version_2_open():
    """They hold x' = 2t (1 + x²) on [0, 1]."""
    problem, sol = (
        ndre.load_problem(SAMPLES / "problem-v2.h5"),
        ndre.load_solution(SAMPLES / "solution-v2.h5"),
    )
    for each in (sol, ndre.solve(problem, (0, 1))):
        assert each(0.6)[0, 0] == pytest.approx(np.tan(0.36), rel=1e-10)


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_the_command_line_reads_stacks(suffix):
    """Every axis of A has length three, so only the format says which is time."""
    base = rectangular(3, 4)
    A = np.array([base.A.toarray() * w for w in (1, 2, 1.5)])
    F = np.array([base.Q.left * w for w in (1, -1, 3)])
    if suffix == "mat":
        A, F = np.moveaxis(A, 0, -1), np.moveaxis(F, 0, -1)
    terms = {"A": A, "D": base.D.toarray(), "S": base.S.toarray(), "F": F, "G": base.Q.right}
    write = (
        (lambda **v: scipy.io.savemat("m.mat", v))
        if suffix == "mat"
        else (lambda **v: np.savez("m", **v))
    )
    write(**terms, t=TIMES)
    assert main(f"solve m.{suffix} --t-final 1 --interpolation cubic -o r.h5".split()) == 0
    expected = ndre.solve(sampled(base, "cubic").replace(X0=0), (0, 1)).X[0]
    assert error(ndre.load_solution("r.h5").X[0], expected) < 1e-10
    assert main(["show", "r.h5", "--plot", "r.png"]) == 0
    for extra, cause in ({}, "no t, for the times"), ({"t": np.arange(5)}, "but t has 5 times"):
        write(**terms, **extra)
        with pytest.raises(ValueError, match=cause):
            ndre.read_problem(f"m.{suffix}")


def test_a_problem_whose_shape_only_its_functions_know():
    problem = Problem(lambda t: np.eye(2), lambda t: t, 0, lambda t: [1, 2])
    assert problem.at(0).shape == (2, 1) == ndre.solve(problem, (0, 1)).X[0].shape
    with pytest.raises(ValueError, match=r"use at\(t\).shape"):
        _ = problem.shape
