"""The effect of rounding, measured by solving again with the last bits of the data changed.

The perturbations are random, as in stochastic arithmetic. The remedies for too large an effect are
Newton's method, double-double arithmetic and the dense method; this module says when they pay.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from ndre.accuracy.scales import LEAST_ESTIMATE, Errors, SolutionPath
from ndre.accuracy.verdict import FLOOR_SLACK, report
from ndre.errors import SolverError
from ndre.integrators.doubling import Doubling
from ndre.integrators.small import Perturbation, SmallProblem, random_perturbation

# Largest work, as doublings × order³, that a remedy may take to avert a refusal: about a minute in
# double precision.
_MOST_WORK = 1e11
# Largest work for a remedy if the answer would pass as it is: a few seconds.
_OPTIONAL_WORK = _MOST_WORK / 20
# Cost of double-double arithmetic, relative to double precision.
_EXTENDED_COST = 15.0
# Order below which the overhead of a call outweighs its arithmetic.
_OVERHEAD_ORDER = 50
# Number of doublings that is assumed where it is not known, as after a solve that failed.
_TYPICAL_DOUBLINGS = 60
# Ratio of a measured error to the true one that chance alone can give.
_CHANCE_UNDERESTIMATE = 0.25
# rtol / a measured error above which one measurement is enough. To hide an error of 10·rtol it
# would have to be 300 times too low, which has a chance of 0.3%.
_ONE_TRIAL_MARGIN = 30.0
# Number of perturbed solves whose errors are averaged when the first comes out near rtol. A single
# one can be far too low by chance.
_TRIALS = 3
# Size of a perturbation, in units in the last place, that stands out from the arithmetic's
# rounding.
_MAGNIFICATION = 1024.0
# Relative error up to which the remedies would gain too little for their cost.
_ACCEPTABLE_ROUNDING = 1e-13

#: Makes the small equation again, from data whose last bits the given perturbation changes.
PerturbedProblem: TypeAlias = Callable[[Perturbation], SmallProblem]


def rounding_errors(path: SolutionPath, perturbed: PerturbedProblem, rtol: float) -> Errors:
    """The relative distance of a path without time-stepping error from that of perturbed data.

    One direction often carries all the error, and a single trial can miss it by chance. So where
    that could change the verdict, the result is the root mean square of three trials.
    """
    trials = [_one_trial(path, perturbed(random_perturbation(0)), rtol)]
    if rtol / _ONE_TRIAL_MARGIN < trials[0].worst < FLOOR_SLACK * rtol / _CHANCE_UNDERESTIMATE:
        trials += [
            _one_trial(path, perturbed(random_perturbation(seed)), rtol)
            for seed in range(1, _TRIALS)
        ]
    interval = np.hypot.reduce([errors.interval for errors in trials])
    outputs = np.hypot.reduce([errors.outputs for errors in trials])
    total = Errors(float(interval), outputs, math.hypot(*(errors.gain for errors in trials)))
    return total * len(trials) ** -0.5 | path.cancellation | path.uniform(LEAST_ESTIMATE)


def _one_trial(path: SolutionPath, perturbed: SmallProblem, rtol: float) -> Errors:
    """The distance of the path from the perturbed equation's flow; infinite if that fails."""
    try:
        other = Doubling().integrate(perturbed, path.flow.duration)
    except SolverError:
        return path.uniform(math.inf)
    return path.errors(path.distances_from(other.values), _CHANCE_UNDERESTIMATE * rtol)


def is_negligible(error: float, rtol: float) -> bool:
    """Whether one measurement of a rounding error settles that it is within rtol."""
    return error <= rtol / _ONE_TRIAL_MARGIN


def needs_more_precision(error: float, rtol: float) -> bool:
    """Whether a measured rounding error is near enough to rtol, or above it, to need a remedy."""
    return not error <= max(_CHANCE_UNDERESTIMATE * rtol, _ACCEPTABLE_ROUNDING)


def affordable(order: int, doublings: float | None, error: float, rtol: float) -> bool:
    """Whether a remedy that costs `doublings` at this order is worth its time.

    It may take longer if `error`, the error without it, would be refused.
    """
    work = (doublings or _TYPICAL_DOUBLINGS) * max(order, _OVERHEAD_ORDER) ** 3
    return work <= (_OPTIONAL_WORK if error <= FLOOR_SLACK * rtol else _MOST_WORK)


def wants_more_digits(path: SolutionPath, measured: Errors, rtol: float) -> bool:
    """Whether double-double arithmetic is needed, not yet in use, and affordable."""
    error, problem = report(path, measured).estimate, path.flow.problem
    if problem.extended or not needs_more_precision(error, rtol):
        return False
    return can_afford_more_digits(max(problem.Y0.shape), path.flow.doublings, error, rtol)


def can_afford_more_digits(
    order: int, doublings: float | None = None, error: float = math.inf, rtol: float = 0.0
) -> bool:
    """`affordable`, for a solve in double-double arithmetic."""
    return affordable(order, _EXTENDED_COST * (doublings or _TYPICAL_DOUBLINGS), error, rtol)


def is_due_to_data(
    path: SolutionPath, measured: Errors, perturbed: PerturbedProblem, rtol: float
) -> bool:
    """Whether the data's last bits account for the measured errors, and not the arithmetic."""
    error = report(path, measured).estimate
    moved = _one_trial(path, perturbed(random_perturbation(0, _MAGNIFICATION)), math.inf)
    sensitivity = report(path, moved).estimate / _MAGNIFICATION
    same_verdict = (error <= FLOOR_SLACK * rtol) == (sensitivity <= FLOOR_SLACK * rtol)
    return same_verdict and _CHANCE_UNDERESTIMATE * error < sensitivity < math.inf
