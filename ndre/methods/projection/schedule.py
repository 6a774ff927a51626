"""When a projection checks its error: as seldom as it can, and with no more columns than it needs.

The last check but one should just meet the tolerance, and the last one shows that it did.
"""

import math

from ndre.linalg.checks import TINY
from ndre.methods.projection.progress import furthest_check
from ndre.methods.projection.stopping import ConstantTest, fall_for

# Steps before the first check / those that the spectrum suggests, so that the second check is
# nearly enough; and a cap on the columns, which take a twentieth of a second to check.
_FIRST_SHARE, _MOST_UNCHECKED = 0.45, 144
# Least number of steps, and least relative growth, between checks, so that two solutions differ.
_LEAST_STEPS, _LEAST_GROWTH = 3, 0.12
# Nor before the error should have fallen tenfold, so that the change is mostly the older one's.
_LEAST_FALL = 2.3
# Error / rtol at which the next check aims, as one that just fails costs another check.
_AIM = 0.5
# With no rate to go by, a change below this may be at the floor, and the bases grow only by little.
_NEAR_FLOOR, _CAUTIOUS_STEPS, _CAUTIOUS_GROWTH = 1e-8, 4, 1.2


def first_check(test: ConstantTest) -> float:
    """The number of steps before which a check would decide nothing, going by the first few."""
    galerkin, task = test.galerkin, test.task
    if task.steady:  # each solution is a guess that makes the next one cheap
        return 0.0
    width = galerkin.dimension / galerkin.steps
    expected = max(basis.expected_steps(task.rtol) for basis in galerkin.bases)
    columns = min(_FIRST_SHARE * expected * width, _MOST_UNCHECKED)
    return 0.0 if _is_cheap(test, columns) else columns / width


def next_check(test: ConstantTest) -> float:
    """The number of steps at which to look again."""
    steps, changes, rtol = test.galerkin.steps, test.changes, test.task.rtol
    rate = changes.overall_rate() if len(changes.values) == 1 else changes.rate(2)
    most = furthest_check(steps)
    if not rate:
        far = test.latest is None or test.latest.value > _NEAR_FLOOR
        return most if far else max(steps + _CAUTIOUS_STEPS, _CAUTIOUS_GROWTH * steps)
    least = steps + max(_LEAST_STEPS, _LEAST_GROWTH * steps, _LEAST_FALL / rate)
    # The next check reveals this solution's error. If that is too large for any credit, or if
    # checks are cheap, aim for a solution that the check after it will pass.
    error = changes.values[-1] * math.exp(-rate * (steps - changes.steps[-1])) + TINY
    fall = fall_for(_AIM * rtol / error)
    if fall == math.inf or _is_cheap(test, test.galerkin.dimension):
        fall = math.log(error / rtol)
    return min(most, max(least, steps + fall / rate))


def _is_cheap(test: ConstantTest, columns: float) -> bool:
    """Whether a check, at k³, costs less than a few steps, at n k each or more."""
    return columns**2 < max(test.task.problem.shape)
