"""Extrapolation of convergence, to plan the next check of a projection."""

import math


class Progress:
    """A quantity that falls, roughly geometrically, as the bases grow."""

    def __init__(self) -> None:
        self.steps: list[int] = []
        self.values: list[float] = []

    def add(self, steps: int, value: float) -> None:
        self.steps.append(steps)
        self.values.append(min(max(value, 1e-300), 1e300))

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

    def stalled(self, checks: int, growth: float = 1.0) -> bool:
        """Whether there was no clear gain over so many checks and such a growth in steps."""
        old = sum(growth * steps <= self.steps[-1] for steps in self.steps[:-checks])
        return old > 0 and min(self.values[old:]) > 0.3 * min(self.values[:old])
