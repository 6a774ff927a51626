"""The modified Davison–Maki method: the paper's (3.26) and (3.27), restarted at each sub-step.

Y ← (P₂₁ + P₂₂Y)(P₁₁ + P₁₂Y)⁻¹,    P = exp(hℋ),    ℋ = [[D, -S], [Q, -A]]
"""

import dataclasses
import math

import numpy as np
import scipy.linalg as la

from ndre.errors import UnsuitableError
from ndre.integrators.base import Flow, integrate_with
from ndre.integrators.doubling import Doubling, reference_flow
from ndre.integrators.doubling.sequence import MAX_CANCELLATION
from ndre.integrators.small import SmallProblem
from ndre.integrators.stepping import (
    MAX_STEPS,
    STEP_SLACK,
    FixedStep,
    SteppedFlow,
    Stepper,
    step_count,
)
from ndre.linalg.checks import TINY, Array, whole_number
from ndre.linalg.lowrank import frobenius
from ndre.registry import register

# Default h‖ℋ‖. A sub-step loses about exp(h‖ℋ‖) units of rounding, which is two digits here.
_DEFAULT_STEP_NORM = 4.0
# Largest h‖ℋ‖ that is accepted without `allow_unsafe`. A sub-step then loses four digits.
_MAX_SAFE_STEP_NORM = 10.0
# Limit on the default number of sub-steps. More take minutes, and doubling under a second.
_MAX_DEFAULT_SUBSTEPS = 10**6
# Largest relative error of the default sub-steps on a well-scaled problem.
_EXPECTED_ERROR = 1e-12
# Time left after whole sub-steps / t, below which it is only rounding.
_ON_GRID_TOLERANCE = 1e-15


@register
@dataclasses.dataclass(frozen=True)
class DavisonMaki(FixedStep):
    """Sub-steps ``Y ← (P₂₁ + P₂₂Y)(P₁₁ + P₁₂Y)⁻¹`` with P = exp(hℋ), taken one by one.

    While Y is still far above the values that it falls to, a sub-step would round those away. The
    sub-steps of that stretch are composed by doubling, which carries a large Y0 separately.

    Parameters
    ----------
    substeps : int, optional
        By default, as many as give h‖ℋ‖ ≤ 4. A number that gives more than 10 is refused.
    allow_unsafe : bool
        Accept a number that gives h‖ℋ‖ > 10, to study the loss of accuracy.

    Examples
    --------
    >>> import numpy as np
    >>> import ndre
    >>> problem = ndre.Problem(A=0, D=0, S=-1, Q=1)  # x' = 1 - x²
    >>> solution = ndre.solve(problem, (0, 1), method=ndre.Dense(ndre.DavisonMaki(substeps=4)))
    >>> print(f"{solution(1).toarray()[0, 0]:.10f} {np.tanh(1):.10f}")
    0.7615941560 0.7615941560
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
        rate = _hamiltonian_norm(problem)
        if self.substeps is None:
            count = step_count(duration, _DEFAULT_STEP_NORM / (rate or TINY))
            if count > _MAX_DEFAULT_SUBSTEPS:
                raise UnsuitableError(
                    f"DavisonMaki would need substeps={count} on so stiff a problem; "
                    "Doubling() gives the same flow in a few dozen steps"
                )
            return count
        if self.substeps > MAX_STEPS:
            raise UnsuitableError(
                f"substeps is {self.substeps}, too many time steps to finish; leave it out, "
                "or use Doubling()"
            )
        needed = step_count(duration, _MAX_SAFE_STEP_NORM / (rate or TINY))
        if self.substeps < needed and not self.allow_unsafe:
            raise UnsuitableError(
                f"substeps is {self.substeps}, which is unsafe: h‖ℋ‖ = "
                f"{duration * rate / self.substeps:.3g} exceeds {_MAX_SAFE_STEP_NORM:g}; "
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
        # Sub-steps would cross a pole unnoticed, whereas doubling raises BlowUpError.
        exact = integrate_with(Doubling(), problem, duration)
        steps = np.r_[0, 2 ** np.arange(math.ceil(math.log2(count))), count]
        times = duration * (steps / count)
        values = exact.values(times) if problem.Y0.any() else []
        flow = _Substeps(exact, self, int(steps[_end_of_descent(values)]))
        large_start = flow.first or flow.h * frobenius(problem.S) * frobenius(problem.Y0) > 1
        # A large start can also persist in some directions, and go on rounding away the others.
        if large_start and self.safe and not all(map(_agree, flow.values(times), values)):
            flow = _Substeps(exact, self, count)
        flow.counts["step_norm"] = flow.h * _hamiltonian_norm(problem)
        return flow


def _end_of_descent(values: list[Array]) -> int:
    """The index of the first value from which Y no longer falls far enough to lose digits."""
    sizes = np.array([frobenius(Y) for Y in values])
    later_minima = np.minimum.accumulate(sizes[::-1])[::-1]
    too_large = np.flatnonzero(sizes > MAX_CANCELLATION * later_minima)
    return int(too_large[-1] + 1) if len(too_large) else 0


def _agree(Y: Array, exact: Array) -> bool:
    return frobenius(Y - exact) <= _EXPECTED_ERROR * frobenius(exact)


class _Substeps(SteppedFlow):
    """The flow by sub-steps. Those before the `first` are taken from the `exact` flow."""

    def __init__(self, exact: Flow, integrator: DavisonMaki, first: int) -> None:
        super().__init__(exact.problem, exact.duration, integrator, exact, first)
        self.amplifies = exact.amplifies

    def values(self, times: Array) -> list[Array]:
        """Y at the times. One between grid points is reached exactly, by a shorter sub-step."""
        result = []
        for t in times:
            k = min(math.floor(t / self.h + STEP_SLACK), self.count)
            if k < self.first:
                result += reference_flow(self).values(np.array([t]))
                continue
            recent, rest = self.recent(k), t - k * self.h
            on_grid = abs(rest) <= _ON_GRID_TOLERANCE * t
            result.append(
                recent[-1] if on_grid else DavisonMaki().stepper(self.problem, rest)(recent)
            )
        return result


def _balanced_hamiltonian(problem: SmallProblem) -> tuple[float, Array]:
    """A scale, and ℋ for Y/scale. S and Q are then of one size, so units do not set the step."""
    S, Q = la.norm(problem.S, 2), la.norm(problem.Q, 2)
    linear = la.norm(problem.A, 1) + la.norm(problem.D, 1) or 1.0
    if S and Q:
        scale = math.sqrt(Q) / math.sqrt(S)
    elif S:
        scale = linear / S
    else:
        scale = Q / linear or 1.0
    balanced = dataclasses.replace(problem, S=problem.S * scale, Q=problem.Q / scale)
    return scale, balanced.hamiltonian()


def _hamiltonian_norm(problem: SmallProblem) -> float:
    return float(la.norm(_balanced_hamiltonian(problem)[1], 2))
