"""The small dense equation, and what an integrator makes of it."""

from __future__ import annotations

import abc
import dataclasses
import functools

import numpy as np

from ndre.linalg.checks import EPS, Array


@dataclasses.dataclass(frozen=True, eq=False)
class SmallProblem:
    """``Y' = -A Y - Y D + Y S Y + Q`` with ``Y(0) = Y0``, all full matrices."""

    A: Array
    D: Array
    S: Array
    Q: Array
    Y0: Array
    symmetric: bool = False
    pole_free: bool = False
    #: (L, R) with S = L Rᵀ, where that is cheaper than S.
    S_factors: tuple[Array, Array] | None = None

    def rhs(self, Y: Array) -> Array:
        """The derivative at Y."""
        if self.S_factors is None:
            return self.Q - Y @ self.D + (Y @ self.S - self.A) @ Y
        L, R = self.S_factors
        AY = self.A @ Y
        return self.Q - AY - (AY.T if self.symmetric else Y @ self.D) + (Y @ L) @ (R.T @ Y)

    def centred(self, Y: Array) -> SmallProblem:
        """The equation of the departure from Y, which starts at zero."""
        if not Y.any():
            return self
        return dataclasses.replace(
            self, A=self.A - Y @ self.S, D=self.D - self.S @ Y, Q=self.rhs(Y), Y0=np.zeros_like(Y)
        )

    def hamiltonian(self) -> Array:
        """ℋ = [[D, -S], [Q, -A]], whose linear flow carries the graph of Y."""
        return np.block([[self.D, -self.S], [self.Q, -self.A]])

    @functools.cached_property
    def rate(self) -> float:
        """A bound on ‖ℋ‖₁ after the scaling of Y that makes S and Q equal in size."""
        A, D, S, Q = (float(np.abs(Z).sum(axis=0).max()) for Z in (self.A, self.D, self.S, self.Q))
        return max(A, D) + S**0.5 * Q**0.5

    def jittered(self) -> SmallProblem:
        """The same equation with its last bits changed: solving both shows what rounding costs."""
        rng = np.random.default_rng(0)
        A, D, S, Q, Y0 = (
            Z * (1 + EPS * rng.choice((-1, 1), Z.shape))
            for Z in (self.A, self.D, self.S, self.Q, self.Y0)
        )
        return SmallProblem(A, D, S, Q, Y0, pole_free=self.pole_free)


class Flow(abc.ABC):
    """The solution of a SmallProblem on [0, duration]."""

    #: The integrator that makes this flow again.
    integrator: Integrator

    def __init__(self, problem: SmallProblem, duration: float) -> None:
        self.problem, self.duration = problem, duration
        self.counts: dict[str, float] = {}

    @abc.abstractmethod
    def values(self, times: Array) -> list[Array]:
        """Y at increasing times."""

    def derivatives(self, times: Array, values: list[Array]) -> list[Array]:
        """Y' as the integrator sees it."""
        return [self.problem.rhs(Y) for Y in values]

    def exact(self) -> Flow:
        """The flow without time-stepping error. Raises BlowUpError if that has a pole."""
        return self


class Integrator(abc.ABC):
    """A way to solve a SmallProblem."""

    #: It has no time-stepping error.
    exact = True

    @abc.abstractmethod
    def integrate(self, problem: SmallProblem, duration: float) -> Flow:
        """Solve on [0, duration], or raise a SolverError."""
