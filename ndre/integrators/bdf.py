"""Backward differentiation formulas, the paper's (3.29): ``Y₊ = Σ αᵢ Y₋ᵢ + hβ f(Y₊)``.

Each step is an algebraic Riccati equation, its (3.30), which Newton's method solves.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ndre.errors import ConvergenceError
from ndre.integrators.base import Flow
from ndre.integrators.small import SmallProblem
from ndre.integrators.stepping import (
    FixedStep,
    SteppedFlow,
    Stepper,
    TimedStepper,
    chained,
    interpolate,
    require_few_steps,
)
from ndre.linalg.checks import Array, positive_number, whole_number
from ndre.linalg.lowrank import frobenius
from ndre.linalg.operators import Solver
from ndre.linalg.sylvester import approximate_solver
from ndre.registry import register

#: β and α₀, α₁, … of Y₊ = Σ αᵢ Y₋ᵢ + hβ f(Y₊), by order (the paper's Table 3.2).
COEFFICIENTS = {
    1: (1.0, (1.0,)),
    2: (2 / 3, (4 / 3, -1 / 3)),
    3: (6 / 11, (18 / 11, -9 / 11, 2 / 11)),
}
# Relative change of Y at which Newton's method has converged, since that is rounding.
_NEWTON_TOLERANCE = 1e-14
# Relative change of Y below which a stall is put down to rounding. Stiffness can hold the change
# above the tolerance.
_STALL_TOLERANCE = 1e-9
# Ratio of successive corrections above which the Jacobian is renewed: a gain of under one digit.
_SLOW_RATE = 0.1
# Limit on Newton's iterations. Far from the root each halves the error, so the limit covers a
# factor of 1e9 and the quadratic convergence after it.
_MAX_ITERATIONS = 40


def bdf_step(
    implicit: Callable[[Any, float, Any, float], Any],
    recent: Sequence[Any],
    order: int,
    h: float,
    guess: Any,
) -> Any:
    """Y after one step of length h from the `recent` values, which are full or low-rank matrices.

    ``implicit(C, τ, guess, s)`` solves Y = C + τ f(Y), with f at the time s after the step's start.
    Until there are enough past values it extrapolates implicit Euler, whose local error of
    order h³ keeps the order of BDF2 and BDF3, and which damps stiff modes as they do.
    """
    Y = recent[-1]
    if len(recent) < order:
        half = implicit(Y, h / 2, Y, h / 2)
        halves = implicit(half, h / 2, half, h)
        return 2.0 * halves - implicit(Y, h, halves, h)
    beta, alphas = COEFFICIENTS[order]
    known = alphas[0] * Y
    for i, alpha in enumerate(alphas[1:]):
        known = known + alpha * recent[-2 - i]
    return implicit(known, h * beta, guess, h)


@register
@dataclasses.dataclass(frozen=True)
class BDF(FixedStep):
    """The backward differentiation formula of order 1, 2 or 3.

    The steps are equal, and shortened where `step` does not divide the interval. `rtol` does
    not govern their error, but the solution's `error_estimate` includes it.

    Examples
    --------
    Halving the step divides the error by about four at order 2. Here x' = 1 - x², so x = tanh t.

    >>> import numpy as np
    >>> import ndre
    >>> problem = ndre.Problem(A=0, D=0, S=-1, Q=1)
    >>> for step in (0.02, 0.01):
    ...     solution = ndre.solve(problem, (0, 1), method=ndre.Dense(ndre.BDF(2, step)))
    ...     print(f"{abs(solution(1).toarray()[0, 0] - np.tanh(1)):.1e}")
    3.1e-05
    7.9e-06
    """

    order: int = 1
    step: float = 0.01
    takes_varying = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "order", whole_number(self.order, "order", 1, max(COEFFICIENTS)))
        object.__setattr__(self, "step", positive_number(self.step, "step"))

    def stepper(self, problem: SmallProblem, h: float) -> Stepper:
        step = self.timed_stepper(problem, h)
        return lambda recent: step(recent, 0.0)

    def timed_stepper(self, problem: SmallProblem, h: float) -> TimedStepper:
        newton = _ImplicitSolver()

        def step(recent: list[Array], t: float) -> Array:
            def implicit(C: Array, tau: float, guess: Array, offset: float) -> Array:
                return newton.solve(problem.at(t + offset), C, tau, guess)

            return bdf_step(implicit, recent, self.order, h, interpolate(recent, len(recent)))

        return step

    def integrate(self, problem: SmallProblem, duration: float) -> Flow:
        require_few_steps(self.steps(problem, duration), duration)
        return chained(problem, duration, lambda part, span: _BDFFlow(part, span, self))


class _BDFFlow(SteppedFlow):
    """A flow whose derivative is that of its interpolating polynomial, as the formula has it."""

    def derivatives(self, times: Array, values: list[Array]) -> list[Array]:
        return [self._interpolated(float(t), derivative=True) / self.h for t in times]


class _ImplicitSolver:
    """Newton's method for Y = C + τ f(Y), which keeps its Jacobian while that converges fast."""

    def __init__(self) -> None:
        self.jacobians: dict[float, Solver] = {}

    def _factorise(self, problem: SmallProblem, Y: Array, tau: float) -> None:
        """Store a solver for the Sylvester equation of a Newton step at Y, under the key τ."""
        A, D, S = problem.A, problem.D, problem.S
        self.jacobians[tau] = approximate_solver(
            tau * (A - Y @ S) + np.eye(len(A)) / 2, tau * (D - S @ Y) + np.eye(len(D)) / 2
        )

    def solve(self, problem: SmallProblem, C: Array, tau: float, guess: Array) -> Array:
        if tau not in self.jacobians:
            self._factorise(problem, C, tau)
        # After a sharp transient the extrapolated guess can lead to the equation's other root.
        Y = guess if frobenius(guess - C) <= 0.5 * frobenius(C) else C
        previous = math.inf
        for iteration in range(_MAX_ITERATIONS):
            correction = self.jacobians[tau](C - Y + tau * problem.rhs(Y))
            Y = Y + correction
            change = frobenius(correction) / (max(frobenius(Y), frobenius(C)) or 1.0)
            if not math.isfinite(change):
                break
            rate = change / previous
            stalled = rate > 0.5 and change < _STALL_TOLERANCE
            next_is_negligible = iteration > 0 and rate * change < _NEWTON_TOLERANCE
            if change < _NEWTON_TOLERANCE or stalled or next_is_negligible:
                return Y
            if rate > _SLOW_RATE and change > _STALL_TOLERANCE:
                self._factorise(problem, Y, tau)
            previous = change
        raise ConvergenceError("Newton's method found no solution of a BDF step")
