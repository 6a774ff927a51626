"""The optimal gain K = R⁻¹ (BᵀX E + Nᵀ), from a solution X of the Riccati equation."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ndre.linalg.checks import Array
from ndre.linalg.lowrank import LowRank


class GainFormula(NamedTuple):
    """The matrices that turn X into K at one time. N = None is zero, and E = None the identity."""

    B: Array
    R: Array
    N: Array | None
    E: Any

    def gain(self, X: LowRank | Array) -> Array:
        """K for one X."""
        return self._plus_cross_term(self._times_mass(np.linalg.solve(self.R, self.B.T @ X)))

    def gains_on_shared_bases(self, X: Sequence[LowRank]) -> Array:
        """K for each X = V Y Wᵀ, along a first axis. All must have the same V and W."""
        left = np.linalg.solve(self.R, self.B.T @ X[0].V)
        cores = np.vstack([left @ each.Y for each in X])
        Wt = X[0].W.T
        # E multiplies whichever has fewer rows.
        K = cores @ self._times_mass(Wt) if len(cores) > len(Wt) else self._times_mass(cores @ Wt)
        return self._plus_cross_term(K.reshape(len(X), *self.B.T.shape))

    def _times_mass(self, K: Array) -> Array:
        return K if self.E is None else K @ self.E

    def _plus_cross_term(self, K: Array) -> Array:
        return K if self.N is None else K + np.linalg.solve(self.R, self.N.T)
