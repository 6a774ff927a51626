"""An indefinite R, which makes the regulator's problem a zero-sum game."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import ndre
from control_oracles import Optimum, random_plant
from ndre.problems import lqr, regulator
from oracles import error, full


def game(n, mass=False):
    """Two inputs that minimise and one that maximises, coupled in R and with a cross term."""
    p = random_plant(n, mass, inputs=3)
    p["B"][:, 2] *= 0.2
    R = np.array([[1, 0.2, 0.3], [0.2, 2, 0], [0.3, 0, -40]])
    return p | {"R": R, "N": 0.1 * p["C"].T}


@pytest.mark.parametrize(("n", "mass"), [(5, False), (5, True), (120, True)])
def test_the_steady_gain_is_scipys(n, mass):
    p = game(n, mass)
    A, B = (la.solve(full(p["E"]), full(p[Z])) if mass else full(p[Z]) for Z in "AB")
    X = la.solve_continuous_are(A, B, p["C"].T @ p["C"], p["R"], s=p["N"])
    right, problem = la.solve(p["R"], B.T @ X + p["N"].T), lqr(**p)
    assert error(regulator(**p).gain(), right) < 1e-9
    assert not problem.pole_free and (sol := ndre.steady_state(problem)).stats["stable"]
    assert error(problem.gain(sol.X[0]), right) < 1e-9


@pytest.mark.parametrize(("n", "varies"), [(5, False), (5, True), (70, False)])
def test_a_finite_horizon(n, varies):
    p = game(n, mass=True)
    if varies:
        p["R"] = lambda t, R=p["R"]: R * (2 + np.sin(3 * t))
    control, right = regulator(**p, t_span=(1, 2)), Optimum.of((1, 2), **p)
    assert max(error(control.gain(t), right.gain(t)) for t in (1, 1.5, 1.9)) < 1e-9
    assert control.cost(np.ones(n)) == pytest.approx(right.cost(np.ones(n)), rel=1e-9)


def test_the_inputs_units_do_not_make_r_singular():
    p, units = game(5), np.array([1e-9, 1, 1e9])
    other = p | {"B": p["B"] * units, "N": p["N"] * units, "R": p["R"] * np.outer(units, units)}
    assert error(units[:, None] * regulator(**other).gain(), regulator(**p).gain()) < 1e-9


@pytest.mark.parametrize("weight", [np.diag([1, -0.25]), lambda t: np.diag([1, -0.25])])
def test_a_gamma_that_is_too_small_gives_the_poles_time(weight):
    """x' = u + w with γ = 1/2 has X' = 1 + 3 X² in the time to go."""
    with pytest.raises(ndre.BlowUpError, match=r"γ is too small.*pole at t = 4\.0931") as caught:
        regulator(0, [[1, 1]], Q=1, R=weight, t_span=(2, 5))
    assert caught.value.time == pytest.approx(5 - np.pi / 12**0.5)


@pytest.mark.parametrize("a", [0, 3])
def test_an_infinite_horizon_without_a_saddle_point(a):
    """For a = 3 there is a stabilising root, but it is negative."""
    with pytest.raises(ndre.BlowUpError, match="γ is too small.*time to go") as caught:
        regulator(a, [[1, 1]], Q=1, R=np.diag([1, -0.25]))
    rate = np.emath.sqrt(3 - a * a)
    assert caught.value.time == pytest.approx(
        (np.arctan2(rate, a) if not a else np.arctanh(rate.imag / a)) / abs(rate)
    )


def test_a_negative_root_is_refused_where_the_cost_sees_nothing():
    with pytest.raises(ndre.ConvergenceError, match="γ is too small.*unstable"):
        regulator(1, [[1, 1]], Q=0, R=np.diag([1, -0.25]))


def test_a_plant_that_no_input_can_stabilise_is_not_blamed_on_gamma():
    with pytest.raises(ndre.ConvergenceError, match="^no gain can stabilise"):
        regulator(np.diag([1, -1]), [[0, 0], [1, 1]], Q=1, R=np.diag([1, -4]))


def test_a_large_plant_with_a_growing_mode_that_the_cost_does_not_see():
    """That mode alone has 2 X = (1 - 1/4) X²."""
    n, first = 1500, np.eye(1500, 1)
    A = sp.diags_array(np.r_[1, -np.linspace(1, 50, n - 1)])
    control = regulator(A, np.c_[first, first], C=1 - first.T, R=np.diag([1, -4]))
    assert control.gain()[:, 0] == pytest.approx([8 / 3, -2 / 3], rel=1e-9)


@pytest.mark.parametrize("R", [0, np.diag([1, 0]), [[1, 1], [1, 1]], [[-1, 1], [1, -1]]])
def test_a_singular_r_is_refused_by_name(R):
    for call in lqr, regulator:
        with pytest.raises(ValueError, match="^R is singular"):
            call(-np.eye(2), np.eye(2), Q=1, R=R)
