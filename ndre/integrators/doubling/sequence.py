"""A ladder: the flow maps of the steps h, 2h, 4h, …, for as long as doubling is safe.

It is centred on its start, which means that it solves the equation of Y - start from zero. Any time
within its reach is a sum of its steps, by the binary digits of that time.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ndre.integrators.doubling.flowmap import MOST_GROWTH, FlowMap, series_radius
from ndre.integrators.doubling.limit import has_settled
from ndre.integrators.doubling.poles import SAFE_RADIUS, doubling_is_clear
from ndre.integrators.small import SmallProblem
from ndre.linalg.checks import EPS, Array
from ndre.linalg.doubledouble import norm, rounded

#: Largest ratio of a sum's terms to the sum, which costs two digits.
CANCELLATION = 100.0
#: A share this far below the last bit cannot change a sum.
NEGLIGIBLE = EPS / 16
# Two more doublings of such a gain would overflow, so a ladder ends here unless Y grows with it.
_LARGEST_GAIN = 1e60
# Least number of equal gaps between times for which one map for the gap is the cheaper way.
_LEAST_STRIDES = 4
# Rounding of the gaps from `linspace`, relative to the last time.
_EVEN = 8 * EPS


class DoublingSequence:
    """The maps of the steps h, 2h, 4h, … of the equation centred on `start`.

    `monotone` says that Y can only rise in the semidefinite order, which rules out a pole.

    Attributes
    ----------
    settled : bool
        Y no longer changes after the top step.
    shrank : bool
        The ladder ended because Y fell far below `start`.
    overflow_rate : float or None
        Where the ladder ended because the next step overflows, the rate at which Y grows.
    growth : float
        The most by which a step amplifies a small change in Y, roughly.
    """

    _keeps_decay = False

    def __init__(self, problem: SmallProblem, start: Any, span: float, monotone: bool) -> None:
        self.start, self.problem, self.monotone = start, problem.centred(start), monotone
        self.h, doublings = _base_step(self._rate(), series_radius(problem), span)
        self.maps = [FlowMap.short_step(self.problem, self.h, self._keeps_decay)]
        self.settled, self.shrank, self.growth = False, False, 1.0
        self.overflow_rate: float | None = None
        self._first_gain, self._start_size = self.maps[0].gain(), norm(start)
        self._begin()
        while len(self.maps) <= doublings and not self.settled and self._climb():
            if span == math.inf and not self.settled:
                self.settled = has_settled(self.problem, self.maps, self.length, start)

    @property
    def length(self) -> float:
        """How far the top step reaches. It is below `span` where doubling on was unsafe."""
        return self.h * 2.0 ** (len(self.maps) - 1)

    def _rate(self) -> float:
        return self.problem.rate

    def _begin(self) -> None:
        self.settled = not self.problem.Q.any()

    def _climb(self) -> bool:
        top = self.maps[-1]
        JK = top.J @ top.K
        if not self._clear_of_poles(rounded(JK)):
            return False
        doubled = top.doubled(JK, self.problem.symmetric)
        gain = doubled.gain()
        before, after = norm(top.K), norm(doubled.K)
        # Where Y grows as E and U do, a restart would only centre on a huge Y.
        bearable = gain < _LARGEST_GAIN or after > before / EPS
        if not bearable or not after + norm(doubled.J) < math.inf:
            earlier = norm(self.maps[-2].K) if len(self.maps) > 1 else math.inf
            if not after < math.inf and 0 < earlier < EPS * before:
                self.overflow_rate = math.log(before / earlier) / (self.length / 2)
            return False
        if not self._accept(doubled, gain):
            return False
        self.maps.append(doubled)
        self.growth = max(self.growth, gain / self._first_gain)
        return True

    def _accept(self, doubled: FlowMap, gain: float) -> bool:
        """Whether Y after this step is accurate. If so, see whether it has settled."""
        if self._start_size:
            self.shrank = CANCELLATION * norm(self.start + doubled.K) < self._start_size
        self.settled = gain < NEGLIGIBLE and not self.shrank
        return not self.shrank

    def _clear_of_poles(self, JK: Array) -> bool:
        if self.monotone:
            # Only rounding gives J K a positive eigenvalue.
            return -MOST_GROWTH < np.trace(JK) < SAFE_RADIUS
        return doubling_is_clear(self.maps, JK)

    def end(self) -> Any:
        """Y after the top step."""
        return self.start + self.maps[-1].K

    def values(self, offsets: Array) -> Iterator[Any]:
        """Y at increasing offsets from the start."""
        if (stride := self._stride(offsets)) is not None:
            Z = self._departure(offsets[0])
            yield self.start + Z
            yield from (self.start + Y for Y in stride.repeat(Z, len(offsets) - 1))
            return
        for offset in offsets:
            yield self.start + self._departure(offset)

    def _stride(self, offsets: Array) -> FlowMap | None:
        """The one map that evenly spaced times share."""
        gaps = np.diff(offsets)
        if len(gaps) >= _LEAST_STRIDES and gaps[0] > 0 and np.ptp(gaps) <= _EVEN * offsets[-1]:
            stride = self._reaching(float(gaps.mean()))
            if stride.settled or stride.length == gaps.mean():
                return stride.maps[-1]
        return None

    def _reaching(self, span: float) -> "DoublingSequence":
        return DoublingSequence(self.problem, self.problem.Y0, span, self.monotone)

    def _departure(self, offset: float) -> Any:
        steps = list(self._steps(offset))
        Z = steps[0].K if steps else self.problem.Y0
        for step in steps[1:]:
            Z = step(Z)
        return Z

    def _steps(self, offset: float) -> Iterator[FlowMap]:
        """Maps whose lengths add up to `offset`."""
        if offset >= self.length:
            yield self.maps[-1]
            return
        whole = round(offset / self.h)
        if abs(offset - whole * self.h) > 2 * EPS * offset:
            whole = math.floor(offset / self.h)  # a step backwards could meet a pole
            yield FlowMap.short_step(self.problem, offset - whole * self.h)
        while whole:
            lowest = whole & -whole
            yield self.maps[lowest.bit_length() - 1]
            whole -= lowest


def _base_step(rate: float, radius: float, span: float) -> tuple[float, float]:
    """The first step, and the number of doublings that takes it to `span`."""
    if span == math.inf:
        return radius / (rate or 1.0), math.inf
    doublings = math.ceil(math.log2(max(span * rate / radius, 1.0)))
    return math.ldexp(span, -doublings), doublings
