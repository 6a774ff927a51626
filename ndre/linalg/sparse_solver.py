"""The choice between SuperLU and multigrid, for each sparse matrix of one solve."""

import contextlib
import enum
import hashlib
from typing import Any

from ndre.errors import TooLargeError
from ndre.linalg import multigrid
from ndre.linalg.checks import Array
from ndre.linalg.factorise import is_definite, superlu
from ndre.linalg.fill import CAREFUL, QUICK, factor_entries
from ndre.linalg.machine import GIGABYTE, memory_limit
from ndre.linalg.operators import Factorisation, Factoriser, Solver
from ndre.linalg.refinement import InaccurateSolve

# No mesh of a smaller order has a dear LU, so that the estimate is spared.
_LEAST_ORDER = 10_000
# Estimated entries of the LU / those of the matrix, as on a 26³ grid, above which the LUs cost more
# than all of multigrid's solves.
_DEAR_FILL = 36
# An entry of the factors and its share of the indices, at the least.
_ENTRY_BYTES = 10
# Memory / a quick estimate of the factors' size, above which no closer estimate is needed.
_AMPLE = 8
# Coarse grids cost only a few solves, but hold memory, so they are used again as a mesh's LU is.
_GRID_COST = 60.0
_EXTRA = "install PyAMG, which is ndre's extra [multigrid]"


class Kind(enum.StrEnum):
    """A sparse solver, by the name that `linear_solver` takes and `stats` shows."""

    MULTIGRID = "multigrid"
    SUPERLU = "superlu"


class SparseSolver(Factoriser):
    """The solver of this `kind`; by default multigrid where an LU would be dear.

    An LU takes over for a matrix on which multigrid does not converge.
    """

    shareable = True

    def __init__(self, kind: Kind | None = None) -> None:
        if kind is Kind.MULTIGRID and not multigrid.is_installed():
            raise ValueError(f"linear_solver is 'multigrid'; for that, {_EXTRA}")
        self.kind = kind
        self._used: set[Kind] = set()
        self._entries: dict[tuple[bytes, int], float] = {}
        self._definite: dict[bytes, bool] = {}

    def __call__(self, matrix: Any) -> Factorisation:
        if not self._iterates(matrix):
            chosen = self.kind is Kind.SUPERLU
            return self._direct(matrix, "leave out linear_solver" if chosen else _EXTRA)
        with contextlib.suppress(InaccurateSolve):
            return Factorisation(self._with_fallback(multigrid.Multigrid(matrix)), _GRID_COST)
        return self._after_failure(matrix)

    def proves_definite(self, matrix: Any) -> bool:
        if self.kind is Kind.MULTIGRID or self._is_dear(matrix):
            return False
        if (key := _digest(matrix.indptr, matrix.indices, matrix.data)) not in self._definite:
            self._definite[key] = is_definite(matrix)
        return self._definite[key]

    def stats(self) -> dict[str, str]:
        return {"linear_solver": " and ".join(sorted(self._used))} if self._used else {}

    def _iterates(self, matrix: Any) -> bool:
        if self.kind is not None:
            return self.kind is Kind.MULTIGRID
        return self._is_dear(matrix) and multigrid.is_installed()

    def _is_dear(self, matrix: Any) -> bool:
        return self._factor_entries(matrix, QUICK) > _DEAR_FILL * matrix.nnz

    def _factor_entries(self, matrix: Any, ball: int) -> float:
        """Shifts leave the pattern as it is, so one estimate serves them all."""
        if matrix.shape[0] < _LEAST_ORDER:
            return 0.0
        if (key := (_digest(matrix.indices), ball)) not in self._entries:
            self._entries[key] = factor_entries(matrix, ball)
        return self._entries[key]

    def _direct(self, matrix: Any, remedy: str) -> Factorisation:
        needed = _ENTRY_BYTES * self._factor_entries(matrix, QUICK)
        if _AMPLE * needed > memory_limit():
            needed = _ENTRY_BYTES * self._factor_entries(matrix, CAREFUL)
        if needed > memory_limit():
            raise TooLargeError(
                f"the sparse LU of a matrix of order {matrix.shape[0]} would need about "
                f"{needed / GIGABYTE:,.0f} GB of memory, and this process may use "
                f"{memory_limit() / GIGABYTE:,.1f} GB; {remedy}"
            )
        self._used.add(Kind.SUPERLU)
        return superlu(matrix)

    def _after_failure(self, matrix: Any) -> Factorisation:
        return self._direct(matrix, "multigrid does not converge on it, so give a linear_solver")

    def _with_fallback(self, grids: multigrid.Multigrid) -> Solver:
        direct: Solver | None = None
        self._used.add(Kind.MULTIGRID)

        def solve(B: Array) -> Array:
            nonlocal direct
            if direct is None:
                with contextlib.suppress(InaccurateSolve):
                    return grids(B)
                direct = self._after_failure(grids.matrix.tocsc()).solve
            return direct(B)

        return solve


def _digest(*arrays: Array) -> bytes:
    return b"".join(hashlib.sha256(array.tobytes()).digest() for array in arrays)
