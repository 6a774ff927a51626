"""Steps without a Jacobian, for where the equation is not stiff.

For small matrices the cost is in the number of calls, so a step is Radau collocation with sixteen
stages, which fixed-point iteration finds all at once. For larger ones it is in the arithmetic, and
a step is Dormand and Prince's of order 8 (Hairer, Nørsett and Wanner, Solving Ordinary Differential
Equations I, section II.5). Either gives a polynomial, whose error is judged by its defect.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ndre.integrators.radau.tableau import STAGES, Tableau, combined
from ndre.integrators.small_varying import Coefficients
from ndre.linalg.checks import Array
from ndre.linalg.lowrank import frobenius

# Largest n p (n + p) of an n×p matrix Y for which fixed-point iteration is the faster method.
_MOST_FIXED_POINT_WORK = 2 * 34**3
# Number of its stages. More would allow longer steps, whose early iterates grow and lose digits.
_FIXED_POINT_STAGES = 16
# Number of its iterations after which the step counts as too long.
_MOST_ITERATIONS = 60
# Its last change / the tolerance of a step. The changes fall by a factor of four or more by then.
_ITERATION_TOLERANCE_RATIO = 0.3
# Where the defect of a Runge–Kutta step is measured. It vanishes at the ends, and near the middle.
_RUNGE_KUTTA_PROBES = 0.2, 0.8

# The polynomial of fixed-point iteration.
_LONG = Tableau(_FIXED_POINT_STAGES)
# Takes its slopes at the Radau points to its values there.
_INTEGRAL = np.linalg.inv(_LONG.W)

#: Takes the coefficients, Y, h, h × the fastest rate, and the tolerance. Returns the polynomial's
#: Z and the norm of the last iteration's change, or None if the step is too long.
Solve = Callable[[Coefficients, Array, float, float, float], tuple[Array, float] | None]


class ExplicitMethod(NamedTuple):
    """A way to find a step's polynomial.

    Attributes
    ----------
    polynomial : Tableau
    times : ndarray
        The fractions of a step at which it needs the coefficients. The probes come last.
    reach : float
        The largest h × the fastest rate, at a tolerance of one.
    error_per_defect : float
        The polynomial's error / (h × its defect at the probes), as measured on smooth problems.
    """

    solve: Solve
    polynomial: Tableau
    times: Array
    reach: float
    error_per_defect: float


def method_for(n: int, p: int) -> ExplicitMethod:
    """The faster method for an n×p matrix Y."""
    return COLLOCATION if n * p * (n + p) <= _MOST_FIXED_POINT_WORK else _runge_kutta()


def _by_fixed_point(
    f: Coefficients, Y: Array, h: float, z: float, tol: float
) -> tuple[Array, float] | None:
    """Picard's iteration. After k rounds it has k terms of the series of each mode's exp(z)."""
    slopes, weights = f.part(slice(_FIXED_POINT_STAGES)), h * _INTEGRAL
    start = np.repeat(Y[None], _FIXED_POINT_STAGES, axis=0)
    Z, term, last_change = 0 * start, 1.0, math.inf
    for k in range(1, _MOST_ITERATIONS):
        before, Z = Z, combined(weights, slopes(start + Z))
        # A mode that is still too small to show in the changes needs its terms all the same.
        # So does an entry that begins as a high power of t, of which a gain may be made.
        if (term := term * z / k) < tol and k >= _FIXED_POINT_STAGES:
            change = frobenius(Z - before)
            if change <= _ITERATION_TOLERANCE_RATIO * tol * frobenius(Y + Z[-1]):
                return Z, change
            if not change < last_change:
                break
            last_change = change
    return None


#: The method for small matrices, which has the higher order.
COLLOCATION = ExplicitMethod(_by_fixed_point, _LONG, _LONG.times, reach=28.0, error_per_defect=0.03)


@functools.cache
def _runge_kutta() -> ExplicitMethod:
    from scipy.integrate import DOP853  # slow to import

    # The twelve stages, the slope at the step's end, and three more stages for the polynomial.
    count, polynomial = DOP853.D.shape[1], Tableau(STAGES, _RUNGE_KUTTA_PROBES)
    A = np.vstack([np.pad([*DOP853.A, DOP853.B], ((0, 0), (0, 4))), DOP853.A_EXTRA])
    change, (first, last) = A[DOP853.n_stages], np.eye(count)[[0, DOP853.n_stages]]
    # Its terms have the factors x, x(1 - x), x²(1 - x), and so on.
    terms = [change, first - change, 2 * change - first - last, *DOP853.D]
    x = polynomial.points[:, None]
    to_stages = np.cumprod(np.where(np.arange(len(terms)) % 2, 1 - x, x), axis=1) @ terms
    times = np.r_[DOP853.C, 1, DOP853.C_EXTRA, polynomial.probes]
    solve = functools.partial(_by_stages, A, to_stages)
    return ExplicitMethod(solve, polynomial, times, reach=7.0, error_per_defect=0.4)


def _by_stages(
    A: Array, to_stages: Array, f: Coefficients, Y: Array, h: float, *_: float
) -> tuple[Array, float]:
    # Y and then the slopes, so that each stage's value is one product.
    known, weights = np.empty((len(A) + 1, Y.size)), np.c_[np.ones(len(A)), h * A]
    known[0] = Y.ravel()
    for i, row in enumerate(weights, 1):
        known[i] = f.part(i - 1)(row[:i].dot(known[:i]).reshape(Y.shape)).ravel()
    return combined(h * to_stages, known[1:].reshape(-1, *Y.shape)), 0.0
