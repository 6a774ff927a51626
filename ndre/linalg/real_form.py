"""The real form of a complex matrix, Z ↦ [[Re Z, -Im Z], [Im Z, Re Z]].

It keeps sums and products, and takes the conjugate transpose to the transpose. It acts on [x; y] as
Z does on x + iy. So a system with it is solved as a complex one of half the order, which takes half
the work, and keeps the pivots on the diagonal however large Im Z is.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ndre.linalg.checks import Array
from ndre.linalg.composite import Wrapper
from ndre.linalg.diagonal import DiagonalPlusLowRank
from ndre.linalg.factor import by_real_parts
from ndre.linalg.lowrank import LowRank
from ndre.linalg.operators import Factorisation, Factoriser, Operator, Solver
from ndre.linalg.repeated import side_by_side
from ndre.linalg.updated import SparsePlusLowRank
from ndre.linalg.user_operators import as_operator


def real_form(Z: Any) -> Any:
    """The real form of a checked matrix or operator, real or complex, in the nearest type."""
    if isinstance(Z, LowRank):
        return LowRank.from_core(real_form(Z.V), real_form(Z.Y), real_form(Z.W.conj()))
    if isinstance(Z, Operator | LinearOperator):
        return _of_operator(as_operator(Z, "A"))
    if not sp.issparse(Z):
        return np.block([[Z.real, -Z.imag], [Z.imag, Z.real]])
    matrix = sp.block_array([[Z.real, -Z.imag], [Z.imag, Z.real]], format="csr")
    matrix.eliminate_zeros()
    return matrix


def _of_operator(A: Operator) -> Any:
    if (entries := A.as_entries()) is None:
        return RealForm(A)
    U, V = real_form(entries.U), real_form(entries.V.conj())
    if (diagonal := A.as_diagonal()) is not None and not diagonal.d.imag.any():
        return DiagonalPlusLowRank(np.tile(diagonal.d.real, 2), U, V)
    matrix = real_form(entries.matrix)
    return SparsePlusLowRank(matrix, U, V) if U.size else matrix


class RealForm(Wrapper):
    """The real form of an operator without entries, or with `conjugate`, of its conjugate.

    `base` and its solvers are given real blocks only.
    """

    def __init__(self, base: Operator, conjugate: bool = False) -> None:
        super().__init__(base)
        self.conjugate, self.shape = conjugate, (2 * base.shape[0],) * 2

    def __matmul__(self, B: Array) -> Array:
        return _on_halves(_for_complex_blocks(self.base.__matmul__, self.conjugate), None, B)

    @property
    def T(self) -> RealForm:
        return RealForm(self.base.T, not self.conjugate)

    def is_complex(self) -> bool:
        return False

    def solver(self, shift: complex = 0.0) -> Solver:
        return self.solver_with_mass(shift, None)

    def solver_with_mass(self, shift: complex, M: Any) -> Solver:
        def solver(conjugate: bool) -> Solver:
            """For A + shift·M; or with `conjugate`, for the same with the conjugates of A and M."""
            # A solve with the conjugate of `base` is one with `base` for the conjugate data.
            conjugate_base = conjugate != self.conjugate
            s = shift.conjugate() if conjugate_base else shift
            if M is None:
                return _for_complex_blocks(self.base.solver(s), conjugate_base)
            real, imaginary = _first_block_column(M)
            mass = real + (-1j if self.conjugate else 1j) * imaginary if imaginary.nnz else real
            return _for_complex_blocks(self.base.solver_with_mass(s, mass), conjugate_base)

        return functools.partial(_on_halves, solver(False), solver(True) if shift.imag else None)


@dataclasses.dataclass(frozen=True)
class ComplexFactoriser(Factoriser):
    """Factorises a real form as a complex matrix by `inner`, and any other matrix as it is."""

    inner: Factoriser

    @property
    def shareable(self) -> bool:  # type: ignore[override]
        return self.inner.shareable

    def __call__(self, matrix: Any) -> Factorisation:
        if matrix.shape[0] % 2:
            return self.inner(matrix)
        a, b = _first_block_column(matrix)
        if (matrix[:, a.shape[0] :] != sp.vstack([-b, a])).nnz:  # as after a change of units
            return self.inner(matrix)
        if not b.nnz:
            solve, cost = self.inner(a)
            return Factorisation(functools.partial(side_by_side, solve, 2), cost)
        solve, cost = self.inner(a + 1j * b)
        # With a complex shift, a and b are complex themselves, and a - ib is another matrix.
        other = self.inner(a - 1j * b).solve if np.iscomplexobj(matrix) else None
        return Factorisation(functools.partial(_on_halves, solve, other), cost)

    def proves_definite(self, matrix: Any) -> bool:
        return self.inner.proves_definite(matrix)

    def stats(self) -> dict[str, str]:
        return self.inner.stats()


def _first_block_column(matrix: Any) -> tuple[Any, Any]:
    """a and b of a sparse [[a, -b], [b, a]]."""
    n = matrix.shape[0] // 2
    a, b = matrix[:n, :n], matrix[n:, :n]
    b.eliminate_zeros()
    return a, b


def _on_halves(plus: Solver, minus: Solver | None, B: Array) -> Array:
    """[[a, -b], [b, a]] B, given the products with a + ib and a - ib; and so for the inverses.

    If a, b and B are real, `minus` is not needed.
    """
    top, bottom = np.split(B, 2)
    first = plus(top + 1j * bottom)
    if minus is None:
        return np.concatenate([first.real, first.imag])
    second = minus(top - 1j * bottom)
    return np.concatenate([(first + second) / 2, (first - second) / 2j])


def _for_complex_blocks(apply: Solver, conjugate: bool) -> Solver:
    """A linear map of real blocks, or its conjugate, extended to complex ones."""
    return functools.partial(by_real_parts, (lambda B: apply(B).conj()) if conjugate else apply)
