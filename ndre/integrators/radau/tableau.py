"""The Radau points, and the matrices that act on a polynomial's values at them."""

import math

import numpy as np
from numpy.polynomial import legendre

from ndre.linalg.checks import Array

#: At tight tolerances seven stages take far fewer steps than three or five. Nine gain little.
STAGES = 7


def _points() -> Array:
    """The zeros of Pₛ - Pₛ₋₁ on [0, 1], with a Newton step for their last bits."""
    series = np.r_[np.zeros(STAGES - 1), -1, 1]
    x = np.sort(legendre.legroots(series).real)
    x -= legendre.legval(x, series) / legendre.legval(x, legendre.legder(series))
    return np.r_[(1 + x[:-1]) / 2, 1]


POINTS = _points()
_NODES = np.r_[0, POINTS]
_OTHERS = ~np.eye(len(_NODES), dtype=bool)[1:]
_DIVISORS = np.prod(POINTS[:, None] - _NODES, axis=1, where=_OTHERS)


def lagrange(x: Array) -> Array:
    """For each x, the weights of Z₁ … Zₛ in the polynomial that is zero at zero."""
    gaps = np.where(_OTHERS, (x[:, None] - _NODES)[:, None, :], 1.0)
    return gaps.prod(axis=2) / _DIVISORS


def slopes(x: Array) -> Array:
    """The same for its derivative, by a complex step, which is exact for a polynomial."""
    step = np.finfo(float).eps ** 2
    return lagrange(x + 1j * step).imag / step


W = slopes(POINTS)
#: The defect is measured at these: before the first point, where a layer shows, and in the middle.
PROBES = np.array([POINTS[0] / 2, POINTS[STAGES // 2 - 1 : STAGES // 2 + 1].mean()])
#: The stages and the probes together, at which a step needs its coefficients.
TIMES = np.r_[POINTS, PROBES]
AT_PROBES, SLOPES_AT_PROBES = lagrange(PROBES), slopes(PROBES)

_values, _vectors = np.linalg.eig(W)
_upper = np.flatnonzero(_values.imag >= 0)
_upper = _upper[np.argsort(_values.imag[_upper])]
#: W's real eigenvalue, and then one of each conjugate pair.
SHIFTS = _values[_upper]
#: From the stages to those eigenvectors' coordinates, and back; the latter's real part counts.
DECOUPLE = np.linalg.inv(_vectors)[_upper]
RECOUPLE = _vectors[:, _upper] * np.where(SHIFTS.imag > 0, 2, 1)

#: A step multiplies a mode by exp(z), with a relative error of about this times z to this power.
ERROR_CONSTANT = math.prod(
    math.factorial(s) / math.factorial(s + STAGES) for s in (STAGES - 1, STAGES)
)
ERROR_POWER = 2 * STAGES
