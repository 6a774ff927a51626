"""The modified Davison–Maki method: the paper's (3.26) and (3.27), restarted at each sub-step.

Y ← (P₂₁ + P₂₂Y)(P₁₁ + P₁₂Y)⁻¹,    P = exp(hℋ),    ℋ = [[D, -S], [Q, -A]]
"""

import dataclasses
import math

import numpy as np
import scipy.linalg as la

from ndre.errors import UnsuitableError
from ndre.integrators.base import Flow, flow_by
from ndre.integrators.doubling import Doubling, reference_flow
from ndre.integrators.doubling.sequence import CANCELLATION
from ndre.integrators.small import SmallProblem
from ndre.integrators.stepping import (
    MOST_STEPS,
    STEP_SLACK,
    FixedStep,
    SteppedFlow,
    Stepper,
    step_count,
)
from ndre.linalg.checks import TINY, Array, whole_number
from ndre.linalg.lowrank import frobenius
from ndre.registry import register

# A sub-step loses about exp(h‖ℋ‖) units of rounding: two digits and four at these values.
_CHOSEN, _SAFE = 4.0, 10.0
# More sub-steps than this take minutes, where doubling takes a fraction of a second.
_MOST_CHOSEN = 10**6
# What sub-steps of the chosen length lose on a well-scaled problem, at most.
_USUAL_LOSS = 1e-12
# Relative size below which the time left after whole sub-steps is only rounding.
_NO_REST = 1e-15


@register
@dataclasses.dataclass(frozen=True)
class DavisonMaki(FixedStep):
    """Sub-steps ``Y ← (P₂₁ + P₂₂Y)(P₁₁ + P₁₂Y)⁻¹`` with P = exp(hℋ), taken one by one.

    While Y is still far above the values that it falls to, a sub-step would round those away. The
    sub-steps of that stretch are composed by doubling, which keeps a large start apart.

    Parameters
    ----------
    substeps : int, optional
        By default, as many as give h‖ℋ‖ ≤ 4. A number that gives more than 10 is refused.
    allow_unsafe : bool
        Take such a number all the same, to study the loss of accuracy.
    """

    substeps: int | None = None
    allow_unsafe: bool = False
    order = 1
    exact = True

    def __post_init__(self) -> None:
        if self.substeps is not None:
            object.__setattr__(self, "substeps", whole_number(self.substeps, "substeps"))

    @property
    def safe(self) -> bool:
        return not self.allow_unsafe

    def steps(self, problem: SmallProblem, duration: float) -> int:
        rate = _norm(problem)
        if self.substeps is None:
            count = step_count(duration, _CHOSEN / (rate or TINY))
            if count > _MOST_CHOSEN:
                raise UnsuitableError(
                    f"DavisonMaki would need substeps={count} on so stiff a problem; "
                    "Doubling() gives the same flow in a few dozen steps"
                )
            return count
        if self.substeps > MOST_STEPS:
            raise UnsuitableError(
                f"substeps is {self.substeps}, too many time steps to finish; leave it out, "
                "or use Doubling()"
            )
        needed = step_count(duration, _SAFE / (rate or TINY))
        if self.substeps < needed and not self.allow_unsafe:
            raise UnsuitableError(
                f"substeps is {self.substeps}, which is unsafe: h‖ℋ‖ = "
                f"{duration * rate / self.substeps:.3g} exceeds {_SAFE:g}; "
                f"use at least {needed}, or leave it out, or use Doubling()"
            )
        return self.substeps

    def stepper(self, problem: SmallProblem, h: float) -> Stepper:
        scale, H = _balanced_hamiltonian(problem)
        P, p = la.expm(h * H), len(problem.D)
        P[:p, p:] /= scale
        P[p:, :p] *= scale

        def step(recent: list[Array]) -> Array:
            Z = P[:, :p] + P[:, p:] @ recent[-1]
            return np.linalg.solve(Z[:p].T, Z[p:].T).T

        return step

    def integrate(self, problem: SmallProblem, duration: float) -> Flow:
        count = self.steps(problem, duration)
        exact = flow_by(Doubling(), problem, duration)  # sub-steps cross poles without a sign
        steps = np.r_[0, 2 ** np.arange(math.ceil(math.log2(count))), count]
        times = duration * (steps / count)
        values = exact.values(times) if problem.Y0.any() else []
        flow = _Substeps(exact, self, int(steps[_end_of_descent(values)]))
        large = flow.first or flow.h * frobenius(problem.S) * frobenius(problem.Y0) > 1
        # A large start can also linger in some directions, and go on rounding away the others.
        if large and self.safe and not all(map(_agree, flow.values(times), values)):
            flow = _Substeps(exact, self, count)
        flow.counts["step_norm"] = flow.h * _norm(problem)
        return flow


def _end_of_descent(values: list[Array]) -> int:
    """The first of the values after which Y no longer falls by much."""
    sizes = np.array([frobenius(Y) for Y in values])
    too_large = np.flatnonzero(sizes > CANCELLATION * np.minimum.accumulate(sizes[::-1])[::-1])
    return int(too_large[-1] + 1) if len(too_large) else 0


def _agree(Y: Array, exact: Array) -> bool:
    return frobenius(Y - exact) <= _USUAL_LOSS * frobenius(exact)


class _Substeps(SteppedFlow):
    def __init__(self, exact: Flow, integrator: DavisonMaki, first: int) -> None:
        super().__init__(exact.problem, exact.duration, integrator, exact, first)
        self.amplifies = exact.amplifies

    def values(self, times: Array) -> list[Array]:
        """A shorter sub-step reaches a time between two others exactly."""
        result = []
        for t in times:
            k = min(math.floor(t / self.h + STEP_SLACK), self.count)
            if k < self.first:
                result += reference_flow(self).values(np.array([t]))
                continue
            recent, rest = self.recent(k), t - k * self.h
            on_grid = abs(rest) <= _NO_REST * t
            result.append(
                recent[-1] if on_grid else DavisonMaki().stepper(self.problem, rest)(recent)
            )
        return result


def _balanced_hamiltonian(problem: SmallProblem) -> tuple[float, Array]:
    """ℋ for Y/scale, in which S and Q are of one size, so that units do not set the step."""
    S, Q = la.norm(problem.S, 2), la.norm(problem.Q, 2)
    linear = la.norm(problem.A, 1) + la.norm(problem.D, 1) or 1.0
    scale = math.sqrt(Q) / math.sqrt(S) if S and Q else Q / linear or (linear / S if S else 1.0)
    return scale, dataclasses.replace(
        problem, S=problem.S * scale, Q=problem.Q / scale
    ).hamiltonian()


def _norm(problem: SmallProblem) -> float:
    return float(la.norm(_balanced_hamiltonian(problem)[1], 2))
