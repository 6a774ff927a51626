"""The stabilising root of the algebraic equation, with which A - X S and D - S X are stable.

The limit from zero is that root unless the cost is blind to a mode that does not decay. `dynamics`
finds such modes, `plant` asks what the inputs and the cost have of them, and `schur` and `mirror`
give the root for small and for large problems.
"""

import math
import warnings
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from ndre.errors import ConvergenceError, StabilityWarning
from ndre.methods.base import Task
from ndre.methods.stabilising.dynamics import Stability, closed_loop
from ndre.methods.stabilising.mirror import mirrored
from ndre.methods.stabilising.plant import Plant
from ndre.methods.stabilising.schur import by_schur
from ndre.problem import Problem
from ndre.solution import Solution

#: Gives a problem's limit from zero, or what was reached with its status.
Limit: TypeAlias = Callable[[Problem], Solution]

# The Schur method takes a second at the first order, and about a minute at the second.
_SCHUR_FIRST, _SCHUR_AT_MOST = 200, 1000
# The frames between a warning here and the caller of steady_state.
_CALLER = 3


def regulator_limit(problem: Problem, limit: Limit) -> Solution:
    """An LQR problem's limit from zero, with a warning if its gain does not stabilise."""
    if (plant := Plant.of(problem)) is None:
        return limit(problem)
    for pole in plant.unreachable():
        if plant.is_costly(pole):
            return _refused(f"X(t) has no limit: {_out_of_reach(pole)}")
    if not (solution := limit(problem)).converged:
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
        warnings.warn(
            f"this gain does not stabilise: the closed loop is {loop}, which the cost does not "
            "see; steady_state(stabilising=True) and problems.regulator seek one that does",
            StabilityWarning,
            stacklevel=_CALLER,
        )
    return solution


def stabilising_root(problem: Problem, limit: Limit, rtol: float) -> Solution:
    """The stabilising root, or a solution whose status says why there is none."""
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
        solution = mirrored(problem, limit, rtol) if faint else limit(problem)
        solution = _checked(problem, solution)
    if solution is None or (not solution.converged and order <= _SCHUR_AT_MOST):
        other = _checked(problem, _by_schur(problem, rtol))
        solution = other if solution is None or other.converged or not solution.X else solution
    if solution.converged and "stable" not in solution.stats:
        warnings.warn(
            "the closed loop shows no unstable pole, but it has too many lightly damped ones, or "
            "A has no solve, so that its stability could not be confirmed",
            StabilityWarning,
            stacklevel=_CALLER,
        )
    return solution


def _by_schur(problem: Problem, rtol: float) -> Solution:
    try:
        return by_schur(Task(problem, math.inf, np.array([math.inf]), rtol))
    except ConvergenceError as error:
        return _refused(str(error))


def _checked(problem: Problem, solution: Solution) -> Solution:
    if solution.converged:
        _record(solution, loop := closed_loop(problem, solution.X[0], thorough=True))
        if len(loop.poles):
            solution.status = "not_converged"
            solution.message = f"no stabilising solution was found: the closed loop stays {loop}"
    return solution


def _record(solution: Solution, loop: Stability) -> None:
    if loop.stable is not None:
        solution.stats["stable"] = loop.stable


def _out_of_reach(pole: object) -> str:
    return f"the mode at {pole} does not decay, and B cannot reach it, to within rounding"


def _refused(message: str) -> Solution:
    return Solution(np.empty(0), [], [], "not_converged", message)
