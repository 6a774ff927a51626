"""The exact flow, by doubling.

By Radon's lemma, the paper's (2.4), a step of length h is ``Y ↦ (P₂₁ + P₂₂Y)(P₁₁ + P₁₂Y)⁻¹`` with
P = exp(hℋ) and ℋ = [[D, -S], [Q, -A]]. Taking P₁₁ out of the inverse turns that into

    Y ↦ K + U Y (I - J Y)⁻¹ E,      E = P₁₁⁻¹,  J = -E P₁₂,  K = P₂₁ E,  U = P₂₂ + P₂₁ J.

P grows exponentially with h, but on a stable problem these four stay bounded. Put the map into
itself, and use Y (I - J Y)⁻¹ = (I - Y J)⁻¹ Y. The result has the same form, with

    E ← E (I - JK)⁻¹ E          J ← J + E J (I - KJ)⁻¹ U
    U ← U (I - KJ)⁻¹ U          K ← K + U K (I - JK)⁻¹ E.

So k such doublings make a step of 2ᵏh. These are the adding and doubling formulas of radiative
transfer. See Anderson, "Second-order convergent algorithms for the steady-state Riccati equation",
Int. J. Control 28 (1978), and Guo, Lin and Xu, Numer. Math. 103 (2006), for the nonsymmetric case.

`flowmap` has the map, `sequence` its successive doublings, and `uncentred` those for a large
initial value. `poles` keeps a step from crossing a blow-up, and `limit` tests for a steady state.
`flow` chains the sequences to cover the interval. `rising` only tests a symmetric flow for a pole.
"""

import dataclasses

import numpy as np

from ndre.errors import RoundingFailure
from ndre.integrators.base import Flow, Integrator, integrate_with
from ndre.integrators.doubling.flow import ExactFlow
from ndre.integrators.small import SmallProblem
from ndre.registry import register


@register
@dataclasses.dataclass(frozen=True)
class Doubling(Integrator):
    """The exact flow: 2ᵏ Davison–Maki sub-steps at the cost of k.

    There is no time-stepping error, and the work grows with the logarithm of the stiffness.
    Where a longer step might cross a pole, the doubling restarts from the value reached.

    Examples
    --------
    The stiff equation x' = 10¹² - x² has the solution 10⁶ tanh(10⁶ t).

    >>> import numpy as np
    >>> import ndre
    >>> problem = ndre.Problem(A=0, D=0, S=-1, Q=1e12)
    >>> solution = ndre.solve(problem, (0, 1), method=ndre.Dense(ndre.Doubling()))
    >>> for t in (1e-6, 1):
    ...     print(f"{solution(t).toarray()[0, 0]:.2f} {1e6 * np.tanh(1e6 * t):.2f}")
    761594.16 761594.16
    1000000.00 1000000.00
    """

    def integrate(self, problem: SmallProblem, duration: float) -> Flow:
        try:
            return ExactFlow(problem, duration)
        except np.linalg.LinAlgError:
            raise RoundingFailure("doubling met a matrix that rounding made singular") from None


def reference_flow(flow: Flow) -> Flow:
    """The exact flow of the same problem, cached in `flow`. Raises BlowUpError at a pole."""
    if flow.is_reference:
        return flow
    if flow.reference is None:
        flow.reference = integrate_with(Doubling(), flow.problem, flow.duration)
    return flow.reference
