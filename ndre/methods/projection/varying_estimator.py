"""The error of a projection with varying coefficients. It also sets Radau's tolerance.

Early small equations are solved loosely, since they only show where to grow. The last two differ in
their bases, their time steps and their rounding, so that their distance covers all three.
"""

import dataclasses
import math

import numpy as np

from ndre.accuracy.growth import representative_outputs
from ndre.accuracy.outside_bases import SUMS_PER_BAND, Outside
from ndre.accuracy.scales import Errors, Norm, SolutionPath
from ndre.errors import BlowUpError
from ndre.integrators.small import SmallProblem, random_perturbation
from ndre.krylov.loop import Cause
from ndre.methods import step_refinement
from ndre.methods.projection import schedule
from ndre.methods.projection.check import Check, Projected
from ndre.methods.projection.estimator import Estimator, Outcome
from ndre.methods.projection.galerkin import Subspaces
from ndre.methods.projection.greedy_basis import COLUMNS_PER_STEP
from ndre.methods.projection.missed_modes import decaying_error, missed_errors, sides_lacking_modes
from ndre.methods.projection.policy import LARGEST_UNMEASURED_ROUNDING
from ndre.methods.projection.sampled_residual import SampledResidual
from ndre.methods.projection.varying_galerkin import VaryingGalerkin
from ndre.methods.step_refinement import RefinedFlow, Refinements

# Largest relative growth of a greedy basis, which chooses worse columns when it takes more at once.
_MOST_GREEDY_GROWTH = 0.4
# Number of columns of a greedy basis for which it gets one more sample of its error to choose from.
_COLUMNS_PER_SAMPLE = 60
# Least ratio of the error at one check to that at the one before, which an extrapolation may
# predict.
_LEAST_ERROR_RATIO = 3e-3
# Error outside the bases / the distance between two solutions, below which that distance is put
# down to the time steps alone.
_NEGLIGIBLE_PART = 0.03
# Ratio of two step tolerances from which the two flows do not share their errors.
_DISTINCT_TOLERANCES = 10.0
# Relative distance between two solutions above which the outputs are not measured one by one.
_ROUGH_DISTANCE = 1e-3
# Step tolerance after a blow-up, with which three bases can agree on its time.
_TOLERANCE_AFTER_BLOW_UP = 1e-7
# Fraction of the time to a blow-up over which the solution is still used to show where to grow.
_BEFORE_BLOW_UP = 0.9


@dataclasses.dataclass(frozen=True, eq=False)
class VaryingCheck(Check):
    """What this estimator adds to a Check. Its `trend` is that of `outside`, by columns.

    Attributes
    ----------
    outside : list of Outside
        Each side's error outside its basis, with the samples from which a greedy basis grows.
    tolerance, floor : float
        Radau's `tol` at this check, and its `floor` for the next.
    refinements : Refinements
        The distances between successive solutions that are due to the time steps alone.
    centre : float
        The shift between A and D with which the residual was taken; see `Growth.centre`.
    """

    outside: list[Outside] = dataclasses.field(default_factory=list)
    tolerance: float = step_refinement.LOOSEST_STEP_TOLERANCE
    floor: float = 0.0
    refinements: Refinements = Refinements()
    centre: float = 0.0

    @property
    def outside_error(self) -> float:
        return decaying_error(self.outside) if self.outside else math.inf


class VaryingEstimator(Estimator[VaryingGalerkin]):
    """The estimator for varying coefficients."""

    most_failures = 1  # Radau fails only after a minute's work

    def empty_check(self) -> Check:
        return VaryingCheck()

    def grow(self, steps: int, previous: VaryingCheck | None) -> None:
        self.bases.grow_to(steps, previous.outside if previous else ())

    def estimate(self, small: SmallProblem, pair: Subspaces, previous: VaryingCheck) -> Check:
        task, bases, norm = self.task, self.bases, self._norm(pair)
        tolerance, refined = self._step_tolerance(previous), None
        if bases.complete:  # only the errors of the steps and of rounding are left
            path = (
                refined := step_refinement.refined_flow(lambda: bases.project(pair), task, norm)
            ).path
        else:
            path, blow_up = self._integrated(small, norm, tolerance, previous.floor)
            if blow_up is not None:
                check, _ = self._with_outside(previous, path, pair)
                return check.replace(solution=None, tolerance=tolerance).after_failure(blow_up)
        check, residual = self._with_outside(previous, path, pair)
        solution = Projected(path, pair, bases.steps)
        if refined is None:
            distance, refinements = self._distance(solution, check.outside_error, previous)
        else:
            distance, refinements = refined.errors, previous.refinements
        errors = distance | path.uniform(check.outside_error)
        levelled = check.trend.has_levelled and check.outside_error < LARGEST_UNMEASURED_ROUNDING
        steps_at_floor = refinements.at_floor and distance.worst > task.rtol
        at_floor = distance.worst < math.inf and (
            steps_at_floor or (levelled and check.outside_error > task.rtol)
        )
        if errors.worst <= task.rtol or bases.complete or at_floor:
            if sides := sides_lacking_modes(residual, task.rtol):
                return VaryingCheck(sides_lacking_modes=sides)
            errors |= missed_errors(residual, task.rtol, check.outside_error)
        return check.replace(
            failures=(),
            solution=solution,
            error=errors.worst,
            errors=errors,
            rounding=path.uniform(refined.rounding) if refined else errors if at_floor else None,
            # If two solutions agree, only larger bases could lower what the residual shows.
            limited_by_rounding=at_floor or (levelled and distance.worst <= task.rtol),
            tolerance=step_refinement.tolerance_of(path),
            floor=step_refinement.norm_floor(path),
            refinements=refinements,
            record={
                "error_estimate": errors.worst if errors.worst < math.inf else check.outside_error
            },
        )

    def _norm(self, pair: Subspaces) -> Norm:
        """The user's norm of V Y Wᵀ as one of Y. With a mass matrix, V is not orthonormal."""
        norm = self.task.norm.on(pair.left.V, pair.right.V)
        left, right = (
            subspace.rotation if weight is None and not subspace.orthonormal else weight
            for weight, subspace in zip(norm[:2], pair, strict=True)
        )
        return norm._replace(left=left, right=right)

    def _step_tolerance(self, previous: VaryingCheck) -> float:
        """Radau's tolerance, by the error that the bases are expected to have by now."""
        rtol, outside, last = self.task.rtol, previous.outside_error, previous.tolerance
        if previous.solution is None:
            return min(last, _TOLERANCE_AFTER_BLOW_UP) if previous.failures else last
        stuck = previous.trend.has_stalled and outside < LARGEST_UNMEASURED_ROUNDING
        if stuck or (last <= rtol and outside <= _DISTINCT_TOLERANCES * rtol):
            return step_refinement.next_tolerance(last)
        added = self.bases.dimension - previous.dimension
        expected = outside * max(math.exp(-previous.trend.rate(2) * added), _LEAST_ERROR_RATIO)
        # Only a solution that may pass is worth accurate steps.
        may_pass = expected <= rtol / _NEGLIGIBLE_PART / 2
        return min(last, step_refinement.FIRST_STEP_TOLERANCE * rtol if may_pass else expected)

    def _integrated(
        self, small: SmallProblem, norm: Norm, tolerance: float, floor: float
    ) -> tuple[SolutionPath, BlowUpError | None]:
        """The flow; or, if it blows up, the flow before that and the blow-up."""
        task, blow_up = self.task, None
        small = small.perturbed(random_perturbation(self.bases.projections))
        while True:
            try:
                return step_refinement.radau_path(small, task, norm, tolerance, floor), blow_up
            except BlowUpError as error:
                blow_up, end = error, _BEFORE_BLOW_UP * error.time
                task = task.replace(duration=end, times=np.array([end]))
                if not end:
                    raise

    def _with_outside(
        self, previous: VaryingCheck, path: SolutionPath, pair: Subspaces
    ) -> tuple[VaryingCheck, SampledResidual]:
        """The previous check, brought up to date with this path's error outside the bases."""
        bases = self.bases
        residual = SampledResidual(bases, self.task.norm, path, pair, representative_outputs(path))
        outside = residual.outside(
            [
                side.greedy * (SUMS_PER_BAND + side.basis.size // _COLUMNS_PER_SAMPLE)
                for side in bases.sides
            ]
        )
        error = decaying_error(outside)
        check = previous.replace(
            outside=outside,
            trend=previous.trend.after(bases.dimension, error),
            changes=previous.changes.after(bases.steps, error),
            centre=residual.growth.centre,
        )
        return check, residual

    def _distance(
        self, solution: Projected, outside: float, previous: VaryingCheck
    ) -> tuple[Errors, Refinements]:
        """The distance from the last solution; infinite if their steps could share an error."""
        path, refinements = solution.path, previous.refinements
        now, before = step_refinement.tolerance_of(path), previous.tolerance
        distinct = now != before and (
            step_refinement.is_tightest(now) or now * _DISTINCT_TOLERANCES <= before
        )
        if previous.solution is None or not distinct:
            return path.uniform(math.inf), refinements
        distances = solution.distances_from(previous.solution)
        if (errors := path.errors(distances, math.inf)).worst < _ROUGH_DISTANCE:
            errors = path.errors(distances)
        errors |= path.cancellation
        if max(previous.outside_error, outside) <= max(
            self.task.rtol, _NEGLIGIBLE_PART * errors.worst
        ):
            refinements = refinements.after(errors, path)
            errors = refinements.error(path)
        return errors, refinements

    def next_steps(self, check: VaryingCheck) -> float:
        rtol, columns = self.task.rtol, math.inf
        if not check.failures:
            columns = check.trend.size_for(rtol / 2, 2) if check.outside_error > rtol else 0
        greedy = any(side.greedy for side in self.bases.sides)
        most = _MOST_GREEDY_GROWTH if greedy else schedule.MOST_GROWTH
        growth = min(max(columns / check.dimension - 1, schedule.LEAST_GROWTH), most)
        return check.steps * (1 + max(growth, COLUMNS_PER_STEP / check.dimension))

    def outcome(self, check: VaryingCheck, cause: Cause | None) -> Outcome:
        assert check.solution is not None and check.errors is not None
        (path, pair, _), errors = check.solution, check.errors
        if errors.worst == math.inf:  # no two solutions could be compared
            errors = path.uniform(max(check.outside_error, check.tolerance))
        path, result = step_refinement.integrate_and_judge(
            RefinedFlow(path, errors), self.integrator, self.task
        )
        return Outcome(path, result, self.bases.projectors(pair, check.centre))
