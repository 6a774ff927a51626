"""Diagonal-plus-low-rank coefficients."""

from __future__ import annotations

from typing import Any

import numpy as np

from ndre.errors import SingularError
from ndre.linalg.checks import Array, real_array, real_matrix, require_shape
from ndre.linalg.machine import require_memory
from ndre.linalg.operators import Operator, Solver, Spectrum, woodbury

_MOST_PATCHES = 64


class DiagonalPlusLowRank(Operator):
    """The matrix ``diag(d) + U @ V.T``, multiplied and solved with in O(n).

    Parameters
    ----------
    d : array_like, shape (n,)
    U, V : array_like, shape (n, r)
        A vector counts as one column. All three are copied.
    """

    def __init__(self, d: Any, U: Any, V: Any) -> None:
        self.d = np.atleast_1d(real_array(d, "d"))
        if self.d.size != max(self.d.shape):
            raise ValueError(f"d has shape {self.d.shape}; expected a vector")
        self.d = self.d.ravel()
        self.U, self.V = real_matrix(U, "U"), real_matrix(V, "V")
        require_shape(self.U.shape, (len(self.d), self.U.shape[1]), "U")
        require_shape(self.V.shape, self.U.shape, "V")
        self.shape = (len(self.d), len(self.d))
        self._patch_below = 1e-6 * np.abs(np.einsum("ij,ij->i", self.U, self.V))

    def __matmul__(self, B: Array) -> Array:
        B = np.asarray(B)
        product = (self.d * B.T).T
        product += self.U @ (self.V.T @ B)
        return product

    def __neg__(self) -> DiagonalPlusLowRank:
        return DiagonalPlusLowRank(-self.d, -self.U, self.V)

    @property
    def T(self) -> DiagonalPlusLowRank:
        return DiagonalPlusLowRank(self.d, self.V, self.U)

    def solver(self, shift: complex = 0.0) -> Solver:
        d, U, V = self.d + shift, self.U, self.V
        weak = np.flatnonzero(np.abs(d) <= self._patch_below)
        if len(weak) > _MOST_PATCHES:
            weak = np.flatnonzero(d == 0)
        if len(weak) and np.count_nonzero(d[weak] == 0) > U.shape[1]:
            raise SingularError("the matrix is singular")
        if len(weak):
            # Woodbury divides by the diagonal, so its near-zeros move into the low-rank part.
            size = 1e6 * self._patch_below[weak].max() or np.abs(d).max() or 1.0
            units = np.zeros((len(d), len(weak)))
            units[weak, np.arange(len(weak))] = 1
            d[weak] += size
            U, V = np.hstack([U, -size * units]), np.hstack([V, units])
        return woodbury(lambda B: (B.T / d).T, U, V)

    def spectrum(self) -> Spectrum:
        """With products UᵢVᵢ of one sign, a rank-one update is similar to a symmetric one."""
        if self.d.min() < 0 or (self.U.shape[1] > 1 and self.U.any() and self.V.any()):
            return Spectrum.UNKNOWN
        products = np.einsum("ij,ij->i", self.U, self.V)
        if products.min() >= 0:
            return Spectrum.REAL_AND_STABLE
        if products.max() <= 0 and self.d.min() > 0 and (products / self.d).sum() >= -1:
            return Spectrum.REAL_AND_STABLE
        return Spectrum.UNKNOWN

    def toarray(self) -> Array:
        require_memory(2 * len(self.d) ** 2, f"a full matrix of order {len(self.d)}")
        return np.diag(self.d) + self.U @ self.V.T

    def __repr__(self) -> str:
        return f"<DiagonalPlusLowRank of order {len(self.d)}, rank {self.U.shape[1]}>"
