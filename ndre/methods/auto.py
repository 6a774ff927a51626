"""The default method."""

import dataclasses
import math

from ndre.accuracy.rounding import affordable, needs_mending
from ndre.answer import Answer
from ndre.errors import ConvergenceError, NotLowRank, TooLargeError
from ndre.fitted import FittedEquation
from ndre.integrators.doubling import Doubling
from ndre.integrators.radau import Radau
from ndre.krylov.basis import Basis, Space
from ndre.krylov.block import BlockKrylov
from ndre.krylov.rational import RationalKrylov
from ndre.linalg.checks import Array
from ndre.linalg.foreign import as_operator
from ndre.linalg.operators import Operator
from ndre.methods.base import Method
from ndre.methods.dense import Dense
from ndre.methods.full_rank import LARGEST_DENSE, review_rank
from ndre.methods.projection import Projection
from ndre.problem import Problem
from ndre.reductions.compression import solve_compressed
from ndre.reductions.full_matrices import has_room
from ndre.registry import register, spelled
from ndre.steady.small_regulator import plain_steady_state
from ndre.task import Reduction, Task
from ndre.trajectory import Lifted

# Up to this order, the checks of a projection cost more than the whole dense solve.
_SMALL_ORDER = 64
# Least number of blocks that a projection takes. One that nears the full space only adds work.
_LEAST_BLOCKS = 12
# Cost of a typical solve by Radau, of 200 steps, counted in doublings.
_RADAU_DOUBLINGS = 5000
# Factor by which measured rounding errors scatter. In a tie the dense method's answer is taken, as
# it can tell whether the error is the problem's own.
_CLEARLY_BETTER = 2.0


@register
@dataclasses.dataclass(frozen=True)
class Auto(Method):
    """What ``method=None`` means. The solution's ``stats["method"]`` says what it picked.

    Doubling on the full matrices if they are small; otherwise doubling on rational Krylov
    spaces, or on block Krylov spaces where there is no solve. Large diagonal-plus-low-rank
    coefficients are compressed first, and ``stats["path"]`` is then "structured". On a
    problem of moderate order, the dense method takes over from a projection that is heading for
    the full space, and is tried as well where one misses `rtol`.
    Where the coefficients vary, `Radau` takes the place of doubling.
    """

    @property
    def balances(self) -> bool:
        return True

    def require_varying(self) -> None:
        """It can."""

    def preview(self, problem: Problem) -> None:
        for name in () if problem.varies else ("Q", "X0"):
            term = getattr(problem, name)
            review_rank(term, term.rank, name)

    def shortcut(self, task: Task) -> Answer | None:
        if not _is_small(problem := task.problem):
            return None
        # A regulator's equation may have been written out term by term, with no flags.
        problem = problem if problem.pole_free else problem.recognised()
        if (solution := plain_steady_state(dataclasses.replace(task, problem=problem))) is not None:
            solution.stats.update(shifted=False, stable=True)
        return solution

    def run(self, task: Task) -> Answer:
        method = _pick(task.problem) if task.equation is None else _pick_for_varying(task.equation)
        if isinstance(method, Dense):
            return _labelled(method, task, "dense")
        rescued = _Rescued(method)
        if (solution := solve_compressed(task, rescued.run)) is None:
            solution = rescued.run(task)
        else:
            solution.stats["path"] = "structured"
        solution.reductions |= Reduction.PROJECTION
        return solution


def _labelled(method: Method, task: Task, path: str) -> Answer:
    solution = method.run(task)
    solution.stats.update(method=spelled(method), path=path)
    return solution


@dataclasses.dataclass(frozen=True)
class _Rescued(Method):
    """A projection; and if that misses the tolerance, the better of it and the dense method."""

    projection: Method

    def run(self, task: Task) -> Answer:
        if Reduction.PROJECTION not in task.allowed and _dense_is_affordable(task):
            return _labelled(_dense_for(task), task, "dense")
        gives_way = max(task.problem.shape) <= LARGEST_DENSE and has_room(task)
        try:
            return self._better(dataclasses.replace(task, gives_way=gives_way))
        except NotLowRank:
            solution = plain_steady_state(task) or _labelled(_dense_for(task), task, "dense")
        solution.stats["changed_course"] = True
        return solution

    def _better(self, task: Task) -> Answer:
        order, dense = max(task.problem.shape), _dense_for(task)
        try:
            first = _labelled(self.projection, task, "general")
        except ConvergenceError:
            if not _dense_is_affordable(task):
                raise
            return _labelled(dense, task, "dense")
        error = max(first.error_estimate, first.gain_error)
        missed = error > task.rtol and needs_mending(error, 0)
        doublings = (
            first.trajectory.flow.doublings if isinstance(first.trajectory, Lifted) else None
        )
        if not (
            missed
            and affordable(order, doublings or _doublings(task), first.error_estimate, task.rtol)
        ):
            return first
        try:
            second = _labelled(dense, task, "dense")
        except (ConvergenceError, TooLargeError):
            return first
        if first.failed != second.failed:
            return second if first.failed else first
        better = _CLEARLY_BETTER * error < max(second.error_estimate, second.gain_error)
        return first if better else second


def _dense_for(task: Task) -> Dense:
    return Dense(Doubling() if task.equation is None else Radau())


def _doublings(task: Task) -> float | None:
    """The cost of a dense solve, where it is known beforehand."""
    return None if task.equation is None else _RADAU_DOUBLINGS


def _dense_is_affordable(task: Task) -> bool:
    return affordable(max(task.problem.shape), _doublings(task), math.inf, task.rtol)


def _is_small(problem: Problem) -> bool:
    order, rank = max(problem.shape), problem.Q.rank + problem.X0.rank
    return order <= _SMALL_ORDER or order <= min(_LEAST_BLOCKS * rank, LARGEST_DENSE)


def _pick(problem: Problem) -> Method:
    if _is_small(problem):
        return Dense(Doubling())
    solves = [as_operator(Z, "A").has_solve for Z in (problem.A, problem.D)]
    if all(solves):
        return Projection(RationalKrylov(), Doubling())
    return Projection(RationalOrBlockKrylov() if any(solves) else BlockKrylov(), Doubling())


def _pick_for_varying(equation: FittedEquation) -> Method:
    if max(equation.shape) <= _SMALL_ORDER:
        return Dense(Radau())
    solves = all(A.has_solve for A in (*equation.A.parts, *equation.Dt.parts))
    return Projection(RationalKrylov() if solves else RationalOrBlockKrylov(), Radau())


@register
@dataclasses.dataclass(frozen=True)
class RationalOrBlockKrylov(Space):
    """RationalKrylov on the side that has a solve, and BlockKrylov on the other."""

    max_steps: int = 1000

    def basis(self, operator: Operator, start: Array, horizon: float = math.inf) -> Basis:
        space = RationalKrylov() if operator.has_solve else BlockKrylov()
        return space.basis(operator, start, horizon)
