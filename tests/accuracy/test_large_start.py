"""Terminal costs and priors far above the answer."""

import numpy as np
import pytest
import scipy.linalg as la

import ndre
from cases import regulator, rod
from ndre import LowRank, Problem
from ndre.problems import lqr
from oracles import error
from reference import by_newton, by_steps

EXACT = [None, ndre.Dense(ndre.DavisonMaki())]


@pytest.mark.parametrize("method", EXACT, ids=repr)
@pytest.mark.parametrize("rtol", [1e-3, 1e-10])
@pytest.mark.parametrize("w", [1e4, 1e6, 1e8, 1e10, 1e12])
def test_scalar(w, rtol, method):
    """x' = 1 - x² from w, as an LQR problem and as a plain one."""
    times = np.array([1e-9, 0.01, 5])
    for problem in (lqr(0, 1, 1, terminal=w), Problem(0, 0, -1, 1, w)):
        sol = ndre.solve(problem, (0, 5), times, method, rtol)
        exact = (w + np.tanh(times)) / (1 + w * np.tanh(times))
        assert [X[0, 0] for X in sol.X] == pytest.approx(exact, rel=1e-11)


@pytest.mark.parametrize("method", EXACT, ids=repr)
@pytest.mark.parametrize(("prior", "rtol"), [(1e3, 1e-10), (1e6, 1e-3), (1e12, 1e-10)])
def test_a_kalman_filter_forgets_its_prior(prior, rtol, method):
    problem = lqr([[0, 0], [1, 0]], [1, 0], [0, 1], R=0.01, terminal=prior * np.eye(2))
    X = ndre.solve(problem, (0, 20), method=method, rtol=rtol).X[0]
    assert error(X, np.array([[0.002**0.5, 0.1], [0.1, 0.2**0.5]])) < 1e-11


@pytest.mark.parametrize("w", [1e2, 1e4, 1e6, 1e12])
def test_a_rod_forgets_its_terminal_cost(w):
    n = 200
    A, B, C = rod(n, 4 * (n + 1) ** 2), np.ones((n, 1)), np.ones((1, n)) / n
    X = ndre.solve(lqr(-A, B, C, R=1e-4, terminal=w * C.T @ C), (0, 5)).X[0]
    assert error(X, by_newton(regulator(A, 100 * B, C.T), None)[0]) < 1e-10
    assert X.norm() == pytest.approx(4.30185198e-05, rel=1e-8)  # SciPy's solve_continuous_are


@pytest.mark.parametrize(
    ("n", "w", "rtol"), [(100, 1e6, 1e-10), (100, 1e8, 1e-6), (100, 1e10, 1e-3), (30, 1e8, 1e-4)]
)
def test_a_weight_that_has_not_died_away(n, w, rtol):
    rng = np.random.default_rng(0)
    A, b, c, z = rod(n, 4e3), rng.random((n, 1)), rng.random((n, 1)), rng.standard_normal((n, 1))
    sol = ndre.solve(lqr(-A, b, c.T, terminal=LowRank(w * z, z / n)), (0, 1), rtol=rtol)
    assert error(sol.X[0], by_steps(regulator(A, b, c, (w / n) ** 0.5 * z), [1])[0]) < rtol


def test_a_large_start_with_the_wrong_sign_has_its_pole_at_once():
    with pytest.raises(ndre.BlowUpError) as caught:
        ndre.solve(lqr(0, 1, 1, terminal=-1e10), (0, 5))
    assert caught.value.time == pytest.approx(1e-10, rel=1e-5)


def test_decay_on_one_side_keeps_its_digits_beside_a_mode_that_stays():
    X = ndre.solve(Problem(np.diag([30.0, 0]), 0, 0, 0, [1e12, 1]), (0, 1)).X[0]
    assert X[:, 0] == pytest.approx([1e12 * np.exp(-30), 1], rel=1e-12)


def test_a_solution_that_dies_away_is_accurate_on_its_own_scale():
    A, z = rod(90, 40) + np.eye(90), np.random.default_rng(0).random(90)
    sol = ndre.solve(Problem(A, A, 0, 0, LowRank(z, z)), (0, 20), [5, 20], rtol=1e-8)
    for t, X in zip(sol.t, sol.X):
        assert error(X, np.outer(*[la.expm(-t * A) @ z] * 2)) < 1e-8
    assert sol.message == ""


@pytest.mark.parametrize("n", [3, 90])
def test_where_rounding_hides_x_the_message_says_so(n):
    """X passes through zero at t = 1."""
    d = np.linspace(1, 2, n)
    sol = ndre.solve(Problem(np.diag(d), 0, 0, np.ones(n), -np.expm1(d) / d), (0, 2), [1, 2])
    assert sol.status == "converged" and "passes through zero at 1 of 2" in sol.message
    assert sol.errors[0] > 1e-3 and sol.errors[1] <= sol.error_estimate <= 1e-10
    assert sol.X[0].norm() < 1e-13


def test_underflow_is_no_failure():
    sol = ndre.solve(Problem(1, 1, 0, 0, 1), (0, 1000), [100, 1000])
    assert sol.X[0][0, 0] == pytest.approx(np.exp(-200), rel=1e-11, abs=0)
    assert sol.errors[1] == 1 and "dies away" in sol.message
