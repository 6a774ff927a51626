"""Radau IIA collocation with seven stages, of order 13, and adaptive steps.

Over a step, Y is the polynomial u of degree 7 with u(0) = Y and u'(cᵢh) = f(cᵢh, u(cᵢh)) at the
Radau points cᵢ, of which the last is the step's end. With Zᵢ = u(cᵢh) - Y and the matrix W that
differentiates such polynomials, that is

    Σⱼ Wᵢⱼ Zⱼ / h = f(cᵢh, Y + Zᵢ).

See Hairer and Wanner, Solving Ordinary Differential Equations II, sections IV.5 and IV.8. `tableau`
has W, `jacobian` the linear solves, `step` one step with its error, and `flow` the whole interval.
"""

import dataclasses
import math
from collections.abc import Iterator

from ndre.errors import UnsuitableError
from ndre.integrators.base import Flow, Integrator
from ndre.integrators.radau.flow import RadauFlow
from ndre.integrators.radau.step import TIGHTEST
from ndre.integrators.small import SmallProblem
from ndre.integrators.small_varying import VaryingProblem
from ndre.linalg.checks import positive_number, real_number
from ndre.registry import register

# Tolerance of a step / rtol. The first allows for the errors of some tens of steps to add up. The
# second is tried if growth has amplified them.
_SHARES = 1 / 30, 1 / 30_000
# Where no method has given one: the share of the default rtol.
_DEFAULT_TOLERANCE = 1e-10 * _SHARES[0]


@register
@dataclasses.dataclass(frozen=True)
class Radau(Integrator):
    """Adaptive, stiffly accurate steps of order 13. It is the default for varying coefficients.

    On constant ones `Doubling` is faster. It gives no steady state.

    Parameters
    ----------
    tol : float, optional
        The relative error of one step. By default it is lowered until the solve meets `rtol`.
    floor : float
        Where the small equation's Y has a smaller norm than this, `tol` is relative to this.
    """

    tol: float | None = None
    floor: float = 0.0
    takes_varying = True

    def __post_init__(self) -> None:
        if self.tol is not None:
            object.__setattr__(self, "tol", max(positive_number(self.tol, "tol"), TIGHTEST))
        object.__setattr__(self, "floor", real_number(self.floor, "floor"))

    def attempts(self, rtol: float) -> Iterator[Integrator]:
        if self.tol is not None:
            return iter([self])
        tolerances = dict.fromkeys(max(rtol * share, TIGHTEST) for share in _SHARES)
        return (Radau(tol, self.floor) for tol in tolerances)

    def integrate(self, problem: SmallProblem, duration: float) -> Flow:
        if duration == math.inf:
            raise UnsuitableError("Radau takes steps, which reach no steady state; use Doubling()")
        varying = problem
        if not isinstance(varying, VaryingProblem):
            varying = VaryingProblem.constant(problem, duration)
        return RadauFlow(problem, varying, duration, self.tol or _DEFAULT_TOLERANCE, self.floor)
