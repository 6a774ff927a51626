"""The LQR equation. `make test-public DATA=FOLDER` adds the tests on the public models."""

import os
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
import scipy.sparse as sp
from numpy.testing import assert_allclose

import ndre
from ndre.problems import lqr
from oracles import banded, by_ode, error, full, neumann

DATA = Path(os.environ.get("NDRE_DATA", "."))
needs_data = pytest.mark.skipif("NDRE_DATA" not in os.environ, reason="NDRE_DATA is not set")
R = np.array([[2, 0.5], [0.5, 1]])


def system(n, unstable=False, mass=True):
    rng = np.random.default_rng(n)
    A = -banded(rng, n) + sp.diags_array(np.r_[6.0 * unstable, 5.0 * unstable, np.zeros(n - 2)])
    return (
        A,
        rng.standard_normal((n, 2)),
        rng.standard_normal((3, n)),
        banded(rng, n) / 3 if mass else None,
    )


@pytest.mark.parametrize("mass", [False, True])
@pytest.mark.parametrize("unstable", [False, True])
@pytest.mark.parametrize("n", [12, 150])
def test_infinite_horizon_matches_scipy(n, unstable, mass):
    A, B, C, E = system(n, unstable, mass)
    problem, e = lqr(A, B, C, E, R), full(E) if mass else np.eye(n)
    assert (la.eigvals(full(A), e).real.max() > 0) == unstable
    X = ndre.steady_state(problem).X[0]
    exact = la.solve_continuous_are(full(A), B, C.T @ C, R, e, balanced=False)
    assert error(X, exact) < 1e-9
    assert error(problem.gain(X), la.solve(R, B.T @ exact @ e)) < 1e-8
    assert np.array_equal(X.Y, X.Y.T) and np.array_equal(X.V, X.W)


@pytest.mark.parametrize("n", [12, 90])
def test_finite_horizon_with_a_terminal_cost(n):
    A, B, C, E = system(n, True)
    terminal, times = ndre.LowRank(B, B), np.linspace(0, 0.5, 6)
    general = ndre.Problem(-A.T, -A, -B @ la.solve(R, B.T), C.T @ C, terminal, E.T, E)
    sol = ndre.solve(lqr(A, B, C, E, R, terminal), (0, 0.5), times)
    assert max(map(error, sol.X, by_ode(general, times))) < 1e-9


def test_one_basis_serves_both_sides():
    problem = lqr(-100 * neumann(400), np.eye(400, 1), np.ones(400) + np.arange(400))
    sol = ndre.solve(problem, (0, 1))
    # Two bases would take two solves a column. One takes a few more than one, for refused batches.
    assert sol.X[0].V is sol.X[0].W and sol.stats["solves"] < 1.2 * sol.stats["dimension"]


def test_the_double_integrator():
    problem = lqr([[0, 1], [0, 0]], [0, 1], [1, 0])
    assert_allclose(problem.gain(ndre.steady_state(problem).X[0]), [[1, 2**0.5]])


@pytest.mark.parametrize(
    "bad", [{"R": 0}, {"B": np.ones((3, 2))}, {"E": np.eye(3)}, {"terminal": np.tri(12)}], ids=list
)
def test_bad_input_is_named(bad):
    with pytest.raises(ValueError, match=f"^{next(iter(bad))} "):
        lqr(**dict(zip("ABCE", system(12))) | bad)


@pytest.mark.public
@needs_data
@pytest.mark.parametrize("name", ["rail_371.mat", "rail_371_mm"])
def test_rail(name):
    """Benner and Saak's steel profile; the gains are from an independent dense doubling code."""
    problem = ndre.read_problem(DATA / name, lqr=True)
    gains = [np.linalg.norm(problem.gain(X)) for X in ndre.solve(problem, (0, 4500), [50, 4500]).X]
    assert_allclose(gains, [3.75789158123e-02, 6.83452140779e-02], rtol=1e-9)


@pytest.mark.public
@needs_data
@pytest.mark.parametrize("name", ["heat-cont.mat", "pde.mat", "build.mat"])
def test_hankel_singular_values(name):
    model, hsv = (
        ndre.read_problem(DATA / name, lqr=True),
        scipy.io.loadmat(DATA / name)["hsv"].ravel(),
    )
    A, B, C = -model.D, model.B, model.C
    P, Q = (ndre.steady_state(lqr(*args)).X[0] for args in ((A.T, 0 * B, B.T), (A, 0 * B, C)))
    assert_allclose(la.svdvals(P.factors()[0].T @ Q.factors()[0])[:4], hsv[:4], atol=1e-8 * hsv[0])


@pytest.mark.parametrize("mass", [False, True])
def test_gains_are_the_gain_at_each_time(mass):
    A, B, C, E = system(90, mass=mass)
    problem, e = lqr(A, B, C, E, R), full(E) if mass else np.eye(90)
    shared = ndre.solve(problem, (0, 1), [0, 0.2, 1]).X
    expected = [la.solve(R, B.T @ full(X) @ e) for X in shared]
    for X in (shared, [Z.truncate(1e-15) for Z in shared]):
        assert_allclose(problem.gains(X), expected, atol=1e-12)
    problem.B *= 2
    assert_allclose(problem.gain(shared[-1]), 2 * expected[-1], atol=1e-12)
