"""Which eigenvalues the search for modes is to find."""

import math
from typing import NamedTuple

import numpy as np

from ndre.linalg.checks import EPS, Array
from ndre.linalg.operators import Operator

#: Rounding of an eigenvalue, or of an eigenvector's residual, relative to ‖A‖.
EIGENVALUE_ROUNDING = 1e3 * EPS
#: Frequency / rate of decay above which a mode counts as ringing.
RINGING_RATIO = 30.0


class Criterion(NamedTuple):
    """What counts as growth.

    Attributes
    ----------
    horizon : float
        The length of the interval. Rates below its reciprocal have no time to act.
    cutoff : float
        A mode grows if it decays more slowly than at this rate. See `ndre.accuracy.growth`.
    for_stability : bool
        Seek every mode that fails to decay, those on the imaginary axis included. Otherwise seek
        the modes that clearly grow, and those that ring.
    """

    horizon: float = math.inf
    cutoff: float = 0.0
    for_stability: bool = False

    def resolution(self, operator: Operator) -> float:
        """The slowest rate that can be told from zero, given the horizon and rounding."""
        return max(1 / self.horizon, EIGENVALUE_ROUNDING * operator.radius()) or 1.0

    def grows(self, values: Array, resolution: float) -> Array:
        """Which of the eigenvalues clearly grow."""
        return values.real - self.cutoff < -resolution

    def counts(self, values: Array, residuals: Array | float, resolution: float) -> Array:
        """Which of the eigenvalues are sought. `residuals` say how far off they may be."""
        if self.for_stability:
            return values.real - self.cutoff <= residuals + resolution
        return grows_or_rings(values - self.cutoff, resolution)


def grows_or_rings(values: Array, resolution: float) -> Array:
    """Which of the eigenvalues grow or ring, where rates below `resolution` count as zero."""
    return values.real + resolution < np.abs(values.imag) / RINGING_RATIO
