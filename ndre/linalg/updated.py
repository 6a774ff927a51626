"""Operators of the form A + U Vᵀ, solved by Woodbury's formula with the factorisations of A."""

from __future__ import annotations

import contextlib
import copy
from typing import Any

import numpy as np
import scipy.sparse as sp

from ndre.errors import SingularError
from ndre.linalg.checks import Array, explicit_matrix, finite_matrix, in_one_type, require_shape
from ndre.linalg.composite import Wrapper
from ndre.linalg.explicit import SparseOperator, scaled_rows, submatrix
from ndre.linalg.factorise import woodbury
from ndre.linalg.machine import require_memory
from ndre.linalg.operators import Entries, Factoriser, Operator, Solver, Spectrum
from ndre.linalg.refinement import InaccurateSolve, Refined, probe


class Updated(Wrapper):
    """``base + U @ V.T``."""

    def __init__(self, base: Operator, U: Array, V: Array) -> None:
        super().__init__(base)
        self.U, self.V = U, V

    def __matmul__(self, B: Array) -> Array:
        return self.base @ B + self.U @ (self.V.T @ B)

    def _with(self, base: Operator, U: Array, V: Array) -> Updated:
        other = copy.copy(self)
        other.base, other.shape, other.U, other.V = base, base.shape, U, V
        return other

    def __neg__(self) -> Updated:
        return self._with(-self.base, -self.U, self.V)

    @property
    def T(self) -> Updated:
        return self._with(self.base.T, self.V, self.U)

    def plus_low_rank(self, U: Array, V: Array) -> Updated:
        return self._with(self.base, np.hstack([self.U, U]), np.hstack([self.V, V]))

    def solving_by(self, factorise: Factoriser) -> Updated:
        return self._with(self.base.solving_by(factorise), self.U, self.V)

    def solver(self, shift: complex = 0.0) -> Solver:
        return woodbury(self.base.solver(shift), self.U, self.V)

    def solver_with_mass(self, shift: complex, M: Any) -> Solver:
        return woodbury(self.base.solver_with_mass(shift, M), self.U, self.V)


class SparsePlusLowRank(Updated):
    """The matrix ``A + U @ V.T`` for a sparse A, solved with by Woodbury's formula.

    A itself may be singular.

    Parameters
    ----------
    A : sparse matrix or array_like, shape (n, n)
    U, V : array_like, shape (n, r)
        A vector counts as one column. All three are copied, and may be complex.

    Examples
    --------
    The Laplacian of a path is singular, and a term of rank one makes it invertible.

    >>> import numpy as np
    >>> import scipy.sparse as sp
    >>> import ndre
    >>> laplacian = sp.csr_array([[1, -1, 0], [-1, 2, -1], [0, -1, 1]])
    >>> A = ndre.SparsePlusLowRank(laplacian, np.ones(3), np.ones(3))
    >>> b = A @ np.array([[1.0], [2.0], [3.0]])
    >>> print(A.solver()(b).ravel().round(6))
    [1. 2. 3.]
    """

    base: SparseOperator

    def __init__(self, A: Any, U: Any, V: Any) -> None:
        A, U, V = in_one_type(explicit_matrix(A, "A"), finite_matrix(U, "U"), finite_matrix(V, "V"))
        require_shape(A.shape, (A.shape[0],) * 2, "A")
        require_shape(U.shape, (A.shape[0], U.shape[1]), "U")
        require_shape(V.shape, U.shape, "V")
        super().__init__(SparseOperator(A), U, V)

    @property
    def A(self) -> Any:
        """The sparse part."""
        return self.base.matrix

    def solver(self, shift: complex = 0.0) -> Solver:
        return self.solver_with_mass(shift, sp.eye_array(self.shape[0]))

    def solver_with_mass(self, shift: complex, M: Any) -> Solver:
        """Factorise ``self + shift·M``, and return the function that solves with it.

        Woodbury's formula loses digits where A + shift·M is nearly singular and the sum is not.
        Refinement restores them; where it cannot, the bordered matrix is factorised.
        """
        L, U, V = self.A + shift * M, self.U, self.V
        abs_L, abs_U, abs_V = abs(L), np.abs(U), np.abs(V)
        fast: Solver | None = None
        bordered: Solver | None = None
        with contextlib.suppress(SingularError):
            fast = Refined(
                woodbury(self.base.solver_with_mass(shift, M), U, V),
                lambda X: L @ X + U @ (V.T @ X),
                lambda X: abs_L @ X + abs_U @ (abs_V.T @ X),
            )

        def solve(B: Array) -> Array:
            nonlocal bordered
            if fast is not None and bordered is None:
                with contextlib.suppress(InaccurateSolve):
                    return fast(B)
            bordered = bordered or self._bordered(L)
            return bordered(B)

        solve(probe(self.shape[0]))  # so that a singular sum is reported now
        return solve

    def _bordered(self, L: Any) -> Solver:
        """A solver for L + U Vᵀ, which is the Schur complement of [[L, U], [Vᵀ, -I]]."""
        n, r = self.U.shape
        whole = sp.block_array([[L, self.U], [self.V.T, -sp.eye_array(r)]], format="csc")
        solve = self.base.factorise(whole).solve
        return lambda B: solve(np.pad(B, ((0, r), (0, 0))))[:n]

    def in_units(self, kept: Array | slice, rows: Array | None, states: Array | None) -> Operator:
        base = SparseOperator(submatrix(self.A, kept, kept, rows, states), self.base.factorise)
        return self._with(base, scaled_rows(self.U, kept, rows), scaled_rows(self.V, kept, states))

    def is_complex(self) -> bool:
        return any(map(np.iscomplexobj, (self.A, self.U, self.V)))

    def as_entries(self) -> Entries:
        return Entries(self.A, self.U, self.V)

    def spectrum(self) -> Spectrum:
        """Adding U Uᵀ to a symmetric matrix only raises its eigenvalues."""
        proved = self.base.spectrum()
        if not (self.U.any() and self.V.any()):
            return proved
        semidefinite = proved is Spectrum.REAL_AND_STABLE and np.array_equal(self.U, self.V)
        return proved if semidefinite else Spectrum.UNKNOWN

    def toarray(self) -> Array:
        require_memory(2 * self.shape[0] ** 2, f"a full matrix of order {self.shape[0]}")
        return self.A.toarray() + self.U @ self.V.T

    def __repr__(self) -> str:
        return f"<SparsePlusLowRank of order {self.shape[0]}, rank {self.U.shape[1]}>"


def with_update(A: Operator, U: Array, V: Array) -> Operator:
    """``A + U Vᵀ``, in a form that keeps its entries and can solve at an eigenvalue of A."""
    if isinstance(A, SparseOperator):
        return SparsePlusLowRank(A.matrix, U, V).solving_by(A.factorise)
    return A.plus_low_rank(U, V)
