"""The error of a flow with varying coefficients, which has no exact flow to compare with.

The equation is solved again by Radau with a tighter step tolerance, and with the last bits of its
data changed, until two solutions agree. Their distance then shows the errors of the steps, of
rounding and of the fit.
"""

import dataclasses
import functools
import itertools
import math
import operator
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ndre.accuracy import verdict
from ndre.accuracy.scales import PEAK_FRACTION, Errors, Norm, SolutionPath
from ndre.accuracy.time_error import stepping_errors, with_time_steps
from ndre.accuracy.verdict import Verdict
from ndre.errors import BlowUpError
from ndre.integrators.base import Integrator, integrate_with
from ndre.integrators.radau import Radau
from ndre.integrators.radau.explicit_methods import COLLOCATION
from ndre.integrators.radau.flow import RadauFlow
from ndre.integrators.radau.step import MIN_STEP_TOLERANCE
from ndre.integrators.radau.tableau import NEWTON, Tableau
from ndre.integrators.small import SmallProblem, random_perturbation
from ndre.linalg.checks import EPS
from ndre.linalg.lowrank import frobenius
from ndre.logs import logger
from ndre.methods.blow_up import BLOW_UP_STEP_TOLERANCE
from ndre.task import Task

#: Step tolerance / rtol for the first solution of a pair, whose error is then about rtol.
FIRST_STEP_TOLERANCE = 0.5
#: Loosest step tolerance. Looser steps would save little, at Radau's order.
LOOSEST_STEP_TOLERANCE = 1e-4
# Ratio of the first solution's tolerance to the second's. Their distance is then the first's error.
_TIGHTENING = 30.0
# Factor by which every second flow's tolerance is loosened once the tightest is reached, so that
# two successive flows take different steps.
_LOOSENING_AT_TIGHTEST = 3.0
# Ratio of two successive distances above which tighter steps have stopped helping.
_STALL_RATIO = 0.2
# Relative distance above which a stall is not put down to rounding: the steps have not yet resolved
# the flow.
_UNRESOLVED_DISTANCE = 1e-2
# Number of successive distances that have to be within rtol where growth amplifies rounding.
_TRIALS_AFTER_GROWTH = 3


class RefinedFlow(NamedTuple):
    """A flow and its errors. `rounding` is the error if only rounding is left, or else zero."""

    path: SolutionPath
    errors: Errors
    rounding: float = 0.0


@dataclasses.dataclass(frozen=True)
class Refinements:
    """The distances between successive flows, each with tighter steps than the last.

    `at_tightest` is the number of those flows that had the tightest steps there are. `kinds` are
    the latest flow's kinds of step, and `alike` is the number of flows since those last changed or
    included a Runge–Kutta step.
    """

    distances: tuple[Errors, ...] = ()
    at_tightest: int = 0
    kinds: frozenset[Tableau] = frozenset()
    alike: float = math.inf

    def after(self, distance: Errors, path: SolutionPath) -> "Refinements":
        """The record with one more flow, `path`, which is at this distance from the last."""
        assert isinstance(path.flow, RadauFlow)
        kinds = path.flow.kinds_of_step
        alike = kinds == (self.kinds or kinds) and kinds <= {NEWTON, COLLOCATION.polynomial}
        return Refinements(
            (*self.distances, distance),
            self.at_tightest + is_tightest(tolerance_of(path)),
            kinds,
            self.alike + 1 if alike else 0,
        )

    def error(self, path: SolutionPath) -> Errors:
        """The error of the latest flow.

        A distance that is made by rounding can be small by luck, and so can one between flows
        whose steps were forced by the jumps of the coefficients.
        """
        assert isinstance(path.flow, RadauFlow)
        errors = self.distances[-1] | path.uniform(path.flow.local_error)
        return errors | self.distances[-2] if self._stalls() else errors

    @property
    def at_floor(self) -> bool:
        """Whether tighter steps gain nothing. That takes two signs, as one can be chance.

        Runge–Kutta steps give no sign. Their error in a small mode that grows falls only slowly
        with the tolerance, and Newton's steps take over at tighter ones. Nor does a distance
        between flows with different kinds of step.
        """
        signs = self._stalls() + max(self.at_tightest - 1, 0)
        return signs >= 2 and self.alike >= _TRIALS_AFTER_GROWTH

    def _stalls(self) -> int:
        """How many of the last two refinements have failed to lower the distance."""
        pairs = itertools.pairwise(distance.worst for distance in self.distances[-3:])
        return sum(_STALL_RATIO * old < new < _UNRESOLVED_DISTANCE for old, new in pairs)


def radau_path(
    small: SmallProblem, task: Task, norm: Norm, tol: float, floor: float
) -> SolutionPath:
    """The flow of ``Radau(tol, floor)``, with `tol` clipped to the useful range."""
    tol = min(max(tol, MIN_STEP_TOLERANCE), LOOSEST_STEP_TOLERANCE)
    flow = integrate_with(Radau(tol, floor), small, task.duration)
    return SolutionPath(flow, task.times, norm)


def next_tolerance(tol: float) -> float:
    """The step tolerance for the flow that is to be compared with one of tolerance `tol`."""
    if tol == MIN_STEP_TOLERANCE:
        return _LOOSENING_AT_TIGHTEST * tol
    return max(tol / _TIGHTENING, MIN_STEP_TOLERANCE)


def is_tightest(tol: float) -> bool:
    """Whether `tol` is one of the two tolerances that alternate at the tight end of the range."""
    return tol <= _LOOSENING_AT_TIGHTEST * MIN_STEP_TOLERANCE


def tolerance_of(path: SolutionPath) -> float:
    """The step tolerance with which Radau made the path."""
    assert isinstance(path.flow.integrator, Radau) and path.flow.integrator.tol is not None
    return path.flow.integrator.tol


def norm_floor(path: SolutionPath) -> float:
    """Radau's `floor` for the next flow: the ‖Y‖ below which an absolute error is enough.

    It is no higher than any dip of ‖Y‖, since growth out of the dip would amplify the errors.
    """
    if path.norm.gain is not None:
        return 0.0
    outputs = np.union1d(path.outputs[path.outputs > 0], [path.flow.duration])
    norms = np.array([*map(frobenius, path.values(path.samples))])
    dips = norms[norms < np.maximum.accumulate(norms)]
    return float(dips.min(initial=PEAK_FRACTION * min(map(frobenius, path.values(outputs)))))


def refined_flow(again: Callable[[], SmallProblem], task: Task, norm: Norm) -> RefinedFlow:
    """The flow to within rtol, or as near to it as rounding allows.

    `again` gives the small equation. If that is a projection, each call has new rounding errors.
    """
    old = _flow_or_blow_up(again(), task, norm, FIRST_STEP_TOLERANCE * task.rtol, 0.0)
    refinements = Refinements()
    while True:
        perturbed = again().perturbed(random_perturbation(1 + len(refinements.distances)))
        tol = next_tolerance(tolerance_of(old))
        new = _flow_or_blow_up(perturbed, task, norm, tol, norm_floor(old))
        distance = new.errors(new.distances_from(old.values)) | new.cancellation
        refinements = refinements.after(distance, new)
        errors = refinements.error(new)
        if _amplifies_rounding(new, task.rtol):
            # The effect of a few last bits can be missed by chance, but seldom in three trials.
            trials = refinements.distances[-_TRIALS_AFTER_GROWTH:]
            if len(trials) < _TRIALS_AFTER_GROWTH:
                old = new
                continue
            errors = functools.reduce(operator.or_, trials, errors)
        logger.info(
            "time steps: a tolerance of %.1e leaves an error of %.1e",
            tolerance_of(new),
            errors.worst,
        )
        if errors.worst <= task.rtol:
            return RefinedFlow(new, errors)
        if refinements.at_floor:
            return RefinedFlow(new, errors, errors.interval)
        old = new


def _amplifies_rounding(path: SolutionPath, rtol: float) -> bool:
    """Whether the flow's growth could take a change in the last bit above rtol."""
    assert isinstance(path.flow, RadauFlow)
    return path.flow.growth > math.log(rtol / EPS)


def _flow_or_blow_up(
    small: SmallProblem, task: Task, norm: Norm, tol: float, floor: float
) -> SolutionPath:
    """Like `radau_path`, but a blow-up is only raised from steps that are tight enough for it."""
    try:
        return radau_path(small, task, norm, tol, floor)
    except BlowUpError:
        if tol <= BLOW_UP_STEP_TOLERANCE:
            raise
    return radau_path(small, task, norm, BLOW_UP_STEP_TOLERANCE, floor)


def integrate_and_judge(
    found: RefinedFlow, integrator: Integrator, task: Task
) -> tuple[SolutionPath, Verdict]:
    """The flow by the user's `integrator`, and its verdict, with `found` as the reference."""
    exact, errors = found.path, found.errors
    result = verdict.judge(exact, errors, task.rtol)
    if integrator == Radau():
        return exact, result
    path = SolutionPath(
        integrate_with(integrator, exact.flow.problem, task.duration), task.times, exact.norm
    )
    if integrator.exact:
        return path, with_time_steps(result, path, exact, task.rtol)
    # With fixed steps the refined flow need not meet rtol. It only has to be the better of the two.
    of_steps = stepping_errors(exact, path.values(task.times)).worst
    if errors.worst < max(of_steps, task.rtol) < math.inf:
        result = verdict.report(exact, errors)
    return path, with_time_steps(result, path, exact, None)
