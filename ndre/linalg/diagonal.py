"""Coefficients diag(d) + U Vᵀ, such as Δ - e qᵀ of the paper's (5.1), solved by Woodbury."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import scipy.sparse as sp

from ndre.errors import SingularError
from ndre.linalg.checks import Array, finite_array, finite_matrix, in_one_type, require_shape
from ndre.linalg.explicit import scaled_rows
from ndre.linalg.factorise import DIRECT, woodbury
from ndre.linalg.machine import require_memory
from ndre.linalg.operators import Entries, Factoriser, Operator, Solver, Spectrum

# |dᵢ| / |(U Vᵀ)ᵢᵢ| below which dᵢ is moved into the low-rank part. Dividing by it would lose six
# digits to cancellation.
_SMALL_DIAGONAL_RATIO = 1e-6
# Largest number of small dᵢ that are moved, since each adds a column to U and V. If there are more,
# only the zeros are moved.
_MOST_MOVED_ENTRIES = 64


class DiagonalPlusLowRank(Operator):
    """The matrix ``diag(d) + U @ V.T``, multiplied and solved with in O(n).

    Parameters
    ----------
    d : array_like, shape (n,)
    U, V : array_like, shape (n, r)
        A vector counts as one column. All three are copied, and may be complex.

    Examples
    --------
    >>> import numpy as np
    >>> import ndre
    >>> A = ndre.DiagonalPlusLowRank([1, 2], [1, 1], [1, 1])
    >>> print(A.toarray())
    [[2. 1.]
     [1. 3.]]
    >>> solve = A.solver()
    >>> print(solve(np.array([[4.0], [7.0]])).ravel().round(6))
    [1. 2.]
    """

    factor_cost = 0.0

    def __init__(self, d: Any, U: Any, V: Any) -> None:
        self.d = np.atleast_1d(finite_array(d, "d"))
        if self.d.size != max(self.d.shape):
            raise ValueError(f"d has shape {self.d.shape}; expected a vector")
        U, V = finite_matrix(U, "U"), finite_matrix(V, "V")
        self.d, self.U, self.V = in_one_type(self.d.ravel(), U, V)
        require_shape(self.U.shape, (len(self.d), self.U.shape[1]), "U")
        require_shape(self.V.shape, self.U.shape, "V")
        self.shape = (len(self.d), len(self.d))
        self._factorise: Factoriser = DIRECT

    @property
    def shareable(self) -> bool:  # type: ignore[override]
        return type(self) is DiagonalPlusLowRank and self._factorise.shareable

    def __matmul__(self, B: Array) -> Array:
        B = np.asarray(B)
        product = (self.d * B.T).T
        product += self.U @ (self.V.T @ B)
        return product

    def __neg__(self) -> DiagonalPlusLowRank:
        return DiagonalPlusLowRank(-self.d, -self.U, self.V)

    @property
    def T(self) -> DiagonalPlusLowRank:
        other = DiagonalPlusLowRank.__new__(DiagonalPlusLowRank)  # a view, as an array's T is
        other.d, other.U, other.V = self.d, self.V, self.U
        other.shape, other._factorise = self.shape, self._factorise
        return other

    def solver(self, shift: complex = 0.0) -> Solver:
        d, U, V = self.d + shift, self.U, self.V
        update_diagonal = np.abs(np.einsum("ij,ij->i", U, V))
        small = np.flatnonzero(np.abs(d) <= _SMALL_DIAGONAL_RATIO * update_diagonal)
        if len(small) > _MOST_MOVED_ENTRIES:
            small = np.flatnonzero(d == 0)
        if len(small) and np.count_nonzero(d[small] == 0) > U.shape[1]:
            raise SingularError("the matrix is singular")
        if len(small):
            # Woodbury divides by the diagonal, so its near-zeros move into the low-rank part.
            size = update_diagonal[small].max() or np.abs(d).max() or 1.0
            unit_vectors = np.zeros((len(d), len(small)))
            unit_vectors[small, np.arange(len(small))] = 1
            d[small] += size
            U, V = np.hstack([U, -size * unit_vectors]), np.hstack([V, unit_vectors])
        return woodbury(lambda B: (B.T / d).T, U, V)

    def solver_with_mass(self, shift: complex, M: Any) -> Solver:
        solve = self._factorise(sp.csc_array(sp.diags_array(self.d) + shift * M)).solve
        return woodbury(solve, self.U, self.V)

    def solving_by(self, factorise: Factoriser) -> DiagonalPlusLowRank:
        other = copy.copy(self)
        other._factorise = factorise
        return other

    def plus_low_rank(self, U: Array, V: Array) -> DiagonalPlusLowRank:
        return DiagonalPlusLowRank(self.d, np.hstack([self.U, U]), np.hstack([self.V, V]))

    def in_units(self, kept: Array | slice, rows: Array | None, states: Array | None) -> Operator:
        d = self.d[kept] if rows is None or states is None else self.d[kept] * (rows * states)
        return DiagonalPlusLowRank(
            d, scaled_rows(self.U, kept, rows), scaled_rows(self.V, kept, states)
        )

    def guarded(self) -> Operator:
        return self

    def is_complex(self) -> bool:
        return np.iscomplexobj(self.d)

    def as_entries(self) -> Entries:
        return Entries(sp.diags_array(self.d, format="csr"), self.U, self.V)

    def as_diagonal(self) -> DiagonalPlusLowRank:
        return self

    def spectrum(self) -> Spectrum:
        """With products UᵢVᵢ of one sign, a rank-one update is similar to a symmetric one."""
        above_rank_one = self.U.shape[1] > 1 and self.U.any() and self.V.any()
        if above_rank_one or self.is_complex() or self.d.min() < 0:
            return Spectrum.UNKNOWN
        products = np.einsum("ij,ij->i", self.U, self.V)
        if products.min() >= 0:
            return Spectrum.REAL_AND_STABLE
        if products.max() <= 0 and self.d.min() > 0 and (products / self.d).sum() >= -1:
            return Spectrum.REAL_AND_STABLE
        return Spectrum.UNKNOWN

    def toarray(self) -> Array:
        require_memory(2 * len(self.d) ** 2, f"a full matrix of order {len(self.d)}")
        return np.diag(self.d) + self.U @ self.V.T

    def __repr__(self) -> str:
        return f"<DiagonalPlusLowRank of order {len(self.d)}, rank {self.U.shape[1]}>"
