"""The exact flow, by doubling."""

import dataclasses
import math

import numpy as np

from ndre.errors import BlowUpError, ConvergenceError
from ndre.integrators.base import Flow, Integrator, SmallProblem
from ndre.integrators.ladder import Ladder
from ndre.linalg.checks import Array
from ndre.linalg.lowrank import frobenius

_MOST_RESTARTS = 2000
_LARGEST = 1e230
_KEPT_BYTES = 2e8
# Rounding can split a double pole into a near miss about √eps away from the real axis.
_POLE_RESOLUTION = 1e-7


@dataclasses.dataclass(frozen=True)
class Doubling(Integrator):
    """The exact flow: 2ᵏ Davison–Maki sub-steps for the price of k.

    There is no time-stepping error, and the work grows with the logarithm of the stiffness.
    Where a longer step might cross a pole, the doubling restarts from the value reached.
    """

    def integrate(self, problem: SmallProblem, duration: float) -> Flow:
        try:
            return ExactFlow(problem, duration)
        except BlowUpError as error:
            first = error
        if str(first) == "overflows":
            raise first
        # Long steps through an oscillation can land on a later pole than the first.
        while True:
            try:
                ExactFlow(problem, 0.999 * first.time, longest_step=first.time / 48)
            except BlowUpError as error:
                first = error
            else:
                raise first


class ExactFlow(Flow):
    """A chain of ladders. Those that do not fit in memory are built again from their starts."""

    def __init__(
        self, problem: SmallProblem, duration: float, longest_step: float = math.inf
    ) -> None:
        super().__init__(problem, duration)
        self.integrator = Doubling()
        self.counts = {"doublings": 0, "restarts": 0}
        self._legs: list[tuple[float, Array, float]] = []
        self._ladders: dict[int, Ladder] = {}
        t, Y = 0.0, problem.Y0
        while True:
            span = min(duration - t, longest_step)
            if not problem.centred(Y).rate < 1e300 / max(1.0, min(span, 1e30)):
                raise BlowUpError("overflows", t)
            self._legs.append((t, Y, span))
            ladder = self._ladder(len(self._legs) - 1)
            self.counts["doublings"] += len(ladder.maps) - 1
            finished = ladder.settled or ladder.length == duration - t
            t, Y, before = t + ladder.length, ladder.end(), frobenius(Y)
            if not frobenius(Y) < _LARGEST:
                # Exponential growth gives the same time wherever the steps happen to fall.
                size, start = math.log(frobenius(Y)), math.log(before or 1.0)
                excess = (size - math.log(_LARGEST)) / max(size - start, 1.0)
                raise BlowUpError("overflows", t - ladder.length * (excess if excess < 1 else 1))
            if finished:
                break
            if ladder.length < _POLE_RESOLUTION * t and frobenius(Y) > before:
                raise BlowUpError("has a pole", t + ladder.length)
            self.counts["restarts"] += 1
            if self.counts["restarts"] > _MOST_RESTARTS:
                goal = "has found no limit" if duration == math.inf else "cannot reach the end"
                raise ConvergenceError(f"X(t) keeps swinging widely: doubling {goal} (t = {t:.6g})")
        self._final, self.settling_time = Y, t

    def _ladder(self, index: int) -> Ladder:
        if index not in self._ladders:
            maps = sum(len(ladder.maps) for ladder in self._ladders.values())
            if maps * 8 * sum(self.problem.Y0.shape) ** 2 > _KEPT_BYTES:
                self._ladders.popitem()
            self._ladders[index] = Ladder(self.problem, *self._legs[index][1:])
        return self._ladders[index]

    def values(self, times: Array) -> list[Array]:
        result: list[Array] = []
        inside = times[times < self.duration]
        legs = np.searchsorted([leg[0] for leg in self._legs], inside, side="right") - 1
        for index in np.unique(legs):
            result.extend(self._ladder(index).values(inside[legs == index] - self._legs[index][0]))
        return result + [self._final] * (len(times) - len(inside))
