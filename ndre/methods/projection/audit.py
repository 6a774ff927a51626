"""A projection's stopping test on the error, with the audit that has to agree."""

import math

import numpy as np

from ndre.accuracy import rounding, verdict
from ndre.accuracy.scales import DECAY_NOISE, LEAST_ESTIMATE, PEAK_FRACTION, Errors, SolutionPath
from ndre.accuracy.time_error import exact_path
from ndre.errors import BlowUpError, GaveUp, SolverError
from ndre.integrators.base import Flow
from ndre.integrators.small import SmallProblem
from ndre.linalg.checks import EPS
from ndre.methods.projection.candidate import Candidate
from ndre.methods.projection.galerkin import Galerkin, Subspaces
from ndre.methods.projection.schedule import first_check, next_check
from ndre.methods.projection.stopping import (
    LOUDEST_NOISE,
    ConstantTest,
    Ending,
    StartOver,
)
from ndre.methods.projection.unreached import Unreached, memory
from ndre.task import Record, Task

# Typical rounding of a Ritz value in a basis that is not rotated, in eps × the fastest rate.
_BORDERED_ROUNDING = 0.03
# Relative residual / rtol that an iterative solve may leave. About as much ends up in X.
_LEEWAY = 0.1
# Largest number of outputs that miss the tolerance and are added to the samples at one check.
_MOST_WATCHED = 4
# Factor by which the bases may still grow for an X that is below the rounding of its peak. Such an
# X can be resolved if it decays as one mode does.
_PATIENCE = 1.5
# Ratio of an error to the two before it, below which it is still falling.
_PROGRESS = 0.1
# Factor by which measured rounding errors scatter from one random perturbation to the next.
_SCATTER = 10.0
# Ratio of a change to a possible cause, above which that cause does not explain it.
_UNRELATED = 100
# Largest error / (eps × stiffness) that is put down to rounding, and the least stiffness assumed.
_FLOOR_FACTOR = 1e2


class ErrorTest(ConstantTest):
    """The change from one check to the next over the whole interval, and then an audit.

    The audit does not rest on that comparison. It measures rounding where the flow amplifies it,
    and estimates from the residual what the modes outside the bases would add.
    """

    quantity = "error"
    bounds_error = True

    def __init__(self, task: Task, galerkin: Galerkin) -> None:
        super().__init__(task, galerkin)
        #: Fastest over slowest rate that matters: how much rounding can be amplified.
        self.stiffness = 0.0
        #: The outputs that are compared at every check.
        self.watched = task.times[task.times == task.duration][:1]
        galerkin.allow(_LEEWAY * task.rtol)

    def forget(self) -> None:
        super().forget()
        #: The latest values, without the outputs at which X dies away.
        self._lenient: list[float] = []
        #: The number of steps from which only such outputs have missed the tolerance.
        self._only_dying_since = math.inf
        self._measured = 0.0
        #: The rounding comes from projecting, and more digits afterwards would not lower it.
        self._inherent = False

    def judge(self, flow: Flow, pair: Subspaces) -> tuple[Candidate, Record]:
        task, complete = self.task, self.galerkin.complete
        if flow.amplifies:  # a restart is likely, and is cheapest now
            self._solve_exactly()
            self._survey(ringing=False)
        path = SolutionPath(flow, task.times, task.norm.on(pair.left.V, pair.right.V))
        times = np.union1d(path.samples, self.watched)
        new = self._compare(path, pair, times, (times[:, None] == self.watched).any(axis=1))
        self.stiffness = flow.problem.rate * memory(path)
        new.value = lenient = new.estimate
        if complete or new.value <= task.rtol:
            self._audit(new)
            lenient = (
                verdict.judge(path, new.errors, task.rtol).estimate if new.errors else new.value
            )
        elif new.previous and (dying := path.decayed(self.watched)).any():
            own = np.isin(times, self.watched[~dying])
            lenient = new.credit * new.distance(new.previous, times, own)
        new.merit = lenient
        if math.isfinite(new.value):
            self.progress.add(new.steps, new.value)
            self._lenient = [*self._lenient[-2:], lenient]
        if lenient > task.rtol:
            self._only_dying_since = math.inf
        else:
            self._only_dying_since = min(self._only_dying_since, new.steps)
        if flow.amplifies and new.value > task.rtol and self._slow():
            self._mend(new)
        if new.value > task.rtol and self._held_back(new):
            self._begin_exactly()
        if new.value > task.rtol and (complete or self.at_floor()):
            self._survey(ringing=True)
        return new, {"error_estimate": max(new.value, LEAST_ESTIMATE)}

    def _held_back(self, new: Candidate) -> bool:
        """Whether the bases' leeway may be why rtol is missed. More columns would not help then.

        What inexact solves leave shows in the audit, and not in the change between checks.
        """
        if self.galerkin.inexact and (
            new.estimate <= self.task.rtol or self.progress.has_levelled()
        ):
            return True
        low = min(self.progress.values, default=1.0) < LOUDEST_NOISE
        return self.galerkin.spared and low and self.progress.stalled(1)

    def _solve_exactly(self) -> None:
        """Where small changes grow, or the small equation fails, no solve may be inexact."""
        self.galerkin.allow(0.0)
        if self.galerkin.inexact:
            self._begin_exactly()

    def _begin_exactly(self) -> None:
        self.galerkin.begin_exactly()
        raise StartOver

    def _survey(self, ringing: bool) -> None:
        """A mode that only rings needs a long time to matter, so that search is often spared."""
        if self.galerkin.survey(ringing or self.task.steady):
            raise StartOver

    def _slow(self) -> bool:
        """Whether progress is so poor that rounding may be the cause. Asked again more rarely."""
        return self.progress.stalled(1 if not self._measured else 2, 1.0)

    def _mend(self, candidate: Candidate) -> Errors:
        """Measure rounding, and turn to double-double arithmetic if it matters."""
        errors = self._rounding(candidate)
        self._measured = errors.worst
        path, rtol = exact_path(candidate.path), self.task.rtol
        error = verdict.report(path, errors).estimate
        matters = _UNRELATED * error > min(candidate.estimate, 1.0) or self.galerkin.complete
        if not (matters and rounding.needs_more_precision(error, rtol)) or self._inherent:
            return errors
        if rounding.can_extend(path.flow.problem, path.flow.doublings, error, rtol):
            perturbed = self._perturbed(candidate.pair, path.flow.problem)
            self._inherent = rounding.is_inherent(path, perturbed, error, rtol)
            if not self._inherent:
                self.extended = True
                raise StartOver
        return errors

    def _extend(self, small: SmallProblem) -> None:
        if rounding.can_extend(small):
            self.extended = True
            raise StartOver

    def _audit(self, candidate: Candidate, final: bool = False) -> None:
        """Set the candidate's `errors`, or unless `final`, its `value` once that is too large."""
        path, rtol = candidate.path, self.task.rtol
        whole = self.galerkin.complete and candidate is self.latest
        check = self._unreached(exact_path(path), candidate.pair)
        unreached, candidate.centre = check.audit(rtol, final), check.growth.centre
        if unreached.interval > rtol and not (final or whole):
            candidate.value = unreached.interval
            return
        errors = path.uniform(LEAST_ESTIMATE) if whole else candidate.changes(rtol)
        worst = np.argsort(-errors.outputs)[:_MOST_WATCHED]
        missed = path.outputs[worst[errors.outputs[worst] > rtol]]
        self.watched = np.union1d(self.watched, missed[missed > 0])
        # Successive bases share their eigenvectors, and so the rounding of those.
        shared = any(basis.invariant for basis in self.galerkin.bases)
        shared |= path.cancellation.worst > rtol / _SCATTER
        if (whole or shared or path.flow.amplifies) and (final or errors.worst <= rtol):
            errors |= self._rounding(candidate) if final else self._mend(candidate)
        candidate.errors = errors | unreached | path.uniform(self._in_common(candidate))
        candidate.value = candidate.errors.worst

    def _in_common(self, candidate: Candidate) -> float:
        """The errors that successive solutions share: of inexact solves, and of the bordered T."""
        solves = _LEEWAY * self.task.rtol if self.galerkin.inexact else 0.0
        seen = candidate.pair.left.rotation is not None or candidate.rounding is not None
        return max(solves, 0.0 if seen else _BORDERED_ROUNDING * EPS * self.stiffness)

    def _unreached(self, path: SolutionPath, pair: Subspaces) -> Unreached:
        """The check that does not rest on comparing bases."""
        return Unreached(self.galerkin, self.task.norm, path, pair, self.watched)

    def is_real(self, error: SolverError, small: SmallProblem, pair: Subspaces) -> bool:
        self._solve_exactly()
        self._survey(ringing=False)
        if not isinstance(error, BlowUpError | GaveUp):
            self._extend(small)
        return True

    def wants_rotation(self) -> bool:
        return EPS * self.stiffness > self.task.rtol

    def first_steps(self) -> float:
        return first_check(self)

    def next_steps(self) -> float:
        return next_check(self)

    def at_floor(self) -> bool:
        latest = self.latest
        assert latest is not None
        if latest.rounding is not None:
            rtol = self.task.rtol
            measured = verdict.report(latest.path, latest.rounding).estimate
            lenient = verdict.judge(latest.path, latest.rounding, rtol).estimate
            within = max(latest.change, latest.value) < _SCATTER * measured < math.inf
            if within and latest.merit <= max(rtol, _SCATTER * lenient):
                return True
        buried = self._lenient and self._lenient[-1] * PEAK_FRACTION < DECAY_NOISE
        if buried and latest.steps >= _PATIENCE * self._only_dying_since:
            return True
        if not (self.progress.has_levelled() and min(self._lenient) < LOUDEST_NOISE):
            return False
        # The noise of an output that has died away must not hide the progress everywhere else.
        falling = latest.merit < _PROGRESS * min(self._lenient[:-1], default=math.inf)
        if falling and self.task.rtol < latest.merit < latest.value:
            return False
        if min(self._lenient) < _FLOOR_FACTOR * EPS * max(self.stiffness, _FLOOR_FACTOR):
            return True
        # Growth amplifies the rounding of the bases too. Such changes leave no residual.
        check = self._unreached(latest.path, latest.pair)
        return latest.path.flow.amplifies and _UNRELATED * check.first_order() < latest.change

    def verdict(self, candidate: Candidate, ending: Ending) -> verdict.Verdict:
        rtol, latest = self.task.rtol, self.latest
        if ending is Ending.LEAST_ESTIMATE and not (self.galerkin.complete and candidate is latest):
            # The changes are noise here, and earn no credit for convergence. Each holds the noise
            # of two solutions; two of them guard against one that is small by luck.
            ratio = min(candidate.next_change / (candidate.change or 1.0), _SCATTER)
            candidate.credit = math.sqrt(1 + (1 if candidate is latest else ratio) ** 2) / 2
            candidate.errors = None
        if candidate.errors is None or ending is Ending.SIZE:
            self._audit(candidate, final=True)
        assert candidate.errors is not None
        if ending is Ending.SIZE:
            return verdict.report(candidate.path, candidate.errors)
        return verdict.judge(candidate.path, candidate.errors, rtol)
