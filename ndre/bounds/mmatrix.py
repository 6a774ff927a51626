"""Whether ℒ = [[D, -S], [-Q, A]] is a nonsingular M-matrix."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ndre.errors import SingularError
from ndre.linalg.checks import EPS, Array
from ndre.linalg.composite import as_operator
from ndre.linalg.diagonal import DiagonalPlusLowRank
from ndre.linalg.lowrank import LowRank
from ndre.problem import Problem


def is_nonsingular_m_matrix(problem: Problem) -> bool:
    """The paper's standing assumption, tested without forming ℒ.

    A matrix with no positive entry off its diagonal is a nonsingular M-matrix exactly when it
    maps some positive vector to a positive one. That settles A and D. ℒ is then one exactly
    when the small matrix Gᵀ D⁻¹ S A⁻¹ F has a spectral radius below 1, here by more than rounding.
    The cost is O(n) for factors whose columns each keep one sign, and O(np) for others.
    """
    if problem.has_mass or any(isinstance(Z, LinearOperator) for Z in (problem.A, problem.D)):
        raise ValueError("problem has a mass matrix or a LinearOperator; expected plain entries")
    if not (_nonnegative(problem.S) and _nonnegative(problem.Q)):
        return False
    if not (_z_matrix(problem.A) and _z_matrix(problem.D)):
        return False
    try:
        solve_A, solve_D = (as_operator(Z, "A").solver() for Z in (problem.A, problem.D))
    except SingularError:
        return False
    for Z, solve in ((problem.A, solve_A), (problem.D, solve_D)):
        x = solve(np.ones((Z.shape[0], 1)))
        if not (x.min() > 0 and np.abs(Z @ x - 1).max() < 1e-3):
            return False
    if not problem.Q.rank:
        return True
    C = problem.Q.right.T @ solve_D(problem.S @ solve_A(problem.Q.left))
    return bool(np.abs(np.linalg.eigvals(C)).max() < 1 - 256 * EPS)


def _z_matrix(A: Any) -> bool:
    if isinstance(A, DiagonalPlusLowRank):
        return _nonnegative_product(-A.U, A.V, skip_diagonal=True)
    return bool((A > 0).sum() == (A.diagonal() > 0).sum())


def _nonnegative(X: Any) -> bool:
    if isinstance(X, LowRank):
        return _nonnegative_product(X.left, X.right)
    return bool(((X.data if sp.issparse(X) else X) >= 0).all())


def _nonnegative_product(L: Array, R: Array, skip_diagonal: bool = False) -> bool:
    """Whether L Rᵀ ≥ 0 to rounding: from the signs of the factors, or else a few rows at a time."""
    up, down = ((sign * L >= 0).all(axis=0) & (sign * R >= 0).all(axis=0) for sign in (1, -1))
    if (up | down).all():
        return True
    rows, sizes = max(1, 10**6 // len(R)), np.linalg.norm(R, axis=1)
    for first in range(0, len(L), rows):
        part = L[first : first + rows]
        block = part @ R.T + 64 * EPS * np.outer(np.linalg.norm(part, axis=1), sizes)
        if skip_diagonal:
            np.fill_diagonal(block[:, first:], 0)
        if block.min() < 0:
            return False
    return True
