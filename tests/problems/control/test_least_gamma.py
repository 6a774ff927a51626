"""The least γ of H∞ control."""

import logging

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from scipy.optimize import minimize_scalar

import ndre
from control_oracles import has_saddle_point, least_gamma_by_bisection, random_plant
from descriptor_plants import Ordinary, index_two
from ndre.problems import least_gamma, regulator
from oracles import full, oscillators


def disturbed(n, mass=False):
    p = random_plant(n, mass, inputs=4)
    return p | {"B": p["B"][:, :2], "G": p["B"][:, 2:]}


def by_bisection(A, B, G, C, E=None, **more):
    A, B, G = (full(Z) if E is None else la.solve(full(E), full(Z)) for Z in (A, B, G))
    return least_gamma_by_bisection(lambda g: has_saddle_point(A, B, G, C.T @ C, g, **more))


@pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-9])
@pytest.mark.parametrize("horizon", [0.01, 1, 30])
@pytest.mark.parametrize("G", [1, lambda t: 1])
def test_an_integrator(horizon, rtol, G):
    found = least_gamma(0, 1, G, Q=1, t_span=(3, 3 + horizon), rtol=rtol)
    assert found == pytest.approx((1 + (np.pi / 2 / horizon) ** 2) ** -0.5, rel=rtol)


@pytest.mark.parametrize(("a", "right"), [(0, 1), (2, 1), (-2, 5**-0.5)])
def test_both_ways_in_which_an_infinite_horizon_fails(a, right):
    """The root is infinite at γ = 1 if a ≥ 0, and otherwise stops being real at 1/√(1 + a²)."""
    assert least_gamma(a, 1, 1, Q=1) == pytest.approx(right, rel=1e-6)


@pytest.mark.parametrize(("n", "mass"), [(5, False), (6, True), (70, True)])
@pytest.mark.parametrize("horizon", [None, 2])
def test_against_bisection_on_the_hamiltonian(n, mass, horizon):
    p = disturbed(n, mass)
    found = least_gamma(**p, t_span=horizon and (0, horizon))
    assert found == pytest.approx(by_bisection(**p, horizon=horizon), rel=1e-6)


@pytest.mark.parametrize("span", [None, (0, 2)])
def test_regulator_agrees_on_either_side(span):
    p = disturbed(5)
    gamma, B = least_gamma(**p, t_span=span), np.c_[p["B"], p.pop("G")]

    def control(gamma):
        return regulator(
            **p | {"B": B}, R=np.diag([1, 1, -(gamma**2), -(gamma**2)]), t_span=span, rtol=1e-6
        )

    assert control(gamma * 1.0001).cost(np.ones(5)) > 0
    with pytest.raises(ndre.BlowUpError, match="γ is too small"):
        control(gamma * 0.9999)


def test_a_terminal_weight_and_a_weight_on_the_inputs():
    p, F = disturbed(5), np.diag([3.0, 0, 1, 0, 9])
    right = by_bisection(**p | {"B": p["B"] / [2, 3]}, horizon=1, terminal=F)
    found = least_gamma(**p, R=np.diag([4, 9]), terminal=F, t_span=(0, 1))
    assert found == pytest.approx(right, rel=1e-6)


@pytest.mark.parametrize("n", [4, 66])
def test_a_plant_on_another_clock_has_the_same_gamma(n):
    """With dτ = φ dt, the terms φA, √φ B, √φ G and √φ C state the same game in τ."""
    p = disturbed(n)
    paced = {name: ndre.Varying([(lambda t: (1 + 2 * t) ** 0.5, p[name])]) for name in "BGC"}
    found = least_gamma(
        ndre.Varying([(lambda t: 1 + 2 * t, p["A"])]), **paced, t_span=(0, 0.5), rtol=1e-5
    )
    assert found == pytest.approx(by_bisection(**p, horizon=0.75), rel=1e-5)


def test_without_inputs_it_is_the_norm_of_the_transfer_function():
    rng = np.random.default_rng(0)
    A, (G, C) = -full(oscillators(rng, 4, 0.02)), rng.standard_normal((2, 8))

    def response(frequency):
        return -abs(C @ la.solve(1j * frequency * np.eye(8) - A, G))

    peaks = (minimize_scalar(response, (0.99 * w, w), tol=1e-12).fun for w in abs(la.eigvals(A)))
    assert least_gamma(A, 0, G, C=C) == pytest.approx(-min(peaks), rel=1e-6)


@pytest.mark.parametrize("span", [None, (0, 3)])
@pytest.mark.parametrize("faint", [1e-6, 1e-10])
def test_a_faint_mode_that_the_disturbance_drives_hard(span, faint):
    """The mode adds faint² to the regulator's X, and yet it decides γ."""
    n = 300
    A, first = -sp.diags_array(np.geomspace(1, 1e3, n)), np.eye(n)[n // 2]
    C, G = np.array([1 - first, faint * first]), np.c_[(1 - first) / n, 1e3 / faint * first]
    rate = -A.diagonal()[n // 2]
    right = least_gamma(-rate, 0, 1e3, Q=1, t_span=span, rtol=1e-8)
    assert right == pytest.approx(1e3 / rate, rel=1e-3)
    assert least_gamma(A, 1 - first, G, C=C, t_span=span) == pytest.approx(right, rel=1e-6)


@pytest.mark.parametrize("n", [3, 250])
def test_a_growing_mode_that_the_cost_does_not_see(n):
    """Stabilising it costs X = 2/(1 - 9/γ²), whatever the other states do."""
    A, first = sp.diags_array(np.r_[1, -np.linspace(1, 9, n - 1)]), np.eye(n)[0]
    assert least_gamma(A, first, 3 * first, C=1 - first) == pytest.approx(3, rel=1e-6)


def test_the_units_do_not_matter():
    p, d = disturbed(6), np.geomspace(1e-6, 1e6, 6)
    other = {"A": d[:, None] * full(p["A"]) / d, "B": d[:, None] * p["B"], "C": p["C"] / d}
    assert least_gamma(**other, G=1e9 * d[:, None] * p["G"]) == pytest.approx(
        1e9 * by_bisection(**p), rel=1e-6
    )


def test_a_descriptor_system():
    (A, E), rng = index_two(8, 3), np.random.default_rng(0)
    (B, G, C), o = (E @ Z for Z in rng.standard_normal((3, 11, 2))), Ordinary.of(A, E)
    right = by_bisection(o.A, o.inputs @ B, o.inputs @ G, C.T @ o.states)
    assert least_gamma(A, B, G, C=C.T, E=E) == pytest.approx(right, rel=1e-6)
    with pytest.raises(ValueError, match="^G drives algebraic states"):
        least_gamma(A, B, G, Q=1, E=E)


@pytest.mark.parametrize("span", [None, (0, 1)])
def test_a_disturbance_that_costs_nothing(span):
    assert least_gamma(-1, 1, 0, Q=1, t_span=span) == 0
    assert least_gamma(-1, 1, 1, Q=0, t_span=span) == 0
    assert least_gamma(-np.eye(2), [1, 0], [0, 1], C=[1, 0], t_span=span) == 0


@pytest.mark.parametrize("span", [None, (0, 2)])
def test_it_takes_two_solves(span, caplog):
    with caplog.at_level(logging.INFO, "ndre"):
        least_gamma(**disturbed(200), t_span=span)
    assert sum(text.startswith("result:") for text in caplog.messages) == 2


def test_refusals():
    with pytest.raises(ndre.ConvergenceError, match="no gain can stabilise"):
        least_gamma(1, 0, 1, Q=1)
    with pytest.raises(ValueError, match="^R is not positive definite"):
        least_gamma(-1, 1, 1, Q=1, R=-1)
    with pytest.raises(ValueError, match="^G has shape"):
        least_gamma(-1, 1, np.ones((2, 2)), Q=1)


UNSTABLE = [[-1, 2, 3, -1], [-3, 0, 1, -3], [-2, 3, 3, 2], [-1, -1, 3, 0]]
PARTLY_SEEN = [[3, -2, 2], [-2, 0, 3], [0, 0, 3]]


@pytest.mark.parametrize(
    ("A", "B", "G", "C", "R", "right"),
    [
        (UNSTABLE, [-3, 1, -2, -1], [1, -1, 1, 3], [-3, -2, 1, 3], 1e-4, 149.444305),
        (UNSTABLE, [-3, 1, -2, -1], [1, -1, 1, 3], [-3, -2, 1, 3], 1e-8, 147.382606),
        (PARTLY_SEEN, [-1, -3, -3], [-2, 0, 3], [3, 1, -1], 1e-6, 7.8206757),
    ],
)
def test_cheap_control(A, B, G, C, R, right):
    """The right values are from a bisection on the Hamiltonian, with 50 digits."""
    assert abs(least_gamma(A, B, G, C=C, R=R) / right - 1) < 1e-6
