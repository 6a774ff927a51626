"""LU factorisations, full and sparse, and Woodbury's formula for an update of low rank:

    (L + U Vᵀ)⁻¹ = L⁻¹ - L⁻¹U (I + VᵀL⁻¹U)⁻¹ VᵀL⁻¹.

This is the paper's (4.6), which omits the inner inverse.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ndre.errors import SingularError, TooLargeError
from ndre.linalg.checks import EPS, Array
from ndre.linalg.operators import Factorisation, Factoriser, Solver
from ndre.linalg.threads import ThreadOwned

# Cost of SuperLU's ordering and set-up, in solves, as measured on meshes. The rest of its cost
# grows with the fill.
_SETUP_COST = 10
# Least fraction of the nonzeros with a mirror image, for pivots to stay on the diagonal.
_SYMMETRIC_PATTERN_FRACTION = 0.5
# Least diagonal entry / largest entry of its column, for pivots to stay on the diagonal.
_STRONG_DIAGONAL_RATIO = 0.05
# SuperLU's options for a mesh's matrix. Minimum degree on A + Aᵀ halves the fill, but only while
# the pivots stay on the diagonal.
_MESH_OPTIONS = {
    "permc_spec": "MMD_AT_PLUS_A",
    # Well below _STRONG_DIAGONAL_RATIO, since elimination weakens the diagonal.
    "diag_pivot_thresh": 0.01,
    # A mesh's supernodes are narrow, and the default panels would be mostly padding.
    "panel_size": 4,
    "relax": 1,
    "options": {"SymmetricMode": True},
}
# Relative difference of a_ij and a_ji that the rounding in assembling a symmetric matrix leaves.
_SYMMETRY_RTOL = 16 * EPS
# Fraction by which the diagonal is lowered before a test of definiteness. It exceeds the rounding
# error of the elimination.
_DEFINITE_MARGIN = 1e3 * EPS


def lu_solver(A: Array) -> Solver:
    """Factorise a full matrix, and return the function that solves with it."""
    getrf, getrs = la.get_lapack_funcs(("getrf", "getrs"), (A,))
    lu, pivots, info = getrf(A)
    if info > 0:
        raise SingularError("the matrix is singular")
    # SciPy's getrs renumbers the pivots in place while it runs, so threads cannot share them.
    return lambda B: getrs(lu, pivots.copy(), B)[0]


def superlu(matrix: Any) -> Factorisation:
    """Factorise a sparse matrix in CSC form."""
    try:
        lu = ThreadOwned(splu(matrix, **_superlu_options(matrix)))
    except (RuntimeError, MemoryError) as error:
        if is_out_of_memory(error):
            raise TooLargeError(
                f"the sparse LU of a matrix of order {matrix.shape[0]} with {matrix.nnz} nonzeros "
                "ran out of memory; give a linear_solver that needs less, or use BlockKrylov()"
            ) from error
        raise SingularError("the matrix is singular") from error
    cost, dtype = _SETUP_COST + lu.value.nnz / (2 * matrix.shape[0]), matrix.dtype
    return Factorisation(lambda B: lu.value.solve(np.asarray(B, dtype=dtype)), cost)


class Direct(Factoriser):
    """SuperLU, whatever the matrix."""

    shareable = True

    def __call__(self, matrix: Any) -> Factorisation:
        return superlu(matrix)

    def proves_definite(self, matrix: Any) -> bool:
        return is_definite(matrix)


DIRECT = Direct()


def mesh_lu_entries(matrix: Any) -> int:
    """The number of entries in the LU factors of a CSC matrix with a strong diagonal."""
    return int(splu(matrix, **_MESH_OPTIONS).nnz)


def is_definite(matrix: Any) -> bool:
    """Whether a sparse matrix is symmetric, and positive definite by more than rounding.

    With pivots on the diagonal, their signs are those of the eigenvalues (Sylvester).
    """
    diagonal = matrix.diagonal()
    if diagonal.min() <= 0 or (abs(matrix - matrix.T) > _SYMMETRY_RTOL * abs(matrix)).nnz:
        return False
    lowered = sp.csc_array(matrix - sp.diags_array(_DEFINITE_MARGIN * diagonal))
    try:
        lu = splu(lowered, **_MESH_OPTIONS | {"diag_pivot_thresh": 0.0})
    except (RuntimeError, MemoryError):
        return False
    return bool((lu.perm_r == lu.perm_c).all() and lu.U.diagonal().min() > 0)


def is_out_of_memory(error: Exception) -> bool:
    """Whether an error is a failed allocation. SuperLU and HDF5 say so only in the message."""
    return isinstance(error, MemoryError) or any(
        word in str(error).lower() for word in ("alloc", "memory")
    )


@contextlib.contextmanager
def translating_factorisation_errors(source: str) -> Iterator[None]:
    """Turn LAPACK's and SuperLU's errors into TooLargeError or SingularError.

    `source` names the user's code that runs in the block.
    """
    try:
        yield
    except (np.linalg.LinAlgError, RuntimeError, MemoryError) as error:
        if is_out_of_memory(error):
            raise TooLargeError(f"{source} ran out of memory ({error})") from error
        if isinstance(error, RuntimeError) and "singular" not in str(error):
            raise
        raise SingularError("the matrix is singular") from error


def _superlu_options(matrix: Any) -> dict[str, Any]:
    """The options for a mesh if the pivots will stay on the diagonal, and otherwise COLAMD."""
    size = abs(matrix)
    pattern, peaks = size.astype(bool), size.max(axis=0).toarray().ravel()
    nearly_symmetric = pattern.multiply(pattern.T).nnz >= _SYMMETRIC_PATTERN_FRACTION * pattern.nnz
    if nearly_symmetric and np.all(size.diagonal() >= _STRONG_DIAGONAL_RATIO * peaks):
        return _MESH_OPTIONS
    return {"permc_spec": "COLAMD"}


def woodbury(solve: Solver, U: Array, V: Array) -> Solver:
    """Extend a solver for L to L + U Vᵀ."""
    if not U.shape[1]:
        return solve
    solved_U = solve(U)
    if U.shape[1] == 1 and (pivot := 1 + V[:, 0] @ solved_U[:, 0]):

        def sherman_morrison(B: Array) -> Array:
            X = solve(B)
            return X - np.dot(solved_U, (V.T @ X) / pivot)

        return sherman_morrison
    inner = lu_solver(np.eye(U.shape[1]) + V.T @ solved_U)

    def solve_updated(B: Array) -> Array:
        X = solve(B)
        return X - solved_U @ inner(V.T @ X)

    return solve_updated
