"""How a quantity has fallen from check to check, and where that is heading."""

from __future__ import annotations

import dataclasses
import math

from ndre.linalg.checks import TINY

# Ratio of a value to the best so far, below which it counts as progress and not as scatter.
_CLEAR_PROGRESS = 0.3
# Factor of growth of the bases within which a plateau of convergence ends. A rounding floor lasts
# longer.
_LONGEST_PLATEAU = 1.4


@dataclasses.dataclass(frozen=True)
class Trend:
    """The `values` of a quantity that falls, roughly geometrically, with the bases' `sizes`."""

    sizes: tuple[int, ...] = ()
    values: tuple[float, ...] = ()

    def after(self, size: int, value: float) -> Trend:
        """The trend with one more value."""
        return Trend((*self.sizes, size), (*self.values, min(max(value, TINY), 1 / TINY)))

    @property
    def best(self) -> float:
        return min(self.values, default=math.inf)

    def rate(self, checks: int = 1) -> float:
        """The fall of the logarithm per unit of size over the last `checks`; zero if none."""
        if len(self.values) < 2:
            return 0.0
        first = -min(checks + 1, len(self.values))
        fall = math.log(self.values[first]) - math.log(self.values[-1])
        return max(fall, 0.0) / max(self.sizes[-1] - self.sizes[first], 1)

    def overall_rate(self) -> float:
        """The mean rate since the empty basis, whose relative error is one."""
        return max(-math.log(self.values[-1]), 0.0) / self.sizes[-1]

    def size_for(self, target: float, checks: int = 1) -> float:
        """The size at which the quantity should reach `target`."""
        if not (rate := self.rate(checks)):
            return math.inf
        return self.sizes[-1] + math.log(self.values[-1] / target) / rate

    @property
    def has_stalled(self) -> bool:
        """Whether the last check made no clear progress."""
        return self._is_flat(1, 1.0)

    @property
    def has_levelled(self) -> bool:
        """Whether there has been no clear progress for longer than a plateau lasts."""
        return self._is_flat(2, _LONGEST_PLATEAU)

    def _is_flat(self, checks: int, growth: float) -> bool:
        """Whether the last `checks`, and the last `growth` of the size, made no clear progress."""
        old = sum(growth * size <= self.sizes[-1] for size in self.sizes[:-checks])
        return old > 0 and min(self.values[old:]) > _CLEAR_PROGRESS * min(self.values[:old])
