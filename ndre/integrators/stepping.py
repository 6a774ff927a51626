"""The time loop that all fixed-step integrators share."""

import abc
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from ndre.errors import ConvergenceError, UnsuitableError
from ndre.integrators.base import Flow, Integrator, SmallProblem
from ndre.integrators.doubling import Doubling
from ndre.linalg.checks import Array
from ndre.linalg.lowrank import frobenius

#: Takes the latest values, oldest first, and returns the next.
Stepper: TypeAlias = Callable[[list[Array]], Array]

_KEPT_BYTES = 2e8
_MEMORY = 5


def step_count(duration: float, step: float) -> int:
    """The fewest equal steps of at most `step` that end exactly at `duration`."""
    if duration == math.inf:
        raise UnsuitableError("method has fixed steps, which reach no steady state; use Doubling")
    return max(1, math.ceil(duration / step * (1 - 1e-12)))


def interpolate(values: Sequence[Any], x: float, derivative: bool = False) -> Any:
    """At x, the polynomial through `values` at 0, 1, 2, …, or its derivative."""
    total = None
    for value, weight in zip(values, _weights(len(values), x, derivative), strict=True):
        if weight:
            total = weight * value if total is None else total + weight * value
    return total


@functools.lru_cache(maxsize=64)
def _weights(count: int, x: float, derivative: bool) -> list[float]:
    weights = []
    for i in range(count):
        others = [j for j in range(count) if j != i]
        if derivative:
            top = sum(math.prod(x - j for j in others if j != k) for k in others)
        else:
            top = math.prod(x - j for j in others)
        weights.append(top / math.prod(i - j for j in others))
    return weights


def stencil(t: float, h: float, count: int, order: int) -> tuple[int, int, float]:
    """The first and last step that interpolate at time t, and t's position among them."""
    x = t / h
    x = round(x) if abs(x - round(x)) < 1e-9 else x
    last = min(max(math.ceil(x), order), count)
    first = max(last - order, 0)
    return first, last, x - first


class FixedStep(Integrator):
    """An integrator with equal steps."""

    order: int
    exact = False

    @abc.abstractmethod
    def steps(self, problem: SmallProblem, duration: float) -> int:
        """The number of steps."""

    @abc.abstractmethod
    def stepper(self, problem: SmallProblem, h: float) -> Stepper:
        """Prepare steps of length h."""

    def integrate(self, problem: SmallProblem, duration: float) -> Flow:
        return SteppedFlow(problem, duration, self)


class SteppedFlow(Flow):
    """Equal steps, with polynomials between them.

    When the steps would not fit in memory only checkpoints are kept, and the rest recomputed.
    The steps before the `first` are left to the exact flow.
    """

    _exact: Flow | None = None

    def __init__(
        self, problem: SmallProblem, duration: float, integrator: FixedStep, first: int = 0
    ) -> None:
        super().__init__(problem, duration)
        self.integrator, self.first = integrator, first
        self.count, self.order = integrator.steps(problem, duration), integrator.order
        self.h = duration / self.count
        self.counts = {"time_steps": self.count}
        self._stride = max(1, math.ceil(self.count * (problem.Y0.nbytes + 200) / _KEPT_BYTES))
        if self._stride > 1:
            self._stride *= _MEMORY
        try:
            self.step = integrator.stepper(problem, self.h)
            self._checkpoints = self._march()
        except (ConvergenceError, np.linalg.LinAlgError) as error:
            self.exact()  # a pole is the likeliest cause, and has the better message
            raise ConvergenceError(f"{error}; try a smaller step than {self.h:.3g}") from None

    def _march(self) -> dict[int, list[Array]]:
        start = np.array([self.duration * (self.first / self.count)])
        recent = self.exact().values(start) if self.first else [self.problem.Y0]
        checkpoints = {self.first: recent}
        for k in range(self.first + 1, self.count + 1):
            recent = [*recent[1 - _MEMORY :], self.step(recent)]
            if not frobenius(recent[-1]) < math.inf:
                raise ConvergenceError(f"the time steps overflowed at step {k} of {self.count}")
            if k % self._stride == 0 or k == self.count:
                checkpoints[k] = recent
        return checkpoints

    def recent(self, k: int) -> list[Array]:
        """The values of the steps up to k, oldest first."""
        if k in self._checkpoints:
            return self._checkpoints[k]
        kept = max(k - k % self._stride, self.first)
        recent = self._checkpoints[kept]
        for _ in range(k - kept):
            recent = [*recent[1 - _MEMORY :], self.step(recent)]
        return recent

    def _between(self, t: float, derivative: bool) -> Array:
        first, last, x = stencil(t, self.h, self.count, self.order)
        return interpolate(self.recent(last)[first - last - 1 :], x, derivative)

    def values(self, times: Array) -> list[Array]:
        return [self._between(float(t), False) for t in times]

    def exact(self) -> Flow:
        self._exact = self._exact or Doubling().integrate(self.problem, self.duration)
        return self._exact
