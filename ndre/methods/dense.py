"""The dense method: an integrator on the whole equation, with full matrices."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from ndre.accuracy import rounding, verdict
from ndre.accuracy.scales import Errors, SolutionPath
from ndre.accuracy.time_error import exact_path, with_time_steps
from ndre.answer import Answer
from ndre.integrators.base import Integrator, integrate_with, require_varying
from ndre.integrators.doubling import Doubling
from ndre.integrators.small import SmallProblem, random_perturbation
from ndre.linalg.machine import threads_for
from ndre.logs import logger
from ndre.methods.base import Method, best_attempt, require_kind
from ndre.methods.dense_varying import solve_dense
from ndre.reductions.full_matrices import full_projectors, in_full, perturbed_in_full, require_room
from ndre.registry import register
from ndre.steady.newton import polished_path
from ndre.task import Record, Task, as_columns
from ndre.trajectory import Lifted


@register
@dataclasses.dataclass(frozen=True)
class Dense(Method):
    """`integrator` applied to the whole equation, at a cost of order (n + p)³.

    With a fixed-step integrator `rtol` is not used; the error of the steps is in the solution's
    `error_estimate`. Where rounding comes near `rtol`, a steady state gets Newton corrections, and
    doubling is repeated in double-double arithmetic.

    Examples
    --------
    x' = 1 - x² has the solution tanh t. Ten steps of implicit Euler miss it, and say by how much.

    >>> import math
    >>> import ndre
    >>> sol = ndre.solve(ndre.Problem(0, 0, -1, 1), (0, 1), method=ndre.Dense(ndre.BDF(1, 0.1)))
    >>> print(f"{sol.error_estimate:.3f} {1 - sol.X[0][0, 0] / math.tanh(1):.3f}")
    0.023 0.023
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
        return best_attempt(task, self.integrator, functools.partial(_solve, task))


class _Measured(NamedTuple):
    """A flow and its rounding errors, and whether those are due to the data's last bits alone."""

    path: SolutionPath
    rounding: Errors
    due_to_data: bool = False


def _solve(task: Task, integrator: Integrator) -> Answer:
    n, p = task.problem.shape
    require_room(task)
    with threads_for(max(n, p)):
        small = in_full(task.problem)
        if task.more_digits and rounding.can_afford_more_digits(max(n, p)):
            small = dataclasses.replace(small, extended=True)
        path, errors, due_to_data = _measured(task, integrator, small)
        exact = exact_path(path)
        must_meet_rtol = integrator.exact and integrator.safe
        if must_meet_rtol:
            result = verdict.judge(exact, errors, task.rtol, due_to_data)
        else:
            result = verdict.report(exact, errors)
        result = with_time_steps(result, path, exact, task.rtol if must_meet_rtol else None)
        records: list[Record] = []
        task.report(records, step=1, dimension=max(n, p), error_estimate=result.estimate)
        lifted = Lifted.on(np.eye(n), np.eye(p), path.flow, rounding=errors.interval)
        return lifted.answer(
            path, result, full_projectors(task.problem, small), history=as_columns(records)
        )


def _measured(task: Task, integrator: Integrator, small: SmallProblem) -> _Measured:
    """Solve, measure the rounding, and lower that if it is near rtol."""
    path = SolutionPath(integrate_with(integrator, small, task.duration), task.times, task.norm)
    if not integrator.exact:  # the error of fixed steps is far larger
        return _Measured(path, path.uniform(0.0))
    exact, perturbed = exact_path(path), functools.partial(perturbed_in_full, task.problem, small)
    errors = rounding.rounding_errors(exact, perturbed, task.rtol)
    worst = verdict.report(exact, errors).estimate
    if task.steady and not small.extended and rounding.needs_more_precision(worst, task.rtol):
        logger.info("rounding errors are %.1e, so Newton's method corrects the steady state", worst)
        if (corrected := polished_path(path, perturbed(random_perturbation(0)))) is not None:
            return _Measured(*corrected, due_to_data=True)
    if rounding.wants_more_digits(exact, errors, task.rtol):
        if rounding.is_due_to_data(exact, errors, perturbed, task.rtol):
            return _Measured(path, errors, due_to_data=True)
        logger.info("rounding errors are %.1e, so doubling is repeated with 30 digits", worst)
        return _measured(task, integrator, dataclasses.replace(small, extended=True))
    return _Measured(path, errors, due_to_data=small.extended)
