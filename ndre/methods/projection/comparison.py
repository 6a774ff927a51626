"""The first estimate for constant coefficients: the change from one check's solution to the next.

That change is about the error of the older solution. The newer one's is taken to be a multiple of
it, which depends on how fast the changes have been falling.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ndre.accuracy.scales import Errors
from ndre.linalg.checks import Array
from ndre.methods.projection.check import Check, Projected
from ndre.methods.projection.trend import Trend

# Least ratio of a solution's error to the previous one's that is assumed, however fast they fall.
_LEAST_ERROR_RATIO = 0.1
# Largest ratio of a solution's error to the previous one's, which is assumed where the changes do
# not fall. The error is then 9 times the change.
_LARGEST_ERROR_RATIO = 0.9


class Comparison(NamedTuple):
    """The comparison of a solution with an `older` one, if there is one.

    Attributes
    ----------
    change : float
        The largest relative distance between them.
    factor : float
        The newer solution's error is taken to be `factor` times the change.
    changes : Trend
        The changes so far, this one included.
    """

    solution: Projected
    older: Projected | None = None
    change: float = math.inf
    factor: float = 1.0
    changes: Trend = Trend()

    @classmethod
    def of(cls, solution: Projected, previous: Check, times: Array, own_scale: Array) -> Comparison:
        """Compare at the given times. Where `own_scale` is true, relative to X's own norm."""
        if (older := previous.solution) is None:
            return cls(solution)
        change = cls(solution, older).largest_distance(times, own_scale)
        changes = previous.changes.after(older.steps, change)
        # To be safe, only half of the recent rate is counted on.
        ratio = math.exp(-changes.rate() * (solution.steps - older.steps) / 2)
        ratio = min(max(ratio, _LEAST_ERROR_RATIO), _LARGEST_ERROR_RATIO)
        # Where the flow amplifies small changes, the change may be rounding, which does not fall.
        factor = max(ratio / (1 - ratio), 1.0 if solution.path.flow.amplifies else 0.0)
        return cls(solution, older, change, factor, changes)

    @property
    def estimate(self) -> float:
        return self.factor * self.change

    def largest_distance(self, times: Array, own_scale: Array) -> float:
        """The largest relative distance between the two solutions at the given times."""
        if self.older is None:
            return math.inf
        distances = self.solution.distances_from(self.older)(times)
        return float(np.max(distances / self.solution.path.scales(times, own_scale)))

    def errors(self, rtol: float) -> Errors:
        """The estimate at every output. Those that may be above `rtol` are measured one by one."""
        path = self.solution.path
        if self.older is None:
            return path.uniform(math.inf)
        distances = self.solution.distances_from(self.older)
        return path.errors(distances, rtol / self.factor) * self.factor


def fall_needed_for(factor: float) -> float:
    """The fall of log(error) between two checks with which a Comparison gets this `factor`.

    It is infinite if no fall is enough.
    """
    ratio = 1 / (1 + 1 / factor)
    return -2 * math.log(ratio) if ratio >= _LEAST_ERROR_RATIO else math.inf
