"""A user's `linear_solver`, held to the accuracy of a direct one."""

import contextlib
import dataclasses
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from ndre.errors import InexactError
from ndre.linalg.checks import Array
from ndre.linalg.factorise import translating_factorisation_errors
from ndre.linalg.operators import ASSUMED_FACTOR_COST, Factorisation, Factoriser, Solver
from ndre.linalg.refinement import InaccurateSolve, Refined, probe


@dataclasses.dataclass(frozen=True)
class UserSolver(Factoriser):
    """A Factoriser from ``function(matrix)``, which returns a function of a block of columns."""

    function: Callable[[Any], Solver]

    def __call__(self, matrix: Any) -> Factorisation:
        if matrix.dtype.kind != "c":
            return Factorisation(self._checked_solver(matrix), ASSUMED_FACTOR_COST)
        try:
            with _refusing_casts_to_real():
                return Factorisation(self._checked_solver(matrix), ASSUMED_FACTOR_COST)
        except MemoryError:
            raise
        except Exception:  # many solvers take real matrices only, and each fails in its own way
            return Factorisation(self._in_real_form(matrix), ASSUMED_FACTOR_COST)

    def _in_real_form(self, matrix: Any) -> Solver:
        """A solver for a complex matrix, through the equivalent real matrix of twice the order."""
        real, imaginary = matrix.real.copy(), matrix.imag.copy()
        solve = self._checked_solver(
            sp.block_array([[real, -imaginary], [imaginary, real]], format="csc")
        )

        def solve_complex(B: Array) -> Array:
            first, second = np.split(solve(np.vstack([B.real, B.imag])), 2)
            return first + 1j * second

        return solve_complex

    def _checked_solver(self, matrix: Any) -> Solver:
        """The user's solver with iterative refinement, already tested on a random column."""
        refined = Refined(self._raw_solver(matrix), matrix.dot, abs(matrix).dot)

        def solve(B: Array) -> Array:
            try:
                return refined(np.asarray(B, dtype=matrix.dtype))
            except InaccurateSolve as failure:
                if not np.isfinite(B).all():
                    return B * np.nan  # an overflow, which the caller reports
                if not np.isfinite(failure.error):
                    raise InexactError(
                        "the matrix is singular, or linear_solver returns NaN or inf"
                    ) from None
                raise InexactError(
                    f"linear_solver leaves {failure} on a matrix of order {len(B)}, even when it "
                    "is applied again to the residual; expected it to solve with the given matrix"
                ) from None

        solve(probe(matrix.shape[0]))
        return solve

    def _raw_solver(self, matrix: Any) -> Solver:
        """The user's solver for the matrix, with a check on the shape of what it returns."""
        with translating_factorisation_errors("linear_solver"):
            solve = self.function(matrix.copy())  # some solvers work in place
        if not callable(solve):
            raise ValueError(
                f"linear_solver returned a {type(solve).__name__}; expected a function of a block "
                "of columns, as from lambda matrix: splu(matrix).solve"
            )
        return lambda B: returned_block(solve(B), B.shape, "linear_solver's function")


@contextlib.contextmanager
def _refusing_casts_to_real() -> Iterator[None]:
    """Make NumPy's ComplexWarning an error, in this thread alone.

    `warnings.catch_warnings` would replace the filters of all threads, and two that overlap would
    leave the wrong ones behind.
    """
    thread = threading.get_ident()

    class InThisThread(type):
        def __subclasscheck__(cls, category: type) -> bool:
            is_cast = issubclass(category, np.exceptions.ComplexWarning)
            return is_cast and threading.get_ident() == thread

    class Cast(Warning, metaclass=InThisThread):
        pass

    warnings.simplefilter("error", Cast)
    filters: Any = warnings.filters
    try:
        yield
    finally:
        with contextlib.suppress(ValueError):  # the filters may have been reset meanwhile
            filters.remove(("error", None, Cast, None, 0))


def returned_block(value: Any, shape: tuple[int, ...], source: str) -> Array:
    """A user's result as an array of the expected `shape`. One column may come back flat."""
    block = np.asarray(value)
    if block.shape != shape and (*block.shape, 1) != shape:
        raise ValueError(f"{source} returned shape {block.shape}; expected {shape}")
    return block.reshape(shape).astype(np.result_type(block, float), copy=False)
