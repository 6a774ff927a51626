"""The time loop that all fixed-step integrators share, and the polynomials between its steps."""

import abc
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from ndre.errors import ConvergenceError, UnsuitableError
from ndre.integrators.base import KEPT_BYTES, Flow, Integrator
from ndre.integrators.doubling import reference_flow
from ndre.integrators.small import SmallProblem
from ndre.integrators.small_varying import VaryingProblem
from ndre.linalg.checks import Array, positive_number
from ndre.linalg.lowrank import frobenius

#: Takes the latest values, oldest first, and returns the next.
Stepper: TypeAlias = Callable[[list[Array]], Array]
#: The same, given the time of the latest value too.
TimedStepper: TypeAlias = Callable[[list[Array], float], Array]

#: Relative amount by which a step may be too long, so that rounding adds no step to 1/0.01.
STEP_SLACK = 1e-12
# Distance from a grid point, in steps, within which a time counts as that point.
_ON_GRID = 1e-9
# Number of past values that a stepper sees. BDF3 needs four, and its guess gains from one more.
_MEMORY = 5
# What Python spends on an array besides its numbers.
_OVERHEAD_BYTES = 200
#: The largest number of fixed steps. They take a quarter of an hour on a scalar equation, and hours
#: or days on any other, so more are a slip in the step or in the units of time.
MOST_STEPS = 5 * 10**7


def step_count(duration: float, step: float) -> int:
    """The fewest equal steps of at most `step` that end exactly at `duration`."""
    if duration == math.inf:
        raise UnsuitableError("method has fixed steps, which reach no steady state; use Doubling")
    if (ratio := duration / step) == math.inf:
        raise _too_many_steps("over 1e+308", step, duration)
    return max(1, math.ceil(ratio * (1 - STEP_SLACK)))


def require_few_steps(count: int, duration: float, most: int = MOST_STEPS) -> None:
    """Refuse a number of fixed steps that would not finish."""
    if count > most:
        raise _too_many_steps(f"{count:.3g}", duration / count, duration)


def _too_many_steps(count: str, step: float, duration: float) -> UnsuitableError:
    return UnsuitableError(
        f"step = {step:.3g} on an interval of length {duration:.3g} would take {count} time steps, "
        "too many to finish; use a longer step, or the default method, which chooses its own"
    )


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
    x = round(x) if abs(x - round(x)) < _ON_GRID else x
    last = min(max(math.ceil(x), order), count)
    first = max(last - order, 0)
    return first, last, x - first


class FixedStep(Integrator):
    """An integrator with equal steps. A subclass needs `order`, `step` and `stepper`.

    Attributes
    ----------
    order : int
        Its order of convergence. Between steps, Y is a polynomial of that degree.
    step : float
        The longest step. It is shortened where it does not divide the interval.
    """

    order: int
    step: float
    exact = False

    def steps(self, problem: SmallProblem, duration: float) -> int:
        """The number of steps."""
        return step_count(duration, positive_number(self.step, "step"))

    @abc.abstractmethod
    def stepper(self, problem: SmallProblem, h: float) -> Stepper:
        """Prepare steps of length h.

        The result takes a list of the latest values, oldest first, and returns the next. It must
        leave them as they are. It may raise `ConvergenceError`.
        """

    def timed_stepper(self, problem: SmallProblem, h: float) -> TimedStepper:
        """The same, for steps that are also given the time of the latest value.

        Override it and set `takes_varying` to solve with the coefficients ``problem.at(t)``.
        """
        step = self.stepper(problem, h)
        return lambda recent, t: step(recent)

    def integrate(self, problem: SmallProblem, duration: float) -> Flow:
        require_few_steps(self.steps(problem, duration), duration)
        return chained(problem, duration, lambda part, span: SteppedFlow(part, span, self))


def chained(
    problem: SmallProblem, duration: float, flow_of: Callable[[SmallProblem, float], Flow]
) -> Flow:
    """The flow, begun again at each jump or kink of the coefficients so as to keep its order."""
    if not isinstance(problem, VaryingProblem):
        return flow_of(problem, duration)
    edges = problem.profile.breaks[problem.profile.edges]
    return _PiecewiseFlow(
        problem, np.r_[0, edges[(edges > 0) & (edges < duration)], duration], flow_of
    )


class _PiecewiseFlow(Flow):
    def __init__(
        self, problem: VaryingProblem, ends: Array, flow_of: Callable[[SmallProblem, float], Flow]
    ) -> None:
        super().__init__(problem, ends[-1])
        self._ends, Y = ends, problem.Y0
        self._links: list[Flow] = []
        for start, end in zip(ends, ends[1:], strict=False):
            self._links.append(flow_of(problem.window(start, end, Y), end - start))
            Y = self._links[-1].values(np.array([end - start]))[0]
        self.counts = {"time_steps": sum(link.counts["time_steps"] for link in self._links)}

    def _located(self, times: Array) -> list[tuple[Flow, Array]]:
        owners = np.clip(np.searchsorted(self._ends, times) - 1, 0, len(self._links) - 1)
        pairs = zip(owners, times, strict=True)
        return [(self._links[k], np.array([t - self._ends[k]])) for k, t in pairs]

    def values(self, times: Array) -> list[Array]:
        return [link.values(t)[0] for link, t in self._located(times)]

    def derivatives(self, times: Array, values: list[Array]) -> list[Array]:
        pairs = zip(self._located(times), values, strict=True)
        return [link.derivatives(t, [Y])[0] for (link, t), Y in pairs]


class SteppedFlow(Flow):
    """Equal steps, with polynomials between them.

    When the steps would not fit in memory only checkpoints are kept, and the rest recomputed.
    The steps before the `first` are left to the exact flow. A stepper has a state of its own, so
    none is kept: the flow can be pickled, and its values do not depend on earlier calls.
    """

    def __init__(
        self,
        problem: SmallProblem,
        duration: float,
        integrator: FixedStep,
        reference: Flow | None = None,
        first: int = 0,
    ) -> None:
        super().__init__(problem, duration)
        self.reference, self.first, self._stepper = reference, first, integrator.timed_stepper
        self.count, self.order = integrator.steps(problem, duration), integrator.order
        self.h = duration / self.count
        self.counts = {"time_steps": self.count}
        self._memory = max(_MEMORY, self.order + 1)
        self._stride = math.ceil(self.count * (problem.Y0.nbytes + _OVERHEAD_BYTES) / KEPT_BYTES)
        if self._stride > 1:
            self._stride *= self._memory
        try:
            self._checkpoints = self._march()
        except (ConvergenceError, np.linalg.LinAlgError) as error:
            if not problem.varies:  # one that does has been searched for poles already
                reference_flow(self)  # a pole is the likeliest cause, and has the better message
            raise ConvergenceError(f"{error}; try a smaller step than {self.h:.3g}") from None

    def _advanced(self, step: TimedStepper, recent: list[Array], k: int) -> list[Array]:
        """After the step that leaves the k-th value."""
        return [*recent[1 - self._memory :], step(recent, k * self.h)]

    def _march(self) -> dict[int, list[Array]]:
        start = np.array([self.duration * (self.first / self.count)])
        recent = reference_flow(self).values(start) if self.first else [self.problem.Y0]
        checkpoints, step = {self.first: recent}, self._stepper(self.problem, self.h)
        for k in range(self.first + 1, self.count + 1):
            recent = self._advanced(step, recent, k - 1)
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
        recent, step = self._checkpoints[kept], self._stepper(self.problem, self.h)
        for done in range(kept, k):
            recent = self._advanced(step, recent, done)
        return recent

    def _between(self, t: float, derivative: bool) -> Array:
        first, last, x = stencil(t, self.h, self.count, self.order)
        return interpolate(self.recent(last)[first - last - 1 :], x, derivative)

    def values(self, times: Array) -> list[Array]:
        return [self._between(float(t), False) for t in times]
