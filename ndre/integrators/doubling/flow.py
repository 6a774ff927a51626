"""The exact flow as a chain of segments, each covered by one sequence of doublings."""

import math
from typing import Any, NamedTuple

import numpy as np

from ndre.errors import BlowUpError, ConvergenceError, Overflow, RoundingFailure
from ndre.integrators.base import MAX_STORED_BYTES, Flow
from ndre.integrators.doubling.poles import marks_pole
from ndre.integrators.doubling.sequence import MAX_CANCELLATION, DoublingSequence
from ndre.integrators.doubling.uncentred import UncentredSequence
from ndre.integrators.small import SmallProblem
from ndre.linalg.checks import TINY, Array
from ndre.linalg.doubledouble import norm, rounded

# Limit on restarts. Each costs as much as an ordinary solve, so that all take up to a minute.
_MAX_RESTARTS = 2000
# Norm of Y that counts as overflow. It leaves room for a product with a large coefficient.
_OVERFLOW_NORM = 1e230
# Length that stands for an infinite interval when rate × length is checked for overflow.
_INFINITE_SPAN = 1e30
# Bytes of one map / (n + p)². A map has six matrices of about (n + p)²/4 numbers each.
_MAP_BYTES = 12
# Growth of perturbations below which a comparison of two solutions still shows the rounding.
_HARMLESS_GROWTH = 10.0


class _Segment(NamedTuple):
    """The start (t, Y) of a sequence, and the `span` that it aims to cover.

    If `factors` of Y are given, the sequence is an UncentredSequence.
    """

    t: float
    Y: Any
    span: float
    factors: tuple[Any, Any] | None


class ExactFlow(Flow):
    """A chain of doubling sequences. Those that do not fit in memory are rebuilt when needed."""

    is_reference = True
    doublings: int

    def __init__(self, problem: SmallProblem, duration: float) -> None:
        super().__init__(problem, duration)
        self.doublings = 0
        self._working = problem.in_working_precision()
        self._segments: list[_Segment] = []
        self._sequences: dict[int, DoublingSequence] = {}
        self._cover_interval()
        self.counts = {"doublings": self.doublings, "restarts": len(self._segments) - 1}

    def _cover_interval(self) -> None:
        """Add segments until the interval is covered or Y has settled."""
        t, Y = 0.0, self._working.Y0
        factors = (self.problem.Y0_factors or _trivial_factors(Y)) if Y.any() else None
        while True:
            span = self.duration - t
            rate = self._working.centred(Y).rate
            if not rate * max(1.0, min(span, _INFINITE_SPAN)) < 1 / TINY:
                raise Overflow("overflows", t)
            self._segments.append(_Segment(t, Y, span, factors))
            sequence = self._sequence(len(self._segments) - 1)
            self.doublings += len(sequence.maps) - 1
            finished = sequence.settled or sequence.length == self.duration - t
            before = norm(Y)
            t, Y = t + sequence.length, sequence.end()
            after = norm(Y)
            self.amplifies |= sequence.growth > _HARMLESS_GROWTH
            self.amplifies |= before > MAX_CANCELLATION * after
            _require_finite(t, sequence.length, before, after)
            if sequence.overflow_rate is not None:
                time_left = math.log(_OVERFLOW_NORM / after) / sequence.overflow_rate
                raise Overflow("overflows", t + time_left)
            if finished:
                break
            self._restart(t, sequence.length, rising=after > before)
            factors = _trivial_factors(Y) if sequence.shrank else None
        self._final, self.settling_time = rounded(Y), t

    def _restart(self, t: float, step: float, rising: bool) -> None:
        """Record a restart at t, after a segment of length `step`. Raises if Y cannot go on."""
        if rising and marks_pole(t, step, self.problem.rate):
            if self.problem.structure.can_have_pole:
                raise BlowUpError("has a pole", t + step)
            raise RoundingFailure(f"rounding errors swamp X(t) near t = {t:.6g}")
        self.amplifies = True
        if len(self._segments) > _MAX_RESTARTS:
            raise ConvergenceError(
                f"X(t) could not be followed beyond t = {t:.6g}: it keeps swinging widely, and "
                f"doubling gave up after {_MAX_RESTARTS} restarts"
            )

    def _sequence(self, index: int) -> DoublingSequence:
        """The doubling sequence of a segment, from the cache or else built from its start."""
        if index not in self._sequences:
            maps = sum(len(sequence.maps) for sequence in self._sequences.values())
            if maps * _MAP_BYTES * sum(self.problem.Y0.shape) ** 2 > MAX_STORED_BYTES:
                self._sequences.popitem()
            _, Y, span, factors = self._segments[index]
            self._sequences[index] = (
                DoublingSequence(self._working, Y, span, self.problem.monotone)
                if factors is None
                else UncentredSequence(self._working, factors, span)
            )
        return self._sequences[index]

    def values(self, times: Array) -> list[Array]:
        result: list[Array] = []
        inside = times[times < self.duration]
        starts = [segment.t for segment in self._segments]
        owners = np.searchsorted(starts, inside, side="right") - 1
        for index in np.unique(owners):
            offsets = inside[owners == index] - starts[index]
            result.extend(map(rounded, self._sequence(index).values(offsets)))
        return result + [self._final] * (len(times) - len(inside))


def _trivial_factors(Y: Any) -> tuple[Any, Any]:
    return Y, np.eye(Y.shape[1])


def _require_finite(t: float, step: float, before: float, after: float) -> None:
    """Raise Overflow if the norm `after` a step that ends at t is too large."""
    if not after < _OVERFLOW_NORM:
        # Interpolate log ‖Y‖, so that exponential growth gives one time wherever the steps fall.
        size, start = math.log(after), math.log(before or 1.0)
        excess = (size - math.log(_OVERFLOW_NORM)) / max(size - start, 1.0)
        raise Overflow("overflows", t - step * (excess if excess < 1 else 1))
