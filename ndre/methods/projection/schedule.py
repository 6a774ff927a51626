"""When a projection checks its error: as seldom as it can, with no more columns than it needs.

A check estimates the error from the change since the one before. So the last solution but one
should just meet the tolerance, and the last check then shows that it did.
"""

import math

from ndre.linalg.checks import TINY
from ndre.methods.projection.check import Check
from ndre.methods.projection.comparison import fall_needed_for
from ndre.methods.projection.galerkin import Bases
from ndre.task import Task

# Steps before the first check / the steps that the spectrum suggests for the whole solve. The
# second check is then nearly enough.
_FIRST_CHECK_FRACTION = 0.45
# Largest number of columns at the first check, which then takes a twentieth of a second.
_MOST_UNCHECKED_COLUMNS = 144
# Least number of steps between two checks, so that their solutions differ.
_LEAST_STEPS = 3
#: Least relative growth of the bases between two checks, for the same reason.
LEAST_GROWTH = 0.12
#: Largest relative growth between two checks. An extrapolation is not to be trusted further.
MOST_GROWTH = 0.6
# Number of steps that may always be taken between two checks, even if that exceeds MOST_GROWTH.
_MOST_EARLY_STEPS = 5
# Least expected fall of the error's logarithm between checks. With a tenfold fall, the change is
# mostly the error of the older solution.
_LEAST_FALL = 2.3
# Error / rtol at which the next check aims, since one that just fails costs another check.
_AIMED_ERROR = 0.5
# Error below which a solve that shows no rate of convergence may be at its rounding floor.
_NEAR_THE_FLOOR = 1e-8
# Least number of steps between checks near the rounding floor. It is small, as more may gain
# nothing.
_CAUTIOUS_STEPS = 4
# Least factor by which the bases grow between checks near the rounding floor.
_CAUTIOUS_GROWTH = 1.2
# Factor by which the bases grow after a failure of the small equation, which shows no trend.
_GROWTH_AFTER_FAILURE = 1.4


def first_check(task: Task, bases: Bases) -> float:
    """The number of steps before which a check is not worth making, judged from the first few."""
    if task.steady:  # each solution is a guess that makes the next one cheap
        return 0.0
    width = bases.dimension / bases.steps
    expected = max(basis.expected_steps(task.rtol) for basis in bases.bases)
    columns = min(_FIRST_CHECK_FRACTION * expected * width, _MOST_UNCHECKED_COLUMNS)
    return 0 if _is_cheap(task, columns) else math.floor(columns / width)


def next_check(task: Task, check: Check) -> float:
    """The number of steps at which to check again."""
    steps, changes = check.steps, check.changes
    rate = changes.overall_rate() if len(changes.values) == 1 else changes.rate(2)
    if not rate:
        if check.error > _NEAR_THE_FLOOR:
            return latest_check(steps)
        return max(steps + _CAUTIOUS_STEPS, _CAUTIOUS_GROWTH * steps)
    earliest = steps + max(_LEAST_STEPS, LEAST_GROWTH * steps, _LEAST_FALL / rate)
    # The next check reveals this solution's error. If that is too large for the next solution to
    # pass, or if checks are cheap, aim for a solution that the check after it will pass.
    error = changes.values[-1] * math.exp(-rate * (steps - changes.sizes[-1])) + TINY
    fall = fall_needed_for(_AIMED_ERROR * task.rtol / error)
    if fall == math.inf or _is_cheap(task, check.dimension):
        fall = math.log(error / task.rtol)
    return min(latest_check(steps), max(earliest, steps + fall / rate))


def latest_check(steps: int) -> float:
    """The largest number of steps at which the next check may come."""
    return max(steps + _MOST_EARLY_STEPS, (1 + MOST_GROWTH) * steps)


def after_failure(steps: int) -> float:
    """The number of steps at which to try again, if the small equation has failed."""
    return _GROWTH_AFTER_FAILURE * steps + 2  # so that even the smallest bases grow


def _is_cheap(task: Task, columns: float) -> bool:
    """Whether a check on k columns, at k³ operations, costs less than steps at n k each."""
    return columns**2 < max(task.problem.shape)
