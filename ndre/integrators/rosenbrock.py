"""The two-stage Rosenbrock method: the paper's (3.31) to (3.33), with their signs corrected.

With 𝓛 H = (γ(A - YS) + I/2h) H + H (γ(D - SY) + I/2h),

    𝓛 H₁ = f(Y),    𝓛 H₂ = f(Y + H₁) - 2H₁/h,    Y₊ = Y + 3H₁/2 + H₂/2.
"""

import dataclasses

import numpy as np

from ndre.integrators.small import SmallProblem
from ndre.integrators.stepping import FixedStep, Stepper
from ndre.linalg.checks import Array, positive_number
from ndre.linalg.lowrank import frobenius
from ndre.linalg.operators import Solver
from ndre.linalg.sylvester import schur_solver
from ndre.registry import register

# This value makes the method L-stable.
_GAMMA = 1 + 0.5**0.5
# The Jacobian is renewed once its eigenvalues may have moved by this share of 1/h.
_MOST_DRIFT = 0.25


@register
@dataclasses.dataclass(frozen=True)
class Rosenbrock(FixedStep):
    """The L-stable two-stage Rosenbrock method, of order 2, with equal steps of at most `step`.

    `rtol` does not govern the error of the steps, but the solution's `error_estimate` includes it.
    """

    step: float = 0.01
    order = 2

    def __post_init__(self) -> None:
        object.__setattr__(self, "step", positive_number(self.step, "step"))

    def stepper(self, problem: SmallProblem, h: float) -> Stepper:
        A, D, S = problem.A, problem.D, problem.S

        def factorise(Y: Array) -> Solver:
            return schur_solver(
                _GAMMA * (A - Y @ S) + np.eye(len(A)) / (2 * h),
                _GAMMA * (D - S @ Y) + np.eye(len(D)) / (2 * h),
            )

        centre, solve = problem.Y0, factorise(problem.Y0)

        def step(recent: list[Array]) -> Array:
            nonlocal centre, solve
            Y = recent[-1]
            # The order holds with any Jacobian; only stability needs a recent one.
            drift = S @ (Y - centre)
            if h * frobenius(drift @ drift) ** 0.5 > _MOST_DRIFT:
                centre, solve = Y, factorise(Y)
            H1 = solve(problem.rhs(Y))
            H2 = solve(problem.rhs(Y + H1) - (2 / h) * H1)
            return Y + 1.5 * H1 + 0.5 * H2

        return step
