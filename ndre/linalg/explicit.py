"""Coefficients that are given by their entries, full or sparse."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from ndre.linalg.checks import Array
from ndre.linalg.factorise import DIRECT, lu_solver
from ndre.linalg.operators import Entries, Factoriser, Operator, Solver, Spectrum, gershgorin

# Order n / cost of a full LU in solves. An LU has n/3 times the operations of a solve, and BLAS
# runs them about ten times faster.
_ORDER_PER_SOLVE = 30


def rescaled(A: Any, rows: Array, columns: Array) -> Any:
    """diag(rows) A diag(columns), for an array or a sparse matrix."""
    if not sp.issparse(A):
        return rows[:, None] * A * columns
    return sp.csr_array(sp.diags_array(rows) @ A @ sp.diags_array(columns))


def submatrix(
    A: Any, rows: Any, columns: Any, left: Array | None = None, right: Array | None = None
) -> Any:
    """diag(left) A[rows, columns] diag(right), for an array or a sparse A. None stands for I."""
    if not (isinstance(rows, slice) and isinstance(columns, slice)):
        A = (sp.csr_array(A) if sp.issparse(A) else A)[rows][:, columns]
    if left is None and right is None:
        return A
    left, right = (
        np.ones(n) if d is None else d for d, n in zip((left, right), A.shape, strict=True)
    )
    return rescaled(A, left, right)


def scaled_rows(Z: Array, kept: Array | slice, scales: Array | None) -> Array:
    """diag(scales) Z[kept]. None stands for no scaling."""
    return Z[kept] if scales is None else Z[kept] * scales[:, None]


class DenseOperator(Operator):
    """A full matrix, solved by LU."""

    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix
        self.shape = (len(matrix), len(matrix))
        self.factor_cost = len(matrix) / _ORDER_PER_SOLVE

    def __matmul__(self, B: Array) -> Array:
        return self.matrix @ B

    def __neg__(self) -> DenseOperator:
        return DenseOperator(-self.matrix)

    @property
    def T(self) -> DenseOperator:
        return DenseOperator(self.matrix.T)

    def solver(self, shift: complex = 0.0) -> Solver:
        return lu_solver(self.matrix + shift * np.eye(self.shape[0]))

    def solver_with_mass(self, shift: complex, M: Any) -> Solver:
        return lu_solver(self.matrix + shift * M.toarray())

    def plus_low_rank(self, U: Array, V: Array) -> DenseOperator:
        return DenseOperator(self.matrix + U @ V.T)

    def in_units(self, kept: Array | slice, rows: Array | None, states: Array | None) -> Operator:
        return DenseOperator(submatrix(self.matrix, kept, kept, rows, states))

    def as_entries(self) -> Entries:
        return Entries.of(self.matrix)

    def spectrum(self) -> Spectrum:
        return gershgorin(self.matrix)

    def toarray(self) -> Array:
        return self.matrix


class SparseOperator(Operator):
    """A sparse matrix, solved with by `factorise`, which is SuperLU by default."""

    def __init__(self, matrix: Any, factorise: Factoriser = DIRECT) -> None:
        self.matrix, self.factorise = sp.csr_array(matrix), factorise
        self.shape, self.shareable = self.matrix.shape, factorise.shareable
        self._costs = [0.0]

    @property
    def factor_cost(self) -> float:  # type: ignore[override]
        """The largest cost so far, which does not depend on the order in which threads finish."""
        return max(self._costs)

    def __matmul__(self, B: Array) -> Array:
        return self.matrix @ B

    def __neg__(self) -> SparseOperator:
        return SparseOperator(-self.matrix, self.factorise)

    @property
    def T(self) -> SparseOperator:
        return SparseOperator(self.matrix.T, self.factorise)

    def solver(self, shift: complex = 0.0) -> Solver:
        return self.solver_with_mass(shift, sp.eye_array(self.shape[0]))

    def solver_with_mass(self, shift: complex, M: Any) -> Solver:
        solve, cost = self.factorise(sp.csc_array(self.matrix + shift * M))
        self._costs.append(cost)
        return solve

    def in_units(self, kept: Array | slice, rows: Array | None, states: Array | None) -> Operator:
        return SparseOperator(submatrix(self.matrix, kept, kept, rows, states), self.factorise)

    def solving_by(self, factorise: Factoriser) -> SparseOperator:
        return SparseOperator(self.matrix, factorise)

    def as_entries(self) -> Entries:
        return Entries.of(self.matrix)

    def spectrum(self) -> Spectrum:
        return gershgorin(self.matrix)

    def is_definite(self) -> bool:
        return self.factorise.proves_definite(self.matrix)

    def is_symmetric(self) -> bool:
        return not (self.matrix != self.matrix.T).nnz

    def toarray(self) -> Array:
        return self.matrix.toarray()
