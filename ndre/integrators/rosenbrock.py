"""The two-stage Rosenbrock method: the paper's (3.31) to (3.33), with their signs corrected.

With 𝓛 H = (γ(A - YS) + I/2h) H + H (γ(D - SY) + I/2h),

    𝓛 H₁ = f(t, Y),    𝓛 H₂ = f(t + h, Y + H₁) - 2H₁/h,    Y₊ = Y + 3H₁/2 + H₂/2.
"""

import dataclasses

import numpy as np

from ndre.integrators.small import SmallProblem
from ndre.integrators.stepping import FixedStep, Stepper, TimedStepper
from ndre.linalg.checks import Array, positive_number
from ndre.linalg.lowrank import frobenius
from ndre.linalg.operators import Solver
from ndre.linalg.sylvester import schur_solver
from ndre.registry import register

# The parameter γ, at the value that makes the method L-stable.
_GAMMA = 1 + 0.5**0.5
# Possible change of the Jacobian's eigenvalues × h above which the Jacobian is computed again.
# With an older one the steps could be unstable.
_MAX_JACOBIAN_DRIFT = 0.25


@register
@dataclasses.dataclass(frozen=True)
class Rosenbrock(FixedStep):
    """The L-stable two-stage Rosenbrock method, of order 2, with equal steps of at most `step`.

    `rtol` does not govern the error of the steps, but the solution's `error_estimate` includes it.

    Examples
    --------
    Halving the step divides the error by about four. Here x' = 1 - x², so x = tanh t.

    >>> import numpy as np
    >>> import ndre
    >>> problem = ndre.Problem(A=0, D=0, S=-1, Q=1)
    >>> for step in (0.02, 0.01):
    ...     solution = ndre.solve(problem, (0, 1), method=ndre.Dense(ndre.Rosenbrock(step)))
    ...     print(f"{abs(solution(1).toarray()[0, 0] - np.tanh(1)):.1e}")
    4.9e-05
    1.2e-05
    """

    step: float = 0.01
    order = 2
    takes_varying = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "step", positive_number(self.step, "step"))

    def stepper(self, problem: SmallProblem, h: float) -> Stepper:
        step = self.timed_stepper(problem, h)
        return lambda recent: step(recent, 0.0)

    def timed_stepper(self, problem: SmallProblem, h: float) -> TimedStepper:
        def factorise(now: SmallProblem, Y: Array) -> Solver:
            return schur_solver(
                _GAMMA * (now.A - Y @ now.S) + np.eye(len(now.A)) / (2 * h),
                _GAMMA * (now.D - now.S @ Y) + np.eye(len(now.D)) / (2 * h),
            )

        linearised_at, solve = problem.Y0, factorise(problem.at(0.0), problem.Y0)

        def step(recent: list[Array], t: float) -> Array:
            nonlocal linearised_at, solve
            Y, now = recent[-1], problem.at(t)
            # The order holds with any Jacobian; only stability needs a recent one.
            drift = now.S @ (Y - linearised_at)
            if problem.varies or h * frobenius(drift @ drift) ** 0.5 > _MAX_JACOBIAN_DRIFT:
                linearised_at, solve = Y, factorise(now, Y)
            H1 = solve(now.rhs(Y))
            H2 = solve(problem.at(t + h).rhs(Y + H1) - (2 / h) * H1)
            return Y + 1.5 * H1 + 0.5 * H2

        return step
