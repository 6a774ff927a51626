"""One run of a projection: its bases, estimator and policy, put together for the loop."""

import logging
import math

from ndre.accuracy.rounding import can_afford_more_digits
from ndre.answer import Answer
from ndre.errors import ConvergenceError, SolverError
from ndre.krylov.loop import Cause, Decision, Iteration, Stop, iterate
from ndre.linalg.machine import threads_for
from ndre.methods.projection.check import Check
from ndre.methods.projection.estimator import Estimator
from ndre.methods.projection.policy import Policy, Remedy
from ndre.task import Record, as_columns
from ndre.trajectory import Lifted

# Number of blocks before the first check, since fewer seldom meet a tolerance.
_FIRST_CHECK_STEPS = 8


class ProjectionRun(Iteration[Check]):
    """The state of one run: the bases, the precision of the small equations, and the history."""

    name = "projection"
    log_level = logging.INFO

    def __init__(self, estimator: Estimator, check_every: int | None, max_dimension: int) -> None:
        self.estimator, self.check_every = estimator, check_every
        self.task, self.bases = task, bases = estimator.task, estimator.bases
        self.policy = Policy(
            task.rtol,
            bases.space.max_steps,
            max_dimension,
            estimator.most_failures,
            max(task.problem.shape) if task.dense_fallback else None,
        )
        self.extended = False
        self.records: list[Record] = []

    def answer(self) -> Answer:
        """Run the loop, and judge the solution with which it ends."""
        # The first few steps show the estimator how many more to take before the first check.
        self.grow(self._first_steps, None)
        check, decision = iterate(self, 0 if self.check_every else self.estimator.first_steps())
        cause = decision.cause if isinstance(decision, Stop) else None
        if cause is Cause.FAILURE:
            raise check.failures[-1]
        if cause is Cause.FULL_SPACE:
            return Answer(needs_full_space=True).refuse(decision.reason)
        advice = "raise max_steps or max_dimension, or use another space"
        if check.solution is None:
            raise ConvergenceError(
                f"the projected equation fails at every size up to {check.dimension}; {advice}"
            )
        with threads_for(check.dimension):
            path, result, projectors = self.estimator.outcome(check, cause)
        if cause is Cause.SIZE:
            result = result.failed(
                f"the {self.estimator.quantity} is still {check.error:.1e}, above rtol = "
                f"{self.task.rtol:.1e}, after {check.steps} steps and {check.dimension} columns; "
                + advice
            )
        left, right = check.solution.pair
        lifted = Lifted.on(
            left.V,
            right.V,
            path.flow,
            orthonormal=left.orthonormal and right.orthonormal,
            rounding=check.rounding.interval if check.rounding else 0.0,
        )
        stats = {**self.bases.work(), "checks": len(self.records)}
        return lifted.answer(
            path, result, projectors, history=as_columns(self.records), stats=stats
        )

    @property
    def _first_steps(self) -> int:
        return self.check_every or _FIRST_CHECK_STEPS

    def grow(self, steps: float, previous: Check | None) -> None:
        # The number of steps at which the larger basis would reach its limit of columns.
        room = self.policy.most_columns * self.bases.steps / self.bases.dimension
        self.estimator.grow(math.ceil(min(steps, self.policy.most_steps, room)), previous)

    def check(self, previous: Check | None) -> Check:
        bases, previous = self.bases, previous or self.estimator.empty_check()
        pair = bases.subspaces(self.estimator.wants_rotation(previous))
        asked = self.task.more_digits and can_afford_more_digits(bases.dimension)
        small = bases.project(pair, self.extended or asked)
        with threads_for(bases.dimension):
            try:
                check = self.estimator.estimate(small, pair, previous)
            except SolverError as error:
                check = previous.after_failure(error)
            check = check.replace(
                steps=bases.steps,
                dimension=bases.dimension,
                complete=bases.complete,
                inexact=bases.inexact,
            )
            if (
                self.estimator.bounds_error
                and not check.failures
                and self.policy.is_at_floor(check)
            ):
                # A ringing mode that the bases lack can look like a rounding floor.
                lacking = check.sides_lacking_modes or bases.search_modes(ringing=True)
                check = check.replace(sides_lacking_modes=lacking)
        if not check.sides_lacking_modes:
            self.task.report(
                self.records, step=check.steps, dimension=check.dimension, **check.record
            )
        return check

    def decide(self, check: Check) -> Decision:
        if every := self.check_every:
            return self.policy.decide(check, lambda: check.steps + every)
        return self.policy.decide(check, lambda: math.ceil(self.estimator.next_steps(check)))

    def restart(self, remedy: Remedy, check: Check) -> None:
        match remedy:
            case Remedy.ADD_MODES:
                self.bases.add_modes(check.sides_lacking_modes)
            case Remedy.SOLVE_EXACTLY:
                self.bases.restart_with_exact_solves()
            case Remedy.MORE_DIGITS:
                self.extended = True
        self.grow(max(self.bases.steps, self._first_steps), None)
