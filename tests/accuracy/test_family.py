"""One problem of each kind; `make test-accuracy` runs the whole family."""

import math

import numpy as np
import pytest

import compare
import family
from cases import INF, KINDS, equation
from forms import AS_DRAWN, FORMS, Written, rewritten
from judging import solved
from outcomes import Outcome
from reference import Pole, by_modes, by_newton, by_steps

# These oscillate for hundreds of steps, or end in the dense method, and take seconds each.
# `make test-slow-kinds` runs them, and `make test` does not.
SLOW = {f"paced_{name}" for name in ("oscillating", "flutter_structured", "defective", "wind")}
SLOW |= {f"paced_flutter{end}" for end in ("", "_pole", "_in_the_mass")}
SLOW |= {"paced_pole_by_feedback"}
# Seeds at which the difficulty that a kind is made for decides the answer.
SEEDS = {"growth_across_sides": 3, "cascade_transient": 15, "flutter_by_a_small_change": 5}
SEEDS |= {"jacobian_in_float32": 0, "jacobian_by_differences": 3, "nearly_symmetric": 3}
SEEDS |= {"weak_slow_source": 1, "simulated_waypoint": 1, "penalty": 0, "penalty_steady": 4}
SEEDS |= {"discounted_gain": 0}


@pytest.mark.parametrize(
    "kind",
    [pytest.param(kind, marks=pytest.mark.slow_kind) if kind in SLOW else kind for kind in KINDS],
)
def test_a_sample(kind):
    outcome = family.run(kind, SEEDS.get(kind, 2), limit=30)
    assert outcome.verdict in ("solved", "pole") and not outcome.failed, outcome


@pytest.mark.parametrize("form", [form for form in FORMS if form != AS_DRAWN])
def test_a_sample_in_each_form(form):
    outcomes = (family.run(kind, 0, form=form, limit=60) for kind in ("small", "weight_pulse"))
    outcome = (
        family.run("lqr", 2, form=form) if form == "regulator" else next(filter(None, outcomes))
    )
    assert outcome.verdict == "solved" and not outcome.failed, outcome


def test_the_fastest_growth_is_not_lost_in_a_crowd_that_grows_too():
    outcome = family.run("growth_across_sides", 71002, form="shifted")
    assert outcome.verdict == "solved" and outcome.worst_error < outcome.rtol


@pytest.mark.parametrize(
    "bad",
    [
        {"error": 2e-5, "estimate": 1e-5},
        {"verdict": "missed pole"},
        {"gain_error": 2e-5},
        {"verdict": "false pole"},
        {"verdict": "too slow"},
        {"verdict": "refused"},
        {"verdict": "crash"},
        {"estimate": 1e-12},
        {"estimate": 1e-6, "error": 1e-12},
    ],
)
def test_the_targets_can_be_missed(bad):
    good = {"verdict": "solved", "error": 1e-8, "estimate": 1e-7}
    assert not family.misses([Outcome("", 0, 1e-6, **good)])
    assert family.misses([Outcome("", 0, 1e-6, **good | bad)])


def test_two_runs_are_compared_by_their_logs(tmp_path):
    family.main(["small", "--seed", "2", "--jobs", "1", "--log", str(tmp_path / "log")])
    ((key, row),) = (before := compare.read(tmp_path / "log")).items()
    worse = row | {"error/rtol": 11, "work": row["work"] | {"attempts": 3}}
    lines = list(compare.differences(before, {key: worse}))
    assert lines[1].endswith("solved -> WRONG") and "attempts: 1 -> 3" in lines


@pytest.mark.parametrize("n", [1, 20, 500])
def test_the_oracles_against_closed_forms(n):
    """Each of the three ways of stepping, on x' = 1 ± x² in the first entry."""
    e, one = np.eye(n, 1), np.ones((1, 1))
    terms = {"A": np.zeros((n, n)), "D": 0 * one, "Q": (e, one)}
    falling = equation(**terms, S=(-one, e), X0=(1e9 * e, one))
    exact = (1e9 + math.tanh(2)) / (1 + 1e9 * math.tanh(2))
    assert by_steps(falling, [2])[0][0, 0] == pytest.approx(exact, rel=1e-13)
    pole = by_steps(equation(**terms, S=(one, e)), [3], poles=True)
    assert isinstance(pole, Pole) and pole.time == pytest.approx(math.pi / 2, abs=1e-4)
    linear = equation(2 * np.eye(n), one, None, (e, one))
    assert by_modes(linear, [INF])[0][0, 0] == by_newton(linear, None)[0][0, 0] == 1 / 3


def test_a_faint_twin_that_every_column_of_the_source_hides():
    outcome = family.run("twin_flutter", 0, form="full")
    assert outcome.verdict == "solved" and not outcome.failed, outcome


@pytest.mark.parametrize("dropped", [True, False])
def test_a_penalty_beside_states_without_damping(dropped, monkeypatch):
    """Where it stays in, it must not excuse a Newton iteration that has not converged."""
    if not dropped:
        monkeypatch.setattr("ndre.reductions.penalties.find_penalties", lambda task: None)
    outcome = family.run("discounted_gain", 200, form="huge_entry")
    assert outcome.verdict == "solved" and not outcome.failed, outcome


@pytest.mark.parametrize(("seed", "form"), [(31008, "diagonal_plus_low_rank"), (41022, "drawn")])
def test_a_band_of_modes_that_grow_by_the_other_side(seed, form):
    outcome = family.run("band", seed, form=form)
    assert outcome.verdict == "solved" and outcome.error < 10 * outcome.rtol, outcome


def test_a_constant_function_whose_samples_differ_only_by_rounding():
    case, rtol, times, _ = family.draw("dying", 51014)
    drawn = Written(case, rtol, times, None, case.problem())
    problem = rewritten(drawn, "function", family._generator(51014, "dying", "function")).problem
    assert solved(problem, case, 1e-3, times[:1]).converged


def test_a_square_sum_of_sparse_and_low_rank_parts():
    """This seed has n = p, where the value of such a Varying S is an operator."""
    outcome = family.run("varying_stiff_sums", 11005)
    assert outcome.verdict == "solved" and outcome.error <= outcome.rtol, outcome


def test_the_error_before_the_first_output_where_x_rises_steeply():
    """In this seed's units X starts as t¹¹, and its rounding errors as t."""
    outcome = family.run("units_downstream", 13003)
    assert outcome.verdict == "solved" and outcome.error <= outcome.rtol, outcome
    assert not outcome.underestimated


@pytest.mark.parametrize(
    ("seed", "form"), [(101, "drawn"), (111, "full"), (117, "huge_entry"), (124, "padded_2000")]
)
def test_a_wide_prior_that_one_input_brings_down_is_not_refused(seed, form):
    outcome = family.run("paced_wide_prior", seed, form=form)
    assert outcome.verdict == "solved" and not outcome.failed, outcome


@pytest.mark.parametrize("seed", [104, 128, 15001])
def test_all_of_the_fall_from_a_wide_prior_with_varying_coefficients(seed):
    """Its directions fall one after the other, far sooner than the coefficients change."""
    case, rtol, *_ = family.draw("paced_wide_prior", seed)
    times = case.horizon * np.geomspace(1e-7, 1, 22)
    sol = family.solve(case, rtol, times[-1:])
    assert sol.converged
    floor = 1e-3 * np.linalg.norm(sol(0).toarray())
    for t, X in zip(times, case.oracle(case.equation, times)):
        assert np.linalg.norm(sol(t).toarray() - X) <= rtol * max(np.linalg.norm(X), floor)
