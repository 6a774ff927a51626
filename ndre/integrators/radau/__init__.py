"""Radau IIA collocation with seven stages, of order 13, and adaptive steps.

Over a step, Y is the polynomial u of degree 7 with u(0) = Y and u'(cᵢh) = f(cᵢh, u(cᵢh)) at the
Radau points cᵢ, of which the last is the step's end. With Zᵢ = u(cᵢh) - Y and the matrix W that
differentiates such polynomials, that is

    Σⱼ Wᵢⱼ Zⱼ / h = f(cᵢh, Y + Zᵢ).

See Hairer and Wanner, Solving Ordinary Differential Equations II, sections IV.5 and IV.8. `tableau`
has W, `jacobian` the linear solves, `step` one step with its error, `adaptive` the choice of
steps, `bordered` the steps from a large initial value, and `flow` the whole interval.

Newton's method is wasted where the equation is not stiff. `explicit` decides where, and takes the
steps of `explicit_methods` there.
"""

import dataclasses
import math
from collections.abc import Iterator

from ndre.errors import UnsuitableError
from ndre.integrators.base import Flow, Integrator
from ndre.integrators.radau.flow import RadauFlow
from ndre.integrators.radau.step import MIN_STEP_TOLERANCE
from ndre.integrators.small import SmallProblem
from ndre.integrators.small_varying import VaryingProblem
from ndre.linalg.checks import positive_number, real_number
from ndre.registry import register

# Tolerances of a step / rtol, tried in turn. The first allows for the errors of some tens of steps
# to add up. The second is for when growth has amplified them.
_TOLERANCE_RATIOS = 1 / 30, 1 / 30_000
# Tolerance of a step where no method has set one. It is the first one for the default rtol.
_DEFAULT_TOLERANCE = 1e-10 * _TOLERANCE_RATIOS[0]


@register
@dataclasses.dataclass(frozen=True)
class Radau(Integrator):
    """Adaptive, stiffly accurate steps of order 13. It is the default for varying coefficients.

    Where the equation is not stiff it takes explicit steps, which need no Jacobian. On constant
    coefficients `Doubling` is faster. Radau gives no steady state.

    Parameters
    ----------
    tol : float, optional
        The relative error of one step. By default it is lowered until the solve meets `rtol`.
    floor : float
        A step's error is relative to the larger of `floor` and the norm of the small equation's Y.

    Examples
    --------
    The equation x' = 2t (1 - x²) has the solution tanh t².

    >>> import numpy as np
    >>> import ndre
    >>> problem = ndre.Problem(A=0, D=0, S=lambda t: -2 * t, Q=lambda t: 2 * t)
    >>> solution = ndre.solve(problem, (0, 1), method=ndre.Dense(ndre.Radau()))
    >>> print(f"{solution(0.5).toarray()[0, 0]:.8f} {np.tanh(0.25):.8f}")
    0.24491866 0.24491866
    """

    tol: float | None = None
    floor: float = 0.0
    takes_varying = True

    def __post_init__(self) -> None:
        if self.tol is not None:
            object.__setattr__(
                self, "tol", max(positive_number(self.tol, "tol"), MIN_STEP_TOLERANCE)
            )
        object.__setattr__(self, "floor", real_number(self.floor, "floor"))

    def attempts(self, rtol: float) -> Iterator[Integrator]:
        if self.tol is not None:
            return iter([self])
        tolerances = dict.fromkeys(
            max(rtol * ratio, MIN_STEP_TOLERANCE) for ratio in _TOLERANCE_RATIOS
        )
        return (Radau(tol, self.floor) for tol in tolerances)

    def integrate(self, problem: SmallProblem, duration: float) -> Flow:
        if duration == math.inf:
            raise UnsuitableError("Radau takes steps, which reach no steady state; use Doubling()")
        varying = problem
        if not isinstance(varying, VaryingProblem):
            varying = VaryingProblem.constant(problem, duration)
        return RadauFlow(problem, varying, duration, self.tol or _DEFAULT_TOLERANCE, self.floor)
