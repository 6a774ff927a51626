"""The Radau points, and the matrices that act on a polynomial's values at them."""

import math

import numpy as np
from numpy.polynomial import legendre

from ndre.linalg.checks import Array

#: Number of stages. At tight tolerances seven take far fewer steps than three or five. Nine gain
#: little.
STAGES = 7


def _points() -> Array:
    """The zeros of Pₛ - Pₛ₋₁ on [0, 1], with a Newton step for their last bits."""
    series = np.r_[np.zeros(STAGES - 1), -1, 1]
    x = np.sort(legendre.legroots(series).real)
    x -= legendre.legval(x, series) / legendre.legval(x, legendre.legder(series))
    return np.r_[(1 + x[:-1]) / 2, 1]


#: The Radau points cᵢ, as fractions of a step.
POINTS = _points()
# The nodes of the collocation polynomial: the step's start, and the Radau points.
_NODES = np.r_[0, POINTS]
# For each Radau point, a mask of the other nodes.
_OTHERS = ~np.eye(len(_NODES), dtype=bool)[1:]
# The denominators of the Lagrange polynomials of the Radau points.
_DIVISORS = np.prod(POINTS[:, None] - _NODES, axis=1, where=_OTHERS)


def lagrange(x: Array) -> Array:
    """For each x, the weights of Z₁ … Zₛ in the polynomial that is zero at zero."""
    gaps = np.where(_OTHERS, (x[:, None] - _NODES)[:, None, :], 1.0)
    return gaps.prod(axis=2) / _DIVISORS


def slopes(x: Array) -> Array:
    """For each x, the weights of Z₁ … Zₛ in the polynomial's derivative, by a complex step."""
    step = np.finfo(float).eps ** 2
    return lagrange(x + 1j * step).imag / step


#: The differentiation matrix: it takes Z to the polynomial's slopes at the Radau points.
W = slopes(POINTS)
#: The points at which the defect is measured: before the first Radau point, where a boundary layer
#: shows, and in the middle.
PROBES = np.array([POINTS[0] / 2, POINTS[STAGES // 2 - 1 : STAGES // 2 + 1].mean()])
#: The stages and the probes together, at which a step needs its coefficients.
TIMES = np.r_[POINTS, PROBES]
#: Takes Z to the polynomial's values at the probes.
AT_PROBES = lagrange(PROBES)
#: Takes Z to the polynomial's slopes at the probes.
SLOPES_AT_PROBES = slopes(PROBES)

# W's eigenvectors decouple the stages.
_values, _vectors = np.linalg.eig(W)
# The indices of the eigenvalues in the upper half-plane. Their conjugates add nothing.
_upper = np.flatnonzero(_values.imag >= 0)
_upper = _upper[np.argsort(_values.imag[_upper])]
#: W's real eigenvalue, and then one of each conjugate pair.
SHIFTS = _values[_upper]
#: Takes the stages to their coordinates in the eigenvectors of the SHIFTS.
DECOUPLE = np.linalg.inv(_vectors)[_upper]
#: Takes coordinates in those eigenvectors back to the stages, as the real part of the product.
RECOUPLE = _vectors[:, _upper] * np.where(SHIFTS.imag > 0, 2, 1)

#: The constant C in the relative error C zᵖ with which a step multiplies a mode by exp(z).
ERROR_CONSTANT = math.prod(
    math.factorial(s) / math.factorial(s + STAGES) for s in (STAGES - 1, STAGES)
)
#: The power p in that error, which is the order plus one.
ERROR_POWER = 2 * STAGES
