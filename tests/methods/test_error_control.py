"""A projection's promise: an error of at most 10·rtol at all times, and a fair estimate."""

import functools

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import ndre
from ndre import LowRank, Problem
from oracles import (
    banded,
    by_eigenvectors,
    by_ode,
    convection_diffusion,
    full,
    lowrank,
    neumann,
    oscillators,
    rectangular,
)


def by_dense(problem, times):
    """For stiff nonlinear cases; other tests check this method."""
    method = ndre.Dense(ndre.Doubling())
    return [full(X) for X in ndre.solve(problem, (0, times[-1]), times, method, 1e-11).X]


def wind(rng):
    A, D = convection_diffusion(13, (200, 80)), convection_diffusion(10, (-50, 150))
    terms = lowrank(rng, 100, 169, 2), lowrank(rng, 169, 100, 2, 100), lowrank(rng, 169, 100, 1)
    return Problem(A, D, *terms), 0.05, by_ode


def damped(rng):
    A, D = oscillators(rng, 60, 1e-3), oscillators(rng, 45, 1e-2)
    return Problem(A, D, lowrank(rng, 90, 120, 1, 0.1), lowrank(rng, 120, 90, 1)), 3.0, by_ode


def damped_for_long(rng):
    A, D = oscillators(rng, 60, 1e-3), oscillators(rng, 45, 1e-2)
    return Problem(A, D, 0, lowrank(rng, 120, 90, 1)), 1e3, by_eigenvectors


def transient(rng):
    A, D = 1e3 * neumann(200) + sp.eye_array(200), 300 * neumann(150)
    return Problem(A, D, 0, 0, lowrank(rng, 200, 150, 2)), 100.0, by_eigenvectors


def badly_scaled(rng):
    F, G = rng.standard_normal((150, 2)), rng.standard_normal((110, 3))
    Q = LowRank(
        np.c_[F, F[:, 0], 0 * F[:, 0]] * [1e9, 1e-9, 1, 1], np.c_[G, G[:, 0]] * [1e-9, 1e9, 1, 1]
    )
    return (
        Problem(banded(rng, 150), banded(rng, 110), lowrank(rng, 110, 150, 2, 0.01), Q),
        2.0,
        by_ode,
    )


def singular(rng, horizon):
    A, D = 100 * neumann(180), 30 * neumann(130) + sp.eye_array(130) / 1024
    return Problem(A, D, 0, lowrank(rng, 180, 130, 2)), horizon, by_eigenvectors


def unstable(rng):
    A, D = 20 * neumann(160) - 0.7 * sp.eye_array(160), banded(rng, 120, 0.5)
    terms = lowrank(rng, 120, 160, 1, 0.01), lowrank(rng, 160, 120, 2), lowrank(rng, 160, 120, 1)
    return Problem(A, D, *terms), 4.0, by_ode


def faint_slow_mode(rng):
    d = np.r_[1e-6, rng.uniform(1, 1e3, 299)]
    F = np.r_[1e-6, np.ones(299)]
    A = sp.diags_array(d)
    return Problem(A, 1e-6, 0, F), 1e6, by_eigenvectors


FAMILY = {
    "transport": lambda rng: (ndre.problems.transport(150, 0.5, 0.5), 1.0, by_dense),
    "critical": lambda rng: (ndre.problems.transport(120, 1.0, 0.0), 100.0, by_dense),
    "transport-long": lambda rng: (ndre.problems.transport(120, 0.9999, 1e-8), 1e6, by_dense),
    "transport-short": lambda rng: (ndre.problems.transport(150, 0.9, 0.1), 1e-6, by_ode),
    "wind": wind,
    "oscillators": damped,
    "oscillators-long": damped_for_long,
    "transient": transient,
    "badly-scaled": badly_scaled,
    "singular-short": functools.partial(singular, horizon=1e-6),
    "singular": functools.partial(singular, horizon=1.0),
    "singular-long": functools.partial(singular, horizon=1e6),
    "unstable": unstable,
    "faint-slow-mode": faint_slow_mode,
    "mass": lambda rng: (rectangular(140, 100, mass=True), 2.0, by_ode),
    "cyclic": lambda rng: (ndre.problems.cyclic(120, 1), 1.0, by_ode),
}
SHARES = np.array([1.3e-7, 2.9e-5, 7e-4, 0.011, 0.07, 0.31, 0.83, 1.0])


@functools.cache
def case(name, seed=0):
    problem, horizon, oracle = FAMILY[name](np.random.default_rng(seed))
    return problem, horizon * SHARES, oracle(problem, horizon * SHARES)


def worst_error(sol, problem, times, exact):
    peak = max(problem.X0.norm(), *map(np.linalg.norm, exact))
    return max(
        np.linalg.norm(full(sol(t)) - X) / max(np.linalg.norm(X), 1e-3 * peak)
        for t, X in zip(times, exact, strict=True)
    )


@pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-8, 1e-10])
@pytest.mark.parametrize("name", FAMILY)
def test_error_is_within_the_tolerance_and_the_estimate(name, rtol):
    problem, times, exact = case(name)
    method = ndre.Projection(ndre.RationalKrylov(), ndre.Doubling())
    sol = ndre.solve(problem, (0, times[-1]), method=method, rtol=rtol)
    worst = worst_error(sol, problem, times, exact)
    assert worst <= 10 * rtol
    assert worst <= 10 * sol.error_estimate + 3e-11  # the oracles are no better than this


@pytest.mark.parametrize("name", ["wind", "oscillators", "unstable", "faint-slow-mode"])
@pytest.mark.parametrize("rtol", [1e-3, 1e-7])
def test_products_only(name, rtol, as_if_large):
    p, times, exact = case(name)
    problem = Problem(aslinearoperator(p.A), aslinearoperator(p.D), p.S, p.Q, p.X0)
    sol = ndre.solve(problem, (0, times[-1]), rtol=rtol)
    assert "BlockKrylov" in sol.stats["method"]
    assert worst_error(sol, p, times, exact) <= 10 * rtol


@pytest.mark.parametrize("n", [40, 1500])
def test_a_thick_conservative_slab_amplifies_rounding_and_the_estimate_shows_it(n):
    """It lets 4/(3(τ + 2q)) through, where q = 0.7104460896 is Hopf's constant."""
    problem = ndre.problems.transport(n, 1, 0)
    sol = ndre.solve(problem, (0, 1e6), rtol=1e-8)
    miss = abs(1 - problem.spherical_albedo(sol.X[0]) - 4 / 3 / (1e6 + 2 * 0.7104460896))
    assert miss <= 10 * sol.error_estimate <= 1e-7


def test_an_early_output_of_a_growing_solution_is_accurate_on_its_own_scale():
    problem, _, oracle = singular(np.random.default_rng(1), 1e6)
    times = [1e-3, 1e6]
    for X, exact in zip(ndre.solve(problem, (0, 1e6), times, rtol=1e-6).X, oracle(problem, times)):
        assert np.linalg.norm(full(X) - exact) <= 1e-5 * np.linalg.norm(exact)


@pytest.mark.parametrize("n", [30, 300, 5000])
def test_a_tolerance_below_rounding_ends_promptly_with_the_best_answer(n):
    problem = ndre.problems.transport(n, 0.5, 0.5)
    with pytest.raises(ndre.ConvergenceError, match="out of reach") as caught:
        ndre.solve(problem, (0, 1), rtol=1e-17)
    best = caught.value.solution
    assert best.status == "not_converged"
    assert len(best.history["step"]) <= 14
    assert (best.X[0] - ndre.solve(problem, (0, 1)).X[0]).norm() < 1e-9 * best.X[0].norm()
