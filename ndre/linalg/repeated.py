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
        return self._by_blocks(self.base.__matmul__, B)

    @property
    def T(self) -> Repeated:
        return Repeated(self.base.T, self.count)

    def solver(self, shift: complex = 0.0) -> Solver:
        solve = self.base.solver(shift)
        return lambda B: self._by_blocks(solve, B)

    def _by_blocks(self, apply: Solver, B: Array) -> Array:
        side_by_side = apply(np.hstack(np.split(B, self.count)))
        return np.vstack(np.split(side_by_side, self.count, axis=1))
