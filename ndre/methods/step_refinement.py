"""The error of a flow with varying coefficients, for which there is no exact one to compare with.

It is solved again with a tighter tolerance, and with the last bits of its data changed, until two
solutions agree. Their distance then shows the errors of the steps, of rounding and of the fit.
"""

import math
from typing import NamedTuple

import numpy as np

from ndre.accuracy import verdict
from ndre.accuracy.scales import PEAK_FRACTION, Errors, Norm, SolutionPath
from ndre.accuracy.time_error import stepping_errors
from ndre.errors import BlowUpError
from ndre.integrators.base import Integrator, flow_by
from ndre.integrators.radau import Radau
from ndre.integrators.radau.flow import RadauFlow
from ndre.integrators.radau.step import TIGHTEST
from ndre.integrators.small import SmallProblem, random_perturbation
from ndre.linalg.lowrank import frobenius
from ndre.task import Task

#: Step tolerance / rtol for the first solution of a pair; and the loosest step tolerance.
FIRST_SHARE, LOOSEST = 0.5, 1e-4
#: Ratio of the first solution's tolerance to the second's. Their distance is then the first's
#: error.
_TIGHTER = 30.0
# Factor by which every other flow is looser at the tightest tolerance, so that their steps differ.
_ALTERNATE = 3.0
# Ratio of successive distances above which tighter steps have stopped helping, so that rounding is
# the cause; and the distance above which the steps have simply not yet resolved the flow.
_CLEAR_GAIN, _UNRESOLVED = 0.2, 1e-2
#: Step tolerance that gives the time of a blow-up to the seven digits that are reported.
BLOW_UP_STEP_TOLERANCE = 1e-8


class Settled(NamedTuple):
    """A flow, its errors, and the effect of the last bits on it where that is all that is left."""

    path: SolutionPath
    errors: Errors
    rounding: float = 0.0


class Refinements:
    """Those between successive flows, each with tighter steps than the last."""

    def __init__(self) -> None:
        self._found: list[Errors] = []
        self._at_tightest = 0

    def add(self, errors: Errors, path: SolutionPath) -> Errors:
        """The error of the latest flow.

        A distance made by rounding can be small by luck, and so can one between flows whose
        steps the breaks have forced.
        """
        assert isinstance(path.flow, RadauFlow)
        self._found.append(errors := errors | path.cancellation)
        self._at_tightest += is_tightest(tolerance_of(path))
        errors |= path.uniform(path.flow.local_error)
        return errors | self._found[-2] if any(self._stalls()) else errors

    def _stalls(self) -> list[bool]:
        worst = [errors.worst for errors in self._found]
        pairs = [*zip(worst, worst[1:], strict=False)][-2:]
        return [_CLEAR_GAIN * old < new < _UNRESOLVED for old, new in pairs]

    @property
    def at_floor(self) -> bool:
        return self._at_tightest > 2 or sum(self._stalls()) + (self._at_tightest > 1) >= 2


def radau_path(
    small: SmallProblem, task: Task, norm: Norm, tol: float, floor: float
) -> SolutionPath:
    """The flow with steps of this tolerance."""
    flow = flow_by(Radau(min(max(tol, TIGHTEST), LOOSEST), floor), small, task.duration)
    return SolutionPath(flow, task.times, norm)


def tighter(tol: float) -> float:
    """The tolerance of the flow that is to be compared with one of this."""
    return _ALTERNATE * tol if tol == TIGHTEST else max(tol / _TIGHTER, TIGHTEST)


def is_tightest(tol: float) -> bool:
    return tol <= _ALTERNATE * TIGHTEST


def tolerance_of(path: SolutionPath) -> float:
    assert isinstance(path.flow.integrator, Radau) and path.flow.integrator.tol is not None
    return path.flow.integrator.tol


def floor_from(path: SolutionPath) -> float:
    """A norm of Y below which the promise asks for no relative accuracy, with a factor to spare.

    It is no higher than a dip of Y, since growth out of that would amplify the errors.
    """
    if path.norm.gain is not None:
        return 0.0
    outputs = np.union1d(path.outputs[path.outputs > 0], [path.flow.duration])
    norms = np.array([*map(frobenius, path.values(path.samples))])
    dips = norms[norms < np.maximum.accumulate(norms)]
    return float(dips.min(initial=PEAK_FRACTION * min(map(frobenius, path.values(outputs)))))


def settled(small: SmallProblem, task: Task, norm: Norm) -> Settled:
    """The flow to within rtol, or as near to it as rounding allows."""
    old = _flow_or_blow_up(small, task, norm, FIRST_SHARE * task.rtol, 0.0)
    seed, distances = 0, Refinements()
    while True:
        last, seed = tolerance_of(old), seed + 1
        perturbed = small.perturbed(random_perturbation(seed))
        new = _flow_or_blow_up(perturbed, task, norm, tighter(last), floor_from(old))
        errors = distances.add(new.errors(new.distances_from(old.values)), new)
        if errors.worst <= task.rtol:
            return Settled(new, errors)
        if distances.at_floor:
            return Settled(new, errors, errors.interval)
        old = new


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


def judged(
    found: Settled, integrator: Integrator, task: Task
) -> tuple[SolutionPath, verdict.Verdict]:
    """The integrator's own flow of the settled equation, with its errors against that."""
    exact, errors = found.path, found.errors
    if integrator == Radau():
        return exact, verdict.judge(exact, errors, task.rtol)
    path = SolutionPath(
        flow_by(integrator, exact.flow.problem, task.duration), task.times, exact.norm
    )
    stepping = stepping_errors(exact, path.values(task.times))
    if integrator.exact:
        return path, verdict.judge(exact, errors + stepping, task.rtol)
    worthless = not errors.worst < max(stepping.worst, task.rtol) < math.inf
    result = verdict.judge(exact, errors, task.rtol) if worthless else verdict.report(exact, errors)
    return path, verdict.with_steps(result, exact, stepping)
