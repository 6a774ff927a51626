"""Repeated doubling from one starting value, for as long as no pole can be stepped over."""

import math
from collections.abc import Iterator

import numpy as np

from ndre.errors import ConvergenceError
from ndre.integrators.base import SmallProblem
from ndre.integrators.flowmap import SERIES_RADIUS, FlowMap
from ndre.linalg.checks import EPS, Array
from ndre.linalg.lowrank import frobenius


class Ladder:
    """The maps of the steps h, 2h, 4h, … of the equation centred on `start`.

    Attributes
    ----------
    length : float
        How far the top step reaches. It is below `span` where doubling on was unsafe.
    settled : bool
        Y no longer changes after the top step.
    """

    def __init__(self, problem: SmallProblem, start: Array, span: float) -> None:
        self.start, self.problem = start, problem.centred(start)
        self.h, doublings = _base_step(self.problem, span)
        self.maps = [FlowMap.short_step(self.problem, self.h)]
        self.settled = not self.problem.Q.any()
        while len(self.maps) <= doublings and not self.settled and self._climb():
            if span == math.inf:
                self._watch_limit()
        self.length = self.h * 2.0 ** (len(self.maps) - 1)

    def _climb(self) -> bool:
        top = self.maps[-1]
        JK = top.J @ top.K
        if not self._clear_of_poles(JK):
            return False
        doubled = top.doubled(JK, self.problem.symmetric)
        gain = doubled.gain()
        if not (gain < 1e60 and frobenius(doubled.K) + frobenius(doubled.J) < math.inf):
            return False
        self.maps.append(doubled)
        self.settled = gain < EPS / 16
        return True

    def _clear_of_poles(self, JK: Array) -> bool:
        """A pole in the second half of the step is an eigenvalue 1 of J(s) K for some s ≤ h.

        The spectral radius sees double poles and pairs of poles, which a determinant's sign
        misses. Shorter steps' J are tried too, as an oscillating J may be small at h by chance.
        """
        if self.problem.pole_free:
            return abs(np.trace(JK)) < 1e3  # beyond this I - J K loses digits
        K = self.maps[-1].K
        if frobenius(self.maps[-1].J) * frobenius(K) < 0.05:
            return True
        return _radius_below(JK, 0.4) and all(_radius_below(m.J @ K, 0.4) for m in self.maps[-3:-1])

    def _watch_limit(self) -> None:
        """On an endless interval, tell a limit from a motion that only rounding would end."""
        if len(self.maps) < 3:
            return
        older, old, new = (m.K for m in self.maps[-3:])
        change, size = frobenius(new - old), frobenius(new)
        # Modes that nothing excites never decay from E and U.
        self.settled |= change <= EPS * size and frobenius(old - older) <= EPS * size
        if self.settled:
            return
        # Beyond these spans of time, whatever damps the motion is a rounding error.
        long_ago = frobenius(self.maps[-44].K) if len(self.maps) > 44 else 0.0
        too_late = self.h * 2.0 ** len(self.maps) * (self.problem.rate or 1.0) > 1e22
        if too_late or min(change, long_ago) > 1e-3 * frobenius(self.start + new):
            raise ConvergenceError("X(t) has no limit: it keeps oscillating or growing")

    def end(self) -> Array:
        """Y after the top step."""
        return self.start + self.maps[-1].K

    def values(self, offsets: Array) -> Iterator[Array]:
        """Y at increasing offsets from the start."""
        gaps = np.diff(offsets)
        if len(gaps) > 3 and gaps[0] > 0 and np.ptp(gaps) <= 8 * EPS * offsets[-1]:
            # Evenly spaced times share one map.
            stride = Ladder(self.problem, np.zeros_like(self.start), float(gaps.mean()))
            if stride.settled or stride.length == gaps.mean():
                Z = self._departure(offsets[0])
                yield self.start + Z
                yield from (self.start + Y for Y in stride.maps[-1].repeat(Z, len(gaps)))
                return
        for offset in offsets:
            yield self.start + self._departure(offset)

    def _departure(self, offset: float) -> Array:
        if offset >= self.length:
            return self.maps[-1].K
        whole = round(offset / self.h)
        rest = offset - whole * self.h
        if rest == 0 and whole.bit_count() == 1:
            return self.maps[whole.bit_length() - 1].K
        Z = np.zeros_like(self.start)
        if abs(rest) > 2 * EPS * offset:
            Z = FlowMap.short_step(self.problem, rest).K
        for level in range(whole.bit_length()):
            if whole >> level & 1:
                Z = self.maps[level](Z)
        return Z


def _base_step(problem: SmallProblem, span: float) -> tuple[float, float]:
    """The first step, and the number of doublings that takes it to `span`."""
    if span == math.inf:
        return SERIES_RADIUS / (problem.rate or 1.0), math.inf
    doublings = math.ceil(math.log2(max(span * problem.rate / SERIES_RADIUS, 1.0)))
    return math.ldexp(span, -doublings), doublings


def _radius_below(Z: Array, limit: float) -> bool:
    """Whether the norm of Z, or of one of its first powers, proves ρ(Z) < limit."""
    Z = Z / limit
    for _ in range(6):
        size = frobenius(Z)
        if not 1 <= size < 1e100:
            return size < 1
        Z = Z @ Z
    return False
