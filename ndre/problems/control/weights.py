"""Check the matrices of a plant's cost, and factorise its weights on the states."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from ndre.linalg.checks import (
    TINY,
    Array,
    real_array,
    real_explicit_matrix,
    real_matrix,
    refuse_complex,
    require_shape,
)
from ndre.linalg.compress import as_lowrank, equilibration
from ndre.linalg.lowrank import LowRank, frobenius
from ndre.linalg.symmetric import symmetric_form
from ndre.methods.full_rank import require_feasible

# Negative eigenvalue / largest eigenvalue that rounding can give a computed weight.
_NEGATIVE_EIGENVALUE_TOLERANCE = 1e-13
# ‖R - Rᵀ‖ / ‖R‖ that counts as rounding in any units. R is typed in, or is a small product.
_INPUT_WEIGHT_SKEW_TOLERANCE = 1e-12
# ‖Q - Qᵀ‖ / ‖Q‖ that counts as rounding. A weight on the states may come from a solver with a
# tolerance.
_STATE_WEIGHT_SKEW_TOLERANCE = 1e-10
# ‖Q - Qᵀ‖ / ‖Q‖, with equilibrated rows, of a weight that was formed in single precision: about
# 100 roundings. Its dtype cannot show that, since the weight may have been converted.
_SINGLE_PRECISION_SKEW_TOLERANCE = 1e-5
# Relative size below which the difference of two weights is rounding, and is taken as zero.
_CANCELLATION_TOLERANCE = 1e-14
# Least / largest size of an eigenvalue of the equilibrated R, at which rounding decides its sign.
_SINGULAR_EIGENVALUE_RATIO = 1e-14
# Norm of a covariance's negative part / that of its positive part, up to which it is put down to
# single precision, or to the tolerance of the solve that gave it.
_NEGATIVE_VARIANCE_TOLERANCE = 1e-6


class FactoredWeight(NamedTuple):
    """A symmetric weight on the states, as ``V diag(d) Vᵀ``."""

    V: Array
    d: Array

    @classmethod
    def of_outputs(cls, C: Array) -> FactoredWeight:
        """The weight CᵀC."""
        return cls(C.T, np.ones(len(C)))

    @property
    def semidefinite(self) -> bool:
        """Whether d ≥ 0, which proves that the weight is positive semidefinite."""
        return bool((self.d >= 0).all())

    def outputs(self) -> Array | None:
        """A C for which the weight is CᵀC, or None if d has a negative entry."""
        return (self.V * np.sqrt(self.d)).T if self.semidefinite else None

    def matrix(self) -> LowRank:
        return LowRank.from_core(self.V * self.d, None, self.V.copy())

    def minus(self, Z: Array, signs: Array) -> FactoredWeight:
        """The weight minus Z J Zᵀ, for J = diag(signs), with d ≥ 0 if that is semidefinite.

        Where Z = CᵀH for some H, the difference is factorised as Cᵀ(I - H J Hᵀ)C. Otherwise Z's
        columns are appended, with d = -signs. With J = I it is then never semidefinite.
        """
        if (C := self.outputs()) is not None and C.size:
            row_norms = np.linalg.norm(np.hstack([C.T, Z]), axis=1, keepdims=True) + TINY
            H = la.lstsq(C.T / row_norms, Z / row_norms)[0]
            residual = np.abs((C.T @ H - Z) / row_norms).max(initial=0)
            if residual <= _CANCELLATION_TOLERANCE * max(1, frobenius(H)):
                d, P = np.linalg.eigh(np.eye(len(H)) - (H * signs) @ H.T)
                kept = np.abs(d) > _CANCELLATION_TOLERANCE
                return FactoredWeight(C.T @ P[:, kept], d[kept])
        used = Z.any(axis=0)
        return FactoredWeight(np.hstack([self.V, Z[:, used]]), np.r_[self.d, -signs[used]])


class InputWeight(NamedTuple):
    """A nonsingular symmetric R, as ``root diag(signs) rootᵀ``.

    If R is positive definite, `root` is its Cholesky factor.
    """

    root: Array
    signs: Array

    @classmethod
    def of(cls, R: Array, name: str) -> InputWeight:
        if is_positive_definite(R):
            return cls(np.linalg.cholesky(R), np.ones(len(R)))
        # With equilibrated rows, the inputs' units do not decide whether R counts as singular.
        scales = np.sqrt(np.multiply(*equilibration(R)))
        d, P = np.linalg.eigh(R * scales * scales[:, None])
        if not np.abs(d).min() > _SINGULAR_EIGENVALUE_RATIO * np.abs(d).max():
            raise ValueError(f"{name} is singular; expected a weight on every input")
        return cls(P * np.sqrt(np.abs(d)) / scales[:, None], np.sign(d))

    def times_inverse_root(self, B: Array) -> Array:
        """L = B root⁻ᵀ, so that L diag(signs) Lᵀ = B R⁻¹Bᵀ."""
        if not B.size:
            return B.copy()
        if -1 in self.signs.tolist():
            return np.linalg.solve(self.root, B.T).T
        return la.blas.dtrsm(1.0, self.root, B.T, lower=True).T


def require_c_or_q(C: Any, Q: Any) -> None:
    """Refuse both or neither of the two ways to give the weight on the states."""
    if (C is None) == (Q is None):
        found = "are both missing" if C is None else "are both given"
        raise ValueError(f"C and Q {found}; expected the outputs C, or their weight Q = CᵀC")


def thin_matrix(value: Any, n: int, name: str, state_axis: int) -> Array:
    """A checked B (n rows, `state_axis` 0) or C (n columns, 1). A vector is turned to fit."""
    matrix = real_matrix(value, name)
    if np.ndim(value) == 1 and (len(matrix) == n) == (state_axis == 1):
        matrix = matrix.T
    if matrix.shape[state_axis] != n:
        expected = f"({n}, m)" if state_axis == 0 else f"(q, {n})"
        raise ValueError(f"{name} has shape {matrix.shape}; expected {expected} to match A")
    return matrix


def constant_outputs(value: Any, n: int) -> Array:
    """C as a checked full matrix. A sparse C, such as a large I, may be refused for its rank."""
    if sp.issparse(value) and value.ndim == 2 and value.shape[1] == n:
        C = aslinearoperator(real_explicit_matrix(value, "C"))
        require_feasible(C.T @ C, min(C.shape), "Q = CᵀC")
    return thin_matrix(value, n, "C", state_axis=1)


def varying_outputs(value: Any, n: int, name: str) -> Array:
    """One value of a C that varies, as a checked full matrix."""
    is_column = np.shape(value) == (n, 1)  # as samples of a vector come back
    return thin_matrix(value.T if is_column else value, n, name, state_axis=1)


def input_weight(value: Any, m: int, name: str, feedthrough: Array | None = None) -> Array:
    """A symmetric R of order m, by default the identity; plus DᵀD for a feedthrough D."""
    if value is None and feedthrough is None:
        return np.eye(m)
    R = real_matrix(1.0 if value is None else value, name)
    R = R.item() * np.eye(m) if R.size == 1 else R
    require_shape(R.shape, (m, m), name)
    if feedthrough is not None:
        R = R + feedthrough.T @ feedthrough
    if not _is_symmetric(R, _INPUT_WEIGHT_SKEW_TOLERANCE):
        raise ValueError(f"{name} is not symmetric; expected the matrix of a quadratic form")
    return (R + R.T) / 2


def definite_weight(value: Any, m: int, name: str) -> Array:
    """An `input_weight` that has to be positive definite."""
    if not is_positive_definite(R := input_weight(value, m, name)):
        raise ValueError(f"{name} is not positive definite; expected only positive eigenvalues")
    return R


def is_positive_definite(R: Array) -> bool:
    """Whether R has a Cholesky factorisation, a test that the inputs' units do not affect."""
    return bool(la.lapack.dpotrf(R)[1] == 0) if R.size else True


def shaped_like_b(value: Any, shape: tuple[int, int], name: str) -> Array:
    """A checked matrix of the shape (n, m), as B and N have. A plain 0 is the zero matrix."""
    if type(value) is np.ndarray and value.shape == shape:
        return real_array(value, name)
    if np.isscalar(value) and value == 0:
        return np.zeros(shape)
    matrix = thin_matrix(value, shape[0], name, state_axis=0)
    require_shape(matrix.shape, shape, name)
    return matrix


def symmetric_weight(value: Any, n: int, name: str) -> Any:
    """A checked weight on the states, as an array, a sparse matrix or a LowRank."""
    X = (refuse_complex if isinstance(value, LowRank) else real_explicit_matrix)(value, name)
    if X.shape == (1, 1) and n > 1:
        return X[0, 0] * sp.eye_array(n, format="csr")
    require_shape(X.shape, (n, n), name)
    if not _is_symmetric(X, _STATE_WEIGHT_SKEW_TOLERANCE):
        raise ValueError(f"{name} is not symmetric; expected the matrix of a quadratic cost")
    if not isinstance(X, LowRank):
        return (X + X.T) / 2
    if _is_symmetric_in_norm(X, _STATE_WEIGHT_SKEW_TOLERANCE):
        return X
    return LowRank(np.hstack([X.left, X.right]) / 2, np.hstack([X.right, X.left]))


def factored(value: Any, n: int, name: str) -> FactoredWeight:
    """A checked weight on the states in factors, without a negative part that is only rounding."""
    if np.isscalar(value) and value == 0:
        return FactoredWeight(np.zeros((n, 0)), np.empty(0))
    X = symmetric_weight(value, n, name)
    if not isinstance(X, LowRank):
        require_feasible(X, int(np.count_nonzero(abs(X).sum(axis=1))), name)
    V, d, relative_sizes, _ = symmetric_form(as_lowrank(X, name))
    is_semidefinite = (relative_sizes >= -_NEGATIVE_EIGENVALUE_TOLERANCE).all()
    kept = relative_sizes > 0 if is_semidefinite else slice(None)
    return FactoredWeight(V[:, kept], d[kept])


def covariance(value: Any, n: int, name: str) -> FactoredWeight:
    """A checked positive semidefinite matrix in factors. A tiny negative part is dropped."""
    V, d = whole = factored(value, n, name)
    if whole.semidefinite:
        return whole
    positive, negative = (FactoredWeight(V[:, kept], d[kept]) for kept in (d >= 0, d < 0))
    if not negative.matrix().norm() <= _NEGATIVE_VARIANCE_TOLERANCE * positive.matrix().norm():
        raise ValueError(f"{name} has a negative eigenvalue; expected a covariance or an intensity")
    return positive


def _is_symmetric(X: Any, tolerance: float) -> bool:
    """Whether X is symmetric to `tolerance` in norm, or to single precision once equilibrated.

    Equilibration keeps large rows from hiding the skew part of small ones.
    """
    if _is_symmetric_in_norm(X, tolerance):
        return True
    return _is_symmetric_in_norm(_equilibrated(X), _SINGLE_PRECISION_SKEW_TOLERANCE)


def _is_symmetric_in_norm(X: Any, tolerance: float) -> bool:
    return _norm(X - X.T) <= tolerance * _norm(X)


def _equilibrated(X: Any) -> Any:
    """D X D, where D⁻² has the sums of each row's and column's magnitudes, or bounds on them."""
    if isinstance(X, LowRank):
        L, R = np.abs(X.left), np.abs(X.right)
        sums = L @ R.sum(axis=0) + R @ L.sum(axis=0)
    else:
        sums = abs(X).sum(axis=0) + abs(X).sum(axis=1)
    D = sp.diags_array(1 / np.sqrt(np.where(sums > 0, sums, 1)))
    return LowRank(D @ X.left, D @ X.right) if isinstance(X, LowRank) else D @ X @ D


def _norm(X: Any) -> float:
    return X.norm() if isinstance(X, LowRank) else frobenius(X.data if sp.issparse(X) else X)
