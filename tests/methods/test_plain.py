"""The short way to a regulator's steady state, and the cases that it has to leave alone."""

import mpmath
import numpy as np
import pytest
import scipy.linalg as la
from hypothesis import given
from hypothesis import strategies as st

import ndre
from ndre.problems import lqr
from oracles import error


def is_plain(sol):
    return "Cayley" in sol.stats["method"]


def plant(n, m, seed, shift=0.0):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((n, n)) / n**0.5 - shift * np.eye(n)
    return A, rng.standard_normal((n, m)), rng.standard_normal((m, n))


def exact(A, B, C, X):
    """Newton's method from X, with residuals in 50 digits."""
    with mpmath.workdps(50):
        a, b, c, x = (mpmath.matrix(Z.tolist()) for Z in (A, B, C, X))
        for _ in range(4):
            residual = a.T * x + x * a - (x * b) * (x * b).T + c.T * c
            X, residual = (np.array(Z.tolist(), float) for Z in (x, residual))
            step = la.solve_continuous_lyapunov((A - B @ B.T @ X).T, -residual)
            x += mpmath.matrix((step + step.T).tolist()) / 2
        return np.array(x.tolist(), float)


@given(st.integers(2, 10), st.integers(0, 10**6), st.sampled_from([0, 3, 6]))
def test_its_estimate_holds_in_any_units(n, seed, decades):
    A, B, C = plant(n, 1 + n // 3, seed)
    right = exact(A, B, C, la.solve_continuous_are(A, B, C.T @ C, np.eye(len(C))))
    d = 2.0 ** np.random.default_rng(seed).integers(-3 * decades, 3 * decades + 1, n)
    sol = ndre.steady_state(lqr(A * d / d[:, None], B / d[:, None], C=C * d))
    assert error(sol.X[0], right * d * d[:, None]) <= min(1e-10, 3 * sol.error_estimate + 1e-15)
    assert sol.stats["stable"]


@pytest.mark.parametrize("shift", [0.0, 1.5])
@pytest.mark.parametrize(("n", "mass"), [(4, False), (12, True), (90, False), (90, True)])
def test_an_ordinary_plant_takes_a_few_doublings(n, mass, shift):
    A, B, C = plant(n, max(2, n // 4), 0, shift)
    E = np.eye(n) + np.diag(np.full(n - 1, 0.3), 1) if mass else None
    rows = []
    sol = ndre.steady_state(lqr(A, B, C=C, E=E), callback=rows.append)
    F = la.inv(E) if mass else np.eye(n)
    right = F.T @ la.solve_continuous_are(F @ A, F @ B, C.T @ C, np.eye(len(C))) @ F
    assert is_plain(sol) and sol.stats["doublings"] <= 14 and len(rows) == 1
    assert error(sol.X[0], right) < 1e-10


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("rate", [1e-4, 0.1, 3.0])
def test_a_growing_mode_that_the_cost_does_not_see_is_not_stabilised(rate, seed):
    """Rounding would show it to the doubling, which then ends at the other root."""
    A, B, C = plant(7, 2, seed)
    A[:, 0], A[0, 0], C[:, 0] = 0, rate, 0
    with pytest.warns(ndre.StabilityWarning, match="does not stabilise"):
        sol = ndre.steady_state(lqr(A, B, C=C))
    seen = la.solve_continuous_are(A[1:, 1:], B[1:], C[:, 1:].T @ C[:, 1:], np.eye(2))
    assert error(sol.X[0], la.block_diag(0, seen)) < 1e-9


@pytest.mark.parametrize("seed", range(12))
def test_nor_is_one_plain_that_only_rounding_shows(seed):
    A, B, C = plant(7, 2, seed)
    A[:, 0], A[0, 0], C[:, 0] = 0, 10.0 ** -(seed % 4), 0
    Z = la.qr(plant(7, 2, seed + 1)[0])[0]
    assert not is_plain(ndre.steady_state(lqr(Z @ A @ Z.T, Z @ B, C=C @ Z.T), stabilising=True))


def test_an_equation_that_is_written_out_takes_it_too():
    A, B, C = plant(6, 2, 0)
    sol = ndre.steady_state(ndre.Problem(-A.T, -A, -B @ B.T, C.T @ C))
    assert is_plain(sol)
    assert error(sol.X[0], la.solve_continuous_are(A, B, C.T @ C, np.eye(2))) < 1e-11


def test_a_tolerance_below_rounding_is_still_refused():
    A, B, C = plant(5, 2, 0)
    with pytest.raises(ndre.ConvergenceError, match="out of reach"):
        ndre.steady_state(lqr(A, B, C=C), rtol=1e-17)
