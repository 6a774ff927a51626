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

`flowmap` has the map, `ladder` the sequence of its doublings, `poles` the tests that keep a step
from crossing a blow-up, `limit` those for a steady state, and `flow` the chain of ladders.
"""

import dataclasses

import numpy as np

from ndre.errors import BlowUpError, ConvergenceError, Overflow
from ndre.integrators.base import Flow, Integrator, flow_by
from ndre.integrators.doubling.flow import ExactFlow
from ndre.integrators.small import SmallProblem
from ndre.registry import register

# The search for an earlier pole ends this near the known one, which is the accuracy of its time.
_SHORT_OF_POLE = 0.999
# Least number of steps in the search, enough for the few periods that one long step can cross.
_SEARCH_STEPS = 48


@register
@dataclasses.dataclass(frozen=True)
class Doubling(Integrator):
    """The exact flow: 2ᵏ Davison–Maki sub-steps for the price of k.

    There is no time-stepping error, and the work grows with the logarithm of the stiffness.
    Where a longer step might cross a pole, the doubling restarts from the value reached.
    """

    def integrate(self, problem: SmallProblem, duration: float) -> Flow:
        try:
            return _first_pole_or_flow(problem, duration)
        except np.linalg.LinAlgError:
            raise ConvergenceError("doubling met a matrix that rounding made singular") from None


def reference_flow(flow: Flow) -> Flow:
    """The same flow without time-stepping error. Raises BlowUpError if that has a pole."""
    if flow.is_reference:
        return flow
    if flow.reference is None:
        flow.reference = flow_by(Doubling(), flow.problem, flow.duration)
    return flow.reference


def _first_pole_or_flow(problem: SmallProblem, duration: float) -> Flow:
    try:
        return ExactFlow(problem, duration)
    except Overflow:
        raise
    except BlowUpError as error:
        first = error
    # Long steps through an oscillation can land on a later pole than the first.
    while True:
        try:
            ExactFlow(problem, _SHORT_OF_POLE * first.time, first.time / _SEARCH_STEPS)
        except BlowUpError as error:
            first = error
        else:
            raise first
