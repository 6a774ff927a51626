"""The direct method: an integrator on the whole equation, with full matrices."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from ndre.accuracy import rounding, verdict
from ndre.accuracy.scales import Errors, SolutionPath
from ndre.accuracy.time_error import exact_path, stepping_errors
from ndre.answer import Answer
from ndre.errors import ConvergenceError, GaveUp
from ndre.integrators.base import Integrator, flow_by, require_varying
from ndre.integrators.doubling import Doubling
from ndre.integrators.small import SmallProblem, random_perturbation
from ndre.linalg.machine import threads_for
from ndre.methods.base import Method, best_attempt, require_kind
from ndre.methods.dense_varying import solve_dense
from ndre.reductions.full_matrices import full_projectors, in_full, perturbed_in_full, require_room
from ndre.registry import register
from ndre.steady.newton import polished_path
from ndre.task import Record, Task, as_columns
from ndre.trajectory import Lifted


class Measured(NamedTuple):
    """A flow, what rounding costs it, and whether that is down to the data's last bits."""

    path: SolutionPath
    rounding: Errors
    inherent: bool


@register
@dataclasses.dataclass(frozen=True)
class Dense(Method):
    """`integrator` applied to the whole equation, at a cost of order (n + p)³.

    With a fixed-step integrator `rtol` is not used; the error of the steps is in the solution's
    `error_estimate`. Where rounding comes near `rtol`, a steady state gets Newton corrections, and
    doubling is repeated in double-double arithmetic.
    """

    integrator: Integrator = dataclasses.field(default_factory=Doubling)

    def __post_init__(self) -> None:
        require_kind(self.integrator, Integrator, "integrator", "Doubling()")

    @property
    def balances(self) -> bool:
        return True

    def require_varying(self) -> None:
        require_varying(self.integrator)

    def run(self, task: Task) -> Answer:
        if task.equation is not None:
            return solve_dense(task, task.equation, self.integrator)
        return best_attempt(task, self.integrator, lambda attempt: Dense(attempt)._run(task))

    def _run(self, task: Task) -> Answer:
        n, p = task.problem.shape
        require_room(task)
        with threads_for(max(n, p)):
            small = in_full(task.problem)
            if self.integrator.exact:
                measured = self._exactly(task, small)
            else:
                path = self._path(task, small)
                measured = Measured(path, path.uniform(0.0), inherent=False)
            result = self._verdict(task, measured)
            records: list[Record] = []
            task.report(records, step=1, dimension=max(n, p), error_estimate=result.estimate)
            path, errors, _ = measured
            lifted = Lifted.on(np.eye(n), np.eye(p), path.flow, rounding=errors.interval)
            return lifted.answer(
                path, result, full_projectors(task.problem, small), history=as_columns(records)
            )

    def _path(self, task: Task, small: SmallProblem) -> SolutionPath:
        return SolutionPath(flow_by(self.integrator, small, task.duration), task.times, task.norm)

    def _verdict(self, task: Task, measured: Measured) -> verdict.Verdict:
        path, errors, inherent = measured
        if (exact := exact_path(path)) is not path:
            errors, inherent = errors + stepping_errors(exact, path.values(task.times)), False
        if self.integrator.exact and self.integrator.safe:
            return verdict.judge(exact, errors, task.rtol, inherent)
        return verdict.report(exact, errors)

    def _exactly(self, task: Task, small: SmallProblem) -> Measured:
        """Solve, measure the rounding, and try the remedies if that matters."""
        perturbed = functools.partial(perturbed_in_full, task.problem, small)
        extended = dataclasses.replace(small, extended=True)
        try:
            exact = exact_path(path := self._path(task, small))
        except ConvergenceError as error:
            if isinstance(error, GaveUp) or not rounding.can_extend(small):
                raise
            return self._exactly(task, extended)
        errors = rounding.rounding_errors(exact, perturbed, task.rtol)
        worst = verdict.report(exact, errors).estimate
        if small.extended or not rounding.needs_more_precision(worst, task.rtol):
            return Measured(path, errors, inherent=small.extended)
        if (
            task.steady
            and (mended := polished_path(path, perturbed(random_perturbation(0)))) is not None
        ):
            return Measured(*mended, inherent=True)
        if rounding.is_inherent(exact, perturbed, worst, task.rtol):
            return Measured(path, errors, inherent=True)
        if rounding.can_extend(small, exact.flow.doublings, worst, task.rtol):
            return self._exactly(task, extended)
        return Measured(path, errors, inherent=False)
