import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import ndre
from ndre import DiagonalPlusLowRank, LowRank, Problem
from oracles import banded, by_ode, error, lowrank, oscillators, rectangular

GENERAL = ndre.Projection(ndre.RationalKrylov(), ndre.Doubling())


def gap(X, exact):
    return (X - exact).norm() / exact.norm()


def structured(rng, n, d):
    return DiagonalPlusLowRank(d, rng.standard_normal(n), rng.standard_normal(n) / n)


@pytest.mark.parametrize(("n", "path"), [(30, "dense"), (300, "general"), (3000, "structured")])
def test_stats_say_what_was_picked(n, path):
    assert ndre.solve(ndre.problems.transport(n, 0.5, 0.5), (0, 1), rtol=1e-4).stats["path"] == path


@pytest.mark.parametrize("other", ["structured", "sparse", "sparse on the left"])
def test_the_fast_path_matches_scipy_on_any_such_structure(other):
    rng = np.random.default_rng(0)
    n, p = 2500, 1200 if other == "structured" else 30
    A = structured(rng, n, rng.permutation(np.r_[0, -0.3, np.geomspace(0.5, 12, n - 2)]))
    D = structured(rng, p, rng.uniform(1, 3, p)) if other == "structured" else banded(rng, p)
    S, Q, X0 = (
        sp.random_array((p, n), density=1e-3, rng=rng),
        lowrank(rng, n, p, 1),
        lowrank(rng, n, p, 1),
    )
    problem = Problem(D.T, A.T, S.T, Q.T, X0.T) if "left" in other else Problem(A, D, S, Q, X0)
    sol = ndre.solve(problem, (0, 0.5))
    assert sol.stats["path"] == "structured"
    if other == "structured":
        assert gap(sol.X[0], ndre.solve(problem, (0, 0.5), method=GENERAL, rtol=1e-12).X[0]) < 1e-9
    else:
        assert error(sol.X[0], by_ode(problem, [0.5], structured=True)[0]) < 1e-9


@pytest.mark.parametrize("rtol", [1e-3, 1e-7, 1e-10])
@pytest.mark.parametrize(("c", "alpha", "end"), [(0.5, 0.5, 1), (1, 0, 1e3), (0.9, 0.1, 1e-5)])
def test_the_fast_path_keeps_the_tolerance(c, alpha, end, rtol):
    problem = ndre.problems.transport(3000, c, alpha)
    sol, exact = (
        ndre.solve(problem, (0, end), method=m, rtol=r) for m, r in ((None, rtol), (GENERAL, 1e-11))
    )
    worst = max(gap(sol(t), exact(t)) for t in end * np.array([0.003, 0.21, 1]))
    assert sol.stats["path"] == "structured"
    assert worst <= 10 * min(rtol, sol.error_estimate + 1e-12)


def test_the_fast_path_gives_way_where_polynomials_do_not_fit():
    """exp(-d t) for d down to -60 is too steep for them; the solution is known in closed form."""
    d = np.linspace(-60, -33, 3000)
    sol = ndre.solve(Problem(DiagonalPlusLowRank(d, 0 * d, d), 0, 0, np.ones(3000)), (0, 1))
    assert sol.stats["path"] == "general"
    assert error(sol.X[0], (-np.expm1(-d) / d)[:, None]) < 1e-9


def test_a_compressed_result_acts_as_its_factors():
    X = ndre.solve(ndre.problems.transport(1500, 0.7, 0.3), (0, 1)).X[0]
    x, v = X.left @ X.right.T, np.random.default_rng(0).random(1500)
    pairs = [(X @ v, x @ v), (v @ X, v @ x), (X[3, -200], x[3, -200]), (X.T[5], x.T[5])]
    pairs += [(X[::400, 2:9], x[::400, 2:9]), ((X - X / 2).norm(), np.linalg.norm(x) / 2)]
    for ours, theirs in pairs:
        assert_allclose(ours, theirs, rtol=1e-8)
    Z1, Z2 = X.factors()
    assert error(Z1 @ Z2.T, x) < 2e-12


def test_a_thousand_outputs_cost_no_long_arrays():
    problem, peaks = ndre.problems.transport(200000, 0.5, 0.5), []
    for count in (2, 1000):
        tracemalloc.start()
        sol = ndre.solve(problem, (0, 1), np.linspace(0, 1, count), rtol=1e-4)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 3 * 1000 * 8 * sol.stats["dimension"] ** 2
    assert problem.spherical_albedo(sol.X[-1]) == pytest.approx(1.037359733998e-01, rel=1e-4)


@pytest.mark.parametrize("n", [12, 100])
def test_backwards(n):
    problem, times = rectangular(n, n - 3), [1.9, 1.8, 1.7]
    sol = ndre.solve(problem, (2, 1.7), times)
    assert max(map(error, sol.X, by_ode(problem, times, 2))) < 1e-9
    assert error(sol(1.93), by_ode(problem, [1.93], 2)[0]) < 1e-9
    assert ndre.residual(problem, sol) < 1e-8


def test_complex_poles_resolve_a_few_excited_oscillators_among_many():
    rng = np.random.default_rng(0)
    A = sp.block_diag([oscillators(rng, 10, 1e-3), 1e4 * banded(rng, 3000)]).tocsr()
    F = np.ones(3020)
    sol = ndre.solve(Problem(A, 0.0, 0, LowRank(F, 1)), (0, 50), rtol=1e-8)
    slow = by_ode(Problem(A[:20, :20], 0, 0, F[:20]), [50])[0]
    assert error(sol.X[0][:20], slow) < 1e-7 and sol.stats["dimension"] < 120


def test_the_zero_problem():
    sol = ndre.solve(Problem(A := banded(np.random.default_rng(0), 80), A, 0, 0), (0, 1))
    assert sol(0.5).norm() == 0 and sol.X[0].shape == (80, 80)
