"""LU factorisations, full and sparse, and Woodbury's formula for an update of low rank:

    (L + U Vᵀ)⁻¹ = L⁻¹ - L⁻¹U (I + VᵀL⁻¹U)⁻¹ VᵀL⁻¹.

That is the paper's (4.6), with the inner inverse that it leaves out.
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

# Measured on meshes: ordering and set-up cost about ten solves, and the rest grows with the fill.
_SETUP_COST = 10
# Minimum degree on A + Aᵀ halves the fill of a mesh's matrix, but only while pivots stay diagonal.
# They do if half of the pattern is symmetric, and no diagonal entry is far below its column's peak.
_SYMMETRIC_SHARE, _STRONG_DIAGONAL = 0.5, 0.05
_FOR_MESHES = {
    "permc_spec": "MMD_AT_PLUS_A",
    # Well below _STRONG_DIAGONAL, since elimination weakens the diagonal.
    "diag_pivot_thresh": 0.01,
    # A mesh's supernodes are narrow, and the default panels would be mostly padding.
    "panel_size": 4,
    "relax": 1,
    "options": {"SymmetricMode": True},
}
# Assembly leaves two mirrored entries this far apart, and elimination rounds by less than that.
_SKEW, _MARGIN = 16 * EPS, 1e3 * EPS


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
        lu = ThreadOwned(splu(matrix, **_ordering(matrix)))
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


def mesh_entries(matrix: Any) -> int:
    """The number of entries in the factors of a matrix with a strong diagonal."""
    return int(splu(matrix, **_FOR_MESHES).nnz)


def is_definite(matrix: Any) -> bool:
    """Whether a sparse matrix is symmetric, and positive definite by more than rounding.

    With pivots on the diagonal, their signs are those of the eigenvalues (Sylvester).
    """
    diagonal = matrix.diagonal()
    if diagonal.min() <= 0 or (abs(matrix - matrix.T) > _SKEW * abs(matrix)).nnz:
        return False
    lowered = sp.csc_array(matrix - sp.diags_array(_MARGIN * diagonal))
    try:
        lu = splu(lowered, **_FOR_MESHES | {"diag_pivot_thresh": 0.0})
    except (RuntimeError, MemoryError):
        return False
    return bool((lu.perm_r == lu.perm_c).all() and lu.U.diagonal().min() > 0)


def is_out_of_memory(error: Exception) -> bool:
    """SuperLU and HDF5 have no type for a failed allocation, so only their words tell."""
    return isinstance(error, MemoryError) or any(
        word in str(error).lower() for word in ("alloc", "memory")
    )


@contextlib.contextmanager
def users_factorisation(source: str) -> Iterator[None]:
    """Give our own types to what a user's code raises from LAPACK or SuperLU."""
    try:
        yield
    except (np.linalg.LinAlgError, RuntimeError, MemoryError) as error:
        if is_out_of_memory(error):
            raise TooLargeError(f"{source} ran out of memory ({error})") from error
        if isinstance(error, RuntimeError) and "singular" not in str(error):
            raise
        raise SingularError("the matrix is singular") from error


def _ordering(matrix: Any) -> dict[str, Any]:
    size = abs(matrix)
    pattern, peaks = size.astype(bool), size.max(axis=0).toarray().ravel()
    nearly_symmetric = pattern.multiply(pattern.T).nnz >= _SYMMETRIC_SHARE * pattern.nnz
    if nearly_symmetric and np.all(size.diagonal() >= _STRONG_DIAGONAL * peaks):
        return _FOR_MESHES
    return {"permc_spec": "COLAMD"}


def woodbury(solve: Solver, U: Array, V: Array) -> Solver:
    """Extend a solver for L to L + U Vᵀ."""
    if not U.shape[1]:
        return solve
    LU = solve(U)
    if U.shape[1] == 1 and (pivot := 1 + V[:, 0] @ LU[:, 0]):  # Sherman and Morrison
        return lambda B: (X := solve(B)) - np.dot(LU, (V.T @ X) / pivot)
    inner = lu_solver(np.eye(U.shape[1]) + V.T @ LU)

    def solve_updated(B: Array) -> Array:
        X = solve(B)
        return X - LU @ inner(V.T @ X)

    return solve_updated
