"""Matrices kept as a product of thin factors."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.linalg as la

from ndre.linalg.checks import Array, real_matrix, real_number, require_shape
from ndre.linalg.machine import require_memory


def frobenius(X: Array) -> float:
    """The Frobenius norm, without the overflow and underflow of summing squares."""
    flat = X.ravel(order="K")
    return float(la.blas.dnrm2(flat)) if flat.size else 0.0


def triangular_factor(Z: Array) -> Array:
    """R of Z = QR. Slabs of rows stay in cache, and no copy of Z is needed."""
    rows = max(4096, 8 * Z.shape[1])
    if len(Z) <= rows:
        return np.asarray(np.linalg.qr(Z, mode="r"))
    slabs = [np.linalg.qr(Z[i : i + rows], mode="r") for i in range(0, len(Z), rows)]
    return triangular_factor(np.vstack(slabs))


class LowRank:
    """The n×p matrix ``left @ right.T``, which is never formed.

    Parameters
    ----------
    left, right : array_like, shapes (n, r) and (p, r)
        Real factors, which are copied. A vector counts as one column.

    Attributes
    ----------
    V, Y, W : ndarray
        The stored form ``V @ Y @ W.T``. The matrices of one solution share V and W.
    """

    __array_ufunc__ = None  # makes `array @ X` reach __rmatmul__
    V: Array
    Y: Array
    W: Array
    orthonormal: bool

    def __init__(self, left: Any, right: Any) -> None:
        self.V = real_matrix(left, "LowRank's left factor")
        self.W = real_matrix(right, "LowRank's right factor")
        if self.V.shape[1] != self.W.shape[1]:
            raise ValueError(
                f"LowRank's left factor has shape {self.V.shape} and its right factor "
                f"{self.W.shape}; expected the same number of columns"
            )
        self.Y = np.eye(self.V.shape[1])
        self.orthonormal = False

    @classmethod
    def from_core(cls, V: Array, Y: Array | None, W: Array, orthonormal: bool = False) -> LowRank:
        """V Y Wᵀ, neither copied nor checked. None stands for Y = I."""
        X = cls.__new__(cls)
        X.V, X.W, X.orthonormal = V, W, orthonormal
        X.Y = np.eye(V.shape[1]) if Y is None else Y
        return X

    @classmethod
    def zeros(cls, n: int, p: int) -> LowRank:
        """The n×p zero matrix."""
        return cls.from_core(np.zeros((n, 0)), None, np.zeros((p, 0)), orthonormal=True)

    @property
    def left(self) -> Array:
        return self.V @ self.Y

    @property
    def right(self) -> Array:
        return self.W

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.V), len(self.W)

    @property
    def rank(self) -> int:
        """The rank of the stored form. ``truncate().rank`` is the numerical rank."""
        return int(min(self.Y.shape))

    @property
    def T(self) -> LowRank:
        return LowRank.from_core(self.W, self.Y.T, self.V, self.orthonormal)

    def with_core(self, Y: Array) -> LowRank:
        """Another matrix on the same bases."""
        return LowRank.from_core(self.V, Y, self.W, self.orthonormal)

    def __matmul__(self, other: Any) -> Any:
        if isinstance(other, LowRank):
            return LowRank.from_core(self.V, self.Y @ (self.W.T @ other.V) @ other.Y, other.W)
        return self.V @ (self.Y @ (self.W.T @ other))

    def __rmatmul__(self, other: Any) -> Array:
        return ((other @ self.V) @ self.Y) @ self.W.T

    def __getitem__(self, index: Any) -> Any:
        i, j = index if isinstance(index, tuple) else (index, slice(None))
        rows, columns = self._rows(i, j)
        rows = rows @ self.Y
        if isinstance(i, slice) or isinstance(j, slice):
            return rows @ columns.T
        return np.sum(rows * columns, axis=-1)

    def _rows(self, i: Any, j: Any) -> tuple[Array, Array]:
        return self.V[i], self.W[j]

    def __mul__(self, factor: float) -> LowRank:
        return self.with_core(real_number(factor, "factor") * self.Y)

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> LowRank:
        return self * (1 / divisor)

    def __neg__(self) -> LowRank:
        return self.with_core(-self.Y)

    def __add__(self, other: Any) -> LowRank:
        if not isinstance(other, LowRank):
            other = real_matrix(other, "the other term")
            other = LowRank.from_core(other, None, np.eye(other.shape[1]))
        require_shape(other.shape, self.shape, "the other term")
        if other.V is self.V and other.W is self.W:
            return self.with_core(self.Y + other.Y)
        Y = np.zeros(np.add(self.Y.shape, other.Y.shape))
        k, m = self.Y.shape
        Y[:k, :m], Y[k:, m:] = self.Y, other.Y
        return LowRank.from_core(np.hstack([self.V, other.V]), Y, np.hstack([self.W, other.W]))

    __radd__ = __add__

    def __sub__(self, other: Any) -> LowRank:
        return self + -1.0 * other

    def __rsub__(self, other: Any) -> LowRank:
        return -self + other

    def _small(self) -> Array:
        """A small matrix with the same singular values. Gram matrices would halve the digits."""
        if self.orthonormal or not self.Y.size:
            return self.Y
        return triangular_factor(self.V) @ self.Y @ triangular_factor(self.W).T

    def norm(self) -> float:
        """The Frobenius norm."""
        return frobenius(self._small())

    def singular_values(self) -> Array:
        """The singular values of the stored form, largest first."""
        return la.svdvals(self._small())

    def truncate(self, rtol: float = 1e-12) -> LowRank:
        """The matrix of least rank within `rtol` of this one, relative, in the Frobenius norm."""
        if real_number(rtol, "rtol") < 0:
            raise ValueError(f"rtol is {rtol}; expected zero or more")
        V, Y, W = self.V, self.Y, self.W
        if Y.size and not self.orthonormal:
            (V, Rv), (W, Rw) = (la.qr(Z, mode="economic", check_finite=False) for Z in (V, W))
            Y = Rv @ Y @ Rw.T
        if not Y.any():
            return LowRank.zeros(*self.shape)
        U, sigma, Zt = la.svd(Y, full_matrices=False, lapack_driver="gesvd")
        tails = np.sqrt(np.cumsum((sigma[::-1] / sigma[0]) ** 2))[::-1]
        r = int(np.count_nonzero(tails > rtol * tails[0]))
        return LowRank.from_core(V @ U[:, :r], np.diag(sigma[:r]), W @ Zt[:r].T, orthonormal=True)

    def factors(self, rtol: float = 1e-12) -> tuple[Array, Array]:
        """Truncated factors with X ≈ Z1 @ Z2.T, each carrying the roots of the singular values."""
        X = self.truncate(rtol)
        roots = np.sqrt(np.diag(X.Y))
        return X.V * roots, X.W * roots

    def toarray(self) -> Array:
        """The full matrix."""
        n, p = self.shape
        require_memory(n * p, f"a full {n}×{p} matrix", "use factors() or index it")
        return self.left @ self.W.T

    def __repr__(self) -> str:
        return f"<LowRank {self.shape[0]}×{self.shape[1]} of rank {self.rank}>"
