"""One step: Newton's method for its stages, and its error from the defect of its polynomial.

The defect is d = f(t, u) - u'. It moves a slow mode by about h·d/λ, and a stiff one by d over its
rate. One solve with the real shift λ/h gives both.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from ndre.integrators.radau.jacobian import Jacobian
from ndre.integrators.radau.tableau import AT_PROBES, SLOPES_AT_PROBES, STAGES, W
from ndre.integrators.small_varying import Coefficients
from ndre.linalg.checks import EPS, Array

#: The least tolerance of a step, which is about the rounding of its error estimate.
MIN_STEP_TOLERANCE = 32 * EPS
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
    derivative, newton_tol = W / h, max(_NEWTON_TOLERANCE_RATIO * tol, EPS)
    max_early_rate = math.inf if extra_iterations else 1
    for iteration in range(1, _MAX_ITERATIONS + 1):
        residuals = stages(Y + Z)
        residuals -= _combined(derivative, Z)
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
    defects = f.part(slice(STAGES, None))(Y + _combined(AT_PROBES, Z))
    defects -= _combined(SLOPES_AT_PROBES / h, Z)
    return Stages(Z, measure(jacobian.solve_real(defects)) / (tol + 2 * noise), iteration, noise)


def _combined(weights: Array, Z: Array) -> Array:
    """Linear combinations of the stages Z, one for each row of `weights`."""
    return (weights @ Z.reshape(STAGES, -1)).reshape(-1, *Z.shape[1:])
