"""The two stopping tests of a projection: on the residual, and on the error."""

import abc
import math

import numpy as np

from ndre.integrators.base import Flow
from ndre.linalg.checks import EPS, Array
from ndre.linalg.lowrank import frobenius
from ndre.methods import control
from ndre.methods.base import Lifted, Record, Task
from ndre.methods.galerkin import Frame, Galerkin
from ndre.residuals import residual_matrix, residual_scale


class StoppingTest(abc.ABC):
    """Judges each projected solution, and says when to look again.

    Attributes
    ----------
    value : float
        What is compared with rtol.
    estimate : float
        The estimated error of the projection.
    rounding : float
        The effect of rounding the small equation's data, where that was measured.
    """

    def __init__(self, task: Task, galerkin: Galerkin) -> None:
        self.task, self.galerkin = task, galerkin
        self.progress, self.changes = control.Progress(), control.Progress()
        self.value = self.estimate = math.inf
        self.rounding = 0.0
        self._last: tuple[int, Flow, Frame, dict[float, Array]] | None = None

    @abc.abstractmethod
    def judge(self, flow: Flow, frame: Frame) -> Record:
        """Update `value` and `estimate`, and return the history's entries."""

    @abc.abstractmethod
    def next_steps(self) -> float:
        """The number of steps at which the next check is best made."""

    def wants_grading(self) -> bool:
        return False

    def at_floor(self, flow: Flow) -> bool:
        """Whether rounding has stopped all progress."""
        if self.changes.values and self.changes.values[-1] < 10 * self.rounding:
            return True
        return self.progress.stalled(2, 1.4) and min(self.progress.values) < self._noise(flow)

    def _noise(self, flow: Flow) -> float:
        return 1e2 * EPS

    def _compare(self, flow: Flow, frame: Frame, times: Array) -> tuple[list[Array], Array]:
        """Estimate the error from the change since the last check; return Y and its scales."""
        values = flow.values(times)
        scale = control.scales(self.task, times, values)
        last, steps = self._last, self.galerkin.steps
        self._last = (steps, flow, frame, dict(zip(times, values, strict=True)))
        self.estimate = math.inf
        if last is not None:
            old_steps, old_flow, old_frame, known = last
            missing = np.array([t for t in times if t not in known])
            known.update(zip(missing, old_flow.values(missing), strict=True))
            change = control.distance(
                scale, values, frame.carry(old_frame, [known[t] for t in times])
            )
            # The change is the old solution's error. The new one is credited with only the
            # root of the gain that the recent rate promises, and never more than a factor 9.
            self.changes.add(old_steps, change)
            gain = math.exp(-self.changes.rate() * (steps - old_steps) / 2)
            gain = min(max(gain, 0.1), 0.9 if change > 1e-13 else 0.5)
            self.estimate = max(change * gain / (1 - gain), min(change, 1e-12), control.ROUNDING)
        if self.galerkin.complete:
            self.estimate = control.rounding_error(self.task, flow.exact())
        return values, scale


class ResidualTest(StoppingTest):
    """The paper's test: the residual at the final time, relative to ‖Q‖_F."""

    def __init__(self, task: Task, galerkin: Galerkin) -> None:
        super().__init__(task, galerkin)
        self.scale = residual_scale(task.problem)

    def judge(self, flow: Flow, frame: Frame) -> Record:
        task, galerkin = self.task, self.galerkin
        values, _ = self._compare(flow, frame, np.unique([task.times[0], task.duration]))
        Y = values[-1]
        if task.problem.has_mass:
            lift = Lifted(frame.left.V, frame.right.V, flow).lift
            size = residual_matrix(task.problem, lift(Y), lift(flow.problem.rhs(Y))).norm()
        else:
            size = galerkin.cheap_residual(Y)
        self.value = size / self.scale
        self.progress.add(galerkin.steps, self.value)
        record = {"residual": self.value, "error_estimate": self.estimate}
        if galerkin.left.hessenberg:
            record["subdiagonal"] = float(np.linalg.norm(galerkin.left.subdiagonal(), 2))
        return record

    def next_steps(self) -> float:
        steps = self.galerkin.steps
        wanted = self.progress.steps_to(self.task.rtol / 2) if self.value > self.task.rtol else 0
        return max(steps + 2, min(wanted, max(steps + 5, 1.6 * steps)))

    def _noise(self, flow: Flow) -> float:
        Y = flow.values(np.array([self.task.duration]))[0]
        return 10 * EPS * flow.problem.rate * frobenius(Y) / self.scale


class ErrorTest(StoppingTest):
    """The change of the solution from one check to the next, over the whole interval."""

    #: Fastest over slowest rate that matters: how much rounding can be amplified.
    stiffness = 0.0

    def judge(self, flow: Flow, frame: Frame) -> Record:
        times = control.sample_times(self.task, flow.problem.rate)
        values, scale = self._compare(flow, frame, times)
        memory = self._memory(flow, times, values)
        self.stiffness = flow.problem.rate * memory
        if any(basis.polynomial for basis in self.galerkin.bases) and self.estimate < 1e-2:
            self.estimate = max(self.estimate, self._unseen(flow, values[-1]) / scale[-1])
        # Restarts come with near-critical or unstable dynamics, which can amplify rounding so much
        # that it hides in both solutions alike.
        if flow.counts.get("restarts") and self.estimate < 1e-5:
            self.rounding = control.rounding_error(self.task, flow)
            self.estimate = max(self.estimate, self.rounding)
        self.value = self.estimate
        if math.isfinite(self.estimate):
            self.progress.add(self.galerkin.steps, self.estimate)
        return {"error_estimate": self.estimate}

    def _memory(self, flow: Flow, times: Array, values: list[Array]) -> float:
        """The time for which the solution goes on moving."""
        if self.task.steady:
            return float(getattr(flow, "settling_time", 0.0)) / 16
        size = max(frobenius(Y) for Y in values)
        moving = [
            t for t, Y in zip(times, values, strict=True) if frobenius(Y - values[-1]) > 1e-9 * size
        ]
        return float(max(moving, default=times[0]))

    def _unseen(self, flow: Flow, Y: Array) -> float:
        """Products reach a faint slow mode late, and nothing changes until then.

        The residual does show it, and can add up over the whole interval.
        """
        residual = self.galerkin.cheap_residual(Y)
        if residual < 10 * EPS * flow.problem.rate * frobenius(Y):
            return 0.0
        horizon = 1e6 / flow.problem.rate if self.task.steady else self.task.duration
        return residual * horizon / 10

    def wants_grading(self) -> bool:
        return EPS * self.stiffness > self.task.rtol

    def next_steps(self) -> float:
        steps, rate = self.galerkin.steps, self.changes.rate(2)
        most = max(steps + 5, 1.6 * steps)
        if not rate:
            return most if self.value > 1e-8 else max(steps + 4, 1.2 * steps)
        # The next check reveals this solution's error, so aim for one that will pass then.
        least = steps + max(3, 0.12 * steps, 4.6 / rate)
        return min(most, max(least, self.changes.steps_to(2 * self.task.rtol, 2)))

    def _noise(self, flow: Flow) -> float:
        return min(1e-6, 1e2 * EPS * max(self.stiffness, 1e2))
