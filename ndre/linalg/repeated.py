"""The block diagonal matrix diag(A, A, …, A)."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from ndre.linalg.checks import Array
from ndre.linalg.composite import Wrapper
from ndre.linalg.operators import Operator, Solver
from ndre.linalg.updated import SparsePlusLowRank
from ndre.linalg.user_operators import as_operator


def repeated(A: Any, count: int) -> Any:
    """`count` copies of a checked coefficient along a diagonal, with entries if it has them."""
    if (entries := (operator := as_operator(A, "A")).as_entries()) is None:
        return Repeated(operator, count)
    matrix = sp.block_diag([sp.csr_array(entries.matrix)] * count, format="csr")
    if not entries.U.size:
        return matrix if sp.issparse(entries.matrix) else matrix.toarray()
    return SparsePlusLowRank(matrix, *(la.block_diag(*[Z] * count) for Z in entries[1:]))


class Repeated(Wrapper):
    """`count` copies of `base`, which share its factorisations."""

    def __init__(self, base: Operator, count: int) -> None:
        super().__init__(base)
        self.count, self.shape = count, (count * base.shape[0],) * 2

    def __matmul__(self, B: Array) -> Array:
        return side_by_side(self.base.__matmul__, self.count, B)

    @property
    def T(self) -> Repeated:
        return Repeated(self.base.T, self.count)

    def solver(self, shift: complex = 0.0) -> Solver:
        solve = self.base.solver(shift)
        return lambda B: side_by_side(solve, self.count, B)


def side_by_side(apply: Solver, count: int, B: Array) -> Array:
    """A linear map applied to each of B's `count` blocks of rows, in one call."""
    return np.vstack(np.split(apply(np.hstack(np.split(B, count))), count, axis=1))
