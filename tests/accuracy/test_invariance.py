"""The answer does not depend on how the equation is written down."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import family
import ndre
from cases import Case, regulator, rescaled, rod
from kinds_scaled import in_other_units
from ndre import LowRank, Problem
from oracles import error, rectangular
from reference import by_steps
from rewriting import as_update

RTOL = 1e-9
KINDS = "small rectangular masses wind lqr spring_chain terminal_cost large_start structured"
kinds, seeds = st.sampled_from(KINDS.split()), st.integers(0, 999)
few = settings(max_examples=15)


def drawn(kind, seed):
    case = family.draw(kind, seed)[0]
    return case, solved(case)


def solved(case):
    sol = family.solve(case, RTOL, np.array([case.horizon]))
    assert sol.status == "converged"
    return sol


@pytest.mark.usefixtures("as_if_large")
@settings(max_examples=30)
@given(kinds, seeds)
def test_units_of_states_time_and_x(kind, seed):
    case, sol = drawn(kind, seed)
    other = in_other_units(case, np.random.default_rng(seed))
    scaled = solved(other)
    assert error(scaled.X[0], other.presented(solved_closely(case))) < 2 * RTOL
    assert scaled.stats["path"] == sol.stats["path"]
    assert scaled.stats["dimension"] <= 2 * sol.stats["dimension"]


def solved_closely(case):
    """Small entries can dominate after scaling, so the comparison needs their digits."""
    return case.oracle(case.equation, [case.horizon])[0]


@pytest.mark.usefixtures("as_if_large")
@few
@given(kinds, seeds, st.integers(-40, 40), st.integers(-200, 200))
def test_units_of_time_and_x_do_not_change_the_work(kind, seed, clock, size):
    case, sol = drawn(kind, seed)
    ones = [np.ones(n) for n in sol.X[0].shape]
    other = solved(rescaled(case, *ones, 4.0**clock, 4.0**size))
    assert error(other.X[0] / 4.0**size, sol.X[0]) < 2 * RTOL
    assert abs(other.stats["dimension"] - sol.stats["dimension"]) <= 0.2 * sol.stats["dimension"]


@few
@given(st.sampled_from([12, 90]), st.booleans(), seeds)
def test_permuting_and_transposing(n, mass, seed):
    p, rng = rectangular(n, n - 5, seed, mass), np.random.default_rng(seed)
    X = ndre.solve(p, (0, 1), rtol=RTOL).X[0].toarray()
    P, R = (sp.eye_array(k, format="csr")[rng.permutation(k)] for k in p.shape)

    def moved(Z, left, right):
        if isinstance(Z, LowRank):
            return LowRank(left @ Z.left, right @ Z.right)
        return None if Z is None else left @ Z @ right.T

    terms = zip((p.A, p.D, p.S, p.Q, p.X0, p.M, p.N), "PRRPPPR", "PRPRRPR")
    permuted = Problem(*(moved(Z, *({"P": P, "R": R}[s] for s in sides)) for Z, *sides in terms))
    assert error(ndre.solve(permuted, (0, 1), rtol=RTOL).X[0], P @ X @ R.T) < 2 * RTOL
    masses = (p.N.T, p.M.T) if mass else ()
    transposed = Problem(p.D.T, p.A.T, p.S.T, p.Q.T, p.X0.T, *masses)
    assert error(ndre.solve(transposed, (0, 1), rtol=RTOL).X[0], X.T) < 2 * RTOL


@few
@given(st.sampled_from(KINDS.split()[:5]), seeds, st.floats(0.05, 0.95))
def test_splitting_the_interval(kind, seed, share):
    case, sol = drawn(kind, seed)
    problem, middle = case.problem(), share * case.horizon
    first = ndre.solve(problem, (0, middle), rtol=RTOL).X[0].truncate(RTOL / 100)
    second = ndre.solve(problem.replace(X0=first), (middle, case.horizon), rtol=RTOL)
    assert error(second.X[0], sol.X[0]) < 3 * RTOL


@pytest.mark.usefixtures("as_if_large")
@pytest.mark.parametrize("method", [None, ndre.Dense()], ids=repr)
@pytest.mark.parametrize("omega", [1e4, 1e6])
def test_a_spring_chain_in_si_units(omega, method):
    m, eye = 50, np.eye(100)
    K = rod(m, 4).toarray()
    A = np.block([[0 * K, np.eye(m)], [-K, -0.05 * K - 0.02 * np.eye(m)]])
    case = Case(regulator(-A.T, eye[:, [m + 3]], eye[:, [30]]), 50.0)
    d = np.r_[np.ones(m), np.full(m, 1 / omega)]
    case = rescaled(case, d, d, 1 / omega).replace(method=method)
    sol = family.solve(case, 1e-10, np.array([50.0]))
    assert error(sol.X[0], case.presented(by_steps(case.equation, [50])[0])) < 1e-10


@pytest.mark.parametrize("n", [256, 257])
def test_a_full_q_keeps_a_small_block_that_a_slow_mode_integrates(n):
    d, F = np.r_[np.geomspace(1, 1e3, n - 1), 0], np.zeros((n, 2))
    F[:-1, 0], F[-1, 1], z = 1, 1e-6, d[:, None] + d
    exact = F @ F.T * np.divide(-np.expm1(-z * 1e9), z, out=np.full_like(z, 1e9), where=z != 0)
    X = ndre.solve(Problem(np.diag(d), np.diag(d), 0, F @ F.T), (0, 1e9)).X[0]
    assert error(X, exact) < 1e-10


def test_the_perturbed_equation_holds_in_the_users_units():
    case = in_other_units(family.draw("rectangular", 0)[0], np.random.default_rng(0))
    problem = case.problem()
    sol = family.solve(case, 1e-3, np.array([case.horizon]))
    (DA, DD), X = ndre.bounds.perturbations(problem, sol), sol.X[0]
    assert not X.orthonormal
    size = ndre.residual(problem, sol) * problem.Q.norm()
    assert (DA @ X + X @ DD).norm() == pytest.approx(size, rel=1e-3)


@pytest.mark.parametrize(("kind", "seed"), [("units_downstream", 7009), ("units_springs", 7016)])
def test_an_early_x_that_is_made_by_cancellation(kind, seed):
    """In the user's units it is far below the rounding of its coordinates in a basis."""
    outcome = family.run(kind, seed)
    assert outcome.error <= outcome.rtol and not outcome.underestimated, outcome


def test_bad_units_are_seen_in_a_low_rank_part_that_only_picks_columns():
    case, rtol, times, _ = family.draw("units_large", 61000)
    problem, span = case.problem(), (0, case.clock * times[-1])

    def few_columns(row):
        assert row["dimension"] < 100

    sol = ndre.solve(problem.replace(D=as_update(problem.D)), span, rtol=rtol, callback=few_columns)
    assert error(sol.X[0], case.presented(case.oracle(case.equation, times)[-1])) < rtol
