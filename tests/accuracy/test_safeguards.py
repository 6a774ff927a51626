"""Inputs on which one safeguard alone stands between the user and a wrong `converged`.

The family does not draw these: it leaves out a problem whose answer the data's last bits decide.
"""

import mpmath
import numpy as np
import pytest
import scipy.linalg as la

import family
import ndre
from cases import INF, blocks, equation, rotation
from ndre import LowRank, Problem
from ndre.accuracy import rounding
from ndre.methods.default import by_projection
from ndre.reductions.compression import solve_compressed
from ndre.task import Task
from oracles import error, rectangular
from reference import by_modes, by_steps

PRODUCTS = ndre.Projection(ndre.BlockKrylov(), ndre.Doubling())
RATIONAL = ndre.Projection(ndre.RationalKrylov(), ndre.Doubling())


def solved(A, D, f, g, end, method, rtol):
    """The error of a linear problem's answer."""
    problem = Problem(A, D, 0, LowRank(f, g))
    if end == INF:
        sol = ndre.steady_state(problem, rtol, method)
    else:
        sol = ndre.solve(problem, (0, end), method=method, rtol=rtol)
    return error(sol.X[0], by_modes(equation(A, D, None, (f, g)), [end])[0])


@pytest.mark.parametrize("end", [1e12, INF])
@pytest.mark.parametrize(("rate", "source"), [(1e-12, 1e-6), (1e-9, 1e-5), (1e-6, 3e-4)])
def test_products_wait_for_a_slow_mode_with_a_weak_source(rate, source, end):
    A, f = blocks(np.r_[np.linspace(1, 10, 199), rate]), np.r_[np.ones(199) / 14, source]
    assert solved(A, A, f, f, end, PRODUCTS, 1e-3) < 1e-3


def test_a_resonance_with_more_ringing_modes_than_are_made_exact():
    pairs = [rotation(2e-8 if frequency == 5 else 1e-8, frequency) for frequency in range(2, 21)]
    A, Dt = (
        blocks(np.linspace(1, 10, 150), rotation(1e-8, 5)),
        blocks(np.linspace(1, 10, 150), *pairs),
    )
    f, g = np.r_[np.ones(150) / 12, 1, 0], np.r_[np.ones(150) / 12, np.tile([1e-6, 0], 19)]
    assert solved(A, Dt.T, f, g, 1e8, RATIONAL, 1e-4) < 1e-4


def test_an_output_just_beside_a_zero_of_x():
    """x' = -1 - 1.3 x, from 0.7."""
    sol = ndre.solve(Problem(1, 0.3, 0, -1, 0.7), (0, 1), [np.log(1.91) / 1.3 + 1e-11, 1])
    assert "passes through zero" in sol.message and sol.errors[0] > 1e-8


@pytest.mark.parametrize(
    ("condition", "seed"), [(1e9, 0), (1e9, 4), (1e8, 12), (1e8, 43), (1e8, 89)]
)
def test_the_rounding_of_a_solve_with_an_ill_conditioned_mass(condition, seed):
    """M x' = f. With the last three seeds, a single perturbation happens to show little."""
    rng = np.random.default_rng(seed)
    U = la.qr(rng.standard_normal((3, 3)))[0]
    M, f = U @ np.diag([1, 1, 1 / condition]) @ U.T, rng.standard_normal(3)
    sol = ndre.solve(Problem(np.zeros((3, 3)), 0, 0, f, M=M), (0, 1), on_failure="return")
    with mpmath.workdps(50):
        exact = np.array(mpmath.lu_solve(M.tolist(), f.tolist()).tolist(), float)
    assert not sol.converged or error(sol.X[0], exact) < 1e-9


def test_a_compression_gives_way_where_its_rounding_would_show(monkeypatch):
    """The long sums of the compression would move this slab's albedo by 2.5e-9."""
    monkeypatch.setattr(rounding, "wants_more_digits", lambda *_: False)  # which takes 20 s
    task = Task(ndre.problems.transport(1200, 1, 0), 1e6, np.array([1e6]), 1e-9)
    assert solve_compressed(task, by_projection) is None


def test_newton_corrects_a_steady_state_that_is_too_large_for_more_digits(monkeypatch):
    monkeypatch.setattr(rounding, "wants_more_digits", lambda *_: False)
    A = np.array([[0, 1, 0, 0], [0, -0.18, 2.67, 0], [0, 0, 0, 1], [0, -0.45, 31.2, 0]])
    B, C = np.array([[0], [1.82], [0], [4.55]]), np.diag([70.0, 0, 10, 0])
    sol = ndre.steady_state(ndre.problems.lqr(A, B, C=C, R=1e-8), 1e-12, ndre.Dense())
    assert sol.X[0][0, 0] == pytest.approx(2015.218992543, rel=1e-10)  # SciPy's value


@pytest.mark.parametrize("method", [RATIONAL, ndre.Dense()], ids=repr)
def test_no_more_digits_where_the_data_decide(method):
    """The phase of 1e6 radians moves with the last bit of the frequency."""
    problem = Problem(blocks(np.linspace(1, 2, 8), rotation(0, 1)), 0, 0, np.ones(10))
    sol = ndre.solve(problem, (0, 1e6), method=method, rtol=1e-13, on_failure="return")
    assert not (sol.converged or sol.trajectory.flow.problem.extended)


@pytest.mark.parametrize("plant", [True, False])
def test_more_digits_where_doubling_fails_or_finds_a_false_pole(plant):
    """The cost sees the growing mode at 1e-9, which is below the rounding of Q = f fᵀ."""
    U = la.qr(np.random.default_rng(0).standard_normal((4, 4)))[0]
    A, f, b = U @ np.diag([-1, 1, 2, 3]) @ U.T, U @ [1e-9, 1, 1, 1], U @ [1, 0.1, 0.1, 0.1]
    problem = (
        ndre.problems.lqr(-A, b, f) if plant else Problem(A, A, -np.outer(b, b), LowRank(f, f))
    )
    exact = by_steps(equation(A, A, (-b, b), (f, f)), [60.0])[0]
    assert error(ndre.solve(problem, (0, 60), rtol=1e-6).X[0], exact) < 1e-6


@pytest.mark.parametrize(("n", "size", "rtol"), [(70, 0.4, 3e-6), (4, 0.7, 1e-5), (30, 0.8, 1e-5)])
def test_a_varying_flow_that_amplifies_the_last_digits_of_its_source(n, size, rtol):
    """The mode (1, 1) grows at the rate 28. On the clock t + t²/4 the terms are constant."""
    rates, pair = np.linspace(1, 3, n), np.array([size + 1e-12, -size])
    A, f = blocks(rates, -np.array([[13.0, 15], [15, 13]])), np.r_[np.full(n, 0.1), pair]
    A, Q = (ndre.Varying([(lambda t: 1 + t / 2, Z)]) for Z in (A, f[:, None]))
    sol = ndre.solve(Problem(A, 0, 0, Q), (0, 1), rtol=rtol, on_failure="return")
    filled = -np.expm1(-1.25 * np.r_[rates, -28, 2]) / np.r_[rates, -28, 2]
    grown, rest = filled[-2:] * [pair.sum() / 2, (pair[0] - pair[1]) / 2]
    exact = np.r_[0.1 * filled[:n], grown + rest, grown - rest]
    assert not sol.converged or error(sol.X[0], exact[:, None]) < 10 * rtol


def test_tighter_steps_are_given_up_once_rounding_decides(caplog):
    """The mode (1, 1) grows at the rate 28, from the last digits of X0."""
    problem = Problem(lambda t: -np.array([[13.0, 15], [15, 13]]), 0, 0, 0, [1 + 1e-13, -1])
    with caplog.at_level("INFO", "ndre"):
        assert not ndre.solve(problem, (0, 1), rtol=1e-4, on_failure="return").converged
    assert 0 < sum(text.startswith("time steps") for text in caplog.messages) <= 3


def test_a_pole_is_reported_where_fixed_steps_cannot_come_near_it():
    with pytest.raises(ndre.BlowUpError) as caught:
        ndre.solve(Problem(0, 0, 1, 1), (0, 2), method=ndre.Dense(ndre.BDF(1, 0.1)))
    assert caught.value.time == pytest.approx(np.pi / 2)


@pytest.mark.parametrize("seed", [101016, 101017])
def test_a_resonance_across_the_sides(seed):
    outcome = family.run("resonance_across", seed, form="full")
    assert outcome.verdict == "solved" and not outcome.failed, outcome


def test_a_compression_keeps_the_states_that_turn_out_to_grow():
    outcome = family.run("band", 101016)
    assert outcome.verdict == "solved" and not outcome.failed, outcome


def test_a_ringing_mode_is_sought_before_a_stall_is_put_down_to_rounding():
    outcome = family.run("resonance", 101005, limit=10)
    assert outcome.verdict == "solved" and not outcome.failed, outcome


def test_a_fit_that_has_lost_a_small_weight_makes_no_pole():
    outcome = family.run("wide_range_weight", 101003, form="solve")
    assert outcome.verdict == "solved" and not outcome.failed, outcome


def test_the_far_end_of_a_band_that_grows_fast_on_one_side():
    outcome = family.run("band", 111007, form="shifted")
    assert outcome.verdict == "solved" and not outcome.failed, outcome


def test_a_tolerance_below_rounding_is_given_up_long_before_the_bases_are_full():
    sol = ndre.solve(
        rectangular(600, 500), (0, 1), method=RATIONAL, rtol=1e-17, on_failure="return"
    )
    assert sol.status == "not_converged" and sol.X[-1].rank < 200 and sol.stats["steps"] < 60


def test_amplified_rounding_is_given_up_long_before_the_bases_are_full():
    A, f = blocks(np.r_[np.linspace(1, 10, 599), -1]), np.r_[np.ones(599), 1e-12]
    method = ndre.Projection(ndre.BlockKrylov(), ndre.Doubling())
    sol = ndre.solve(Problem(A, A, 0, LowRank(f, f)), (0, 30), method=method, on_failure="return")
    assert sol.status == "not_converged" and sol.stats["steps"] < 200


def test_products_search_for_as_long_as_they_take_to_reach_a_growing_mode():
    rates, f, end = np.r_[np.linspace(20, 1e4, 899), -1], np.r_[np.ones(899), 1e-12], 27.6
    problem = Problem(blocks(rates), 0, 0, f)
    sol = ndre.solve(problem, (0, end), method=PRODUCTS, rtol=1e-3)
    assert error(sol.X[0], (-f * np.expm1(-rates * end) / rates)[:, None]) < 1e-3


def test_an_output_so_early_that_the_bases_make_x_by_cancellation(as_if_large):
    case, _, times, _ = family.draw("units_downstream", 91002)
    times = times[-1] * np.array([1e-6, 1e-4, 1e-2, 1])
    sol = ndre.solve(case.problem(), (0, case.clock * times[-1]), case.clock * times, rtol=1e-6)
    exact = map(case.presented, case.oracle(case.equation, times))
    assert max(map(error, sol.X, exact)) < 1e-6


def test_few_solves_are_spent_on_bases_that_lack_the_growing_modes():
    outcome = family.run("twin_flutter", 111002)
    assert outcome.verdict == "solved" and outcome.work["solves"] < 75, outcome
