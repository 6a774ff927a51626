"""The default's two ways to solve: the dense method, and a projection that can fall back on it."""

import contextlib
import dataclasses
import math

from ndre.accuracy.rounding import affordable, needs_more_precision
from ndre.answer import Answer
from ndre.errors import TooLargeError
from ndre.integrators.base import Integrator
from ndre.integrators.doubling import Doubling
from ndre.integrators.radau import Radau
from ndre.krylov.basis import Basis, Space
from ndre.krylov.block import BlockKrylov
from ndre.krylov.rational import RationalKrylov
from ndre.linalg.checks import Array
from ndre.linalg.operators import Operator
from ndre.linalg.user_operators import as_operator
from ndre.logs import logger
from ndre.methods.base import run_method
from ndre.methods.dense import Dense
from ndre.methods.full_rank import LARGEST_DENSE_ORDER
from ndre.methods.projection import Projection
from ndre.reductions.full_matrices import has_room
from ndre.registry import register
from ndre.steady.small_regulator import small_regulator_root
from ndre.task import Reduction, Task
from ndre.trajectory import Lifted

# Order up to which the checks of a projection cost more than the whole dense solve.
_LARGEST_SMALL_ORDER = 64
# Least number of blocks that a projection needs, each as wide as the rank of Q and X0. If they
# would fill the space, a projection only adds work.
_FEWEST_BLOCKS = 12
# The same for varying coefficients, where the dense method is dearer. Only the largest of Q's parts
# counts, since together they may have far lower a rank than their sum.
_FEWEST_BLOCKS_IF_VARYING = 2
# Cost of a typical solve by Radau, of 200 steps, counted in doublings.
_RADAU_COST_IN_DOUBLINGS = 5000


def is_small(task: Task) -> bool:
    """Whether the order is so low, or the rank so high, that no projection could gain."""
    problem, order = task.problem, max(task.problem.shape)
    if task.equation is None:
        columns = _FEWEST_BLOCKS * (problem.Q.rank + problem.X0.rank)
    else:
        rank = max((part.rank for part in task.equation.Q.parts), default=0)
        columns = _FEWEST_BLOCKS_IF_VARYING * (rank + problem.X0.rank)
    return order <= _LARGEST_SMALL_ORDER or order <= min(columns, LARGEST_DENSE_ORDER)


def suits_dense_method(task: Task) -> bool:
    """Whether the problem is small; or projection is not allowed, and dense is affordable."""
    return is_small(task) or (Reduction.PROJECTION not in task.allowed and _can_afford_dense(task))


def by_dense_method(task: Task) -> Answer:
    """The dense method, with the default integrator."""
    logger.info("route: full matrices, for X of shape %d×%d", *task.problem.shape)
    answer = run_method(Dense(_integrator(task)), task)
    answer.stats["path"] = "dense"
    return answer


def by_projection(task: Task) -> Answer:
    """A projection; or the dense method, where that is affordable and the projection fails."""
    logger.info("route: projection, for X of shape %d×%d", *task.problem.shape)
    method = Projection(_space(task), _integrator(task))
    answer = run_method(method, task.replace(dense_fallback=can_fall_back(task)))
    answer.stats["path"] = "general"
    if answer.needs_full_space:
        answer = _by_cayley_doubling(task) or by_dense_method(task)
        answer.stats["changed_course"] = True
    elif _is_worth_a_second_try(answer, task):
        logger.info("the projection has missed rtol, so the dense method is tried")
        with contextlib.suppress(TooLargeError):
            dense = by_dense_method(task)
            if not dense.failed or (answer.failed and len(dense.X) >= len(answer.X)):
                answer = dense
    answer.reductions |= Reduction.PROJECTION
    return answer


def can_fall_back(task: Task) -> bool:
    """Whether the dense method could take over from a projection that needs most of the space."""
    return max(task.problem.shape) <= LARGEST_DENSE_ORDER and has_room(task)


def _by_cayley_doubling(task: Task) -> Answer | None:
    """The quick route for a small regulator's steady state, or None if it does not apply."""
    if task.steady and Reduction.SHORTCUT in task.allowed:
        return small_regulator_root(task)
    return None


def _integrator(task: Task) -> Integrator:
    return Doubling() if task.equation is None else Radau()


def _space(task: Task) -> Space:
    """Rational Krylov spaces wherever the operators can be solved with."""
    if (equation := task.equation) is None:
        operators = [as_operator(task.problem.A, "A"), as_operator(task.problem.D, "D")]
    else:
        operators = [*equation.A.parts, *equation.Dt.parts]
    solves = [operator.has_solve for operator in operators]
    if all(solves):
        return RationalKrylov()
    return RationalOrBlockKrylov() if any(solves) or equation is not None else BlockKrylov()


def _is_worth_a_second_try(answer: Answer, task: Task) -> bool:
    """Whether a projection has missed rtol by more than the last digits, at an affordable order."""
    if not isinstance(trajectory := answer.trajectory, Lifted):
        return answer.failed and answer.blow_up is None and _can_afford_dense(task)
    error = max(answer.error_estimate, answer.gain_error)
    missed = error > task.rtol and needs_more_precision(error, rtol=0)
    return missed and _can_afford_dense(task, trajectory.flow.doublings, answer.error_estimate)


def _can_afford_dense(task: Task, doublings: float | None = None, error: float = math.inf) -> bool:
    """Whether the dense method is worth its time; see `rounding.affordable`.

    `doublings` is the number that a projection took, and `error` the error that it left.
    """
    if task.equation is not None:
        doublings = _RADAU_COST_IN_DOUBLINGS
    return has_room(task) and affordable(max(task.problem.shape), doublings, error, task.rtol)


@register
@dataclasses.dataclass(frozen=True)
class RationalOrBlockKrylov(Space):
    """RationalKrylov on the side that has a solve, and BlockKrylov on the other."""

    max_steps: int = 1000

    def basis(self, operator: Operator, start: Array, horizon: float = math.inf) -> Basis:
        space = RationalKrylov() if operator.has_solve else BlockKrylov()
        return space.basis(operator, start, horizon)
