"""The choice between SuperLU and multigrid, for each sparse matrix of one solve."""

import contextlib
import enum
import hashlib
from typing import Any

from ndre.errors import TooLargeError
from ndre.linalg import multigrid
from ndre.linalg.checks import Array
from ndre.linalg.factorise import is_definite, superlu
from ndre.linalg.fill import CAREFUL_SAMPLE, QUICK_SAMPLE, factor_entries
from ndre.linalg.machine import GIGABYTE, memory_limit
from ndre.linalg.operators import Factorisation, Factoriser, Solver
from ndre.linalg.refinement import InaccurateSolve

# Matrix order below which the LU's size is not estimated, since on a mesh it is always cheap.
_LEAST_ESTIMATED_ORDER = 10_000
# Estimated entries of the LU / entries of the matrix, above which the LUs cost more than all of
# multigrid's solves. A 26³ grid has about this ratio.
_EXPENSIVE_FILL_RATIO = 36
# Least number of bytes for one entry of the LU factors, including its indices.
_ENTRY_BYTES = 10
# Memory / quick estimate of the factors' size, above which the careful estimate is skipped.
_AMPLE_MEMORY_RATIO = 8
# Cost that a multigrid set-up reports, in solves. It really takes only a few, but the grids hold
# memory, so the cost is set high enough for them to be reused as a mesh's LU is.
_MULTIGRID_SETUP_COST = 60.0
_INSTALL_ADVICE = "install PyAMG, which is ndre's extra [multigrid]"


class Kind(enum.StrEnum):
    """A sparse solver, by the name that `linear_solver` takes and `stats` shows."""

    MULTIGRID = "multigrid"
    SUPERLU = "superlu"


class SparseSolver(Factoriser):
    """The solver of the given `kind`; by default SuperLU, or multigrid if an LU is expensive.

    An LU takes over for a matrix on which multigrid does not converge.
    """

    shareable = True

    def __init__(self, kind: Kind | None = None) -> None:
        if kind is Kind.MULTIGRID and not multigrid.is_installed():
            raise ValueError(f"linear_solver is 'multigrid'; for that, {_INSTALL_ADVICE}")
        self.kind = kind
        self._used: set[Kind] = set()
        self._entry_estimates: dict[tuple[bytes, int], float] = {}
        self._definite: dict[bytes, bool] = {}

    def __call__(self, matrix: Any) -> Factorisation:
        if not self._uses_multigrid(matrix):
            chosen = self.kind is Kind.SUPERLU
            return self._direct(matrix, "leave out linear_solver" if chosen else _INSTALL_ADVICE)
        with contextlib.suppress(InaccurateSolve):
            return Factorisation(
                self._with_fallback(multigrid.Multigrid(matrix)), _MULTIGRID_SETUP_COST
            )
        return self._direct_after_multigrid(matrix)

    def proves_definite(self, matrix: Any) -> bool:
        if self.kind is Kind.MULTIGRID or self._lu_is_expensive(matrix):
            return False
        if (key := _digest(matrix.indptr, matrix.indices, matrix.data)) not in self._definite:
            self._definite[key] = is_definite(matrix)
        return self._definite[key]

    def stats(self) -> dict[str, str]:
        return {"linear_solver": " and ".join(sorted(self._used))} if self._used else {}

    def _uses_multigrid(self, matrix: Any) -> bool:
        if self.kind is not None:
            return self.kind is Kind.MULTIGRID
        return self._lu_is_expensive(matrix) and multigrid.is_installed()

    def _lu_is_expensive(self, matrix: Any) -> bool:
        return self._factor_entries(matrix, QUICK_SAMPLE) > _EXPENSIVE_FILL_RATIO * matrix.nnz

    def _factor_entries(self, matrix: Any, sample_size: int) -> float:
        """The estimated size of the LU. It is cached by sparsity pattern, which shifts keep."""
        if matrix.shape[0] < _LEAST_ESTIMATED_ORDER:
            return 0.0
        if (key := (_digest(matrix.indices), sample_size)) not in self._entry_estimates:
            self._entry_estimates[key] = factor_entries(matrix, sample_size)
        return self._entry_estimates[key]

    def _direct(self, matrix: Any, remedy: str) -> Factorisation:
        """SuperLU's factorisation. If it cannot fit, raise TooLargeError with the `remedy`."""
        needed = _ENTRY_BYTES * self._factor_entries(matrix, QUICK_SAMPLE)
        if _AMPLE_MEMORY_RATIO * needed > memory_limit():
            needed = _ENTRY_BYTES * self._factor_entries(matrix, CAREFUL_SAMPLE)
        if needed > memory_limit():
            raise TooLargeError(
                f"the sparse LU of a matrix of order {matrix.shape[0]} would need about "
                f"{needed / GIGABYTE:,.0f} GB of memory, and this process may use "
                f"{memory_limit() / GIGABYTE:,.1f} GB; {remedy}"
            )
        self._used.add(Kind.SUPERLU)
        return superlu(matrix)

    def _direct_after_multigrid(self, matrix: Any) -> Factorisation:
        return self._direct(matrix, "multigrid does not converge on it, so give a linear_solver")

    def _with_fallback(self, grids: multigrid.Multigrid) -> Solver:
        """A solver that uses multigrid until it first fails, and an LU from then on."""
        direct: Solver | None = None
        self._used.add(Kind.MULTIGRID)

        def solve(B: Array) -> Array:
            nonlocal direct
            if direct is None:
                with contextlib.suppress(InaccurateSolve):
                    return grids(B)
                direct = self._direct_after_multigrid(grids.matrix.tocsc()).solve
            return direct(B)

        return solve


def _digest(*arrays: Array) -> bytes:
    return b"".join(hashlib.sha256(array.tobytes()).digest() for array in arrays)
