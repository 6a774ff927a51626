"""The time loop that all fixed-step integrators share, and the polynomials between its steps."""

import abc
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from ndre.errors import ConvergenceError, UnsuitableError
from ndre.integrators.base import MAX_STORED_BYTES, Flow, Integrator
from ndre.integrators.doubling import reference_flow
from ndre.integrators.small import SmallProblem
from ndre.integrators.small_varying import VaryingProblem
from ndre.linalg.checks import Array, positive_number
from ndre.linalg.lowrank import frobenius

#: A step: it takes the latest values, oldest first, and returns the next.
Stepper: TypeAlias = Callable[[list[Array]], Array]
#: A step that takes the latest values and the time of the last of them, and returns the next.
TimedStepper: TypeAlias = Callable[[list[Array], float], Array]

#: Relative amount by which a step may be too long, so that rounding adds no step to 1/0.01.
STEP_SLACK = 1e-12
# Distance from a grid point, in steps, within which a time counts as that point.
_ON_GRID_TOLERANCE = 1e-9
# Number of past values that a stepper sees. BDF3 needs four, and its guess gains from one more.
_HISTORY_LENGTH = 5
# Bytes that Python spends on an array besides its numbers.
_OVERHEAD_BYTES = 200
#: The largest number of fixed steps. They take a quarter of an hour on a scalar equation, and hours
#: or days on any other, so more are a mistake in the step or in the units of time.
MAX_STEPS = 5 * 10**7


def step_count(duration: float, step: float) -> int:
    """The fewest equal steps of at most `step` that end exactly at `duration`."""
    if duration == math.inf:
        raise UnsuitableError("method has fixed steps, which reach no steady state; use Doubling")
    if (ratio := duration / step) == math.inf:
        raise _too_many_steps("over 1e+308", step, duration)
    return max(1, math.ceil(ratio * (1 - STEP_SLACK)))


def require_few_steps(count: int, duration: float, most: int = MAX_STEPS) -> None:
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
    for value, weight in zip(values, _lagrange_weights(len(values), x, derivative), strict=True):
        if weight:
            total = weight * value if total is None else total + weight * value
    return total


@functools.lru_cache(maxsize=64)
def _lagrange_weights(count: int, x: float, derivative: bool) -> list[float]:
    """The Lagrange polynomials of the nodes 0, 1, …, count - 1 at x, or their derivatives."""
    weights = []
    for i in range(count):
        others = [j for j in range(count) if j != i]
        if derivative:
            numerator = sum(math.prod(x - j for j in others if j != k) for k in others)
        else:
            numerator = math.prod(x - j for j in others)
        weights.append(numerator / math.prod(i - j for j in others))
    return weights


def stencil(t: float, h: float, count: int, order: int) -> tuple[int, int, float]:
    """The first and last step that interpolate at time t, and t's position among them."""
    x = t / h
    x = round(x) if abs(x - round(x)) < _ON_GRID_TOLERANCE else x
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

    Examples
    --------
    The explicit Euler method on x' = 1 - x², whose solution is tanh t:

    >>> import numpy as np
    >>> import ndre
    >>> class Euler(ndre.FixedStep):
    ...     order, step = 1, 0.01
    ...     def stepper(self, problem, h):
    ...         return lambda recent: recent[-1] + h * problem.rhs(recent[-1])
    >>> problem = ndre.Problem(A=0, D=0, S=-1, Q=1)
    >>> solution = ndre.solve(problem, (0, 1), method=ndre.Dense(Euler()))
    >>> print(f"{solution(1).toarray()[0, 0]:.4f} {np.tanh(1):.4f}")
    0.7634 0.7616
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
        """Like `stepper`, but the result also takes the time of the latest value.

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
    """The flow, restarted at each jump or kink of the coefficients so that it keeps its order.

    ``flow_of(problem, duration)`` gives the flow over one smooth stretch.
    """
    if not isinstance(problem, VaryingProblem):
        return flow_of(problem, duration)
    edges = problem.profile.breaks[problem.profile.edges]
    return _PiecewiseFlow(
        problem, np.r_[0, edges[(edges > 0) & (edges < duration)], duration], flow_of
    )


class _PiecewiseFlow(Flow):
    """A flow for each interval between the `ends`, started from the last one's final value."""

    def __init__(
        self, problem: VaryingProblem, ends: Array, flow_of: Callable[[SmallProblem, float], Flow]
    ) -> None:
        super().__init__(problem, ends[-1])
        self._ends, Y = ends, problem.Y0
        self._flows: list[Flow] = []
        for start, end in zip(ends, ends[1:], strict=False):
            self._flows.append(flow_of(problem.window(start, end, Y), end - start))
            Y = self._flows[-1].values(np.array([end - start]))[0]
        self.counts = {"time_steps": sum(flow.counts["time_steps"] for flow in self._flows)}

    def _located(self, times: Array) -> list[tuple[Flow, Array]]:
        """For each time, the flow that covers it, and the time since that flow's start."""
        owners = np.clip(np.searchsorted(self._ends, times) - 1, 0, len(self._flows) - 1)
        pairs = zip(owners, times, strict=True)
        return [(self._flows[k], np.array([t - self._ends[k]])) for k, t in pairs]

    def values(self, times: Array) -> list[Array]:
        return [flow.values(t)[0] for flow, t in self._located(times)]

    def derivatives(self, times: Array, values: list[Array]) -> list[Array]:
        pairs = zip(self._located(times), values, strict=True)
        return [flow.derivatives(t, [Y])[0] for (flow, t), Y in pairs]


class SteppedFlow(Flow):
    """Equal steps, with polynomials between them.

    When the steps would not fit in memory only checkpoints are kept, and the rest recomputed.
    The steps before the `first` are taken from the exact flow. A stepper has a state of its own, so
    none is stored. The flow can then be pickled, and its values do not depend on earlier calls.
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
        self._history_length = max(_HISTORY_LENGTH, self.order + 1)
        # Steps between checkpoints. If not all are kept, each checkpoint holds several values.
        self._stride = math.ceil(
            self.count * (problem.Y0.nbytes + _OVERHEAD_BYTES) / MAX_STORED_BYTES
        )
        if self._stride > 1:
            self._stride *= self._history_length
        try:
            self._checkpoints = self._take_all_steps()
        except (ConvergenceError, np.linalg.LinAlgError) as error:
            if not problem.varies:  # a varying one has been searched for poles already
                reference_flow(self)  # a pole is the likeliest cause, and has the better message
            raise ConvergenceError(f"{error}; try a smaller step than {self.h:.3g}") from None

    def _advanced(self, step: TimedStepper, recent: list[Array], k: int) -> list[Array]:
        """The latest values after step k + 1, given those after step k."""
        return [*recent[1 - self._history_length :], step(recent, k * self.h)]

    def _take_all_steps(self) -> dict[int, list[Array]]:
        """Step to the end, and return the checkpoints: the latest values, by step number."""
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

    def _interpolated(self, t: float, derivative: bool) -> Array:
        """The polynomial through the steps around t, or its derivative times h."""
        first, last, x = stencil(t, self.h, self.count, self.order)
        return interpolate(self.recent(last)[first - last - 1 :], x, derivative)

    def values(self, times: Array) -> list[Array]:
        return [self._interpolated(float(t), derivative=False) for t in times]
