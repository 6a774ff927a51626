"""The loop of a projection: grow the bases, project, integrate, judge."""

import math

from ndre.answer import Answer
from ndre.errors import BlowUpError, ConvergenceError, SolverError
from ndre.integrators.base import Integrator
from ndre.integrators.small import SmallProblem
from ndre.linalg.machine import threads_for
from ndre.methods.projection.candidate import Candidate
from ndre.methods.projection.galerkin import Subspaces
from ndre.methods.projection.stopping import Ending, StartOver, StoppingTest
from ndre.task import Record, as_columns
from ndre.trajectory import Lifted

# Fewer blocks than this seldom meet a tolerance, so the first check waits for them.
_FIRST_CHECK = 8
# Number of successive bases that have to agree on a pole's time; and the relative tolerance.
_AGREEING_POLES, _SAME_TIME = 3, 1e-5
# Factor by which estimates scatter. An earlier solution stays the best only if it wins by more.
_SCATTER = 3
# Distance of two solutions / the sum of their estimates, above which both cannot be right.
_CONTRADICTION = 10
# Basis size / n at which a check costs a tenth of a dense solve; and at which it costs most of one.
_COSTLY_SHARE, _NEARLY_FULL = 0.4, 0.75
# An error below this that has stopped falling says nothing of the rank.
_NEARLY_THERE = 1e-6


class Loop:
    """One run of a projection."""

    def __init__(
        self, test: StoppingTest, integrator: Integrator, check_every: int | None, most: int
    ) -> None:
        self.test, self.task, self.galerkin = test, test.task, test.galerkin
        self.integrator, self.check_every, self.max_dimension = integrator, check_every, most
        self.records: list[Record] = []
        self.failures: list[SolverError] = []
        self.best: Candidate | None = None

    def finish(self) -> Answer:
        ending = self._iterate()
        best = self._choose(ending)
        reached, galerkin = best.value, self.galerkin
        with threads_for(galerkin.dimension):
            path, result = self.test.conclude(best, ending, self.integrator)
        if ending is Ending.SIZE:
            result = result.failed(
                f"the {self.test.quantity} is still {reached:.1e}, above "
                f"rtol = {self.task.rtol:.1e}, "
                f"after {galerkin.steps} steps and {galerkin.dimension} columns; "
                "raise max_steps or max_dimension, or use another space"
            )
        stats = {**galerkin.work(), "checks": len(self.records)}
        left, right = best.pair
        rounding = best.rounding.interval if best.rounding else 0.0
        flags = {"orthonormal": left.orthonormal and right.orthonormal, "rounding": rounding}
        lifted = Lifted.on(left.V, right.V, path.flow, **flags)
        projectors = galerkin.projectors(best.pair, best.centre) if self.test.bounds_error else None
        return lifted.answer(
            path, result, projectors, history=as_columns(self.records), stats=stats
        )

    def _iterate(self) -> Ending:
        galerkin, test = self.galerkin, self.test
        steps = first = self.check_every or _FIRST_CHECK
        if not self.check_every:
            self._grow(first)
            steps = max(first, math.floor(test.first_steps()))
        while True:
            self._grow(steps)
            try:
                new = self._check()
            except StartOver:
                test.forget()
                self.best, steps = None, max(galerkin.steps, first)
                continue
            last = galerkin.steps >= galerkin.space.max_steps
            last |= galerkin.dimension >= self.max_dimension
            if new is not None and new.value <= self.task.rtol:
                # An error estimate takes two checks, even if the residual passes the first.
                if new.estimate < math.inf or last or galerkin.complete:
                    return Ending.TOLERANCE
            elif new is not None and (galerkin.complete or test.at_floor()):
                return Ending.LEAST_ESTIMATE
            elif last:
                return Ending.SIZE
            wanted = test.next_steps() if new else test.steps_after_failure()
            steps = galerkin.steps + self.check_every if self.check_every else math.ceil(wanted)
            if self.task.dense_fallback and self._is_filling_up(steps):
                raise ConvergenceError("X is not of low rank", Answer(needs_full_space=True))

    def _grow(self, steps: int) -> None:
        galerkin = self.galerkin
        room = self.max_dimension * galerkin.steps / galerkin.dimension
        galerkin.grow_to(min(steps, galerkin.space.max_steps, math.ceil(room)))

    def _is_filling_up(self, steps: int) -> bool:
        """Whether a check after so many steps is costly, and would be far from the last."""
        galerkin, changes = self.galerkin, self.test.changes
        share = galerkin.dimension / galerkin.steps / max(self.task.problem.shape)
        if steps * share < _COSTLY_SHARE or min(changes.values, default=0) < _NEARLY_THERE:
            return False
        fall, rate = math.log(changes.values[-1] / self.task.rtol), changes.overall_rate()
        return fall > max(rate, changes.rate()) * (_NEARLY_FULL / share - changes.steps[-1])

    def _check(self) -> Candidate | None:
        galerkin, test = self.galerkin, self.test
        pair = galerkin.subspaces(test.wants_rotation())
        small = galerkin.project(pair, test.extended)
        new: Candidate | None = None
        record: Record = {}
        with threads_for(galerkin.dimension):
            try:
                new, record = test.solve(small, pair, self.integrator, self.best)
            except SolverError as error:
                self._failed(error, small, pair)
        self.task.report(self.records, step=galerkin.steps, dimension=galerkin.dimension, **record)
        if new is not None:
            self.failures.clear()
            if self.best is None or not new.merit > max(_SCATTER * self.best.merit, self.task.rtol):
                self.best = new
        return new

    def _failed(self, error: SolverError, small: SmallProblem, pair: Subspaces) -> None:
        """A failure of the small equation is the problem's own only if larger bases repeat it."""
        self.failures.append(error)
        times = [e.time for e in self.failures[-_AGREEING_POLES:] if isinstance(e, BlowUpError)]
        repeated = (
            len(times) == _AGREEING_POLES and max(times) - min(times) <= _SAME_TIME * max(times)
            if times
            else len(self.failures) >= self.test.failures_believed
        )
        if (repeated or self.galerkin.complete) and self.test.is_real(error, small, pair):
            raise error
        if self.galerkin.complete:
            raise ConvergenceError(f"X(t) could not be resolved: the projected equation {error}")

    def _choose(self, ending: Ending) -> Candidate:
        """The best solution, unless a later one has shown it to be wrong."""
        best, latest = self.best, self.test.latest
        if best is None or latest is None:
            raise ConvergenceError(
                f"the projected equation fails at every size up to {self.galerkin.dimension}; "
                "raise max_steps or max_dimension, or use another space"
            )
        if ending is Ending.LEAST_ESTIMATE and best is not latest:
            times = latest.path.samples
            gap = latest.distance(best.projected, times, times == self.task.duration)
            return latest if gap > _CONTRADICTION * (latest.estimate + best.estimate) else best
        return best
