"""Inputs that were built to aim at one safeguard each. Every test fails without its safeguard."""

from unittest import mock

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from scipy.integrate import solve_ivp

import ndre
from cases import blocks, equation, rotation
from ndre import LowRank, Problem, Varying
from ndre.methods.projection.error_estimator import ErrorEstimator
from ndre.steady import stability
from oracles import convection_diffusion, error
from reference import by_steps

RATIONAL = ndre.Projection(ndre.RationalKrylov(), ndre.Doubling())
VARYING = ndre.Projection(ndre.RationalKrylov(), ndre.Radau())


@pytest.fixture
def bases_agree(monkeypatch):
    """All bases seem to agree, so that the estimate from the residual decides alone."""
    monkeypatch.setattr(
        "ndre.methods.projection.check.Projected.distances_from", lambda *_: np.zeros_like
    )
    monkeypatch.setattr(ErrorEstimator, "next_steps", lambda self, check: check.steps + 2)


def filled(rates, time):
    """x(time) for x' = 1 - rates x, from zero."""
    return -np.expm1(-rates * time) / rates


def test_a_gain_that_rises_as_a_high_power_after_the_weight_sets_in():
    """A chain of eight integrators, whose far end has a cost until t = 0.5."""
    A, b, c = np.eye(8, k=1), np.eye(8)[:, -1:], np.eye(8)[0]
    Q = Varying([(lambda t: float(t <= 0.5), np.outer(c, c))], jumps=[0.5])
    control = ndre.problems.regulator(A, b, Q=Q, t_span=(0, 1), rtol=1e-4)
    to_go = [0.05, 0.1, 0.2]
    for time, X in zip(to_go, by_steps(equation(-A.T, -A, (-b, b), (c, c)), to_go), strict=True):
        assert error(control.gain(0.5 - time), b.T @ X) < 1e-3


@pytest.mark.usefixtures("bases_agree")
@pytest.mark.parametrize(("stiffness", "source"), [(1e3, 1), (1e5, 1), (1e5, 1e-2)])
def test_the_residual_counts_for_more_once_a_stiff_part_is_switched_off(stiffness, source):
    soft = np.linspace(1, 3, 120) * np.geomspace(1, 30, 120)
    stiff, f = stiffness * np.geomspace(1, 10, 120), np.repeat([1.0, source], 60)
    A = Varying([(1, blocks(soft)), (lambda t: float(t < 1), blocks(stiff))], jumps=[1])
    sol = ndre.solve(Problem(A, 0, 0, f), (0, 2), method=VARYING, rtol=1e-4)
    exact = f * (filled(soft + stiff, 1) * np.exp(-soft) + filled(soft, 1))
    assert error(sol.X[0], exact[:, None]) < 10 * sol.error_estimate


def test_a_faint_source_that_feeds_a_growing_mode_is_in_the_first_basis():
    """Found later, from the residual, it takes all 100 columns."""
    A, ripple = np.diag(np.linspace(1, 10, 100)), np.r_[0.3 * np.cos(np.arange(98)), 0, 0]
    A[-1, -2:] = 10, -30
    F = np.c_[np.r_[np.full(98, 0.1), 0, 0], 1e-11 * np.eye(100)[-2]]
    varying = Varying([(1, sp.csr_array(A)), (np.sin, blocks(ripple))])
    problem = Problem(varying, np.zeros((2, 2)), 0, LowRank(F, np.eye(2)))
    sol = ndre.solve(problem, (0, 1), method=VARYING, rtol=1e-3)

    def slope(t, x):
        return (F - (A + np.diag(ripple * np.sin(t))) @ x.reshape(F.shape)).ravel()

    exact = solve_ivp(slope, (0, 1), np.zeros(F.size), "DOP853", rtol=1e-8, atol=1e-30).y[:, -1]
    assert error(sol.X[0], exact.reshape(F.shape)) < 1e-3
    assert sol.history["dimension"][-1] < 50


@pytest.mark.parametrize("size", [0.4, 0.8])
def test_a_growing_mode_that_is_driven_by_the_last_digits_of_a_varying_source(size):
    """The mode (1, 1) grows at the rate 32. On the clock t + t²/4 the terms are constant."""
    rates, pair = np.linspace(1, 1.2, 250), np.array([size + 1e-13, -size])
    A, f = blocks(rates, -np.array([[15.0, 17], [17, 15]])), np.r_[np.full(250, 0.1), pair]
    A, Q = (Varying([(lambda t: 1 + t / 2, Z)]) for Z in (A, f[:, None]))
    sol = ndre.solve(Problem(A, 0, 0, Q), (0, 1), None, VARYING, 1e-5, on_failure="return")
    grown, rest = pair.sum() / 2 * filled(-32, 1.25), (pair[0] - pair[1]) / 2 * filled(2, 1.25)
    exact = np.r_[0.1 * filled(rates, 1.25), grown + rest, grown - rest]
    assert not sol.converged or error(sol.X[0], exact[:, None]) < 1e-4


@pytest.mark.parametrize("pieces", [30, 60])
def test_two_flows_share_the_errors_of_steps_that_jumps_have_forced(pieces):
    A, start = rotation(0.1, 40), np.array([[1.0], [0]])
    speed = Varying([(lambda t: 1.0 + int(t * pieces) % 2, A)], jumps=np.arange(1, pieces) / pieces)
    sol = ndre.solve(Problem(speed, 0, 0, 0, start), (0, 1), rtol=1e-4)
    assert (
        error(sol.X[0], np.exp(-0.15) * np.c_[[np.cos(60), np.sin(60)]]) < 10 * sol.error_estimate
    )


def test_the_brief_growth_before_a_pole_starts_no_search_for_more_modes():
    """The pole is at t = 0.450583. With the rate of growth at the end it takes 11 checks."""
    A = convection_diffusion(14, (0, 0)).tocsr() / 20 - 2 * sp.eye_array(196)
    mean, f = np.ones(196) / 14, np.random.default_rng(0).random(196) / 7
    Q = Varying([(lambda t: 1 + 1e-6 * np.sin(t), LowRank(f, f))])
    problem = Problem(A, A, LowRank(10 * mean, mean), Q)
    assert ndre.solve(problem, (0, 0.45054), method=VARYING, rtol=1e-6).stats["checks"] <= 8


@pytest.mark.usefixtures("bases_agree")
@pytest.mark.parametrize("shift", [1e3, 1e5])
def test_the_residual_is_not_damped_by_a_shift_between_the_sides(shift):
    rates = np.geomspace(1, 100, 200)
    problem = Problem(blocks(rates + shift), 1 - shift, 0, np.ones(200))
    sol = ndre.solve(problem, (0, 5), method=RATIONAL, rtol=1e-4)
    assert error(sol.X[0], filled(rates + 1, 5)[:, None]) < 1e-3


def test_a_small_plant_is_shown_to_be_stabilisable_without_a_factorisation_for_each_mode():
    rng = np.random.default_rng(0)
    A = rng.standard_normal((60, 60)) / 60**0.5 - 0.5 * np.eye(60)
    B, C = rng.standard_normal((60, 8)), rng.standard_normal((8, 60))
    name = "orthonormal_eigenspace"
    with mock.patch.object(stability, name, wraps=getattr(stability, name)) as factorised:
        sol = ndre.steady_state(ndre.problems.lqr(A, B, C), 1e-6, ndre.Dense())
    assert error(sol.X[0], la.solve_continuous_are(A, B, C.T @ C, np.eye(8))) < 1e-6
    assert factorised.call_count == 0
