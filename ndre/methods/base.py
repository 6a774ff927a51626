"""What a method is given, and what it has to do."""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from ndre.accuracy.check import Evidence
from ndre.accuracy.given import Given
from ndre.accuracy.sampled import Frame
from ndre.accuracy.scales import Norm, Path
from ndre.accuracy.verdict import Verdict
from ndre.coefficients.sampled import Terms
from ndre.errors import UnsuitableError
from ndre.integrators.base import Flow, Integrator
from ndre.integrators.small import SmallProblem
from ndre.linalg.checks import Array
from ndre.linalg.factor import Factor
from ndre.linalg.lowrank import LowRank
from ndre.linalg.machine import threads_for
from ndre.methods.answer import Answer, Reduction
from ndre.problem import Problem
from ndre.registry import Role, spelled

if TYPE_CHECKING:
    from ndre.methods.varying.equation import Equation

Record: TypeAlias = dict[str, float]


@dataclasses.dataclass(frozen=True)
class Task:
    """Solve `problem` on [0, duration], with output at the increasing `times`.

    An infinite duration asks for the steady state. `norm` measures X in the user's units.
    Where the coefficients vary, `equation` has them, and `problem` only their typical values.
    With `gives_way`, a projection that is heading for the full space raises NotLowRank.
    `allowed` are the reductions that a method may make.
    """

    problem: Problem
    duration: float
    times: Array
    rtol: float
    callback: Callable[[Record], Any] | None = None
    norm: Norm = Norm()
    equation: "Equation | None" = None
    gives_way: bool = False
    allowed: Reduction = Reduction.ALL
    #: The equation from which `problem` comes by a shift of ℋ's zero eigenvalue.
    unshifted: Problem | None = None

    @property
    def steady(self) -> bool:
        return self.duration == math.inf

    def terms(self, times: Array) -> Terms:
        """The coefficients at these times."""
        if self.equation is not None:
            return self.equation.at(times)
        return Given(self.problem, self.problem).at(times)

    def report(self, records: list[Record], **record: float) -> None:
        """Add a row to the history, and show it to the callback."""
        records.append(record)
        if self.callback is not None:
            self.callback(dict(record))


class Method(abc.ABC):
    """A way to solve a Problem."""

    _role = Role.METHOD

    @property
    def balances(self) -> bool:
        """It may be given the problem in better units, and measures errors by `Task.norm`."""
        return False

    @property
    def factorises(self) -> bool:
        """It solves with A and D, so that balancing may do so too."""
        return True

    def preview(self, problem: Problem) -> None:  # noqa: B027
        """Say, before any work, what can be seen to be out of its reach."""

    def shortcut(self, task: Task) -> Answer | None:
        """A steady state that needs no change of units and no look at the plant, if it has one."""
        return None

    def require_varying(self) -> None:
        """Raise unless it can solve a task that has an `equation`."""
        raise UnsuitableError(
            f"{type(self).__name__} needs constant coefficients; use the default method, "
            "or Projection(RationalKrylov(), Radau())"
        )

    @abc.abstractmethod
    def run(self, task: Task) -> Answer:
        """Return the best answer even if it has failed, or raise a SolverError if there is none."""


def require_kind(value: Any, kind: type, name: str, example: str) -> None:
    """Check one of a method's parts."""
    if not isinstance(value, kind):
        raise ValueError(f"{name} is {value!r}; expected something like {example}")


def best_attempt(task: Task, integrator: Integrator, run: Callable[[Integrator], Answer]) -> Answer:
    """Run with ever more accurate forms of the integrator, until one meets rtol."""
    for attempt in integrator.attempts(task.rtol):
        if (solution := run(attempt)).error_estimate <= task.rtol:
            break
    return solution


def as_columns(records: list[Record]) -> dict[str, Array]:
    """Turn the rows of a history into columns."""
    keys = dict.fromkeys(key for record in records for key in record)
    return {key: np.array([record.get(key, math.nan) for record in records]) for key in keys}


class Recipe(NamedTuple):
    """All that is needed to make a flow again. `integrator` is spelled out as text."""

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
        return Recipe(self.flow.problem, self.flow.duration, spelled(self.flow.integrator))

    def __call__(self, t: float) -> LowRank:
        with threads_for(max(self.flow.problem.Y0.shape)), np.errstate(all="ignore"):
            return self.lift(self.flow.values(np.array([t]))[0])

    def pieces(self) -> Array:
        """Times between which X has no features: the ends of its steps, or else halvings."""
        if len(self.flow.landmarks):
            return self.flow.landmarks
        return Path(self.flow, np.array([self.flow.duration]), Norm()).samples

    def outputs(self, times: Array, values: list[Array]) -> tuple[list[LowRank], list[LowRank]]:
        """X and X' at the times at which Y has these values.

        X' waits until it is used: with many outputs, most never are.
        """
        pairs = zip(times, values, strict=True)
        slopes = [self.lift(functools.partial(_slope, self.flow, t, Y)) for t, Y in pairs]
        return [self.lift(Y) for Y in values], slopes


def _slope(flow: Flow, t: float, Y: Array) -> Array:
    with np.errstate(all="ignore"):
        return flow.derivatives(np.array([t]), [Y])[0]


@dataclasses.dataclass(frozen=True)
class Lifted(Trajectory):
    """A trajectory on given bases. `rounding` is the measured effect of the last bits on it."""

    left: Factor
    right: Factor
    flow: Flow
    orthonormal: bool = True
    rounding: float = 0.0

    @classmethod
    def on(cls, V: Array, W: Array, flow: Flow, **more: Any) -> "Lifted":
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
        self, path: Path, verdict: Verdict, frames: tuple[Frame, Frame] | None, **fields: Any
    ) -> Answer:
        """The answer at the path's outputs. Without `frames` it promises no error."""
        X, X_dot = self.outputs(path.outputs, path.values(path.outputs))
        fields.update(trajectory=self, gain_error=verdict.gain)
        failed, errors = not verdict.converged, verdict.errors
        answer = Answer(X, X_dot, failed, verdict.message, verdict.estimate, errors, **fields)
        answer.evidence = None if frames is None else Evidence(path, frames)
        dimension = max(self.flow.problem.Y0.shape)
        answer.stats.update(rounding=self.rounding, **self.flow.counts, dimension=dimension)
        return answer

    def take_over(self, answer: Answer) -> None:
        """Put an answer from the same small flow on these bases."""
        answer.trajectory = self
        answer.X, answer.X_dot = ([self.lift(Z.core) for Z in X] for X in (answer.X, answer.X_dot))


class _Zero(Trajectory):
    """X = 0, on bases without columns."""

    def __init__(self, task: Task) -> None:
        self._zero, self._duration = LowRank.zeros(*task.problem.shape), task.duration

    @property
    def flow(self) -> Flow:  # type: ignore[override]
        raise ValueError("solution is zero, and has no bases; expected one from Projection")

    def lift(self, Y: Any) -> LowRank:
        return self._zero

    def recipe(self) -> Recipe:
        return Recipe(SmallProblem(*np.zeros((5, 0, 0))), self._duration, "Doubling()")

    def pieces(self) -> Array:
        return np.empty(0)

    def __call__(self, t: float) -> LowRank:
        return self._zero


def zero_solution(task: Task) -> Answer:
    """X = 0, which is exact when Q and X0 are zero."""
    zero = _Zero(task)
    X = [zero(0.0)] * len(task.times)
    return Answer(
        X,
        list(X),
        error_estimate=0.0,
        stats={"dimension": 0},
        trajectory=zero,
        errors=np.zeros(len(X)),
    )
