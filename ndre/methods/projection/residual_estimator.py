"""The paper's stopping test: the residual at the final time, relative to ‖Q‖_F."""

import dataclasses
import functools
import math

import numpy as np

from ndre.accuracy import verdict
from ndre.accuracy.scales import LEAST_ESTIMATE, Norm, SolutionPath
from ndre.accuracy.time_error import exact_path, with_time_steps
from ndre.integrators.small import SmallProblem
from ndre.krylov.loop import Cause
from ndre.linalg.checks import Array
from ndre.linalg.lowrank import frobenius
from ndre.methods.projection import schedule
from ndre.methods.projection.check import Check, Projected
from ndre.methods.projection.comparison import Comparison
from ndre.methods.projection.estimator import Estimator, Outcome
from ndre.methods.projection.galerkin import Galerkin, Subspaces
from ndre.methods.projection.small_flow import (
    measured_rounding,
    require_no_hidden_pole,
    solve_small,
)
from ndre.residuals import RESIDUAL_NOISE, residual_matrix, residual_scale
from ndre.trajectory import Lifted

# Largest residual / rtol that passes where rounding keeps it from falling.
_RESIDUAL_SLACK = 5.0
# Least number of steps between two checks, so that their solutions differ.
_LEAST_STEPS = 2


@dataclasses.dataclass(frozen=True, eq=False)
class ResidualCheck(Check):
    comparison: Comparison | None = None


class ResidualEstimator(Estimator[Galerkin]):
    """The estimator for ``stop="residual"``.

    It estimates the error too, from the change between checks, but that decides nothing.
    """

    quantity = "residual"
    bounds_error = False

    def empty_check(self) -> Check:
        return ResidualCheck()

    def estimate(self, small: SmallProblem, pair: Subspaces, previous: ResidualCheck) -> Check:
        task, bases = self.task, self.bases
        path = SolutionPath(
            solve_small(task, self.integrator, small, pair, previous), task.times, Norm()
        )
        path.samples = np.unique([task.times[0], task.duration])
        solution = Projected(path, pair, bases.steps)
        comparison = Comparison.of(solution, previous, path.samples, np.array(False))
        measured = measured_rounding(solution, bases, task.rtol) if bases.complete else None
        Y = path.values(np.array([task.duration]))[0]
        residual = self._residual_norm(solution, Y) / self._scale
        trend = previous.trend.after(bases.steps, residual)
        noise = RESIDUAL_NOISE * small.rate * frobenius(Y) / self._scale
        estimate = comparison.estimate if measured is None else measured.worst
        record = {"residual": residual, "error_estimate": max(estimate, LEAST_ESTIMATE)}
        if bases.left.hessenberg:
            record["subdiagonal"] = float(np.linalg.norm(bases.left.subdiagonal(), 2))
        check = ResidualCheck(
            solution=solution,
            comparison=comparison,
            error=residual,
            conclusive=estimate < math.inf,
            trend=trend,
            changes=comparison.changes,
            rounding=measured,
            limited_by_rounding=trend.has_levelled and trend.best < noise,
            record=record,
        )
        require_no_hidden_pole(check, task.rtol)
        return check

    @functools.cached_property
    def _scale(self) -> float:
        return residual_scale(self.task.problem)

    def _residual_norm(self, solution: Projected, Y: Array) -> float:
        if not self.task.problem.has_mass:
            return self.bases.cheap_residual(Y)
        flow, (left, right) = solution.path.flow, solution.pair
        lift = Lifted.on(left.V, right.V, flow).lift
        return residual_matrix(self.task.problem, lift(Y), lift(flow.problem.rhs(Y))).norm()

    def next_steps(self, check: ResidualCheck) -> float:
        if check.failures:
            return schedule.after_failure(check.steps)
        rtol = self.task.rtol
        wanted = check.trend.size_for(rtol / 2) if check.error > rtol else 0
        return max(check.steps + _LEAST_STEPS, min(wanted, schedule.latest_check(check.steps)))

    def outcome(self, check: ResidualCheck, cause: Cause | None) -> Outcome:
        assert check.comparison is not None
        path, rtol = check.comparison.solution.path, self.task.rtol
        result = verdict.report(path, check.rounding or check.comparison.errors(0))
        if cause is Cause.ROUNDING and check.error > _RESIDUAL_SLACK * rtol:
            result = result.failed(verdict.out_of_reach(rtol, check.error, "residual"))
        return Outcome(path, with_time_steps(result, path, exact_path(path), None), None)
