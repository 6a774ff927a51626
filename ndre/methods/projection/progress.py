"""Extrapolation of convergence, to plan the next check of a projection."""

import math

from ndre.linalg.checks import TINY

# Ratio of a value to the best so far, below which it counts as a gain and not as scatter.
_CLEAR_GAIN = 0.3
# A plateau ends within this growth of the bases, where a rounding floor does not.
_PLATEAU_GROWTH = 1.4
# Largest growth of the bases between checks: a factor, or a number of blocks if that is more. An
# extrapolation from early checks is not to be trusted further.
_MOST_GROWTH, _MOST_EARLY_STEPS = 1.6, 5


def furthest_check(steps: int) -> float:
    """The latest that the next check may come."""
    return max(steps + _MOST_EARLY_STEPS, _MOST_GROWTH * steps)


class Progress:
    """A quantity that falls, roughly geometrically, as the bases grow."""

    def __init__(self) -> None:
        self.steps: list[int] = []
        self.values: list[float] = []

    def add(self, steps: int, value: float) -> None:
        self.steps.append(steps)
        self.values.append(min(max(value, TINY), 1 / TINY))

    def rate(self, checks: int = 1) -> float:
        """The fall per step over the last checks, as a logarithm; zero if there is none."""
        if len(self.values) < 2:
            return 0.0
        first = -min(checks + 1, len(self.values))
        fall = math.log(self.values[first]) - math.log(self.values[-1])
        return max(fall, 0.0) / max(self.steps[-1] - self.steps[first], 1)

    def steps_to(self, target: float, checks: int = 1) -> float:
        """The number of steps at which the quantity should reach `target`."""
        if not (rate := self.rate(checks)):
            return math.inf
        return self.steps[-1] + math.log(self.values[-1] / target) / rate

    def overall_rate(self) -> float:
        """The mean rate from a value of one at the start, which is that of an empty basis."""
        return max(-math.log(self.values[-1]), 0.0) / self.steps[-1]

    def stalled(self, checks: int, growth: float = 1.0) -> bool:
        """Whether there was no clear gain over so many checks and such a growth in steps."""
        old = sum(growth * steps <= self.steps[-1] for steps in self.steps[:-checks])
        return old > 0 and min(self.values[old:]) > _CLEAR_GAIN * min(self.values[:old])

    def has_levelled(self) -> bool:
        """Whether the quantity has stalled for longer than a plateau lasts."""
        return self.stalled(2, _PLATEAU_GROWTH)
