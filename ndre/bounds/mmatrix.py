"""Whether ℒ = [[D, -S], [-Q, A]], the paper's (2.1), is a nonsingular M-matrix."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ndre.errors import SingularError
from ndre.linalg.checks import EPS, Array
from ndre.linalg.foreign import as_operator
from ndre.linalg.lowrank import LowRank
from ndre.linalg.operators import Entries
from ndre.problem import Problem, require_constant

# A solve that misses a vector of ones by more than this was made with a singular matrix.
_WORST_RESIDUAL = 1e-3
# The rounding of the spectral radius, and of an entry of L Rᵀ relative to its factors' rows.
_RADIUS_NOISE, _ENTRY_NOISE = 256 * EPS, 64 * EPS
# Number of entries of L Rᵀ that are formed at a time.
_CHUNK_ENTRIES = 10**6


def is_nonsingular_m_matrix(problem: Problem) -> bool:
    """The paper's standing assumption, tested without forming ℒ.

    A matrix with no positive entry off its diagonal is a nonsingular M-matrix exactly when it
    maps some positive vector to a positive one. That settles A and D. ℒ is then one exactly
    when the small matrix Gᵀ D⁻¹ S A⁻¹ F has a spectral radius below 1, here by more than rounding.
    The cost is O(n) for factors whose columns each keep one sign, and O(np) for others.
    """
    require_constant(problem, "is_nonsingular_m_matrix")
    A, D = (as_operator(Z, "A") for Z in (problem.A, problem.D))
    left, right = A.as_entries(), D.as_entries()
    if problem.has_mass or left is None or right is None:
        raise ValueError("problem has a mass matrix or a LinearOperator; expected plain entries")
    if not (_nonnegative(problem.S) and _nonnegative(problem.Q)):
        return False
    if not (_z_matrix(left) and _z_matrix(right)):
        return False
    try:
        solve_A, solve_D = A.solver(), D.solver()
    except SingularError:
        return False
    for Z, solve in ((A, solve_A), (D, solve_D)):
        x = solve(np.ones((Z.shape[0], 1)))
        if not (x.min() > 0 and np.abs(Z @ x - 1).max() < _WORST_RESIDUAL):
            return False
    if not problem.Q.rank:
        return True
    C = problem.Q.right.T @ solve_D(problem.S @ solve_A(problem.Q.left))
    return bool(np.abs(np.linalg.eigvals(C)).max() < 1 - _RADIUS_NOISE)


def _z_matrix(entries: Entries) -> bool:
    """Whether no entry off the diagonal is positive."""
    A, U, V = entries
    signs_fit = bool((A > 0).sum() == (A.diagonal() > 0).sum())
    if not U.size or (signs_fit and _one_sign(-U, V)):
        return signs_fit
    return _nonnegative_rows(-U, V, besides=-A)


def _nonnegative(X: Any) -> bool:
    if isinstance(X, LowRank):
        return _one_sign(X.left, X.right) or _nonnegative_rows(X.left, X.right)
    return bool(((X.data if sp.issparse(X) else X) >= 0).all())


def _one_sign(L: Array, R: Array) -> bool:
    """Whether the signs of the factors alone show that L Rᵀ ≥ 0."""
    up, down = ((sign * L >= 0).all(axis=0) & (sign * R >= 0).all(axis=0) for sign in (1, -1))
    return bool((up | down).all())


def _nonnegative_rows(L: Array, R: Array, besides: Any = None) -> bool:
    """Whether L Rᵀ ≥ 0 to rounding; or L Rᵀ plus a square matrix, off the diagonal."""
    rows, sizes = max(1, _CHUNK_ENTRIES // len(R)), np.linalg.norm(R, axis=1)
    for first in range(0, len(L), rows):
        part = L[first : first + rows]
        block = part @ R.T + _ENTRY_NOISE * np.outer(np.linalg.norm(part, axis=1), sizes)
        if besides is not None:
            block = block + besides[first : first + rows]
            np.fill_diagonal(block[:, first:], 0)
        if block.min() < 0:
            return False
    return True
