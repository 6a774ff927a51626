"""The matrices of a regulator's cost, checked and in factors."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from ndre.linalg.checks import TINY, Array, explicit_matrix, real_matrix, require_shape
from ndre.linalg.compress import as_lowrank
from ndre.linalg.lowrank import LowRank, frobenius
from ndre.linalg.symmetric import symmetric_form
from ndre.methods.full_rank import require_feasible

# Relative size of the negative eigenvalues that rounding gives a computed weight.
_NEGATIVE_NOISE = 1e-13
# Relative skew part of R that is rounding in any units: R is typed, or is a small product.
_SKEW_OF_R = 1e-12
# The same for a weight on the states, which may come from a solver with a tolerance.
_SKEW_OF_WEIGHT = 1e-10
# Relative skew part of a weight with equilibrated rows that was formed in single precision:
# about 100 roundings. The type cannot show this, since the weight may have been converted.
_SKEW_OF_SINGLE = 1e-5
# Relative size at which a difference of two weights is rounding, and is taken as zero.
_CANCELLED = 1e-14


class Form(NamedTuple):
    """The quadratic form with the matrix ``V diag(d) Vᵀ``."""

    V: Array
    d: Array

    @classmethod
    def of_outputs(cls, C: Array) -> Form:
        return cls(C.T, np.ones(len(C)))

    @property
    def definite(self) -> bool:
        """Whether it is positive semidefinite on its face."""
        return bool((self.d >= 0).all())

    def outputs(self) -> Array | None:
        """A C with the matrix CᵀC."""
        return (self.V * np.sqrt(self.d)).T if self.definite else None

    def matrix(self) -> LowRank:
        return LowRank.from_core(self.V * self.d, None, self.V.copy())

    def minus(self, Z: Array) -> Form:
        """Less Z Zᵀ. What stays semidefinite has Z = CᵀH, and is kept as Cᵀ(I - H Hᵀ)C."""
        if (C := self.outputs()) is not None and C.size:
            rows = np.linalg.norm(np.hstack([C.T, Z]), axis=1, keepdims=True) + TINY
            H = la.lstsq(C.T / rows, Z / rows)[0]
            if np.abs((C.T @ H - Z) / rows).max(initial=0) <= _CANCELLED * max(1, frobenius(H)):
                d, P = np.linalg.eigh(np.eye(len(H)) - H @ H.T)
                kept = np.abs(d) > _CANCELLED
                return Form(C.T @ P[:, kept], d[kept])
        Z = Z[:, Z.any(axis=0)]
        return Form(np.hstack([self.V, Z]), np.r_[self.d, -np.ones(Z.shape[1])])


def require_one(C: Any, Q: Any) -> None:
    if (C is None) == (Q is None):
        found = "are both missing" if C is None else "are both given"
        raise ValueError(f"C and Q {found}; expected the outputs C, or their weight Q = CᵀC")


def thin(value: Any, n: int, name: str, axis: int) -> Array:
    """B, with n rows, or C, with n columns. A vector is whichever fits."""
    matrix = real_matrix(value, name)
    if np.ndim(value) == 1 and (len(matrix) == n) == (axis == 1):
        matrix = matrix.T
    if matrix.shape[axis] != n:
        expected = f"({n}, m)" if axis == 0 else f"(q, {n})"
        raise ValueError(f"{name} has shape {matrix.shape}; expected {expected} to match A")
    return matrix


def outputs(value: Any, n: int) -> Array:
    """C in full. A sparse one is first looked at as it is, since it may be as large as I."""
    if sp.issparse(value) and value.ndim == 2 and value.shape[1] == n:
        C = aslinearoperator(explicit_matrix(value, "C"))
        require_feasible(C.T @ C, min(C.shape), "Q = CᵀC")
    return thin(value, n, "C", 1)


def input_weight(value: Any, m: int, name: str = "R") -> Array:
    if value is None:
        return np.eye(m)
    R = real_matrix(value, name)
    R = R.item() * np.eye(m) if R.size == 1 else R
    require_shape(R.shape, (m, m), name)
    if not (_is_symmetric(R, _SKEW_OF_R) and is_positive_definite((R + R.T) / 2)):
        raise ValueError(
            f"{name} is not symmetric positive definite; expected a cost on every input"
        )
    return (R + R.T) / 2


def is_positive_definite(R: Array) -> bool:
    """By Cholesky's factorisation, which the units of the inputs do not affect."""
    return bool(la.lapack.dpotrf(R)[1] == 0) if R.size else True


def cross_term(value: Any, shape: tuple[int, ...], name: str = "N") -> Array:
    if np.isscalar(value) and value == 0:
        return np.zeros(shape)
    N = thin(value, shape[0], name, 0)
    require_shape(N.shape, shape, name)
    return N


def over_root(B: Array, R: Array) -> Array:
    """L with L Lᵀ = B R⁻¹Bᵀ."""
    return la.blas.dtrsm(1.0, np.linalg.cholesky(R), B.T, lower=True).T if B.size else B.copy()


def symmetric(value: Any, n: int, name: str) -> Any:
    """A checked weight on the states, as an array, a sparse matrix or a LowRank."""
    X = value if isinstance(value, LowRank) else explicit_matrix(value, name)
    if X.shape == (1, 1) and n > 1:
        return X[0, 0] * sp.eye_array(n, format="csr")
    require_shape(X.shape, (n, n), name)
    if not _is_symmetric(X, _SKEW_OF_WEIGHT):
        raise ValueError(f"{name} is not symmetric; expected the matrix of a quadratic cost")
    if not isinstance(X, LowRank):
        return (X + X.T) / 2
    if _skew_within(X, _SKEW_OF_WEIGHT):
        return X
    return LowRank(np.hstack([X.left, X.right]) / 2, np.hstack([X.right, X.left]))


def quadratic(value: Any, n: int, name: str) -> Form:
    """A weight in factors, without the negative part that rounding alone has given it."""
    if np.isscalar(value) and value == 0:
        return Form(np.zeros((n, 0)), np.empty(0))
    X = symmetric(value, n, name)
    if not isinstance(X, LowRank):
        require_feasible(X, int(np.count_nonzero(abs(X).sum(axis=1))), name)
    V, d, shares, _ = symmetric_form(as_lowrank(X, name))
    kept = shares > 0 if (shares >= -_NEGATIVE_NOISE).all() else slice(None)
    return Form(V[:, kept], d[kept])


def _is_symmetric(X: Any, tolerance: float) -> bool:
    """To `tolerance` in norm, or to single precision once large rows cannot hide small ones."""
    return _skew_within(X, tolerance) or _skew_within(_equilibrated(X), _SKEW_OF_SINGLE)


def _skew_within(X: Any, tolerance: float) -> bool:
    return _size(X - X.T) <= tolerance * _size(X)


def _equilibrated(X: Any) -> Any:
    """D X D, where D⁻² has the sums of each row's and column's magnitudes, or bounds on them."""
    if isinstance(X, LowRank):
        L, R = np.abs(X.left), np.abs(X.right)
        sums = L @ R.sum(axis=0) + R @ L.sum(axis=0)
    else:
        sums = abs(X).sum(axis=0) + abs(X).sum(axis=1)
    D = sp.diags_array(1 / np.sqrt(np.where(sums > 0, sums, 1)))
    return LowRank(D @ X.left, D @ X.right) if isinstance(X, LowRank) else D @ X @ D


def _size(X: Any) -> float:
    return X.norm() if isinstance(X, LowRank) else frobenius(X.data if sp.issparse(X) else X)
