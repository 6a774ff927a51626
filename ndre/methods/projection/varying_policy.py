"""The stopping test of a projection with varying coefficients, which also chooses Radau's steps.

Early small equations are solved loosely, since they only show where to grow. The last two differ in
their bases, their steps and their rounding, so that their distance covers all three.
"""

import dataclasses
import math

import numpy as np

from ndre.accuracy.correction import SKETCHES
from ndre.accuracy.growth import watched_outputs
from ndre.accuracy.scales import Errors, Norm, SolutionPath
from ndre.accuracy.verdict import Verdict
from ndre.errors import BlowUpError
from ndre.integrators.base import Integrator
from ndre.integrators.small import SmallProblem, random_perturbation
from ndre.methods import step_refinement as settle
from ndre.methods.projection.candidate import Candidate
from ndre.methods.projection.galerkin import Subspaces
from ndre.methods.projection.stopping import (
    BEFORE_POLE,
    LOUDEST_NOISE,
    Ending,
    StoppingTest,
)
from ndre.methods.projection.unreached import Unreached
from ndre.methods.projection.varying_basis import STEP_COLUMNS
from ndre.methods.projection.varying_galerkin import VaryingGalerkin
from ndre.task import Record

# The least relative growth of the bases between two checks, so that their solutions differ.
_LEAST_GROWTH = 0.12
# The most, beyond which an extrapolation is not to be trusted.
_MOST_GROWTH = 0.6
# The most for a greedy basis, which chooses worse columns when it takes more at once.
_MOST_GREEDY_GROWTH = 0.4
# A greedy basis gets one more random sum for each 60 columns, to have enough to choose from.
_COLUMNS_PER_SKETCH = 60
# The smallest ratio of errors that is expected from one check to the next.
_BEST_GAIN = 3e-3
# Ratio to a distance between two solutions below which the bases have no part in it.
_MINOR = 0.03
# Ratio of tolerances from which two flows do not share their errors.
_DISTINCT = 10.0
# Tolerance of the steps towards a pole, whose time three bases have to agree on.
_POLE_TOLERANCE = 1e-7


class VaryingTest(StoppingTest):
    """`progress` follows the error outside the bases, by their number of columns."""

    quantity = "error"
    bounds_error = True
    failures_believed = 1  # Radau fails only after a minute's work
    galerkin: VaryingGalerkin

    def forget(self) -> None:
        super().forget()
        self._distances, self._tol, self._floor = settle.Refinements(), settle.LOOSEST, 0.0
        self._outside = self._previous_outside = self._distance = math.inf

    def solve(
        self, small: SmallProblem, pair: Subspaces, integrator: Integrator, best: Candidate | None
    ) -> tuple[Candidate, Record]:
        task, norm = self.task, self._norm(pair)
        if self.galerkin.complete:  # only the steps and the rounding are left
            found = settle.settled(small, task, norm)
            new = Candidate(found.path, pair, self.galerkin.steps, errors=found.errors)
            new.rounding = found.path.uniform(found.rounding)
            check = self._look_outside(new.path, pair)
        else:
            new = Candidate(self._integrate(small, pair, norm), pair, self.galerkin.steps)
            check = self._look_outside(new.path, pair)
            new.errors = self._from_the_last(new)
        assert new.errors is not None
        self._distance = new.errors.worst
        new.errors |= new.path.uniform(self._outside)
        self.latest = new
        if new.errors.worst <= task.rtol or self.galerkin.complete or self.at_floor():
            new.errors |= check.audit(task.rtol, final=False)
        new.value, new.centre = new.errors.worst, check.growth.centre
        self._floor = settle.floor_from(new.path)
        return new, {"error_estimate": new.value if new.value < math.inf else self._outside}

    def _norm(self, pair: Subspaces) -> Norm:
        norm = self.task.norm.on(pair.left.V, pair.right.V)
        left, right = (
            subspace.rotation if weight is None and not subspace.orthonormal else weight
            for weight, subspace in zip(norm[:2], pair, strict=True)
        )
        return norm._replace(left=left, right=right)

    def _integrate(self, small: SmallProblem, pair: Subspaces, norm: Norm) -> SolutionPath:
        """Where the small equation blows up, the time before that still shows where to grow."""
        task, perturbed = self.task, small.perturbed(random_perturbation(self.galerkin.projections))
        blow_up: BlowUpError | None = None
        while True:
            try:
                path = settle.radau_path(perturbed, task, norm, self._tol, self._floor)
                break
            except BlowUpError as error:
                blow_up, end = error, BEFORE_POLE * error.time
                task = dataclasses.replace(task, duration=end, times=np.array([end]))
                if not end:
                    raise
        if blow_up is None:
            return path
        self._look_outside(path, pair)
        self._tol, self.latest = min(self._tol, _POLE_TOLERANCE), None
        raise blow_up

    def _look_outside(self, path: SolutionPath, pair: Subspaces) -> Unreached:
        galerkin = self.galerkin
        check = Unreached(galerkin, self.task.norm, path, pair, watched_outputs(path))
        galerkin.missed = check.outside(
            tuple(
                side.greedy * (SKETCHES + side.basis.size // _COLUMNS_PER_SKETCH)
                for side in galerkin.sides
            )
        )
        self._previous_outside, self._outside = self._outside, check.first_order()
        self.progress.add(galerkin.dimension, self._outside)
        self.changes.add(galerkin.steps, self._outside)
        return check

    def _from_the_last(self, new: Candidate) -> Errors:
        """The distance from the last solution, if that has no errors in common with this one."""
        path, old, tol = new.path, self.latest, settle.tolerance_of(new.path)
        if old is None or (earlier := settle.tolerance_of(old.path)) == tol:
            return path.uniform(math.inf)
        if not (settle.is_tightest(tol) or tol * _DISTINCT <= earlier):
            return path.uniform(math.inf)
        gaps = new.distances_from(old.projected)
        rough = path.errors(gaps, math.inf)
        errors = path.errors(gaps) if rough.worst < LOUDEST_NOISE**0.5 else rough
        if max(self._previous_outside, self._outside) <= max(self.task.rtol, _MINOR * errors.worst):
            errors = self._distances.add(errors, path)
        return errors | path.cancellation

    def at_floor(self) -> bool:
        """Whether neither larger bases nor tighter steps gain any more."""
        assert self.latest is not None
        if not self.latest.estimate < math.inf:
            return False
        levelled = self.progress.has_levelled() and self._outside < LOUDEST_NOISE
        # If two solutions agree, then larger bases may still lower what the audit has found.
        apart = self._distance > self.task.rtol
        if self._distances.at_floor and apart:
            return True
        return levelled and max(self._outside, self.latest.estimate * (not apart)) > self.task.rtol

    def steps_after_failure(self) -> float:
        return self._steps_for(math.inf)

    def next_steps(self) -> float:
        """It also sets the tolerance of the next flow, by the error that is then expected."""
        galerkin, rtol, outside = self.galerkin, self.task.rtol, self._outside
        steps = self._steps_for(self.progress.steps_to(rtol / 2, 2) if outside > rtol else 0)
        added = galerkin.dimension * (math.ceil(steps) / galerkin.steps - 1)
        expected = outside * max(math.exp(-self.progress.rate(2) * added), _BEST_GAIN)
        assert self.latest is not None
        tol = settle.tolerance_of(self.latest.path)
        stuck = self.progress.stalled(1) and outside < LOUDEST_NOISE
        if stuck or (tol <= rtol and outside <= _DISTINCT * rtol):
            self._tol = settle.tighter(tol)
        else:  # only a solution that may pass is worth accurate steps
            may_pass = expected <= rtol / _MINOR / 2
            self._tol = min(tol, settle.FIRST_SHARE * rtol if may_pass else expected)
        return steps

    def _steps_for(self, columns: float) -> float:
        galerkin, size = self.galerkin, self.galerkin.dimension
        most = _MOST_GREEDY_GROWTH if any(side.greedy for side in galerkin.sides) else _MOST_GROWTH
        share = min(max(columns / size - 1, _LEAST_GROWTH), most)
        return galerkin.steps * (1 + max(share, STEP_COLUMNS / size))

    def conclude(
        self, candidate: Candidate, ending: Ending, integrator: Integrator
    ) -> tuple[SolutionPath, Verdict]:
        path, errors = candidate.path, candidate.errors
        if errors is None or errors.worst == math.inf:  # no two solutions could be compared
            errors = path.uniform(max(self._outside, settle.tolerance_of(path)))
        if ending is Ending.LEAST_ESTIMATE and candidate.rounding is None:
            candidate.rounding = errors
        return settle.judged(settle.Settled(path, errors), integrator, self.task)
