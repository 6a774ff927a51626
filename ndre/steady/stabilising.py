"""The stabilising root of the algebraic equation, with which A - X S and D - S X are stable.

The limit from zero is that root unless the cost is blind to a mode that does not decay. `dynamics`
finds such modes, `plant` asks what the inputs and the cost have of them, and `schur` and `mirror`
give the root for small and for large problems.
"""

import dataclasses

from ndre.answer import Answer, Solve
from ndre.errors import ConvergenceError, StabilityWarning, warn_caller
from ndre.logs import logger
from ndre.problem import Problem
from ndre.steady.hautus import Plant
from ndre.steady.mirror import mirrored
from ndre.steady.schur import by_schur
from ndre.steady.stability import Stability, closed_loop
from ndre.task import Task

# The Schur method takes a second at the first order, and about a minute at the second.
_SCHUR_FIRST, _SCHUR_AT_MOST = 200, 1000


def regulator_limit(task: Task, rest: Solve) -> Answer | None:
    """An LQR problem's limit from zero, with a warning if its gain does not stabilise."""
    problem = task.problem
    if (plant := Plant.of(problem)) is None:
        return None
    logger.info("route: the limit from zero, after a look at the modes that do not decay")
    for pole in plant.unreachable():
        if plant.is_costly(pole):
            return _refused(f"X(t) has no limit: {_out_of_reach(pole)}")
    if (solution := rest(task)).failed:
        if faint := plant.faint():
            solution.message += (
                f". The cost hardly sees the growing mode at {faint[0]}; "
                "steady_state(stabilising=True) does not depend on that"
            )
        return solution
    # The poles that this gain leaves unstable are among the plant's own.
    loop = plant.stability
    loop = closed_loop(problem, solution.X[0]) if len(loop.poles) else loop
    _record(solution, loop)
    if len(loop.poles):
        warn_caller(
            f"this gain does not stabilise: the closed loop is {loop}, which the cost does not "
            "see; steady_state(stabilising=True) and problems.regulator seek one that does",
            StabilityWarning,
        )
    return solution


def stabilising_root(task: Task, rest: Solve) -> Answer:
    """The stabilising root, or a solution whose message says why there is none."""
    problem = task.problem
    order, plant = max(problem.shape), Plant.of(problem, thorough=True)
    if plant is not None:
        for pole in plant.unreachable():
            return _refused(f"no gain can stabilise this plant: {_out_of_reach(pole)}")
        for pole in plant.free_on_axis():
            return _refused(
                f"there is no stabilising solution: the cost does not see the mode at {pole}, "
                "which neither grows nor decays; give it a weight in Q or C"
            )
    faint, solution = plant is not None and plant.faint(), None
    if not (faint and order <= _SCHUR_FIRST):
        solution = mirrored(task, rest, plant.left.scaling) if plant and faint else rest(task)
        solution = _checked(problem, solution)
    if solution is None or (solution.failed and order <= _SCHUR_AT_MOST):
        other = _checked(problem, _by_schur(task))
        solution = other if solution is None or not other.failed or not solution.X else solution
    if not solution.failed and "stable" not in solution.stats:
        warn_caller(
            "the closed loop shows no unstable pole, but it has too many lightly damped ones, or "
            "A has no solve, so that its stability could not be confirmed",
            StabilityWarning,
        )
    return solution


def _by_schur(task: Task) -> Answer:
    try:
        return by_schur(dataclasses.replace(task, callback=None))
    except ConvergenceError as error:
        return _refused(str(error))


def _checked(problem: Problem, solution: Answer) -> Answer:
    if not solution.failed:
        _record(solution, loop := closed_loop(problem, solution.X[0], thorough=True))
        if len(loop.poles):
            solution.refuse(f"no stabilising solution was found: the closed loop stays {loop}")
    return solution


def _record(solution: Answer, loop: Stability) -> None:
    if loop.stable is not None:
        solution.stats["stable"] = loop.stable


def _out_of_reach(pole: object) -> str:
    return f"the mode at {pole} does not decay, and B cannot reach it, to within rounding"


def _refused(message: str) -> Answer:
    return Answer().refuse(message)
