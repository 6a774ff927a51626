"""What a method is given, and what it has to do."""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from ndre.accuracy.scales import Norm, Path
from ndre.accuracy.verdict import Verdict
from ndre.integrators.base import Flow
from ndre.linalg.checks import Array
from ndre.linalg.lowrank import LowRank
from ndre.problem import Problem
from ndre.solution import Solution

Record: TypeAlias = dict[str, float]


@dataclasses.dataclass(frozen=True)
class Task:
    """Solve `problem` on [0, duration], with output at the increasing `times`.

    An infinite duration asks for the steady state. `norm` measures X in the user's units.
    """

    problem: Problem
    duration: float
    times: Array
    rtol: float
    callback: Callable[[Record], Any] | None = None
    norm: Norm = Norm()

    @property
    def steady(self) -> bool:
        return self.duration == math.inf

    def report(self, records: list[Record], **record: float) -> None:
        """Add a row to the history, and show it to the callback."""
        records.append(record)
        if self.callback is not None:
            self.callback(dict(record))


class Method(abc.ABC):
    """A way to solve a Problem."""

    @property
    def balances(self) -> bool:
        """It may be given the problem in better units, and measures errors by `Task.norm`."""
        return False

    @property
    def factorises(self) -> bool:
        """It solves with A and D, so that balancing may do so too."""
        return True

    @abc.abstractmethod
    def run(self, task: Task) -> Solution:
        """Return the best answer with its status, or raise a SolverError if there is none."""


def require_kind(value: Any, kind: type, name: str, example: str) -> None:
    """Check one of a method's parts."""
    if not isinstance(value, kind):
        raise ValueError(f"{name} is {value!r}; expected something like {example}")


def as_columns(records: list[Record]) -> dict[str, Array]:
    """Turn the rows of a history into columns."""
    keys = dict.fromkeys(key for record in records for key in record)
    return {key: np.array([record.get(key, math.nan) for record in records]) for key in keys}


class Trajectory(abc.ABC):
    """X(t) = V Y(t) Wᵀ for a small flow Y."""

    flow: Flow

    @abc.abstractmethod
    def lift(self, Y: Array) -> LowRank:
        """V Y Wᵀ."""

    def __call__(self, t: float) -> LowRank:
        with np.errstate(all="ignore"):
            return self.lift(self.flow.values(np.array([t]))[0])


@dataclasses.dataclass(frozen=True)
class Lifted(Trajectory):
    """A trajectory whose bases are arrays."""

    V: Array
    W: Array
    flow: Flow
    orthonormal: bool = True

    def lift(self, Y: Array) -> LowRank:
        return LowRank.from_core(self.V, Y, self.W, self.orthonormal)

    def outputs(self, times: Array, values: list[Array]) -> tuple[list[LowRank], list[LowRank]]:
        """X and X' at the times at which Y has these values."""
        slopes: list[LowRank] = [_Slope(self, t, Y) for t, Y in zip(times, values, strict=True)]
        return [self.lift(Y) for Y in values], slopes

    def solution(self, path: Path, verdict: Verdict, **fields: Any) -> Solution:
        """The solution at the path's outputs."""
        X, X_dot = self.outputs(path.outputs, path.values(path.outputs))
        fields.update(error_estimate=verdict.estimate, errors=verdict.errors, trajectory=self)
        solution = Solution(path.outputs, X, X_dot, verdict.status, verdict.message, **fields)
        solution.stats.update(self.flow.counts, dimension=max(self.V.shape[1], self.W.shape[1]))
        return solution


class _Slope(LowRank):
    """X'(t), computed when it is first used: with many outputs, most never are."""

    def __init__(self, path: Lifted, t: float, Y: Array) -> None:
        self.V, self.W, self.orthonormal = path.V, path.W, path.orthonormal
        self._flow, self._t, self._value = path.flow, t, Y

    @functools.cached_property
    def Y(self) -> Array:  # type: ignore[override]
        with np.errstate(all="ignore"):
            return self._flow.derivatives(np.array([self._t]), [self._value])[0]


def zero_solution(task: Task) -> Solution:
    """X = 0, which is exact when Q and X0 are zero."""
    zero = LowRank.zeros(*task.problem.shape)
    X = [zero] * len(task.times)
    return Solution(
        task.times,
        X,
        list(X),
        error_estimate=0.0,
        stats={"dimension": 0},
        trajectory=lambda t: zero,
        errors=np.zeros(len(X)),
    )
