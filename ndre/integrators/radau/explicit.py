"""When to take explicit steps in place of Newton's, and how long they are.

They come in *runs*. A flow begins with one unless it is stiff, and another begins whenever Newton's
steps keep being short. A run ends at anything unusual, so that poles, overflow and stiffness are
all left to Newton's steps.
"""

import math
from collections.abc import Callable

import numpy as np

from ndre.integrators.radau.explicit_methods import COLLOCATION, method_for
from ndre.integrators.radau.step import (
    MAX_STEP_RATIO,
    MAX_STRETCH,
    MIN_NORM,
    MIN_STEP_RATIO,
    SAFETY_FACTOR,
    Place,
    Step,
    defects,
)
from ndre.integrators.small_varying import Coefficients, VaryingProblem
from ndre.linalg.checks import EPS, Array
from ndre.linalg.lowrank import frobenius

#: Tightest tolerance of explicit steps, whose rounding errors are larger than those of Newton's.
TIGHTEST_TOLERANCE = 1e-12
# Exponent of the factor tolᵖ on the longest step. It makes a mode that no error estimate sees some
# times more accurate in the tighter of two flows.
_REACH_POWER = 1 / 16
# Fastest rate × the interval up to which a flow begins with explicit steps. They then cost less
# than a typical flow of Newton's steps.
_LARGEST_EXPONENT = 100.0
# Number of steps that may be tried in the run at the start. More show a layer or a pole.
_FIRST_RUN_LENGTH = 200
# Fastest rate × a step of Newton's, below which explicit steps would get as far for less.
_SHORT_STEP_EXPONENT = 4.0
# Number of such short steps in a row after which a run begins. It is also the length of that run.
# Each later one is twice as long, so that little is lost where Newton's steps would have grown.
_SHORT_STEPS_BEFORE_A_RUN = 10
# Largest growth of those short steps. Steps that grow more are on their way out of a layer.
_MOST_GROWTH_OF_SHORT_STEPS = 2.0
# Norm of Y at which a run ends, well before its products could overflow.
_LARGEST_NORM = 1e100
# Fastest rate × the time between two computations of the eigenvalues. It is about half the least
# exponent of a growth that would matter.
_EXPONENT_BETWEEN_EIGENVALUES = 8.0
# Number of squarings in the bound on a spectral radius. The eighth root then takes most of the
# effect of bad units out of it.
_SQUARINGS = 3


class ExplicitSteps:
    """The runs of one flow. The arguments are those of `AdaptiveSteps`."""

    def __init__(
        self, problem: VaryingProblem, duration: float, tol: float, counts: dict[str, float]
    ) -> None:
        self.problem, self.duration, self.tol, self.counts = problem, duration, tol, counts
        self._method = method_for(*problem.Y0.shape)
        self._time_since_eigenvalues, self._run_length = 0.0, _SHORT_STEPS_BEFORE_A_RUN
        self._short_steps: list[float] = []
        self._begin_run(_FIRST_RUN_LENGTH, 0.0, _LARGEST_EXPONENT / duration)

    def _begin_run(self, length: int, fastest: float, limit: float) -> None:
        """`fastest` is the rate of Y's fastest mode, and the run ends if that passes `limit`."""
        self._attempts_left, self._limit = length, limit
        self._fastest = max(fastest, 1 / self.duration)

    def after_newton_step(self, h: float, fastest: float) -> None:
        """Take note of one of Newton's steps, and of the fastest rate in it."""
        short = self._short_steps
        if h * fastest > _SHORT_STEP_EXPONENT or (
            short and h > _MOST_GROWTH_OF_SHORT_STEPS * short[0]
        ):
            short.clear()
        elif len(short) < _SHORT_STEPS_BEFORE_A_RUN:
            short.append(h)
        else:
            short.clear()
            self._begin_run(self._run_length, fastest, 2 * _SHORT_STEP_EXPONENT / h)
            self._run_length *= 2

    def step(
        self, place: Place, wanted: float, Y: Array, floor: Callable[[float], float]
    ) -> tuple[Step, float] | None:
        """An accepted step, and the length to try next; None outside a run.

        `wanted` is the length to try first, and `floor` gives the least scale of the error for a
        length. A step resolves every mode, however small that is in Y, since it may grow.
        """
        method, tol = self._method if place.since_edge else COLLOCATION, self.tol
        # After an edge, entries may begin as high powers of t. So the first step has the higher
        # order, and Runge–Kutta steps grow from it at a pace that differs between two tolerances.
        reach = method.reach * tol**_REACH_POWER
        if method is not COLLOCATION:
            wanted = min(wanted, reach / 2 * place.since_edge)
        while self._attempts_left:
            self._attempts_left -= 1
            h = place.fitted(min(wanted, SAFETY_FACTOR * reach / self._fastest))
            f = place.coefficients(self.problem, h * method.times)
            A, D = f.part(len(method.times) // 2).closed_loop(Y)
            z = _of_both_sides(_radius_bound, f, h * A, h * D)
            if not (z <= h * self._limit and place.offset + h / 2 > place.offset):
                break
            self._fastest = max(z / h, 1 / self.duration)
            if z > MAX_STRETCH * reach:
                continue
            if (found := method.solve(f, Y, h, z, tol)) is None:
                wanted = h / 2
            else:
                Z, change = found
                Z = (Z + Z.swapaxes(1, 2)) / 2 if f.symmetric else Z
                scale = max(frobenius(Y + Z[-1]), frobenius(Y + Z[0]), floor(h), MIN_NORM)
                defect = frobenius(defects(method.polynomial, f, Y, h, Z))
                error = method.error_per_defect * h * defect / scale
                if not (scale < _LARGEST_NORM and error < math.inf):
                    break
                ratio = SAFETY_FACTOR * (error / tol or EPS) ** (-1 / (len(Z) + 1))
                next_h = h * min(max(ratio, MIN_STEP_RATIO), MAX_STEP_RATIO)
                if error <= tol:
                    # Two flows may stop iterating at the same round, and so share that error.
                    error = max(error, change / scale)
                    fields = h, Y, method.polynomial, Z, error, self._growth(f, A, D, h)
                    return Step(place.start, place.offset, *fields), next_h
                wanted = next_h
            self.counts["rejected_steps"] += 1
        self._attempts_left = 0
        return None

    def _growth(self, f: Coefficients, A: Array, D: Array, h: float) -> float:
        """A step's `growth`. Eigenvalues cost more than a step, so one step answers for several."""
        self._time_since_eigenvalues += h
        if (time := self._time_since_eigenvalues) * self._fastest < _EXPONENT_BETWEEN_EIGENVALUES:
            return 0.0
        self._time_since_eigenvalues = 0.0
        return time * max(-_of_both_sides(lambda Z: np.linalg.eigvals(Z).real.min(), f, A, D), 0.0)


def _of_both_sides(rate: Callable[[Array], float], f: Coefficients, A: Array, D: Array) -> float:
    """A rate of Y's modes, which is the sum of that rate of the closed loops A and D."""
    left = float(rate(A))
    return left + (0.0 if f.is_linear else left if f.symmetric else float(rate(D)))


def _radius_bound(A: Array) -> float:
    """An upper bound on the spectral radius, from the norm of a power."""
    for _ in range(_SQUARINGS):
        A = A.dot(A)
    return float(frobenius(A) ** 0.5**_SQUARINGS)
