"""The direct method: an integrator on the full matrices."""

import dataclasses

import numpy as np

from ndre.errors import ConvergenceError
from ndre.integrators.base import Integrator, SmallProblem
from ndre.integrators.doubling import Doubling
from ndre.linalg.checks import Array
from ndre.linalg.lowrank import LowRank
from ndre.linalg.machine import require_memory, threads_for
from ndre.methods import control
from ndre.methods.base import Lifted, Method, Record, Task, as_columns, require_kind
from ndre.problem import Problem
from ndre.solution import Solution

# About 60 matrices of order n + p are alive at once in a doubling of 30 levels.
_MATRICES = 60


@dataclasses.dataclass(frozen=True)
class Dense(Method):
    """`integrator` applied to the whole equation, at a cost of order (n + p)³.

    With a fixed-step integrator `rtol` is not used; the error of the steps is in the solution's
    `error_estimate`.
    """

    integrator: Integrator = dataclasses.field(default_factory=Doubling)

    def __post_init__(self) -> None:
        require_kind(self.integrator, Integrator, "integrator", "Doubling()")

    def run(self, task: Task) -> Solution:
        n, p = task.problem.shape
        require_memory(
            _MATRICES * (n + p) ** 2 + 2.0 * len(task.times) * n * p,
            f"the dense method at n = {n}, p = {p}",
            "use the default method",
        )
        with threads_for(max(n, p)):
            flow = self.integrator.integrate(_full(task.problem), task.duration)
            exact = flow.exact() is flow
            estimate = (control.rounding_error if exact else control.stepping_error)(task, flow)
            if task.steady and estimate > 1e-3:
                raise ConvergenceError("X(t) has no limit that double precision can resolve")
            records: list[Record] = []
            task.report(records, step=1, dimension=max(n, p), error_estimate=estimate)
            return Lifted(np.eye(n), np.eye(p), flow).solution(
                task.times,
                control.at_floor(task.rtol, estimate) if exact else "",
                error_estimate=max(estimate, control.ROUNDING),
                history=as_columns(records),
            )


def _full(problem: Problem) -> SmallProblem:
    left, right = problem.sides()
    S = problem.S
    factors = (S.left, S.right) if isinstance(S, LowRank) and 2 * S.rank < min(S.shape) else None
    terms: list[Array] = [
        S if isinstance(S, np.ndarray) else S.toarray(),
        left.forcing @ right.forcing.T,
        left.initial @ right.initial.T,
    ]
    S, Q, X0 = ((Z + Z.T) / 2 if problem.symmetric else Z for Z in terms)
    A, D = left.operator.toarray(), right.operator.toarray().T
    return SmallProblem(A, D, S, Q, X0, problem.symmetric, problem.pole_free, factors)
