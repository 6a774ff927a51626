"""What rounding costs, measured by solving again with the last bits of the data changed.

Such a change is a *jitter*, as in stochastic arithmetic.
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

# Doublings times the cube of the order that take about a minute in plain arithmetic.
_MOST_WORK = 1e11
# An answer that would pass as it is gets a few seconds only.
_OPTIONAL_WORK = _MOST_WORK / 20
# Cost of double-double arithmetic, relative to double precision.
_EXTENDED_COST = 15.0
# Below this order the overhead of a call outweighs its arithmetic.
_OVERHEAD_ORDER = 50
# The number of doublings that is supposed of a solve that failed.
_TYPICAL_DOUBLINGS = 60
# Ratio of a measured error to the true one that chance alone can give.
_LUCK = 0.25
# One that is this far below rtol would have to be out by 300, which has a chance of 0.3%.
_MARGIN = 30.0
# Up to this error, the remedies would gain too little for their price.
_NOT_WORTH_MENDING = 1e-13

#: Makes the equation again from data with changed last bits.
PerturbedProblem: TypeAlias = Callable[[Perturbation], SmallProblem]


def rounding_errors(path: SolutionPath, perturbed: PerturbedProblem, rtol: float) -> Errors:
    """How far an exact flow is from that of the `perturbed` equation.

    One direction often carries all the error, and a single trial can miss it by luck. So where
    that could change the verdict, this is the root of the mean square of three.
    """
    trials = [_moved(path, perturbed(random_perturbation(0)), rtol)]
    if rtol / _MARGIN < trials[0].worst < FLOOR_SLACK * rtol / _LUCK:
        trials += [_moved(path, perturbed(random_perturbation(seed)), rtol) for seed in (1, 2)]
    interval = np.hypot.reduce([errors.interval for errors in trials])
    outputs = np.hypot.reduce([errors.outputs for errors in trials])
    total = Errors(float(interval), outputs, math.hypot(*(errors.gain for errors in trials)))
    return total * len(trials) ** -0.5 | path.cancellation | path.uniform(LEAST_ESTIMATE)


def _moved(path: SolutionPath, perturbed: SmallProblem, rtol: float) -> Errors:
    try:
        other = Doubling().integrate(perturbed, path.flow.duration)
    except SolverError:
        return path.uniform(math.inf)
    return path.errors(path.distances_from(other.values), _LUCK * rtol)


def is_negligible(error: float, rtol: float) -> bool:
    """Whether one measurement of a rounding error settles that it is within rtol."""
    return error <= rtol / _MARGIN


def needs_more_precision(error: float, rtol: float) -> bool:
    """Whether a measured rounding error is too near the tolerance to be left."""
    return not error <= max(_LUCK * rtol, _NOT_WORTH_MENDING)


def affordable(order: int, doublings: float | None, error: float, rtol: float) -> bool:
    """Whether a remedy of so many doublings is worth it. Averting a refusal is worth more."""
    work = (doublings or _TYPICAL_DOUBLINGS) * max(order, _OVERHEAD_ORDER) ** 3
    return work <= (_OPTIONAL_WORK if error <= FLOOR_SLACK * rtol else _MOST_WORK)


def wants_more_digits(path: SolutionPath, measured: Errors, rtol: float) -> bool:
    """Whether double-double arithmetic is called for, still to be tried, and affordable."""
    error, problem = report(path, measured).estimate, path.flow.problem
    if problem.extended or not needs_more_precision(error, rtol):
        return False
    cost = _EXTENDED_COST * (path.flow.doublings or _TYPICAL_DOUBLINGS)
    return affordable(max(problem.Y0.shape), cost, error, rtol)
