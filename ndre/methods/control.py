"""Error control: compare two flows over the whole interval, and plan the next comparison."""

import math

import numpy as np

from ndre.errors import SolverError
from ndre.integrators.base import Flow
from ndre.integrators.doubling import Doubling
from ndre.linalg.checks import EPS, Array
from ndre.linalg.lowrank import frobenius
from ndre.methods.base import Task

#: Where X is below this share of its peak, errors are relative to that share.
FLOOR = 1e-3
#: No estimate claims more than this.
ROUNDING = 8 * EPS


def sample_times(task: Task, rate: float) -> Array:
    """Eighths of the interval, and halvings down to the fastest time scale."""
    if task.steady:
        return np.array([math.inf])
    depth = math.ceil(math.log2(max(task.duration * rate, 16.0)))
    # An LQR solution that starts from zero only rises, and so hides nothing between samples.
    rising = task.problem.pole_free and not task.problem.X0.rank
    late = np.array([0.5, 1]) if rising else np.arange(3, 9) / 8
    shares = np.concatenate([0.5 ** np.arange(depth, 1, -1), late])
    return task.duration * shares


def scales(task: Task, times: Array, values: list[Array]) -> Array:
    """What the error at each time is relative to.

    The peak is taken up to that time or the first output time, whichever is later, so that
    a solution that grows is still accurate at early outputs.
    """
    norms = np.array([frobenius(Y) for Y in values])
    first_output = min(task.times[task.times > 0], default=task.duration)
    peaks = np.maximum.accumulate(norms)
    peaks = np.maximum(peaks, peaks[min(np.searchsorted(times, first_output), len(times) - 1)])
    start = 0.0 if task.steady else task.problem.X0.norm()
    return np.maximum(np.maximum(norms, FLOOR * np.maximum(peaks, start)), 1e-300)


def distance(scale: Array, values: list[Array], others: list[Array]) -> float:
    """The largest relative difference."""
    gaps = [frobenius(Y - Z) for Y, Z in zip(values, others, strict=True)]
    return float(np.nan_to_num(np.max(gaps / scale), nan=math.inf))


def rounding_error(task: Task, flow: Flow) -> float:
    """How far the exact flow moves when the last bits of its data change."""
    times = sample_times(task, flow.problem.rate)
    values = flow.values(times)
    try:
        others = Doubling().integrate(flow.problem.jittered(), task.duration).values(times)
    except SolverError:
        return math.inf
    return max(distance(scales(task, times, values), values, others), ROUNDING)


def stepping_error(task: Task, flow: Flow) -> float:
    """The distance at the output times from the exact flow, which also reveals a pole."""
    exact = flow.exact()
    if exact is flow:
        return 0.0
    times = task.times[:: -math.ceil(len(task.times) / 16)][::-1]
    values = exact.values(times)
    return distance(scales(task, times, values), values, flow.values(times))


def at_floor(rtol: float, best: float) -> str:
    """Why the error left by rounding is a failure; nothing if it keeps the promise of 10·rtol."""
    if best <= 5 * rtol:
        return ""
    return (
        f"rounding errors put rtol = {rtol:.1e} out of reach: this problem can be solved to "
        f"about {best:.1e}; raise rtol, or use the attached solution"
    )


class Progress:
    """A quantity that falls, roughly geometrically, as the bases grow."""

    def __init__(self) -> None:
        self.steps: list[int] = []
        self.values: list[float] = []

    def add(self, steps: int, value: float) -> None:
        self.steps.append(steps)
        self.values.append(min(max(value, 1e-300), 1e300))

    def rate(self, checks: int = 1) -> float:
        """The fall per step over the last checks, as a logarithm; zero if there is none."""
        if len(self.values) < 2:
            return 0.0
        first = -min(checks + 1, len(self.values))
        fall = math.log(self.values[first]) - math.log(self.values[-1])
        return max(fall, 0.0) / max(self.steps[-1] - self.steps[first], 1)

    def steps_to(self, target: float, checks: int = 1) -> float:
        """The number of steps at which the quantity should reach `target`."""
        if not (rate := self.rate(checks)):
            return math.inf
        return self.steps[-1] + math.log(self.values[-1] / target) / rate

    def stalled(self, checks: int, growth: float = 1.0) -> bool:
        """Whether there was no clear gain over so many checks and such a growth in steps."""
        old = sum(growth * steps <= self.steps[-1] for steps in self.steps[:-checks])
        return old > 0 and min(self.values[old:]) > 0.3 * min(self.values[:old])
