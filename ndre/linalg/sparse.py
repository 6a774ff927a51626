"""Sparse coefficients."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ndre.errors import SingularError
from ndre.linalg.checks import Array
from ndre.linalg.operators import Operator, Solver, Spectrum, gershgorin


class SparseOperator(Operator):
    """A sparse matrix, solved by SuperLU."""

    def __init__(self, matrix: Any) -> None:
        self.matrix = sp.csr_array(matrix)
        self.shape = self.matrix.shape

    def __matmul__(self, B: Array) -> Array:
        return self.matrix @ B

    @property
    def T(self) -> SparseOperator:
        return SparseOperator(self.matrix.T)

    def solver(self, shift: complex = 0.0, mass: Any = None) -> Solver:
        """Factorise ``self + shift·mass``; the mass matrix defaults to the identity."""
        mass = sp.eye_array(self.shape[0]) if mass is None else mass
        matrix = sp.csc_array(self.matrix + shift * mass)
        try:
            lu = splu(matrix, **_ordering(matrix))
        except RuntimeError as error:
            raise SingularError("the matrix is singular") from error
        self.factor_cost = 10 + lu.nnz / (2 * self.shape[0])
        return lambda B: lu.solve(np.asarray(B, dtype=matrix.dtype))

    def spectrum(self) -> Spectrum:
        return gershgorin(self.matrix)

    def toarray(self) -> Array:
        return self.matrix.toarray()


def _ordering(matrix: Any) -> dict[str, Any]:
    """Minimum degree halves the fill of a mesh's matrix, but only while pivots stay diagonal."""
    size = abs(matrix)
    pattern = size.astype(bool)
    nearly_symmetric = pattern.multiply(pattern.T).nnz >= 0.5 * pattern.nnz
    strong_diagonal = np.all(size.diagonal() >= 0.05 * size.max(axis=0).toarray().ravel())
    if nearly_symmetric and strong_diagonal:
        return {
            "permc_spec": "MMD_AT_PLUS_A",
            "diag_pivot_thresh": 0.01,
            "panel_size": 4,
            "relax": 4,
            "options": {"SymmetricMode": True},
        }
    return {"permc_spec": "COLAMD"}
