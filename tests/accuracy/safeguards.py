"""Switch off each safeguard in turn, and see that its test then fails. Exits with 1 if one passes.

usage: python tests/accuracy/safeguards.py [PART OF A NAME]
"""

import math
import multiprocessing
import os
import signal
import sys

import numpy as np
import pytest

from ndre.methods.projection.galerkin import Bases
from ndre.spectrum.search import ModeSearch

# Processor seconds after which a test counts as failed. With its safeguard, none takes a third.
TIME_LIMIT = 15

HARD, SAFE = "accuracy/test_hard_inputs.py::test_", "accuracy/test_safeguards.py::test_"
FAMILY, HIDDEN = "accuracy/test_family.py::test_", "accuracy/test_hidden_modes.py::test_"
REFUSALS, PROMISE = "accuracy/test_refusals.py::test_", "accuracy/test_promise.py::test_"
CONTROL = "methods/test_error_control.py::test_"
MISSED, ERROR = "methods.projection.missed_modes.", "methods.projection.error_estimator."


def returns(value):
    return lambda *_, **__: value


def no_errors(factor):
    return lambda residual: residual.path.uniform(factor)


def only_with_growth(bases, ringing, growth=None, search=Bases.search_modes):
    is_early = growth is None and (not ringing or bases.horizon == math.inf)
    return () if is_early else search(bases, ringing, growth)


def without_cutoff(search, basis, ringing, cutoff=0.0, run=ModeSearch.run):
    return run(search, basis, ringing)


#: For each safeguard: a name below `ndre`, the value that switches it off, and its test.
SAFEGUARDS = {
    "modes that decay": (
        MISSED + "decaying_error",
        returns(0.0),
        HIDDEN + "the_residual_alone_stops_a_false_agreement",
    ),
    "modes that grow": (
        MISSED + "growing_errors",
        no_errors(0.0),
        HIDDEN + "products_tell_an_undriven_mode_from_one_that_is_driven_below_rounding",
    ),
    "modes that are slow": (
        MISSED + "slow_mode_error",
        returns(0.0),
        SAFE + "products_wait_for_a_slow_mode_with_a_weak_source",
    ),
    "modes in resonance": (
        MISSED + "_resonate",
        returns(False),
        SAFE + "a_resonance_with_more_ringing_modes_than_are_made_exact",
    ),
    "a ringing mode in one basis": (
        MISSED + "grows_or_rings",
        returns(np.array(False)),
        SAFE + "a_resonance_across_the_sides",
    ),
    "transient growth": (
        MISSED + "transient_growth",
        no_errors(1.0),
        FAMILY + "a_sample[cascade_transient]",
    ),
    "early search": (
        "methods.projection.galerkin.Bases.search_modes",
        only_with_growth,
        SAFE + "few_solves_are_spent_on_bases_that_lack_the_growing_modes",
    ),
    "growth against the other side": (
        "spectrum.search.ModeSearch.run",
        without_cutoff,
        FAMILY + "a_band_of_modes_that_grow_by_the_other_side",
    ),
    "bands of modes": (
        "spectrum.modes._is_band",
        returns(False),
        FAMILY + "a_band_of_modes_that_grow_by_the_other_side",
    ),
    "Cayley steps": (
        "spectrum.ritz._MOST_CAYLEY_STEPS",
        0,
        FAMILY + "a_sample[flutter_in_a_crowd]",
    ),
    "defective modes": (
        "spectrum.eigenvectors._NEARLY_EXACT",
        0.0,
        HIDDEN + "a_defective_mode_is_not_taken_for_undriven",
    ),
    "hidden copies": (
        "spectrum.eigenvectors._hidden_copies",
        lambda X, solve: X[:, :0],
        FAMILY + "a_faint_twin_that_every_column_of_the_source_hides",
    ),
    "shifts beyond a band": (
        "krylov.shifts._MOST_ISOLATED_MODES",
        math.inf,
        SAFE + "the_far_end_of_a_band_that_grows_fast_on_one_side",
    ),
    "search as long as the basis": (
        "spectrum.search.ModeSearch.match_length",
        returns(None),
        SAFE + "products_search_for_as_long_as_they_take_to_reach_a_growing_mode",
    ),
    "a shift between the sides": (
        "accuracy.growth.Growth.centre",
        0.0,
        HARD + "the_residual_is_not_damped_by_a_shift_between_the_sides",
    ),
    "rounding of Ritz values": (
        ERROR + "_RITZ_VALUE_ROUNDING",
        0.0,
        CONTROL + "error_is_within_the_tolerance_and_the_estimate[faint-slow-mode-1e-06]",
    ),
    "rotation": (
        ERROR + "ErrorEstimator.wants_rotation",
        returns(False),
        HIDDEN + "a_stable_resonance",
    ),
    "measured floor": (
        ERROR + "_ROUNDING_SCATTER",
        0.0,
        SAFE + "amplified_rounding_is_given_up_long_before_the_bases_are_full",
    ),
    "floor by stiffness": (
        ERROR + "_FLOOR_OVER_EPS_STIFFNESS",
        0.0,
        SAFE + "a_tolerance_below_rounding_is_given_up_long_before_the_bases_are_full",
    ),
    "decayed outputs": (
        ERROR + "ErrorEstimator._error_without_decayed_outputs",
        lambda self, check: check.error,
        REFUSALS + "an_x_that_washes_out_is_not_chased_for_ever",
    ),
    "exact solves": (
        "methods.projection.policy.limited_by_inexact_solves",
        returns(False),
        "problems/test_queues.py::test_sparing_a_users_dear_solver_costs_no_accuracy",
    ),
    "steep start": (
        "accuracy.scales._STEEP_GROWTH",
        math.inf,
        FAMILY + "the_error_before_the_first_output_where_x_rises_steeply",
    ),
    "cancellation": (
        "accuracy.scales.Norm.can_cancel",
        returns(False),
        SAFE + "an_output_so_early_that_the_bases_make_x_by_cancellation",
    ),
    "dips": ("accuracy.scales._DIP_RATIO", math.inf, SAFE + "an_output_just_beside_a_zero_of_x"),
    "three trials": (
        "accuracy.rounding._TRIALS",
        1,
        SAFE + "the_rounding_of_a_solve_with_an_ill_conditioned_mass",
    ),
    "rounding of a mass": (
        "methods.dense.perturbed_in_full",
        lambda problem, small, change: small.perturbed(change),
        SAFE + "the_rounding_of_a_solve_with_an_ill_conditioned_mass",
    ),
    "more digits": (
        "accuracy.rounding.wants_more_digits",
        returns(False),
        FAMILY + "the_error_before_the_first_output_where_x_rises_steeply",
    ),
    "more digits after a failure": (
        "accuracy.rounding.can_afford_more_digits",
        returns(False),
        SAFE + "more_digits_where_doubling_fails_or_finds_a_false_pole",
    ),
    "no more digits in vain": (
        "accuracy.rounding.is_due_to_data",
        returns(False),
        SAFE + "no_more_digits_where_the_data_decide",
    ),
    "Newton's method": (
        "methods.dense.polished_path",
        returns(None),
        SAFE + "newton_corrects_a_steady_state_that_is_too_large_for_more_digits",
    ),
    "dense after a miss": (
        "methods.default._is_worth_a_second_try",
        returns(False),
        FAMILY + "the_error_before_the_first_output_where_x_rises_steeply",
    ),
    "confirming a blow-up": (
        "methods.blow_up._blows_up_too",
        returns(True),
        SAFE + "more_digits_where_doubling_fails_or_finds_a_false_pole",
    ),
    "rounding of a compression": (
        "reductions.compression._LONG_SUM_FACTOR",
        0,
        SAFE + "a_compression_gives_way_where_its_rounding_would_show",
    ),
    "compressed states that grow": (
        "reductions.compression._is_too_near",
        returns(False),
        SAFE + "a_compression_keeps_the_states_that_turn_out_to_grow",
    ),
    "short pieces at an onset": (
        "reductions.fitting._refined_at_onsets",
        lambda profile: profile,
        HARD + "a_gain_that_rises_as_a_high_power_after_the_weight_sets_in",
    ),
    "the slowest time": (
        "methods.projection.varying_basis.VaryingSide._slowest_time_factor",
        returns(1.0),
        HARD + "the_residual_counts_for_more_once_a_stiff_part_is_switched_off",
    ),
    "stalled refinement": (
        "methods.step_refinement.Refinements._stalls",
        returns(0),
        SAFE + "tighter_steps_are_given_up_once_rounding_decides",
    ),
    "trials after growth": (
        "methods.step_refinement._amplifies_rounding",
        returns(False),
        SAFE + "a_varying_flow_that_amplifies_the_last_digits_of_its_source",
    ),
    "steps that resolve growth": (
        "integrators.radau.adaptive.AdaptiveSteps._longest_step",
        returns(math.inf),
        FAMILY + "a_sample[flutter_by_a_small_change]",
    ),
    "explicit steps that resolve every mode": (
        "integrators.radau.explicit._radius_bound",
        returns(0.0),
        "integrators/test_explicit_steps.py::test_a_mode_that_is_tiny_until_it_has_grown",
    ),
    "Schur as a last resort": (
        "steady.stabilising._LARGEST_SCHUR",
        0,
        "problems/test_regulator.py::test_a_cost_that_is_not_a_square",
    ),
    "a queue's shift": (
        "steady.queues._shifted",
        returns(None),
        "problems/test_queues.py::test_a_large_queue_under_any_load",
    ),
    "the critical shift": (
        "steady.critical.shifted",
        returns(None),
        "extending/test_own_operator.py::test_it_may_meet_a_singular_matrix",
    ),
    "penalties": (
        "reductions.penalties.find_penalties",
        returns(None),
        FAMILY + "a_sample[penalty]",
    ),
}


def run_without(name):
    target, value, test = SAFEGUARDS[name]
    signal.setitimer(signal.ITIMER_VIRTUAL, TIME_LIMIT)  # which ends this process
    pytest.MonkeyPatch().setattr(f"ndre.{target}", value)
    sys.stdout = open(os.devnull, "w")  # noqa: SIM115
    os._exit(pytest.main(["-qx", "-p", "no:cacheprovider", f"tests/{test}"]) + 10)


def main(part=""):
    needless = []
    for name in (name for name in SAFEGUARDS if part in name):
        (process := multiprocessing.Process(target=run_without, args=(name,))).start()
        process.join()
        outcome = {10 + pytest.ExitCode.TESTS_FAILED: "fails", -signal.SIGVTALRM: "runs too long"}
        print(f"{name}: its test {outcome.get(process.exitcode, 'DOES NOT FAIL')}", flush=True)
        needless += [name] * (process.exitcode not in outcome)
    return int(bool(needless))


if __name__ == "__main__":
    raise SystemExit(main(*sys.argv[1:]))
