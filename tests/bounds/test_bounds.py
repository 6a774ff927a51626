import numpy as np
import pytest
import scipy.linalg as la
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ndre
from ndre import bounds
from oracles import by_ode, full, matrices, rectangular


def projected(problem, m, end=1.0):
    method = ndre.Projection(ndre.ExtendedKrylov(m), ndre.Doubling(), "residual")
    return ndre.solve(problem, (0, end), method=method, rtol=1e-15, on_failure="return")


@given(st.integers(0, 9999), st.floats(0.5, 4), st.booleans())
def test_m_matrix_against_the_definition(seed, diagonal, flip):
    rng = np.random.default_rng(seed)
    L = diagonal * np.eye(7) - 0.6 * rng.random((7, 7))
    L[tuple(rng.choice(7, 2, replace=False))] *= -1 if flip else 1
    expected = not flip and la.eigvals(L).real.min() > 0
    problem = ndre.Problem(L[3:, 3:], L[:3, :3], -L[:3, 3:], -L[3:, :3])
    assert bounds.is_nonsingular_m_matrix(problem) == expected


@pytest.mark.parametrize(
    ("c", "alpha", "expected"), [(0.9999, 1e-8, True), (1, 0, False), (1, 0.3, False)]
)
def test_m_matrix_of_large_transport(c, alpha, expected):
    assert bounds.is_nonsingular_m_matrix(ndre.problems.transport(10**5, c, alpha)) is expected


def test_the_perturbed_equation_and_the_equation_of_the_error():
    problem = rectangular()
    sol, (A, D, S, Q, _) = projected(problem, 2), matrices(problem)
    DA, DD = map(full, bounds.perturbations(problem, sol))
    Xm, slope, X = full(sol.X[0]), full(sol.X_dot[0]), by_ode(problem, [1])[0]
    assert_allclose(slope, -(A - DA) @ Xm - Xm @ (D - DD) + Xm @ S @ Xm + Q, atol=1e-13)
    E, E_slope = X - Xm, -A @ X - X @ D + X @ S @ X + Q - slope
    expected = -(A - Xm @ S) @ E - E @ (D - S @ Xm) + E @ S @ E - DA @ Xm - Xm @ DD
    assert np.linalg.norm(E_slope) > 1e-6
    assert_allclose(E_slope, expected, atol=1e-13)
    assert la.norm(DA, 2) == pytest.approx(sol.history["subdiagonal"][-1])


@pytest.mark.parametrize(
    ("problem", "m", "printed_applies"),
    [
        (ndre.problems.cyclic(100, 0), 6, False),
        (ndre.problems.transport(30, 0.5, 0.5), 7, False),
        (
            ndre.Problem(
                *matrices(rectangular())[:2],
                1e-2 * np.eye(21, 30),
                rectangular().Q,
                rectangular().X0,
            ),
            2,
            True,
        ),
    ],
)
def test_the_bound_is_above_the_error_or_says_that_it_fails(problem, m, printed_applies):
    sol, times = projected(problem, m), [0.003, 0.03, 0.2, 0.6, 1]
    worst = max(la.norm(full(sol(t)) - X, 2) for t, X in zip(times, by_ode(problem, times)))
    sharp, printed = (bounds.error_bound(problem, sol, form) for form in ("residual", "printed"))
    assert sharp.applies and worst <= sharp.bound <= min(1e4 * worst, printed.bound)
    assert printed.applies == printed_applies == ("does not apply" not in str(printed))


def test_nu_and_kappa_of_a_scalar_equation():
    problem = ndre.Problem(-1, 0.5, 0, 1)
    bound = bounds.error_bound(problem, ndre.solve(problem, (0, 2)))
    assert (bound.nu, bound.kappa) == pytest.approx((2 * np.expm1(1), np.e))


def test_the_bound_refuses_a_solution_with_time_error():
    with pytest.raises(ValueError, match="time-stepping"):
        problem = rectangular()
        bounds.error_bound(problem, ndre.solve(problem, (0, 1), method=ndre.Dense(ndre.BDF())))


TIMES = np.array([0, 0.1, 1, 4])


@given(st.integers(1, 6), st.integers(0, 999), st.sampled_from(bounds.EXPONENTIAL_BOUNDS))
def test_exponential_bounds(n, seed, kind):
    P = np.random.default_rng(seed).standard_normal((n, n))
    norms = [la.norm(la.expm(t * P), 2) for t in TIMES]
    assert (bounds.exponential_bound(P, TIMES, kind) * (1 + 1e-12) >= norms).all()


@pytest.mark.parametrize("kind", ["log_norm", "jordan_1", "jordan_2", "schur"])
def test_exponential_bounds_are_sharp_for_a_normal_matrix(kind):
    assert bounds.exponential_bound([[-1, 3], [-3, -1]], 2, kind) == pytest.approx(np.exp(-2))


@pytest.mark.parametrize("kind", ["jordan_1", "jordan_2"])
def test_a_defective_matrix_needs_its_jordan_data(kind):
    Y = np.eye(3) + 0.2 * np.tri(3)
    P = Y @ (np.eye(3, k=1) - np.eye(3)) @ la.inv(Y)
    norms = [la.norm(la.expm(t * P), 2) for t in TIMES]
    assert (bounds.exponential_bound(P, TIMES, kind, (Y, 3)) >= norms).all()
    for jordan in (None, (Y, 2), (np.eye(3), 3)):
        with pytest.raises(ValueError, match="jordan"):
            bounds.exponential_bound(P, 1, kind, jordan)
