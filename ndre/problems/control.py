"""The linear-quadratic regulator: ``Eᵀ X' E = AᵀX E + EᵀX A - EᵀX B R⁻¹BᵀX E + CᵀC``."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from ndre.linalg.checks import Array, explicit_matrix, real_matrix, require_shape
from ndre.linalg.compress import as_lowrank
from ndre.linalg.lowrank import LowRank, frobenius
from ndre.linalg.symmetric import symmetric_form
from ndre.problem import Problem, coefficient, mass_matrix
from ndre.registry import register

# A computed terminal cost has negative eigenvalues of this relative size from rounding alone.
_NEGATIVE_NOISE = 1e-13
# R is typed or is a small product, but a terminal cost may come from a solver with a tolerance.
_SKEW_OF_R, _SKEW_OF_TERMINAL = 1e-12, 1e-10


@register
class LQR(Problem):
    """An LQR problem. Its `A`, `D`, `M` and `N` are in the convention of `Problem`.

    Attributes
    ----------
    B, C, R : ndarray
    """

    symmetric = True
    pole_free = True
    B: Array
    C: Array
    R: Array

    def gain(self, X: LowRank | Array) -> Array:
        """``K = R⁻¹ Bᵀ X E``; the optimal input is u = -K x."""
        require_shape(X.shape, self.shape, "X")
        return self._with_mass(np.linalg.solve(self.R, self.B.T @ X))

    def gains(self, X: Sequence[LowRank]) -> Array:
        """The gains for a solution's ``X``, with time as the first axis.

        It is faster than `gain` at each time, since those share their bases.
        """
        if not (len(X) and all(isinstance(Z, LowRank) and Z.shares_bases(X[0]) for Z in X)):
            return np.reshape([self.gain(Z) for Z in X], (len(X), *self.B.T.shape))
        require_shape(X[0].shape, self.shape, "X")
        weighted = np.linalg.solve(self.R, self.B.T @ X[0].V)
        K = self._with_mass(np.vstack([weighted @ Z.Y for Z in X]) @ X[0].W.T)
        return K.reshape(len(X), *self.B.T.shape)

    def _with_mass(self, K: Array) -> Array:
        return K if self.N is None else K @ self.N


def lqr(A: Any, B: Any, C: Any, E: Any = None, R: Any = None, terminal: Any = None) -> LQR:
    """Minimise ``∫ ‖C x‖² + uᵀR u`` subject to ``E x' = A x + B u``.

    The equation is ``Eᵀ X' E = AᵀX E + EᵀX A - EᵀX B R⁻¹BᵀX E + CᵀC``, where t is the time to go:
    `solve` on (0, T) gives the horizon T, and `steady_state` the infinite horizon.

    Parameters
    ----------
    A : array_like, sparse matrix, Operator or LinearOperator, shape (n, n)
    B, C : array_like or sparse matrix, shapes (n, m) and (q, n)
    E : array_like or sparse matrix, optional
    R : array_like, shape (m, m), optional
        Symmetric positive definite; a number stands for that multiple of the identity.
    terminal : array_like, sparse matrix or LowRank, optional
        The symmetric X(0), for a final cost (E x)ᵀ X(0) (E x).
    """
    A = coefficient(A, "A")
    n = A.shape[0]
    B, C = _thin(B, n, "B", 0), _thin(C, n, "C", 1)
    R = _input_weight(R, B.shape[1])
    E = mass_matrix(E, n, "E")
    L = la.solve_triangular(np.linalg.cholesky(R), B.T, lower=True).T
    X0, definite = _terminal(terminal, n)
    try:
        At = -A.T
    except NotImplementedError:
        raise ValueError("A is a LinearOperator without rmatvec; its transpose is needed") from None
    problem = LQR(At, -A, LowRank(-L, L), LowRank(C.T, C.T), X0, None if E is None else E.T, E)
    problem.B, problem.C, problem.R, problem.pole_free = B, C, R, definite
    return problem


def _thin(value: Any, n: int, name: str, axis: int) -> Array:
    matrix = real_matrix(value, name)
    if np.ndim(value) == 1 and (len(matrix) == n) == (axis == 1):
        matrix = matrix.T
    if matrix.shape[axis] != n:
        expected = f"({n}, m)" if axis == 0 else f"(q, {n})"
        raise ValueError(f"{name} has shape {matrix.shape}; expected {expected} to match A")
    return matrix


def _input_weight(value: Any, m: int) -> Array:
    R = real_matrix(1.0 if value is None else value, "R")
    R = R.item() * np.eye(m) if R.size == 1 else R
    require_shape(R.shape, (m, m), "R")
    if frobenius(R - R.T) > _SKEW_OF_R * frobenius(R) or (np.linalg.eigvalsh(R) <= 0).any():
        raise ValueError("R is not symmetric positive definite; expected a cost on every input")
    return (R + R.T) / 2


def _terminal(value: Any, n: int) -> tuple[LowRank | None, bool]:
    """X(0) as V Λ Vᵀ, and whether it is positive semidefinite."""
    if value is None:
        return None, True
    X = value if isinstance(value, LowRank) else explicit_matrix(value, "terminal")
    require_shape(X.shape, (n, n), "terminal")
    skew, size = (_size(Z) for Z in (X - X.T, X))
    if skew > _SKEW_OF_TERMINAL * size:
        raise ValueError("terminal is not symmetric; expected the matrix of a quadratic cost")
    X = X if isinstance(X, LowRank) else as_lowrank((X + X.T) / 2, "terminal")
    V, d, shares, _ = symmetric_form(X)
    if definite := bool((shares >= -_NEGATIVE_NOISE).all()):
        V, d = V[:, shares > 0], d[shares > 0]
    return LowRank(V * d, V), definite


def _size(X: Any) -> float:
    return X.norm() if isinstance(X, LowRank) else frobenius(X.data if sp.issparse(X) else X)
