"""What an integrator has to do: turn a small dense equation into its flow t ↦ Y(t)."""

from __future__ import annotations

import abc
from collections.abc import Iterator

import numpy as np

from ndre.errors import UnsuitableError
from ndre.integrators.small import SmallProblem
from ndre.linalg.checks import Array
from ndre.registry import Role

#: Memory in bytes for a flow's stored steps. Beyond that it computes them again.
KEPT_BYTES = 2e8


class Flow(abc.ABC):
    """The solution of a `SmallProblem` on [0, duration].

    Attributes
    ----------
    counts : dict
        Counts of the work, which go into the solution's `stats`. Nothing depends on them.
    """

    #: The integrator that makes this flow again.
    integrator: Integrator
    #: It comes from doubling, against which all other flows are measured.
    is_reference = False
    #: Small changes grow on the way, or Y shrinks far, so that rounding has to be measured.
    amplifies = False
    #: The number of doublings that it took, which is the measure of its cost.
    doublings: int | None = None
    #: On an endless interval, the time by which Y has reached its limit.
    settling_time = 0.0
    #: The ends of adaptive steps, which show where Y has features.
    landmarks: Array = np.empty(0)
    #: Up to this time S is cut to the rank that it was given with, which leaves out its rounding.
    cut_until, cut_rank = 0.0, 0

    def __init__(self, problem: SmallProblem, duration: float) -> None:
        self.problem, self.duration = problem, duration
        self.counts: dict[str, float] = {}
        self.reference: Flow | None = None

    @abc.abstractmethod
    def values(self, times: Array) -> list[Array]:
        """Y at increasing times."""

    def derivatives(self, times: Array, values: list[Array]) -> list[Array]:
        """Y' as the integrator sees it."""
        return [self.problem.at(t).rhs(Y) for t, Y in zip(times, values, strict=True)]


class Integrator(abc.ABC):
    """A way to solve a `SmallProblem`. For equal steps, derive from `FixedStep`.

    Attributes
    ----------
    exact : bool
        It claims to have no time-stepping error, so that `rtol` applies to it. That error is
        measured either way, and is part of the solution's estimate.
    takes_varying : bool
        It can solve an equation whose coefficients are ``problem.at(t)``.
    """

    _role = Role.INTEGRATOR
    exact = True
    takes_varying = False

    @property
    def safe(self) -> bool:
        """False if it was told to take steps that lose accuracy, so that rtol does not apply."""
        return True

    def attempts(self, rtol: float) -> Iterator[Integrator]:
        """Ever more accurate forms of this integrator, to be tried until one meets rtol."""
        return iter([self])

    @abc.abstractmethod
    def integrate(self, problem: SmallProblem, duration: float) -> Flow:
        """Solve on [0, duration], or raise a `SolverError`."""


def require_varying(integrator: Integrator) -> None:
    """Refuse an integrator that needs constant coefficients."""
    if not integrator.takes_varying:
        raise UnsuitableError(
            f"{type(integrator).__name__} needs constant coefficients; "
            "use Radau(), which the default method picks for varying ones"
        )


def flow_by(integrator: Integrator, problem: SmallProblem, duration: float) -> Flow:
    """The integrator's flow, which remembers what made it."""
    if problem.varies:
        require_varying(integrator)
    flow = integrator.integrate(problem, duration)
    flow.integrator = integrator
    return flow
