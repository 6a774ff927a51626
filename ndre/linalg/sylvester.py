"""Small Sylvester equations A X + X D = C, factorised once for many right-hand sides.

The method is Bartels and Stewart's (Communications of the ACM 15, 1972).
"""

import numpy as np
import scipy.linalg as la

from ndre.linalg.checks import Array
from ndre.linalg.operators import Solver

# Order up to which LAPACK's trsyl is faster than recursing on matrix products.
_LEAF_ORDER = 32
# Largest condition number of the eigenvectors for solving by diagonalisation. It leaves half the
# digits, which an iteration can still use.
_WORST_CONDITION = 1e8


def schur_solver(A: Array, D: Array) -> Solver:
    """The function C ↦ X with A X + X D = C, which is backward stable for any A and D."""
    (TA, QA), (TD, QD) = la.schur(A), la.schur(D)
    return lambda C: QA @ triangular_solve(TA, TD, QA.T @ C @ QD) @ QD.T


def triangular_solve(A: Array, D: Array, C: Array) -> Array:
    """X with A X + X D = C, for A and D in Schur form.

    It recurses on halves, since LAPACK's trsyl uses no matrix products and is slow when large.
    """
    n, p = C.shape
    if max(n, p) <= _LEAF_ORDER:
        X, scale, _ = (la.lapack.ztrsyl if np.iscomplexobj(A) else la.lapack.dtrsyl)(A, D, C)
        return X / scale
    # The split moves by one where it would cut a 2×2 block of a real Schur form.
    if n >= p:
        k = n // 2 + int(A[n // 2, n // 2 - 1] != 0)
        lower = triangular_solve(A[k:, k:], D, C[k:])
        return np.vstack([triangular_solve(A[:k, :k], D, C[:k] - A[:k, k:] @ lower), lower])
    k = p // 2 + int(D[p // 2, p // 2 - 1] != 0)
    first = triangular_solve(A, D[:k, :k], C[:, :k])
    return np.hstack([first, triangular_solve(A, D[k:, k:], C[:, k:] - first @ D[:k, k:])])


def approximate_solver(A: Array, D: Array) -> Solver:
    """A fast function C ↦ X with A X + X D ≈ C, for use inside an iteration.

    It takes four products where A and D have well-conditioned eigenvectors, and otherwise it is
    `schur_solver`.
    """
    (a, P), (d, R) = np.linalg.eig(A), np.linalg.eig(D)
    sums = a[:, None] + d
    try:
        P_inv, R_inv = np.linalg.inv(P), np.linalg.inv(R)
    except np.linalg.LinAlgError:
        return schur_solver(A, D)
    if not (np.abs(P_inv).max() * np.abs(R_inv).max() < _WORST_CONDITION and sums.all()):
        return schur_solver(A, D)
    reciprocal = 1 / sums
    return lambda C: (P @ ((P_inv @ C @ R) * reciprocal) @ R_inv).real
