"""The exact flow as a chain of segments, each of which one ladder of doublings covers."""

import math
from typing import Any, NamedTuple

import numpy as np

from ndre.errors import BlowUpError, ConvergenceError, GaveUp, Overflow
from ndre.integrators.base import KEPT_BYTES, Flow
from ndre.integrators.doubling.poles import marks_pole
from ndre.integrators.doubling.sequence import CANCELLATION, DoublingSequence
from ndre.integrators.doubling.uncentred import UncentredSequence
from ndre.integrators.small import SmallProblem
from ndre.linalg.checks import TINY, Array
from ndre.linalg.doubledouble import norm, rounded

# A restart costs as much as a whole ordinary solve, so that these take up to a minute.
_MOST_RESTARTS = 2000
# A larger norm counts as overflow. It leaves room for a product with a large coefficient.
_LARGEST = 1e230
# An endless interval counts as this long when its number of doublings is checked for overflow.
_ENDLESS = 1e30
# A map has six matrices of about (n + p)²/4 numbers each.
_MAP_BYTES = 12
# Below this growth, rounding stays within what a comparison of two solutions shows.
_HARMLESS_GROWTH = 10.0


class _Segment(NamedTuple):
    """Where a ladder starts. With `factors` of that value, it is not centred on it."""

    t: float
    Y: Any
    span: float
    factors: tuple[Any, Any] | None


class ExactFlow(Flow):
    """A chain of ladders. Those that do not fit in memory are built again from their starts."""

    is_reference = True
    doublings: int

    def __init__(
        self, problem: SmallProblem, duration: float, longest_step: float = math.inf
    ) -> None:
        super().__init__(problem, duration)
        self.doublings = 0
        self._working = problem.in_working_precision()
        self._segments: list[_Segment] = []
        self._ladders: dict[int, DoublingSequence] = {}
        self._march(longest_step)
        self.counts = {"doublings": self.doublings, "restarts": len(self._segments) - 1}

    def _march(self, longest_step: float) -> None:
        t, Y = 0.0, self._working.Y0
        factors = (self.problem.Y0_factors or _trivial_factors(Y)) if Y.any() else None
        while True:
            span = min(self.duration - t, longest_step)
            if not self._working.centred(Y).rate * max(1.0, min(span, _ENDLESS)) < 1 / TINY:
                raise Overflow("overflows", t)
            self._segments.append(_Segment(t, Y, span, factors))
            ladder = self._ladder(len(self._segments) - 1)
            self.doublings += len(ladder.maps) - 1
            finished = ladder.settled or ladder.length == self.duration - t
            t, Y, before = t + ladder.length, ladder.end(), norm(Y)
            self.amplifies |= ladder.growth > _HARMLESS_GROWTH or before > CANCELLATION * norm(Y)
            _require_finite(t, ladder.length, before, norm(Y))
            if ladder.overflow_rate is not None:
                raise Overflow("overflows", t + math.log(_LARGEST / norm(Y)) / ladder.overflow_rate)
            if finished:
                break
            self._restart(t, ladder.length, norm(Y) > before)
            factors = _trivial_factors(Y) if ladder.shrank else None
        self._final, self.settling_time = rounded(Y), t

    def _restart(self, t: float, step: float, rising: bool) -> None:
        if rising and marks_pole(t, step, self.problem.rate):
            if self.problem.structure.can_have_pole:
                raise BlowUpError("has a pole", t + step)
            raise ConvergenceError(f"rounding errors swamp X(t) near t = {t:.6g}")
        self.amplifies = True
        if len(self._segments) > _MOST_RESTARTS:
            raise GaveUp(
                f"X(t) could not be followed beyond t = {t:.6g}: it keeps swinging widely, and "
                f"doubling gave up after {_MOST_RESTARTS} restarts"
            )

    def _ladder(self, index: int) -> DoublingSequence:
        if index not in self._ladders:
            maps = sum(len(ladder.maps) for ladder in self._ladders.values())
            if maps * _MAP_BYTES * sum(self.problem.Y0.shape) ** 2 > KEPT_BYTES:
                self._ladders.popitem()
            _, Y, span, factors = self._segments[index]
            self._ladders[index] = (
                DoublingSequence(self._working, Y, span, self.problem.monotone)
                if factors is None
                else UncentredSequence(self._working, factors, span)
            )
        return self._ladders[index]

    def values(self, times: Array) -> list[Array]:
        result: list[Array] = []
        inside = times[times < self.duration]
        starts = [segment.t for segment in self._segments]
        owners = np.searchsorted(starts, inside, side="right") - 1
        for index in np.unique(owners):
            offsets = inside[owners == index] - starts[index]
            result.extend(map(rounded, self._ladder(index).values(offsets)))
        return result + [self._final] * (len(times) - len(inside))


def _trivial_factors(Y: Any) -> tuple[Any, Any]:
    return Y, np.eye(Y.shape[1])


def _require_finite(t: float, step: float, before: float, after: float) -> None:
    if not after < _LARGEST:
        # Exponential growth gives the same time wherever the steps happen to fall.
        size, start = math.log(after), math.log(before or 1.0)
        excess = (size - math.log(_LARGEST)) / max(size - start, 1.0)
        raise Overflow("overflows", t - step * (excess if excess < 1 else 1))
