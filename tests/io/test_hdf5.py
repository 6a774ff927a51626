import os
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

import ndre
from oracles import error, matrices, rectangular

SAMPLES = Path(__file__).parent / "samples"
PROBLEMS = {
    "mass": rectangular(70, 9, mass=True),
    "dense": ndre.Problem(*matrices(rectangular(5, 3))),
    "transport": ndre.problems.transport(70, 0.9, 0.1, [0.5]),
    "lqr": ndre.problems.lqr(-np.tri(4), np.ones(4), np.arange(4), 2 * np.eye(4), 3, np.eye(4)),
    "queue": ndre.problems.fluid_queue([[-1, 1], [2, -2]], [-1, 3]),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_problem_comes_back_whole(name, tmp_path):
    problem = PROBLEMS[name]
    ndre.save(tmp_path / "p.h5", problem)
    loaded = ndre.load_problem(tmp_path / "p.h5")
    assert type(loaded) is type(problem)
    np.testing.assert_equal(loaded.extras(), problem.extras())
    np.testing.assert_equal(matrices(loaded), matrices(problem))


@pytest.mark.parametrize(
    ("n", "method"),
    [(1200, None), (9, ndre.Dense(ndre.BDF(2, 0.05))), (9, ndre.BDFNewton(step=0.1))],
)
def test_a_solution_comes_back_whole(n, method, tmp_path):
    problem, path = ndre.problems.transport(n, 0.5, 0.5), tmp_path / "é s.h5"
    sol = ndre.solve(problem, (2, 3), [2, 2.5, 3], method)
    for _ in range(2):
        ndre.save(path, sol if _ == 0 else ndre.load_solution(path), {"note": "ü", "v": np.ones(2)})
    loaded = ndre.load_solution(path)
    for name in ("t", "t_span", "status", "error_estimate", "history", "stats"):
        np.testing.assert_equal(getattr(loaded, name), getattr(sol, name))
    assert error(loaded.X[1], sol.X[1]) < 1e-15 and ndre.load_metadata(path)["note"] == "ü"
    assert ndre.residual(problem, loaded) == pytest.approx(ndre.residual(problem, sol), abs=1e-13)
    if not isinstance(method, ndre.BDFNewton):
        assert error(loaded(2.31), sol(2.31)) < 1e-12 and loaded.X[0].V is loaded.X[2].V


def test_files_of_format_version_1_open():
    """They hold x' = 1 + x² on [0, 1], and transport with n = 2."""
    sol = ndre.load_solution(SAMPLES / "solution-v1.h5")
    assert [sol.X[0][0, 0], sol(0.3)[0, 0], sol.X_dot[0][0, 0]] == pytest.approx(
        [np.tan(1), np.tan(0.3), np.cos(1) ** -2]
    )
    problem = ndre.load_problem(SAMPLES / "problem-v1.h5")
    np.testing.assert_allclose(matrices(problem), matrices(ndre.problems.transport(2, 0.5, 0.25)))
    assert problem.alpha == 0.25


def test_a_file_with_the_optional_parts_of_version_1_opens():
    """It holds x' = 1 - x² from 1e12 on [0, 5]."""
    sol = ndre.load_solution(SAMPLES / "solution-v1-factors.h5")
    assert sol(0.3)[0, 0] == pytest.approx(1 / np.tanh(0.3), rel=1e-11) and sol.errors[0] < 1e-10


def test_bad_files_are_named_with_a_remedy(tmp_path):
    path = tmp_path / "run.h5"
    ndre.save(path, PROBLEMS["mass"])
    with pytest.raises(ndre.FileFormatError, match="run.h5 holds a problem.*load_problem"):
        ndre.load_solution(path)
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 4
    with pytest.raises(ndre.FileFormatError, match="run.h5 has format version 4.*upgrade"):
        ndre.load_problem(path)
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(ndre.FileFormatError, match="run.h5 is truncated.*make it again"):
        ndre.load_problem(path)
    h5py.File(path, "w").close()
    with pytest.raises(ndre.FileFormatError, match="run.h5 is an HDF5 file that ndre did not"):
        ndre.load_problem(path)


@pytest.mark.parametrize("fault", [OSError(28, "No space left on device"), KeyboardInterrupt()])
def test_a_failed_save_leaves_the_old_file_and_nothing_else(fault, tmp_path, monkeypatch):
    def fail(descriptor):
        raise fault

    ndre.save(tmp_path / "p.h5", PROBLEMS["dense"])
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(type(fault)):
        ndre.save(tmp_path / "p.h5", PROBLEMS["mass"])
    assert os.listdir(tmp_path) == ["p.h5"] and ndre.load_problem(tmp_path / "p.h5").shape == (5, 3)


@pytest.mark.parametrize(("suffix", "load"), [("npz", np.load), ("mat", scipy.io.loadmat)])
def test_export(suffix, load, tmp_path):
    sol = ndre.solve(rectangular(), (0, 1), [0, 1])
    ndre.export(tmp_path / f"r.{suffix}", sol)
    data = load(tmp_path / f"r.{suffix}")
    assert max(error(data["Z1"][..., k] @ data["Z2"][..., k].T, sol.X[k]) for k in (0, 1)) < 1e-11


def test_errors_are_saved_and_older_files_have_none(tmp_path):
    sol = ndre.solve(rectangular(80, 70), (0, 1), [0, 0.3, 1], rtol=1e-4)
    ndre.save(tmp_path / "s.h5", sol.truncated())
    assert (sol.errors > 0).all() and sol.errors.max() <= sol.error_estimate
    np.testing.assert_equal(ndre.load_solution(tmp_path / "s.h5").errors, sol.errors)
    np.testing.assert_equal(ndre.load_solution(SAMPLES / "solution-v1.h5").errors, [np.nan])


@pytest.mark.parametrize("n", [4, 80])
def test_a_large_start_in_bad_units_keeps_its_digits_after_loading(n, tmp_path):
    rng = np.random.default_rng(0)
    d, z = 10 ** rng.uniform(-6, 6, (n, 1)), rng.random((n, 1))
    A = d * (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)) / d.T
    terminal = ndre.LowRank(1e12 * z / d, z / d)
    problem = ndre.problems.lqr(A, d * rng.random((n, 1)), 1 / d.T, terminal=terminal)
    ndre.save(tmp_path / "s.h5", ndre.solve(problem, (0, 2)))
    loaded = ndre.load_solution(tmp_path / "s.h5")
    assert error(loaded(0.7), ndre.solve(problem, (0, 0.7), method=ndre.Dense()).X[0]) < 1e-10


def test_a_stored_sparse_plus_low_rank_coefficient_opens():
    A = ndre.load_problem(SAMPLES / "problem-v1-sparse-plus-low-rank.h5").A
    assert isinstance(A, ndre.SparsePlusLowRank) and A.toarray().tolist() == [[1, 3], [0, 5]]


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_a_file_that_is_open_in_h5py_loads(mode, tmp_path):
    ndre.save(tmp_path / "p.h5", PROBLEMS["dense"])
    with h5py.File(tmp_path / "p.h5", mode):
        assert ndre.load_problem(tmp_path / "p.h5").shape == (5, 3)


def test_metadata_may_have_any_key(tmp_path):
    keys = "m/s", "m", "/m", "m//", ".", "m%2Fs"
    metadata = {key: np.arange(k + 1) for k, key in enumerate(keys)} | {"kg/m": 2}
    ndre.save(tmp_path / "p.h5", PROBLEMS["dense"], metadata)
    with h5py.File(tmp_path / "p.h5", "r+") as file:
        file["metadata/as/a/path"] = metadata["as/a/path"] = np.ones(2)
    loaded = ndre.load_metadata(tmp_path / "p.h5")
    np.testing.assert_equal({key: loaded[key] for key in metadata}, metadata)


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444])
def test_overwriting_keeps_the_permissions(mode, tmp_path):
    (path := tmp_path / "p.h5").touch()
    path.chmod(mode), os.utime(path, (0, 0))
    ndre.save(path, PROBLEMS["dense"])
    assert path.stat().st_mode & 0o777 == mode and path.stat().st_mtime > 0
