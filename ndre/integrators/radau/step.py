"""One step: Newton's method for its stages, and its error from the defect of its polynomial.

The defect is d = f(t, u) - u'. It moves a slow mode by about h·d/λ, and a stiff one by d over its
rate. One solve with the real shift λ/h gives both.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from ndre.integrators.radau.jacobian import Jacobian
from ndre.integrators.radau.tableau import NEWTON, STAGES, Tableau, combined
from ndre.integrators.small_varying import Coefficients, VaryingProblem
from ndre.linalg.checks import EPS, Array

#: The least tolerance of a step, which is about the rounding of its error estimate.
MIN_STEP_TOLERANCE = 32 * EPS
#: Least norm that an error is taken relative to. Below it the error would be lost to underflow.
MIN_NORM = 1e-280
#: Factor on the step length that the error estimate suggests, to make a rejection less likely.
SAFETY_FACTOR = 0.85
#: Least ratio of a step to the rejected one before it, so that one huge error cannot collapse it.
MIN_STEP_RATIO = 0.1
#: Largest ratio of a step to the one before, as the error estimate says little about longer ones.
#: A step in which Newton's method fails is divided by it.
MAX_STEP_RATIO = 4.0
#: Largest factor by which a step is lengthened to reach a break, which avoids a tiny step after it.
MAX_STRETCH = 1.1
# Tolerance of Newton's method / that of the step. It is small since Newton's error is carried to
# the next step in full, and the polynomial's is not.
_NEWTON_TOLERANCE_RATIO = 0.03
# Number of Newton iterations beyond which a shorter step is cheaper.
_MAX_ITERATIONS = 16
# Ratio of successive Newton corrections above which a shorter step is cheaper.
_MAX_CONVERGENCE_RATE = 0.5
# Size at which a correction may stall, in units of eps·h·rate, the rounding of the residual.
_STALL_NOISE = 100.0

#: A function that gives the largest relative size in a stack of changes.
Measure: TypeAlias = Callable[[Array], float]


class Step(NamedTuple):
    """An accepted step of length h from Y, at the time `start + offset`.

    `start` is that of the coefficients' piece. Z holds the stages minus Y, and `error` is relative.
    `growth` is the logarithm of the factor by which the step can amplify a small change in Y.
    """

    start: float
    offset: float
    h: float
    Y: Array
    polynomial: Tableau
    Z: Array
    error: float
    growth: float

    @property
    def end(self) -> float:
        return self.start + (self.offset + self.h)

    def values(self, times: Array) -> Array:
        """The step's polynomial at some times within it."""
        x = np.minimum(np.maximum(((times - self.start) - self.offset) / self.h, 0), 1)
        return self.Y + combined(self.polynomial.lagrange(x), self.Z)


class Place(NamedTuple):
    """Where a step begins: `offset` after the `start` of a piece, of which `rest` is left.

    `since_edge` is the time since the last jump or kink, or since the first step.
    """

    piece: int
    start: float
    offset: float
    rest: float
    since_edge: float

    def fitted(self, wanted: float) -> float:
        """A length near the wanted one that leaves no tiny step before the piece's end."""
        return self.rest if self.rest <= MAX_STRETCH * wanted else min(wanted, self.rest / 2)

    def coefficients(self, problem: VaryingProblem, offsets: Array) -> Coefficients:
        """The coefficients at these offsets from here."""
        return problem.coefficients(problem.profile.on_piece(self.piece, self.offset + offsets))


class Stages(NamedTuple):
    """A solved step. `error` is its estimated relative error / the tolerance.

    `noise` is the relative size at which Newton's corrections stalled, if they did.
    """

    Z: Array
    error: float
    iterations: int
    noise: float


def take_step(
    f: Coefficients,
    jacobian: Jacobian,
    Y: Array,
    h: float,
    guess: Array,
    tol: float,
    measure_for: Callable[[Array], Measure],
    extra_iterations: int = 0,
) -> Stages | None:
    """The step of length h from Y, or None if Newton's method fails.

    `f` holds the coefficients at the stages and then at the probes. `measure_for` takes the stages'
    values, and returns the norm for corrections and errors. Where one part of Y converges only
    after another, the corrections need not shrink for some `extra_iterations`.
    """
    stages, Z, previous, noise = f.part(slice(STAGES)), guess, math.inf, 0.0
    derivative, newton_tol = NEWTON.W / h, max(_NEWTON_TOLERANCE_RATIO * tol, EPS)
    max_early_rate = math.inf if extra_iterations else 1
    for iteration in range(1, _MAX_ITERATIONS + 1):
        residuals = stages(Y + Z)
        residuals -= combined(derivative, Z)
        correction = jacobian.solve_stages(residuals)
        Z = Z + correction
        # At first the stages still move, so the scale of the corrections is updated too.
        early = iteration <= 2 + extra_iterations
        if early:
            measure = measure_for(Y + Z)
        change = measure(correction)
        rate = change / previous
        if change <= newton_tol or (
            not early and rate < _MAX_CONVERGENCE_RATE and change * rate <= newton_tol
        ):
            break
        if not rate < (max_early_rate if early else _MAX_CONVERGENCE_RATE):
            if not change <= _STALL_NOISE * EPS * (1 + h * jacobian.rate_at(Y + Z[-1])):
                return None
            noise = change
            break
        previous = change
    else:
        return None
    if f.symmetric:
        Z = (Z + Z.swapaxes(1, 2)) / 2
    error = measure(jacobian.solve_real(defects(NEWTON, f, Y, h, Z))) / (tol + 2 * noise)
    return Stages(Z, error, iteration, noise)


def defects(polynomial: Tableau, f: Coefficients, Y: Array, h: float, Z: Array) -> Array:
    """The defect at each of the polynomial's probes, which are the last times of `f`."""
    at_probes = f.part(slice(-len(polynomial.probes), None))
    result = at_probes(Y + combined(polynomial.at_probes, Z))
    result -= combined(polynomial.slopes_at_probes / h, Z)
    return result
