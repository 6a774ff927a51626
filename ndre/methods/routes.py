"""The table of routes: which reductions and which algorithm a task gets.

A task goes down the table, and takes each row whose condition it meets. A row either solves the
task, or changes it and hands it to the rows below, and then maps their answer back. A row that
finds nothing to do returns None, and the task goes on as it was.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ndre.answer import Answer, Solve
from ndre.methods import default
from ndre.methods.base import run_method
from ndre.reductions.balancing import in_better_units
from ndre.reductions.compression import is_worth_compressing, solve_compressed
from ndre.reductions.penalties import without_penalties
from ndre.steady import critical, queues
from ndre.steady.small_regulator import small_regulator_root
from ndre.steady.stabilising import regulator_limit, stabilising_root
from ndre.task import Reduction, Task


class Route(NamedTuple):
    """One row of the table.

    Attributes
    ----------
    applies : callable
        The condition on the task. It is cheap: any real look at the matrices is left to `run`.
    run : callable
        Takes the task and `rest`, a function that solves a task by the rows below.
    reduction : Reduction
        The row is skipped unless the task allows this. If the row is taken, the answer records it.
    """

    name: str
    applies: Callable[[Task], bool]
    run: Callable[[Task, Solve], Answer | None]
    reduction: Reduction = Reduction.NONE


def _is_default(task: Task) -> bool:
    return task.method is None


def _is_limit(task: Task) -> bool:
    """Whether the task asks for the limit of X(t) from zero."""
    return task.steady and not task.stabilising


def _is_queue_limit(task: Task) -> bool:
    return _is_default(task) and _is_limit(task) and task.problem._is_queue


def _by_named_method(task: Task, rest: Solve) -> Answer:
    assert task.method is not None
    return run_method(task.method, task)


ROUTES = (
    Route(
        "penalties",
        lambda task: task.controls_error,
        without_penalties,
        Reduction.PENALTIES,
    ),
    Route(
        "small regulator",
        lambda task: task.steady and _is_default(task) and default.is_small(task),
        lambda task, rest: small_regulator_root(task),
        Reduction.SHORTCUT,
    ),
    Route(
        "stabilising root",
        lambda task: task.steady and task.stabilising,
        stabilising_root,
    ),
    Route(
        "regulator's limit",
        lambda task: _is_limit(task) and task.problem._regulates,
        regulator_limit,
    ),
    Route(
        "small queue",
        _is_queue_limit,
        lambda task, rest: queues.by_entries(task),
        Reduction.SHORTCUT,
    ),
    Route(
        "large queue",
        _is_queue_limit,
        queues.with_shift,
        Reduction.SHORTCUT,
    ),
    Route(
        "units",
        lambda task: task.controls_error,
        in_better_units,
        Reduction.UNITS,
    ),
    Route(
        "critical case",
        lambda task: task.steady,
        critical.with_shift,
        Reduction.SHORTCUT,
    ),
    Route(
        "named method",
        lambda task: not _is_default(task),
        _by_named_method,
    ),
    Route(
        "dense",
        default.suits_dense_method,
        lambda task, rest: default.by_dense_method(task),
    ),
    Route(
        "compression",
        is_worth_compressing,
        solve_compressed,
        Reduction.COMPRESSION,
    ),
    Route(
        "projection",
        lambda task: True,
        lambda task, rest: default.by_projection(task),
    ),
)


def follow(task: Task, routes: Sequence[Route] = ROUTES) -> Answer:
    """Solve the task by the first of the routes that takes it."""
    for index, route in enumerate(routes):
        if route.reduction in task.allowed and route.applies(task):
            rest = functools.partial(follow, routes=routes[index + 1 :])
            if (answer := route.run(task, rest)) is not None:
                answer.reductions |= route.reduction
                return answer
    raise AssertionError("the last route takes every task")


def routes_from(name: str) -> Sequence[Route]:
    """The row of this name, and those below it."""
    return ROUTES[[route.name for route in ROUTES].index(name) :]
