"""The exact flow, by doubling."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from ndre.errors import BlowUpError, ConvergenceError
from ndre.integrators.base import Flow, Integrator, SmallProblem
from ndre.integrators.doubling.ladder import CANCELLATION, Ladder, UncentredLadder
from ndre.linalg.checks import Array
from ndre.linalg.doubledouble import norm, rounded

_MOST_RESTARTS = 2000
_LARGEST = 1e230
_KEPT_BYTES = 2e8
# Rounding can split a double pole into a near miss about √eps away from the real axis.
_POLE_RESOLUTION = 1e-7
# Steps that are this short on the coefficients' own time scale are forced by the size of Y.
_POLE_STEP = 1e-2
# Below this growth, rounding stays within what a comparison of two solutions shows.
_HARMLESS_GROWTH = 10.0


class Overflow(BlowUpError):
    """The solution leaves the floating-point range without a pole."""


class GaveUp(ConvergenceError):
    """The work ran out, which more digits would not change."""


@dataclasses.dataclass(frozen=True)
class Doubling(Integrator):
    """The exact flow: 2ᵏ Davison–Maki sub-steps for the price of k.

    There is no time-stepping error, and the work grows with the logarithm of the stiffness.
    Where a longer step might cross a pole, the doubling restarts from the value reached.
    """

    def integrate(self, problem: SmallProblem, duration: float) -> Flow:
        try:
            return _first_pole_or_flow(problem, duration)
        except np.linalg.LinAlgError:
            raise ConvergenceError("doubling met a matrix that rounding made singular") from None


def _first_pole_or_flow(problem: SmallProblem, duration: float) -> Flow:
    try:
        return ExactFlow(problem, duration)
    except Overflow:
        raise
    except BlowUpError as error:
        first = error
    # Long steps through an oscillation can land on a later pole than the first.
    while True:
        try:
            ExactFlow(problem, 0.999 * first.time, longest_step=first.time / 48)
        except BlowUpError as error:
            first = error
        else:
            raise first


class _Segment(NamedTuple):
    """Where a ladder starts. With `factors` of that value, it is not centred on it."""

    t: float
    Y: Any
    span: float
    factors: tuple[Any, Any] | None


class ExactFlow(Flow):
    """A chain of ladders. Those that do not fit in memory are built again from their starts."""

    def __init__(
        self, problem: SmallProblem, duration: float, longest_step: float = math.inf
    ) -> None:
        super().__init__(problem, duration)
        self.integrator = Doubling()
        self.counts = {"doublings": 0, "restarts": 0}
        self._working = problem.in_working_precision()
        self._segments: list[_Segment] = []
        self._ladders: dict[int, Ladder] = {}
        self._monotone = problem.pole_free and not problem.Y0.any()
        t, Y = 0.0, self._working.Y0
        factors = (problem.Y0_factors or _trivial_factors(Y)) if Y.any() else None
        while True:
            span = min(duration - t, longest_step)
            if not self._working.centred(Y).rate < 1e300 / max(1.0, min(span, 1e30)):
                raise Overflow("overflows", t)
            self._segments.append(_Segment(t, Y, span, factors))
            ladder = self._ladder(len(self._segments) - 1)
            self.counts["doublings"] += len(ladder.maps) - 1
            finished = ladder.settled or ladder.length == duration - t
            t, Y, before = t + ladder.length, ladder.end(), norm(Y)
            self.amplifies |= ladder.growth > _HARMLESS_GROWTH or before > CANCELLATION * norm(Y)
            _require_finite(t, ladder.length, before, norm(Y))
            if ladder.rate_of_growth:
                raise Overflow(
                    "overflows", t + math.log(_LARGEST / norm(Y)) / ladder.rate_of_growth
                )
            if finished:
                break
            self._restart(t, ladder.length, norm(Y) > before)
            factors = _trivial_factors(Y) if ladder.shrank else None
        self._final, self.settling_time = rounded(Y), t

    def _restart(self, t: float, step: float, rising: bool) -> None:
        if rising and step < _POLE_RESOLUTION * t and step * self.problem.rate < _POLE_STEP:
            if self.problem.pole_free:
                raise ConvergenceError(f"rounding errors swamp X(t) near t = {t:.6g}")
            raise BlowUpError("has a pole", t + step)
        self.amplifies = True
        self.counts["restarts"] += 1
        if self.counts["restarts"] > _MOST_RESTARTS:
            raise GaveUp(
                f"X(t) could not be followed beyond t = {t:.6g}: it keeps swinging widely, and "
                f"doubling gave up after {_MOST_RESTARTS} restarts"
            )

    def _ladder(self, index: int) -> Ladder:
        if index not in self._ladders:
            maps = sum(len(ladder.maps) for ladder in self._ladders.values())
            if maps * 12 * sum(self.problem.Y0.shape) ** 2 > _KEPT_BYTES:
                self._ladders.popitem()
            _, Y, span, factors = self._segments[index]
            self._ladders[index] = (
                Ladder(self._working, Y, span, self._monotone)
                if factors is None
                else UncentredLadder(self._working, factors, span)
            )
        return self._ladders[index]

    def values(self, times: Array) -> list[Array]:
        result: list[Array] = []
        inside = times[times < self.duration]
        owners = (
            np.searchsorted([segment.t for segment in self._segments], inside, side="right") - 1
        )
        for index in np.unique(owners):
            offsets = inside[owners == index] - self._segments[index].t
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
