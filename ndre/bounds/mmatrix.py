"""Whether ℒ = [[D, -S], [-Q, A]], the paper's (2.1), is a nonsingular M-matrix."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ndre.errors import SingularError
from ndre.linalg.checks import EPS, Array
from ndre.linalg.lowrank import LowRank
from ndre.linalg.operators import Entries
from ndre.linalg.user_operators import as_operator
from ndre.problem import Problem, require_constant, require_real

# Largest entry of the residual of a solve with a vector of ones. More shows a singular matrix.
_SINGULAR_RESIDUAL = 1e-3
# Rounding of the computed spectral radius, which has to be below 1 by more than that.
_RADIUS_NOISE = 256 * EPS
# Rounding of an entry of L Rᵀ, relative to the norms of the two rows that give it.
_ENTRY_NOISE = 64 * EPS
# Number of entries of L Rᵀ that are formed at a time, which bounds the memory.
_CHUNK_ENTRIES = 10**6


def is_nonsingular_m_matrix(problem: Problem) -> bool:
    """Whether ℒ = [[D, -S], [-Q, A]] is a nonsingular M-matrix, tested without forming it.

    That is the paper's standing assumption.

    A matrix with no positive entry off its diagonal is a nonsingular M-matrix exactly when it
    maps some positive vector to a positive one. That settles A and D. ℒ is then one exactly
    when the small matrix Gᵀ D⁻¹ S A⁻¹ F, with Q = F Gᵀ, has a spectral radius below 1, here by more
    than rounding. The cost is O(n) for factors whose columns each keep one sign, and O(np) for
    others.

    Examples
    --------
    For scalars with these signs, it is one exactly when A D > S Q.

    >>> import ndre
    >>> ndre.bounds.is_nonsingular_m_matrix(ndre.Problem(A=2, D=2, S=1, Q=3))
    True
    >>> ndre.bounds.is_nonsingular_m_matrix(ndre.Problem(A=2, D=2, S=1, Q=5))
    False
    """
    require_constant(problem, "is_nonsingular_m_matrix")
    require_real(problem)
    A, D = (as_operator(Z, "A") for Z in (problem.A, problem.D))
    left, right = A.as_entries(), D.as_entries()
    if problem.has_mass or left is None or right is None:
        raise ValueError("problem has a mass matrix or a LinearOperator; expected plain entries")
    if not (_nonnegative(problem.S) and _nonnegative(problem.Q)):
        return False
    if not (_is_z_matrix(left) and _is_z_matrix(right)):
        return False
    try:
        solve_A, solve_D = A.solver(), D.solver()
    except SingularError:
        return False
    for Z, solve in ((A, solve_A), (D, solve_D)):
        x = solve(np.ones((Z.shape[0], 1)))
        if not (x.min() > 0 and np.abs(Z @ x - 1).max() < _SINGULAR_RESIDUAL):
            return False
    if not problem.Q.rank:
        return True
    C = problem.Q.right.T @ solve_D(problem.S @ solve_A(problem.Q.left))
    return bool(np.abs(np.linalg.eigvals(C)).max() < 1 - _RADIUS_NOISE)


def _is_z_matrix(entries: Entries) -> bool:
    """Whether no entry off the diagonal is positive."""
    A, U, V = entries
    signs_fit = bool((A > 0).sum() == (A.diagonal() > 0).sum())
    if not U.size or (signs_fit and _nonnegative_by_signs(-U, V)):
        return signs_fit
    return _nonnegative_by_entries(-U, V, plus=-A)


def _nonnegative(X: Any) -> bool:
    if isinstance(X, LowRank):
        return _nonnegative_by_signs(X.left, X.right) or _nonnegative_by_entries(X.left, X.right)
    return bool(((X.data if sp.issparse(X) else X) >= 0).all())


def _nonnegative_by_signs(L: Array, R: Array) -> bool:
    """Whether the signs of the factors alone show that L Rᵀ ≥ 0."""
    positive, negative = (
        (sign * L >= 0).all(axis=0) & (sign * R >= 0).all(axis=0) for sign in (1, -1)
    )
    return bool((positive | negative).all())


def _nonnegative_by_entries(L: Array, R: Array, plus: Any = None) -> bool:
    """Whether L Rᵀ ≥ 0 to rounding. With the square matrix `plus`: the sum, off its diagonal."""
    rows, sizes = max(1, _CHUNK_ENTRIES // len(R)), np.linalg.norm(R, axis=1)
    for first in range(0, len(L), rows):
        part = L[first : first + rows]
        block = part @ R.T + _ENTRY_NOISE * np.outer(np.linalg.norm(part, axis=1), sizes)
        if plus is not None:
            block = block + plus[first : first + rows]
            np.fill_diagonal(block[:, first:], 0)
        if block.min() < 0:
            return False
    return True
