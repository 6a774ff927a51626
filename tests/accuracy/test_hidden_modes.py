"""Faint modes, which successive bases miss alike."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import ndre
from cases import INF, blocks, equation, regulator, rotation
from ndre import LowRank, Problem
from ndre.accuracy import outside_bases
from ndre.linalg.composite import Factorised
from ndre.linalg.explicit import SparseOperator
from ndre.linalg.user_operators import as_operator
from ndre.methods.projection.error_estimator import ErrorEstimator
from ndre.problems import lqr
from ndre.spectrum.criterion import Criterion
from ndre.spectrum.modes import find_modes
from oracles import convection_diffusion, error
from reference import by_modes, by_newton

SPACES = [ndre.RationalKrylov(), ndre.ExtendedKrylov(), ndre.BlockKrylov()]
PROJECTIONS = [None, *(ndre.Projection(space, ndre.Doubling()) for space in SPACES)]


def system(damping, faint):
    A = blocks(np.geomspace(1, 1e3, 198), rotation(damping, 100))
    return A, np.r_[np.ones(198), faint, 0]


def lyapunov(A, f, end):
    """The problem, and its closed form at `end`."""
    return Problem(A, A.T, 0, LowRank(f, f)), by_modes(equation(A, A.T, None, (f, f)), [end])[0]


@pytest.mark.parametrize("method", PROJECTIONS, ids=repr)
def test_a_stable_resonance(method):
    problem, exact = lyapunov(*system(1e-8, 1e-5), INF)
    assert error(ndre.steady_state(problem, 1e-7, method).X[0], exact) < 1e-7


@pytest.mark.parametrize("method", PROJECTIONS, ids=repr)
def test_flutter(method):
    problem, exact = lyapunov(*system(-1, 1e-4), 20)
    assert error(ndre.solve(problem, (0, 20), method=method, rtol=1e-6).X[0], exact) < 1e-6


@pytest.mark.parametrize(("faint", "rtol"), [(1e-4, 1e-6), (1e-8, 1e-10)])
def test_the_gain_stabilises_a_weakly_observed_mode(faint, rtol):
    (A, c), b = system(-1, faint), np.ones((200, 1))
    problem = lqr(-A, b, c)
    X = ndre.steady_state(problem, rtol).X[0]
    assert error(X, by_newton(regulator(A.T, b, c[:, None]), None)[0]) < rtol
    assert la.eigvals(-A - b @ problem.gain(X)).real.max() == pytest.approx(-1, abs=1e-4)


def test_a_faint_unstable_mode_leaves_no_limit():
    with pytest.raises(ndre.BlowUpError, match="no limit"):
        ndre.steady_state(lyapunov(*system(-1, 1e-2), 1)[0], 1e-6)


def test_a_faint_mode_leads_to_a_pole():
    """Radon's determinant, stepped by expm, changes its sign between 15.53 and 15.54."""
    (A, f), b = system(-1, 1e-4), np.ones(200) / 200
    with pytest.raises(ndre.BlowUpError) as caught:
        ndre.solve(Problem(A, A.T, LowRank(b, b), LowRank(f, f)), (0, 40), rtol=1e-6)
    assert 15.53 < caught.value.time < 15.54


@pytest.mark.parametrize("rates", [3, 99])
@pytest.mark.parametrize("method", [None, ndre.Dense()], ids=repr)
def test_growth_from_an_entry_near_the_rounding_of_the_others(method, rates):
    d, end = np.r_[np.resize(np.geomspace(1, 1e3, rates), 99), -1], 3 - np.log(1e-12)
    problem, exact = lyapunov(blocks(d), np.r_[np.random.default_rng(0).random(99), 1e-12], end)
    assert error(ndre.solve(problem, (0, end), method=method).X[0], exact) < 1e-10


def test_amplified_rounding_shows_in_the_estimate():
    """Products alone cannot give the growing mode a coordinate of its own."""
    d, end = np.r_[np.resize([1, 30, 1e3], 99), -1], 3 - np.log(1e-12)
    problem, exact = lyapunov(blocks(d), np.r_[np.random.default_rng(0).random(99), 1e-12], end)
    sol = ndre.solve(problem, (0, end), method=PROJECTIONS[-1], on_failure="return")
    assert sol.status == "not_converged"
    assert 1e-9 < error(sol.X[0], exact) < sol.error_estimate < 1e-1


@pytest.mark.parametrize("faint", [0, 1e-15])
def test_products_tell_an_undriven_mode_from_one_that_is_driven_below_rounding(faint):
    A, f = blocks(np.r_[np.linspace(1, 10, 99), -1]), np.r_[np.ones(99), faint]
    problem, exact = lyapunov(A, f, 38)
    problem = problem.replace(A=aslinearoperator(A), D=aslinearoperator(A))
    assert error(ndre.solve(problem, (0, 38), rtol=1e-6).X[0], exact) < 1e-6
    sol = ndre.solve(problem, (0, 38), None, PROJECTIONS[-1], 1e-6, on_failure="return")
    assert (sol.status == "converged") == (faint == 0)


def test_the_residual_alone_stops_a_false_agreement(monkeypatch):
    """Even if all bases seemed to agree, the estimate from the residual would not."""
    monkeypatch.setattr(
        "ndre.methods.projection.check.Projected.distances_from", lambda *_: np.zeros_like
    )
    monkeypatch.setattr(ErrorEstimator, "next_steps", lambda self, check: check.steps + 2)
    A, f = blocks(np.geomspace(1, 1e6, 400)), np.ones(400)
    problem = lyapunov(A, f, 2)[0]
    sol = ndre.solve(problem, (0, 2), method=PROJECTIONS[1], rtol=1e-8)
    worst = max(error(sol(t), lyapunov(A, f, t)[1]) for t in np.geomspace(1e-3, 2, 8))
    assert sol.error_estimate / 30 < worst < 1e-8


@pytest.mark.parametrize("driven", [True, False])
def test_the_finder_names_the_modes_that_grow_or_ring_and_are_driven(driven):
    A = blocks(convection_diffusion(30, (10, 20)), rotation(-0.5, 700), rotation(1e-3, 40))
    start = np.r_[np.ones(900), 1e-15 * driven, 0, 1e-9, 0][:, None]
    found = find_modes(Factorised(as_operator(A, "A")), Criterion(100.0), SPACES[0], start)
    assert found.exhaustive and found.columns < 60
    assert found.values == pytest.approx([-0.5 + 700j, 1e-3 + 40j][not driven :])
    V = found.vectors
    assert V.shape[1] == 2 + 2 * driven and la.norm(A @ V - V @ (V.T @ (A @ V))) < 1e-10


def test_a_proof_of_decay_saves_the_search():
    heat = lqr(-convection_diffusion(12, (0, 0)), np.ones(144), np.arange(144))
    flow = lqr(sp.eye_array(144) - convection_diffusion(12, (0, 90)), np.ones(144), np.arange(144))
    problems = heat, ndre.problems.transport(300, 0.9, 0.1), flow
    assert [ndre.steady_state(p).stats["survey_solves"] > 0 for p in problems] == [0, 0, 1]


def test_a_block_whose_columns_run_out_at_different_times():
    d, eye = np.arange(1.0, 101), np.eye(100)
    problem, exact = lyapunov(blocks(d), np.c_[eye[1] + eye[20], eye[8]], 1)
    unreduced = ndre.Projection(ndre.RationalKrylov(), ndre.Doubling(), stop="residual")
    for method in (None, unreduced):
        assert error(ndre.solve(problem, (0, 1), method=method).X[0], exact) < 1e-12


def test_a_far_shift_at_hand_does_not_hide_a_slow_mode_from_the_check():
    rates, R = np.r_[1e-3, np.linspace(5, 500, 99)], np.r_[0.1, np.ones(99)][:, None]
    operator = Factorised(SparseOperator(sp.diags_array(rates)))
    operator.solver(1.0)
    assert outside_bases.approximate_resolvent(operator, R, 1e-3)[0, 0] == pytest.approx(50)


def test_a_defective_mode_is_not_taken_for_undriven():
    """Inverse iteration from the forcing ends beside its eigenvector, and not on it."""
    A = sp.block_diag([[[-1.0, 1], [0, -1]], sp.diags_array(np.linspace(1, 50, 80))], format="csr")
    start = np.r_[1e-6, 1e-6, np.ones(80)][:, None]
    found = find_modes(Factorised(as_operator(A, "A")), Criterion(16.0), SPACES[0], start)
    assert len(found.values) and np.abs(found.values + 1).max() < 1e-3
