"""The error of a projection with constant coefficients, over the whole interval.

The change from the previous solution is cheap, and is taken at every check. Two bases can agree and
both be wrong, so once the change is within rtol two more estimates have to confirm it: one from
the residual, of what the bases miss, and one of rounding.
"""

import dataclasses
import math

import numpy as np

from ndre.accuracy import verdict
from ndre.accuracy.growth import slowest_time_scale
from ndre.accuracy.scales import LEAST_ESTIMATE, SolutionPath
from ndre.accuracy.time_error import exact_path, with_time_steps
from ndre.integrators.small import SmallProblem
from ndre.krylov.loop import Cause
from ndre.linalg.checks import EPS, Array
from ndre.methods.projection import schedule
from ndre.methods.projection.check import Check, Projected
from ndre.methods.projection.comparison import Comparison
from ndre.methods.projection.estimator import Estimator, Outcome
from ndre.methods.projection.galerkin import Galerkin, Subspaces
from ndre.methods.projection.missed_modes import missed_errors, sides_lacking_modes
from ndre.methods.projection.policy import LARGEST_UNMEASURED_ROUNDING
from ndre.methods.projection.sampled_residual import SampledResidual
from ndre.methods.projection.small_flow import (
    measured_rounding,
    more_digits_would_help,
    require_no_hidden_pole,
    solve_small,
)
from ndre.methods.projection.trend import Trend

# Typical rounding of a Ritz value in a basis that is not rotated, in eps × the fastest rate.
_RITZ_VALUE_ROUNDING = 0.03
# Factor by which measured rounding errors scatter from one random perturbation to the next.
_ROUNDING_SCATTER = 10.0
# Largest error / (eps × stiffness) that is put down to rounding without a measurement.
_FLOOR_OVER_EPS_STIFFNESS = 100.0
# Least stiffness that is assumed for the rounding floor, since even a mild equation loses two
# digits.
_LEAST_STIFFNESS = 100.0
# Error / change where the change is only rounding. It then holds the errors of two solutions.
_NOISE_FACTOR = 0.5**0.5


@dataclasses.dataclass(frozen=True, eq=False)
class ErrorCheck(Check):
    """What this estimator adds to a Check.

    Attributes
    ----------
    stiffness : float
        The fastest rate over the slowest that matters, by which rounding can be amplified.
    trend_of_all, trend_without_decayed : Trend
        The trends of the error with and without the outputs at which X has decayed.
    centre : float
        The shift between A and D with which the residual was taken; see `Growth.centre`.
    """

    comparison: Comparison | None = None
    stiffness: float = 0.0
    trend_of_all: Trend = Trend()
    trend_without_decayed: Trend = Trend()
    centre: float = 0.0


class ErrorEstimator(Estimator[Galerkin]):
    """The estimator for constant coefficients and ``stop="error"``."""

    def empty_check(self) -> Check:
        return ErrorCheck()

    def estimate(self, small: SmallProblem, pair: Subspaces, previous: ErrorCheck) -> Check:
        task, bases = self.task, self.bases
        flow = solve_small(task, self.integrator, small, pair, previous)
        # If the flow amplifies, a restart with more modes is likely, and is cheapest now.
        if flow.amplifies and (sides := bases.search_modes(ringing=task.steady)):
            return ErrorCheck(sides_lacking_modes=sides)
        path = SolutionPath(flow, task.times, task.norm.on(pair.left.V, pair.right.V))
        times, is_end = self._compared_times(path)
        comparison = Comparison.of(Projected(path, pair, bases.steps), previous, times, is_end)
        check = ErrorCheck(
            solution=comparison.solution,
            comparison=comparison,
            error=comparison.estimate,
            changes=comparison.changes,
            stiffness=small.rate * slowest_time_scale(path),
        )
        if bases.complete or check.error <= task.rtol:
            residual = self._residual(comparison.solution)
            if sides := sides_lacking_modes(residual, task.rtol):
                return ErrorCheck(sides_lacking_modes=sides)
            check = self._with_every_estimate(check, residual)
        check = self._with_trends(check, previous)
        if check.error > task.rtol:
            check = self._with_rounding_floor(check)
        require_no_hidden_pole(check, task.rtol)
        record = {"error_estimate": max(check.error, LEAST_ESTIMATE)}
        return check.replace(wants_more_digits=self._wants_more_digits(check), record=record)

    @property
    def _end(self) -> Array:
        """An array of the interval's end if that is an output, or else an empty one.

        The other outputs are compared only in the full estimate.
        """
        return self.task.times[self.task.times == self.task.duration][:1]

    def _compared_times(self, path: SolutionPath) -> tuple[Array, Array]:
        """The times at which every check compares, and which of them is an output."""
        times = np.union1d(path.samples, self._end)
        return times, np.isin(times, self._end)

    def _residual(self, solution: Projected) -> SampledResidual:
        path = exact_path(solution.path)
        return SampledResidual(self.bases, self.task.norm, path, solution.pair, self._end)

    def _with_every_estimate(self, check: ErrorCheck, residual: SampledResidual) -> ErrorCheck:
        """Add what the bases miss, and the rounding that two solutions have in common."""
        assert check.comparison is not None
        solution, rtol = check.comparison.solution, self.task.rtol
        path, exact = solution.path, self.bases.complete and not check.failures
        errors = path.uniform(LEAST_ESTIMATE) if exact else check.comparison.errors(rtol)
        errors |= missed_errors(residual, rtol) | path.cancellation
        # Successive bases begin with the same eigenvectors, and so share their rounding errors.
        shares_rounding = path.flow.amplifies or any(basis.invariant for basis in self.bases.bases)
        measured = check.rounding
        if measured is None and (exact or (shares_rounding and errors.interval <= rtol)):
            measured = measured_rounding(solution, self.bases, rtol)
        if measured is not None:
            errors |= measured
        elif solution.pair.left.rotation is None:  # unrotated bases share VᵀAV's rounding
            errors |= path.uniform(_RITZ_VALUE_ROUNDING * EPS * check.stiffness)
        return check.replace(
            errors=errors, error=errors.worst, rounding=measured, centre=residual.growth.centre
        )

    def _with_trends(self, check: ErrorCheck, previous: ErrorCheck) -> ErrorCheck:
        """The check with its trends brought up to date.

        There are two, so that the noise at a decayed output does not hide the progress elsewhere.
        """
        if not math.isfinite(check.error):
            return check.replace(
                trend_of_all=previous.trend_of_all,
                trend_without_decayed=previous.trend_without_decayed,
            )
        steps, without_decayed = self.bases.steps, self._error_without_decayed_outputs(check)
        of_all = previous.trend_of_all.after(steps, check.error)
        of_rest = previous.trend_without_decayed.after(steps, without_decayed)
        only_decayed = without_decayed <= self.task.rtol < check.error
        return check.replace(
            trend=of_all if only_decayed else of_rest,
            trend_of_all=of_all,
            trend_without_decayed=of_rest,
            only_decayed_outputs_miss=only_decayed,
        )

    def _error_without_decayed_outputs(self, check: ErrorCheck) -> float:
        assert check.comparison is not None
        path = check.comparison.solution.path
        if check.errors is not None:
            return verdict.judge(path, check.errors, self.task.rtol).estimate
        if not path.decayed(self._end).any():
            return check.error
        times, _ = self._compared_times(path)
        return check.comparison.factor * check.comparison.largest_distance(times, np.array(False))

    def _with_rounding_floor(self, check: ErrorCheck) -> ErrorCheck:
        """The check with `limited_by_rounding` set, from the stiffness or from a measurement."""
        assert check.comparison is not None
        solution, trend, rtol = check.comparison.solution, check.trend, self.task.rtol
        typical = _FLOOR_OVER_EPS_STIFFNESS * EPS * max(check.stiffness, _LEAST_STIFFNESS)
        limited = trend.has_levelled and trend.best < min(typical, LARGEST_UNMEASURED_ROUNDING)
        measured = check.rounding
        if measured is None and solution.path.flow.amplifies and trend.has_stalled:
            measured = measured_rounding(solution, self.bases, rtol)
        if measured is not None and trend.values:
            level = verdict.judge(solution.path, measured, rtol).estimate
            if check.only_decayed_outputs_miss:
                level = verdict.report(solution.path, measured).estimate
            # A stall has inflated the estimate by the comparison's factor.
            error = trend.values[-1] / max(check.comparison.factor, 1.0)
            limited |= error < _ROUNDING_SCATTER * level < math.inf
        return check.replace(rounding=measured, limited_by_rounding=limited)

    def _wants_more_digits(self, check: ErrorCheck) -> bool:
        if check.rounding is None or check.solution is None:
            return False
        return more_digits_would_help(check.solution, check.rounding, self.bases, self.task.rtol)

    def wants_rotation(self, previous: ErrorCheck) -> bool:
        return EPS * previous.stiffness > self.task.rtol

    def first_steps(self) -> float:
        return schedule.first_check(self.task, self.bases)

    def next_steps(self, check: ErrorCheck) -> float:
        if check.failures:
            return schedule.after_failure(check.steps)
        return schedule.next_check(self.task, check)

    def outcome(self, check: ErrorCheck, cause: Cause | None) -> Outcome:
        assert check.comparison is not None
        solution, rtol = check.comparison.solution, self.task.rtol
        if check.errors is None:
            if cause is Cause.ROUNDING:
                check = check.replace(comparison=check.comparison._replace(factor=_NOISE_FACTOR))
            check = self._with_every_estimate(check, self._residual(solution))
        assert check.errors is not None
        path = solution.path
        result = (
            verdict.report(path, check.errors)
            if cause is Cause.SIZE
            else verdict.judge(path, check.errors, rtol)
        )
        steps_rtol = rtol if self.integrator.exact and self.integrator.safe else None
        result = with_time_steps(result, path, exact_path(path), steps_rtol)
        return Outcome(path, result, self.bases.projectors(solution.pair, check.centre))
