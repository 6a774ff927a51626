"""The Radau points, and the matrices that act on a polynomial's values at them."""

import math

import numpy as np
from numpy.polynomial import legendre

from ndre.linalg.checks import EPS, Array

#: Number of stages of a step by Newton's method. At tight tolerances seven take far fewer steps
#: than three or five. Nine gain little.
STAGES = 7


class Tableau:
    """Polynomials that are zero at zero, by their values Z₁ … Zₛ at the s Radau points.

    Attributes
    ----------
    points : ndarray
        The Radau points cᵢ, as fractions of a step.
    probes : ndarray
        The points at which the defect is measured. By default they are before the first Radau
        point, where a boundary layer shows, and in the middle.
    times : ndarray
        The points and the probes together, at which collocation needs the coefficients.
    W, at_probes, slopes_at_probes : ndarray
        The matrices that take Z to the slopes at the points, and to the values and the slopes at
        the probes.
    """

    def __init__(self, stages: int, probes: tuple[float, ...] = ()) -> None:
        # The zeros of Pₛ - Pₛ₋₁, with a Newton step for their last bits.
        series = np.r_[np.zeros(stages - 1), -1, 1]
        x = np.sort(legendre.legroots(series).real)
        x -= legendre.legval(x, series) / legendre.legval(x, legendre.legder(series))
        self.points = points = np.r_[(1 + x[:-1]) / 2, 1]
        self._nodes, self._others = np.r_[0, points], ~np.eye(stages + 1, dtype=bool)[1:]
        self._divisors = np.prod(points[:, None] - self._nodes, axis=1, where=self._others)
        middle = points[stages // 2 - 1 : stages // 2 + 1].mean()
        self.probes = np.array(probes or (points[0] / 2, middle))
        self.times, self.W = np.r_[points, self.probes], self._slopes(points)
        self.at_probes = self.lagrange(self.probes)
        self.slopes_at_probes = self._slopes(self.probes)

    def lagrange(self, x: Array) -> Array:
        """For each x, the weights of Z₁ … Zₛ in the polynomial's value."""
        gaps = np.where(self._others, (x[:, None] - self._nodes)[:, None, :], 1.0)
        return gaps.prod(axis=2) / self._divisors

    def _slopes(self, x: Array) -> Array:
        """For each x, the weights of Z₁ … Zₛ in the polynomial's derivative, by a complex step."""
        return self.lagrange(x + 1j * EPS**2).imag / EPS**2


def combined(weights: Array, Z: Array) -> Array:
    """Linear combinations of a stack of matrices, one for each row of `weights`."""
    return weights.dot(Z.reshape(len(Z), -1)).reshape(-1, *Z.shape[1:])


#: The polynomial of a step by Newton's method.
NEWTON = Tableau(STAGES)

# W's eigenvectors decouple the stages.
_values, _vectors = np.linalg.eig(NEWTON.W)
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
