"""Radau's explicit steps: where they are taken, and that they lose nothing that Newton's keep."""

import numpy as np
import pytest
import scipy.linalg as la
from scipy.integrate import solve_ivp
from scipy.special import factorial

import ndre
from ndre import LowRank, Problem, Varying
from oracles import error

DENSE = ndre.Dense(ndre.Radau())


@pytest.mark.parametrize("shape", [(1, 1), (7, 3), (50, 40)], ids=str)
@pytest.mark.parametrize("rtol", [1e-4, 1e-10])
def test_a_mild_equation_needs_no_jacobian(shape, rtol):
    """The last shape takes Runge–Kutta steps, and the others fixed-point iteration."""
    (n, p), rng = shape, np.random.default_rng(0)
    shapes = (n, n), (n, n), (p, p), (p, n), (n, p), (n, p)
    A0, A1, D, S, Q, X0 = (rng.standard_normal(each) / max(each) ** 0.5 for each in shapes)

    def A(t):
        return A0 + np.eye(n) * 3 + np.sin(2 * t) * A1

    def slope(t, x):
        X = x.reshape(shape)
        return (np.cos(t) * Q - A(t) @ X - X @ D + X @ S @ X / 5).ravel()

    exact = solve_ivp(slope, (0, 2), X0.ravel(), "DOP853", [0.3, 1.1, 2], rtol=1e-13, atol=1e-15)
    sol = ndre.solve(Problem(A, D, S / 5, Varying([(np.cos, Q)]), X0), (0, 2), rtol=rtol)
    errors = [error(sol(t), x.reshape(shape)) for t, x in zip(exact.t, exact.y.T)]
    assert max(errors) < max(sol.error_estimate, 1e-12) <= rtol
    assert sol.stats["newton_iterations"] == 0


@pytest.mark.parametrize("n", [3, 60])
@pytest.mark.parametrize("frequency", [0, 40])
def test_a_mode_that_is_tiny_until_it_has_grown(n, frequency):
    A = la.block_diag([[-22, frequency], [-frequency, -22]], np.eye(n - 2) / 10)
    x0, p = np.r_[1e-19, 0, np.ones(n - 2)], n // 2
    start = LowRank(x0, np.ones(p))
    sol = ndre.solve(Problem(A, np.zeros((p, p)), 0, 0, start), (0, 2), method=DENSE, rtol=1e-4)
    assert error(sol.X[0], la.expm(-2 * A) @ start.toarray()) < 1e-4


def test_a_gain_that_begins_as_a_power_beyond_the_order_of_runge_kutta():
    """A chain of five integrators, beside enough other states for Runge–Kutta steps."""
    A, C, powers = la.block_diag(np.eye(5, k=1), -np.eye(36)), np.eye(41)[[0, 9]], np.arange(5, 10)
    control = ndre.problems.regulator(A, np.eye(41)[4], C=lambda t: C, t_span=(0, 4), rtol=1e-6)
    for s in 2.0**-7, 2.0**-13:
        exact = s**powers / powers / 24 / factorial(powers - 5)
        assert error(control.gain(4 - s)[0, :5], exact) < 1e-6


def test_they_take_over_from_short_newton_steps_on_a_long_oscillation():
    A, x0 = np.array([[0, 1.0], [-1, 0]]), np.array([[1.0], [0]])
    sol = ndre.solve(Problem(lambda t: A, 0, 0, 0, x0), (0, 1000), rtol=1e-6)
    assert error(sol.X[0], la.expm(-1000 * A) @ x0) < 1e-6
    assert 0 < sol.stats["newton_iterations"] < sol.stats["time_steps"] < 400


def test_they_do_not_take_over_in_the_layer_of_a_stiff_equation():
    rates = np.geomspace(1, 1e6, 30)
    sol = ndre.solve(Problem(lambda t: np.diag(rates), 0, 0, np.ones(30)), (0, 1), rtol=1e-8)
    assert error(sol.X[0], (-np.expm1(-rates) / rates)[:, None]) < 1e-8
    assert sol.stats["time_steps"] < 60


def test_a_varying_problem_of_high_rank_is_not_projected():
    problem = Problem(lambda t: (1 + t) * np.eye(70), np.zeros((70, 70)), 0, np.eye(70))
    assert ndre.solve(problem, (0, 1), rtol=1e-4).stats["path"] == "dense"


def test_a_moving_source_of_rank_one_is_projected():
    x = np.linspace(0, 1, 80)

    def Q(t):
        bump = np.exp(-(((x - t) / 0.05) ** 2))
        return LowRank(bump, bump)

    problem = Problem(np.diag(1 + x), np.diag(2 - x), 0, Q)
    assert ndre.solve(problem, (0, 1), rtol=1e-3).stats["path"] == "general"


@pytest.mark.parametrize("n", [2, 36])
@pytest.mark.parametrize("rtol", [1e-6, 1e-10])
def test_a_small_mode_that_grows_and_saturates(n, rtol):
    """Each diagonal entry is logistic, x' = 2 a(t) x - x², so that 1/x solves a linear equation."""
    rates, x0 = np.resize([1, 0.3], n), np.resize([1e-12, 1], n)
    A = Varying([(lambda t: -20 - np.sin(t), np.diag(rates))])
    sol = ndre.solve(Problem(A, A, -np.eye(n), 0, np.diag(x0)), (0, 2), [0.8, 2], rtol=rtol)

    def slope(t, y):
        return 1 - 2 * rates * (20 + np.sin(t)) * y

    inverses = solve_ivp(slope, (0, 2), 1 / x0, "DOP853", sol.t, rtol=1e-13, atol=1e-16).y.T
    assert max(error(X, np.diag(1 / y)) for X, y in zip(sol.X, inverses)) < rtol


def test_the_flow_takes_times_in_any_order():
    sol = ndre.solve(Problem(lambda t: 1 + t, 0, 0, 0, 1), (0, 2), method=DENSE)
    times = np.array([0.1, 1.9, 0.1, 1.0, 1.9])
    values = np.ravel(sol.trajectory.flow.values(times))
    assert np.allclose(values / values[0], np.exp(0.105 - times - times**2 / 2), rtol=1e-8)
