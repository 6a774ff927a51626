"""The flow maps of the steps h, 2h, 4h, …, for as long as doubling is safe.

The sequence is *centred* on its start: it solves the equation of Y - start, from zero. Any time
within its reach is a sum of its steps, by the binary digits of that time.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ndre.integrators.doubling.flowmap import MAX_GROWTH, FlowMap, series_radius
from ndre.integrators.doubling.limit import has_settled
from ndre.integrators.doubling.poles import SAFE_RADIUS, doubling_is_clear
from ndre.integrators.small import SmallProblem
from ndre.linalg.checks import EPS, Array
from ndre.linalg.doubledouble import norm, rounded

#: Largest ratio of a sum's terms to the sum, which costs two digits.
MAX_CANCELLATION = 100.0
#: Relative size of a term that cannot change a sum, being well below its last bit.
NEGLIGIBLE = EPS / 16
# ‖E‖‖U‖ at which a sequence ends, unless Y grows with it. Two more doublings would overflow.
_MAX_GAIN = 1e60
# Least number of equal gaps between times for which it is cheaper to build one map for the gap.
_MIN_EQUAL_GAPS = 4
# Spread of the gaps / the last time, within which they count as equal: the rounding of `linspace`.
_EQUAL_GAP_TOLERANCE = 8 * EPS
# Number of maps of the steps h/2, h/4, … that may be kept. An interpolant of Y needs about as many.
_MOST_HALVINGS = 8


class DoublingSequence:
    """The maps of the steps h, 2h, 4h, … of the equation centred on `start`.

    They stop at `span`, or earlier if a doubling is unsafe. `monotone` says that Y can only rise in
    the semidefinite order, which rules out a pole.

    Attributes
    ----------
    settled : bool
        Y no longer changes after the longest step.
    shrank : bool
        The sequence ended because Y fell far below `start`.
    overflow_rate : float or None
        Where the sequence ended because the next step overflows, the rate at which Y grows.
    growth : float
        Roughly the largest factor by which a step amplifies a perturbation of Y.
    """

    _keeps_decay = False

    def __init__(self, problem: SmallProblem, start: Any, span: float, monotone: bool) -> None:
        self.start, self.problem, self.monotone = start, problem.centred(start), monotone
        self.h, doublings = base_step(self._rate(), series_radius(problem), span)
        self.maps = [FlowMap.short_step(self.problem, self.h, self._keeps_decay)]
        self._short_maps: dict[int, FlowMap] = {}
        self.settled, self.shrank, self.growth = False, False, 1.0
        self.overflow_rate: float | None = None
        self._first_gain, self._start_size = self.maps[0].gain(), norm(start)
        self._begin()
        while len(self.maps) <= doublings and not self.settled and self._try_doubling():
            if span == math.inf and not self.settled:
                self.settled = has_settled(self.problem, self.maps, self.length, start)

    @property
    def length(self) -> float:
        """The longest step. It is below `span` if Y settled or a further doubling was unsafe."""
        return self.h * 2.0 ** (len(self.maps) - 1)

    def _rate(self) -> float:
        """The rate that sets the length of the first step."""
        return self.problem.rate

    def _begin(self) -> None:
        """Set up the state that `_accept` updates, once the first map exists."""
        self.settled = not self.problem.Q.any()

    def _try_doubling(self) -> bool:
        """Append the map of twice the longest step if that is safe. Returns whether it was."""
        last = self.maps[-1]
        JK = last.J @ last.K
        if not self._clear_of_poles(rounded(JK)):
            return False
        doubled = last.doubled(JK, self.problem.symmetric)
        gain = doubled.gain()
        before, after = norm(last.K), norm(doubled.K)
        # Where Y grows as E and U do, a restart would only centre on a huge Y.
        gain_is_acceptable = gain < _MAX_GAIN or after > before / EPS
        if not gain_is_acceptable or not after + norm(doubled.J) < math.inf:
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
        """Whether Y after the doubled step is accurate. Also updates `settled` and `shrank`."""
        if self._start_size:
            self.shrank = MAX_CANCELLATION * norm(self.start + doubled.K) < self._start_size
        self.settled = gain < NEGLIGIBLE and not self.shrank
        return not self.shrank

    def _clear_of_poles(self, JK: Array) -> bool:
        if self.monotone:
            # Only rounding gives J K a positive eigenvalue.
            return -MAX_GROWTH < np.trace(JK) < SAFE_RADIUS
        return doubling_is_clear(self.maps, JK)

    def end(self) -> Any:
        """Y after the longest step."""
        return self.start + self.maps[-1].K

    def values(self, offsets: Array) -> Iterator[Any]:
        """Y at increasing offsets from the start."""
        if (gap_map := self._map_for_equal_gaps(offsets)) is not None:
            Z = self._change_at(offsets[0])
            yield self.start + Z
            yield from (self.start + Y for Y in gap_map.repeat(Z, len(offsets) - 1))
            return
        Z, before = self.problem.Y0, 0.0
        for offset in offsets:
            step = (
                None
                if self._level_of(offset) is not None
                else self._map_of(offset - before, offset)
            )
            Z, before = self._change_at(offset) if step is None else step(Z), offset
            yield self.start + Z

    def _level_of(self, length: float, slack: float = 0.0) -> int | None:
        """The j for which the length is 2ʲh to within `slack`, or None if there is none."""
        level = round(math.log2(length / self.h)) if 0 < length < math.inf else 0
        return level if abs(length - math.ldexp(self.h, level)) <= slack else None

    def _map_of(self, gap: float, offset: float) -> FlowMap | None:
        """The map of a gap that ends at `offset`, if that gap is h times a power of two."""
        level = self._level_of(gap, _EQUAL_GAP_TOLERANCE * offset)
        if level is None or level < -_MOST_HALVINGS or offset >= self.length or gap == offset:
            return None
        if level >= 0:
            return self.maps[level]
        if level not in self._short_maps:
            self._short_maps[level] = FlowMap.short_step(self.problem, math.ldexp(self.h, level))
        return self._short_maps[level]

    def _map_for_equal_gaps(self, offsets: Array) -> FlowMap | None:
        """The map from each offset to the next, or None unless they are many and evenly spaced."""
        gaps = np.diff(offsets)
        if len(gaps) < _MIN_EQUAL_GAPS:
            return None
        if gaps[0] > 0 and np.ptp(gaps) <= _EQUAL_GAP_TOLERANCE * offsets[-1]:
            sequence = self._with_span(float(gaps.mean()))
            if sequence.settled or sequence.length == gaps.mean():
                return sequence.maps[-1]
        return None

    def _with_span(self, span: float) -> "DoublingSequence":
        """A sequence for the same equation that aims at another span."""
        return DoublingSequence(self.problem, self.problem.Y0, span, self.monotone)

    def _change_at(self, offset: float) -> Any:
        """Y - start at an offset from the start."""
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
        while whole:  # one map for each binary digit that is set, from the lowest
            lowest = whole & -whole
            yield self.maps[lowest.bit_length() - 1]
            whole -= lowest


def base_step(rate: float, radius: float, span: float) -> tuple[float, float]:
    """The first step, and the number of doublings that takes it to `span`."""
    if span == math.inf:
        return radius / (rate or 1.0), math.inf
    doublings = math.ceil(math.log2(max(span * rate / radius, 1.0)))
    return math.ldexp(span, -doublings), doublings
