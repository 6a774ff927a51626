"""X(t) at every time of the interval, as constant bases times the flow of a small equation."""

import abc
import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from ndre.accuracy.final_check import Evidence
from ndre.accuracy.sampled import Projector
from ndre.accuracy.scales import Norm, SolutionPath
from ndre.accuracy.verdict import Verdict
from ndre.answer import Answer
from ndre.integrators.base import Flow
from ndre.integrators.small import SmallProblem
from ndre.linalg.checks import Array
from ndre.linalg.complex_bases import ComplexBases
from ndre.linalg.factor import Factor
from ndre.linalg.lowrank import LowRank
from ndre.linalg.machine import threads_for
from ndre.registry import as_text
from ndre.task import Task


class Recipe(NamedTuple):
    """All that is needed to compute a flow again after loading. `integrator` is its text form."""

    problem: SmallProblem
    duration: float
    integrator: str


class Trajectory(abc.ABC):
    """X(t) = V Y(t) Wᵀ for a small flow Y."""

    flow: Flow

    @abc.abstractmethod
    def lift(self, Y: Any) -> LowRank:
        """V Y Wᵀ. Y may be a function that gives it when it is needed."""

    def recipe(self) -> Recipe:
        """What is saved of the flow."""
        return Recipe(self.flow.problem, self.flow.duration, as_text(self.flow.integrator))

    def __call__(self, t: float) -> LowRank:
        return self.values(np.array([t]))[0]

    def values(self, times: Array) -> list[LowRank]:
        """X at increasing times. That is much faster than one by one if they are evenly spaced."""
        with threads_for(max(self.flow.problem.Y0.shape)), np.errstate(all="ignore"):
            return [self.lift(Y) for Y in self.flow.values(times)]

    def pieces(self) -> Array:
        """Times between which X is smooth: the ends of adaptive steps, or else its sample times."""
        if len(self.flow.landmarks):
            return self.flow.landmarks
        return SolutionPath(self.flow, np.array([self.flow.duration]), Norm()).samples

    def outputs(self, times: Array, values: list[Array]) -> tuple[list[LowRank], list[LowRank]]:
        """X and X' at the given times, from the `values` of Y there.

        X' is computed only when it is used: with many outputs, most never are.
        """
        pairs = zip(times, values, strict=True)
        slopes = [self.lift(functools.partial(_slope, self.flow, t, Y)) for t, Y in pairs]
        return [self.lift(Y) for Y in values], slopes


def _slope(flow: Flow, t: float, Y: Array) -> Array:
    with np.errstate(all="ignore"):
        return flow.derivatives(np.array([t]), [Y])[0]


@dataclasses.dataclass(frozen=True)
class Lifted(Trajectory):
    """A small flow, lifted to the full space by the bases V and W.

    `rounding` is the measured relative effect on it of the data's last bits.
    """

    left: Factor
    right: Factor
    flow: Flow
    orthonormal: bool = True
    rounding: float = 0.0

    @classmethod
    def on(cls, V: Array, W: Array, flow: Flow, **more: Any) -> "Lifted":
        """A trajectory on bases that are given as arrays."""
        return cls(Factor(V), Factor(W), flow, **more)

    @property
    def V(self) -> Array:
        return self.left.array

    @property
    def W(self) -> Array:
        return self.right.array

    def lift(self, Y: Any) -> LowRank:
        return LowRank(self.left, self.right, core=Y, orthonormal=self.orthonormal)

    def answer(
        self,
        path: SolutionPath,
        verdict: Verdict,
        projectors: tuple[Projector, Projector] | None,
        **fields: Any,
    ) -> Answer:
        """The answer at the path's outputs, with any further `fields` of an Answer.

        Without `projectors` it has no evidence, and so gets no final check.
        """
        X, X_dot = self.outputs(path.outputs, path.values(path.outputs))
        fields.update(trajectory=self, gain_error=verdict.gain)
        failed, errors = not verdict.converged, verdict.errors
        answer = Answer(X, X_dot, failed, verdict.message, verdict.estimate, errors, **fields)
        answer.evidence = None if projectors is None else Evidence(path, projectors)
        dimension = max(self.flow.problem.Y0.shape)
        answer.stats.update(rounding=self.rounding, **self.flow.counts, dimension=dimension)
        return answer

    def replace_bases_of(self, answer: Answer) -> None:
        """Give these bases to an answer that comes from the same small flow, in place."""
        answer.trajectory = self
        answer.X, answer.X_dot = ([self.lift(Z.core) for Z in X] for X in (answer.X, answer.X_dot))


@dataclasses.dataclass(frozen=True)
class ComplexTrajectory(Trajectory):
    """A complex X(t), from the small flow of its real form."""

    real: Trajectory
    bases: ComplexBases

    @property
    def flow(self) -> Flow:  # type: ignore[override]
        return self.real.flow

    def lift(self, Y: Any) -> LowRank:
        return self.bases.lift(Y)

    def recipe(self) -> Recipe:
        return self.real.recipe()


class ZeroTrajectory(Trajectory):
    """X = 0, on bases without columns."""

    def __init__(self, shape: tuple[int, int], duration: float) -> None:
        self._zero, self.duration = LowRank.zeros(*shape), duration

    @property
    def flow(self) -> Flow:  # type: ignore[override]
        raise ValueError("solution is zero, and has no bases; expected one from Projection")

    def lift(self, Y: Any) -> LowRank:
        return self._zero

    def recipe(self) -> Recipe:
        return Recipe(SmallProblem(*np.zeros((5, 0, 0))), self.duration, "Doubling()")

    def pieces(self) -> Array:
        return np.empty(0)

    def values(self, times: Array) -> list[LowRank]:
        return [self._zero] * len(times)


def zero_solution(task: Task) -> Answer:
    """X = 0, which is exact when Q and X0 are zero."""
    zero = ZeroTrajectory(task.problem.shape, task.duration)
    X = [zero(0.0)] * len(task.times)
    return Answer(
        X,
        list(X),
        error_estimate=0.0,
        stats={"dimension": 0},
        trajectory=zero,
        errors=np.zeros(len(X)),
    )
