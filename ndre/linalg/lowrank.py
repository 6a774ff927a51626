"""Matrices kept as a product V Y Wᵀ of thin factors and a small core: the paper's (3.2)."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg as la

from ndre.linalg.checks import Array, finite_matrix, finite_number, real_number, require_shape
from ndre.linalg.factor import Factor
from ndre.linalg.machine import require_memory

# Number of rows in one slab of a tall QR, chosen so that a slab stays in cache.
_SLAB_ROWS = 4096
# Least height / width of a slab, so that its R is much smaller than the slab.
_SLAB_ASPECT = 8
# Least sum of squares in which the terms that underflow are below rounding.
_SMALLEST_SAFE_SQUARES = 1e-280


def frobenius(X: Array) -> float:
    """The Frobenius norm, without the overflow and underflow of summing squares."""
    flat = X.ravel(order="K")
    if flat.size and _SMALLEST_SAFE_SQUARES < (squares := la.blas.ddot(flat, flat)) < math.inf:
        return math.sqrt(squares)  # three times faster
    return float(la.blas.dnrm2(flat)) if flat.size else 0.0


def triangular_factor(Z: Array) -> Array:
    """R of Z = QR, from slabs of rows that stay in cache, so that Z is not copied."""
    rows = max(_SLAB_ROWS, _SLAB_ASPECT * Z.shape[1])
    if len(Z) <= rows:
        return np.asarray(np.linalg.qr(Z, mode="r"))
    slabs = [np.linalg.qr(Z[i : i + rows], mode="r") for i in range(0, len(Z), rows)]
    return triangular_factor(np.vstack(slabs))


class LowRank:
    """The n×p matrix ``left @ right.T``, which is never formed.

    Parameters
    ----------
    left, right : array_like, shapes (n, r) and (p, r)
        Real or complex, and copied. Neither is conjugated. A vector counts as one column.
    core : ndarray or callable, optional
        Y in ``left @ Y @ right.T``, or a function that gives it when it is first needed.
    orthonormal : bool
        A promise that both factors have orthonormal columns, which makes norms cheap.

    Attributes
    ----------
    V, Y, W : ndarray
        The stored form ``V @ Y @ W.T``. The matrices of one solution share V and W.

    Examples
    --------
    >>> import numpy as np
    >>> import ndre
    >>> X = ndre.LowRank(np.ones(10_000), np.ones(40_000))  # every entry is 1
    >>> X
    <LowRank 10000×40000 of rank 1>
    >>> print(f"{X[3, 5]:.1f} {X.norm():.1f}")
    1.0 20000.0
    >>> total = X + ndre.LowRank(np.full(10_000, 2), np.ones(40_000))
    >>> total.rank, total.truncate().rank
    (2, 1)
    """

    __array_ufunc__ = None  # makes `array @ X` reach __rmatmul__

    def __init__(
        self,
        left: Any,
        right: Any,
        *,
        core: Array | Callable[[], Array] | None = None,
        orthonormal: bool = False,
    ) -> None:
        self._left, self._right = _factor(left, "left"), _factor(right, "right")
        self.orthonormal = orthonormal
        V, W = self._left.C, self._right.C
        if core is None and V.shape[1] != W.shape[1]:
            raise ValueError(
                f"LowRank's left factor has shape {V.shape} and its right factor "
                f"{W.shape}; expected the same number of columns"
            )
        if not (core is None or callable(core) or isinstance(left, Factor)):
            core = finite_matrix(core, "LowRank's core")
            require_shape(core.shape, (V.shape[1], W.shape[1]), "LowRank's core")
        self._core = np.eye(V.shape[1]) if core is None else core

    @classmethod
    def from_core(cls, V: Array, Y: Array | None, W: Array, orthonormal: bool = False) -> LowRank:
        """V Y Wᵀ, neither copied nor checked. None stands for Y = I."""
        return cls(Factor(V), Factor(W), core=Y, orthonormal=orthonormal)

    @classmethod
    def zeros(cls, n: int, p: int) -> LowRank:
        """The n×p zero matrix."""
        return cls.from_core(np.zeros((n, 0)), None, np.zeros((p, 0)), orthonormal=True)

    @property
    def V(self) -> Array:
        return self._left.array

    @V.setter
    def V(self, value: Array) -> None:
        self._left = Factor(value)

    @property
    def W(self) -> Array:
        return self._right.array

    @W.setter
    def W(self, value: Array) -> None:
        self._right = Factor(value)

    @property
    def Y(self) -> Array:
        if callable(self._core):
            self._core = self._core()
        return self._core

    @Y.setter
    def Y(self, value: Array) -> None:
        self._core = value

    @property
    def core(self) -> Array | Callable[[], Array]:
        """Y, or the function that gives it if it has not been needed yet."""
        return self._core

    @property
    def left(self) -> Array:
        """V Y."""
        return self._left @ self.Y

    @property
    def right(self) -> Array:
        """W."""
        return self.W

    @property
    def shape(self) -> tuple[int, int]:
        return len(self._left), len(self._right)

    @property
    def rank(self) -> int:
        """The rank of the stored form. ``truncate().rank`` is the numerical rank."""
        return int(min(self.Y.shape))

    @property
    def dtype(self) -> np.dtype[Any]:
        """float64, or complex128 if V, Y or W is complex."""
        return np.result_type(self._left.C, self.Y, self._right.C)

    @property
    def T(self) -> LowRank:
        """The transpose, with no conjugate."""
        return LowRank(self._right, self._left, core=self.Y.T, orthonormal=self.orthonormal)

    def conj(self) -> LowRank:
        """The complex conjugate."""
        left, right = (Factor(Z.C.conj(), Z.P) for Z in (self._left, self._right))
        return LowRank(left, right, core=self.Y.conj(), orthonormal=self.orthonormal)

    def with_core(self, Y: Array | Callable[[], Array]) -> LowRank:
        """V Y Wᵀ with a new core Y, sharing this matrix's V and W."""
        return LowRank(self._left, self._right, core=Y, orthonormal=self.orthonormal)

    def shares_bases(self, other: LowRank) -> bool:
        """Whether both have the very same V and W, as the matrices of one solution do."""
        return self._left.is_same(other._left) and self._right.is_same(other._right)

    def __matmul__(self, other: Any) -> Any:
        if isinstance(other, LowRank):
            core = self.Y @ (self.W.T @ other.V) @ other.Y
            return LowRank(self._left, other._right, core=core)
        return self._left @ (self.Y @ self._right.coordinates(other))

    def __rmatmul__(self, other: Any) -> Array:
        if np.ndim(other) > 2:
            return ((other @ self.V) @ self.Y) @ self.W.T
        return (self.T @ (other.T if hasattr(other, "T") else np.transpose(other))).T

    def __getitem__(self, index: Any) -> Any:
        i, j = index if isinstance(index, tuple) else (index, slice(None))
        rows, columns = self._left.rows(i) @ self.Y, self._right.rows(j)
        if isinstance(i, slice) or isinstance(j, slice):
            return rows @ columns.T
        return np.sum(rows * columns, axis=-1)

    def __mul__(self, factor: complex) -> LowRank:
        return self.with_core(finite_number(factor, "factor") * self.Y)

    __rmul__ = __mul__

    def __truediv__(self, divisor: complex) -> LowRank:
        return self * (1 / divisor)

    def __neg__(self) -> LowRank:
        return self.with_core(-self.Y)

    def __add__(self, other: Any) -> LowRank:
        if not isinstance(other, LowRank):
            other = finite_matrix(other, "the other term")
            other = LowRank.from_core(other, None, np.eye(other.shape[1]))
        require_shape(other.shape, self.shape, "the other term")
        if self.shares_bases(other):
            return self.with_core(self.Y + other.Y)
        Y = np.zeros(np.add(self.Y.shape, other.Y.shape), np.result_type(self.Y, other.Y))
        k, m = self.Y.shape
        Y[:k, :m], Y[k:, m:] = self.Y, other.Y
        return LowRank.from_core(np.hstack([self.V, other.V]), Y, np.hstack([self.W, other.W]))

    __radd__ = __add__

    def __sub__(self, other: Any) -> LowRank:
        return self + -1.0 * other

    def __rsub__(self, other: Any) -> LowRank:
        return -self + other

    def _orthonormal_core(self) -> Array:
        """The core in orthonormal bases, by QR. Gram matrices would lose half the digits."""
        if self.orthonormal or not self.Y.size:
            return self.Y
        return triangular_factor(self.V) @ self.Y @ triangular_factor(self.W).T

    def norm(self) -> float:
        """The Frobenius norm."""
        core = self._orthonormal_core()
        return frobenius(np.abs(core) if np.iscomplexobj(core) else core)

    def singular_values(self) -> Array:
        """The singular values of the stored form, largest first."""
        return la.svdvals(self._orthonormal_core())

    def truncate(self, rtol: float = 1e-12) -> LowRank:
        """The matrix of least rank within `rtol` of this one, relative, in the Frobenius norm."""
        left, U, sigma, right, Z = self._svd(rtol)
        return LowRank.from_core(left @ U, np.diag(sigma), right @ Z, orthonormal=True)

    def factors(self, rtol: float = 1e-12) -> tuple[Array, Array]:
        """Truncated factors with X ≈ Z1 @ Z2.T, each scaled by √σ for the singular values σ."""
        left, U, sigma, right, Z = self._svd(rtol)
        return left @ (U * np.sqrt(sigma)), right @ (Z * np.sqrt(sigma))

    def _svd(self, rtol: float) -> tuple[Factor, Array, Array, Factor, Array]:
        """The truncated singular value decomposition ``(left U) diag(σ) (right Z)ᵀ``."""
        if real_number(rtol, "rtol") < 0:
            raise ValueError(f"rtol is {rtol}; expected zero or more")
        left, Y, right = self._left, self.Y, self._right
        if Y.size and not self.orthonormal:
            (V, Rv), (W, Rw) = (
                la.qr(Z, mode="economic", check_finite=False) for Z in (self.V, self.W)
            )
            left, Y, right = Factor(V), Rv @ Y @ Rw.T, Factor(W)
        if not Y.any():
            return left, Y[:, :0], np.empty(0), right, Y.T[:, :0]
        U, sigma, Zt = la.svd(Y, full_matrices=False, lapack_driver="gesvd")
        tails = np.sqrt(np.cumsum((sigma[::-1] / sigma[0]) ** 2))[::-1]
        r = int(np.count_nonzero(tails > rtol * tails[0]))
        return left, U[:, :r], sigma[:r], right, Zt[:r].T

    def toarray(self) -> Array:
        """The full matrix."""
        n, p = self.shape
        require_memory(n * p, f"a full {n}×{p} matrix", "use factors() or index it")
        return self.left @ self.W.T

    def __repr__(self) -> str:
        return f"<LowRank {self.shape[0]}×{self.shape[1]} of rank {self.rank}>"


def _factor(value: Any, side: str) -> Factor:
    if isinstance(value, Factor):
        return value
    return Factor(finite_matrix(value, f"LowRank's {side} factor"))
