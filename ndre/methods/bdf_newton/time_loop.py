"""The time loop of BDF-Newton, the paper's (4.1), which holds only the last few steps."""

from __future__ import annotations

import collections
import contextlib
import dataclasses
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from ndre.answer import Answer
from ndre.errors import ConvergenceError
from ndre.integrators.bdf import bdf_step
from ndre.integrators.stepping import interpolate, require_few_steps, stencil, step_count
from ndre.linalg.checks import can_be_pickled
from ndre.linalg.lowrank import LowRank
from ndre.linalg.machine import threads_for
from ndre.methods.bdf_newton.newton import Newton
from ndre.methods.bdf_newton.reference import Reference
from ndre.problem import Problem
from ndre.task import Record, Task, as_columns

if TYPE_CHECKING:
    from ndre.methods.bdf_newton import BDFNewton

# The largest number of steps. Each takes milliseconds at the least, so these take an hour or more.
_MOST_STEPS = 10**6
# Length n of the thin blocks / the order of a square matrix that gains as much from BLAS's threads.
_LENGTH_PER_ORDER = 100


class TimeLoop:
    """One run of BDF-Newton, of `count` steps of length h. Call it for X at any elapsed time."""

    def __init__(self, method: BDFNewton, problem: Problem, duration: float) -> None:
        self.method, self.problem, self.duration = method, problem, duration
        self.count = step_count(duration, method.step)
        self.h = duration / self.count
        self.kept: list[LowRank] = []

    def __getstate__(self) -> dict[str, Any]:
        """Where the problem holds code that cannot be pickled, all the steps go in its place."""
        if not self.kept and can_be_pickled(self.problem):
            return vars(self)
        return vars(self) | {"problem": None, "kept": self.kept or self._all_steps()}

    def _all_steps(self) -> list[LowRank]:
        with self.threads(), np.errstate(all="ignore"):
            steps = self.steps(Newton(self.method, self.problem))
            return [X for k, recent in steps for X in _new_values(k, recent)]

    def threads(self) -> contextlib.AbstractContextManager[None]:
        """The limit on threads. Every pass over the steps uses it, so that all round alike."""
        return threads_for(max(self.problem.shape) // _LENGTH_PER_ORDER)

    def steps(self, newton: Newton) -> Iterator[tuple[int, list[LowRank]]]:
        """After each step, its number k and the last few values of X, the newest last."""
        method, recent = self.method, [self.problem.X0.truncate(self.method.truncation)]
        for k in range(1, self.count + 1):
            X = bdf_step(newton.solve, recent, method.order, self.h, recent[-1])
            recent = [
                *recent[-method.order :],
                X.truncate(method.truncation) if k < method.order else X,
            ]
            yield k, recent

    def __call__(self, t: float) -> LowRank:
        first, last, x = stencil(t, self.h, self.count, self.method.order)
        if self.kept:
            return interpolate(self.kept[first : last + 1], x)
        with self.threads(), np.errstate(all="ignore"):
            steps = self.steps(Newton(self.method, self.problem))
            return interpolate(next(recent for k, recent in steps if k == last), x)

    def solution(self, task: Task) -> Answer:
        """Take all the steps, and return X at the outputs with an estimate of its error."""
        require_few_steps(self.count, self.duration, _MOST_STEPS)
        order = self.method.order
        newton, reference = Newton(self.method, self.problem), Reference(self.problem)
        stencils = collections.deque(stencil(t, self.h, self.count, order) for t in task.times)
        result = Answer(trajectory=self)
        records: list[Record] = []
        try:
            for k, recent in self.steps(newton):
                X = recent[-1]
                reference.include(X)
                if self.method.keep_steps:
                    self.kept += _new_values(k, recent)
                task.report(records, step=k, t=k * self.h, dimension=X.rank, **newton.record)
                # Truncation would inflate the residual that is measured from the output.
                window = [*recent[:-1], newton.untruncated if k >= order else X]
                # An output is interpolated once the last step of its stencil is taken.
                while stencils and stencils[0][1] == k:
                    x = stencils.popleft()[2]
                    result.X.append(interpolate(window, x))
                    result.X_dot.append(interpolate(window, x, derivative=True) / self.h)
        except ConvergenceError as error:
            reference.flow(self.duration)  # raises if a pole is the cause
            result.trajectory, result.history = None, as_columns(records)
            message = f"{error} (step {len(records) + 1}); try a smaller step than {self.h:.3g}"
            raise ConvergenceError(message, result) from None
        inner_error = newton.accumulated_error / (X.norm() or 1.0)
        verdict = reference.verdict(task, result.X, inner_error)
        result.error_estimate, result.errors = verdict.estimate, verdict.errors
        result.history = as_columns(records)
        result.stats.update(
            dataclasses.asdict(newton.work), time_steps=self.count, dimension=X.rank
        )
        result.stats["inner_error"] = inner_error
        if short := newton.work.newton_solves_short:
            result.refuse(
                f"Newton's method stopped above newton_tol in {short} of {self.count} time steps; "
                "raise max_inner or max_newton, or use ExtendedKrylov()"
            )
        return result


def _new_values(k: int, recent: list[LowRank]) -> list[LowRank]:
    """The values that step k adds to a list of all steps. The first step brings X0 too."""
    return recent[-1:] if k > 1 else recent
