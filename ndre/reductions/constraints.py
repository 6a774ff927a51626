"""The removal of the algebraic equations from a descriptor system E x' = A x + b.

With its rows and columns sorted, E is diag(E₁₁, 0), for an invertible E₁₁:

    E₁₁ x₁' = A₁₁ x₁ + A₁₂ x₂ + b₁,        0 = A₂₁ x₁ + A₂₂ x₂ + b₂.

The *index* is 1 if A₂₂ is invertible. It is 2 in the form of Stokes flow, where A₂₂ = 0, the
pressure x₂ keeps the velocity x₁ in the null space of A₂₁, and [[E₁₁, A₁₂], [A₂₁, 0]] is
invertible. Either way there is an equation E₁₁ z' = Â z + b̂ for as many states as x₁ has, from
which x follows. Â is an operator: neither a Schur complement nor a projector is formed.
"""

from __future__ import annotations

import abc
import functools
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import structural_rank

from ndre.errors import SingularError
from ndre.linalg.checks import Array
from ndre.linalg.composite import is_ill_conditioned
from ndre.linalg.compress import equilibration
from ndre.linalg.explicit import rescaled
from ndre.linalg.factorise import is_definite, lu_solver, superlu
from ndre.linalg.operators import Factorisation, Operator, Solver
from ndre.linalg.sums import proportionality_factors

_SUPPORTED = "expected semi-explicit index 1, or index 2 as in Stokes flow"


class Partition(NamedTuple):
    """Masks of the differential equations and of the differential states."""

    rows: Array
    columns: Array

    @classmethod
    def of(cls, E: Any) -> Partition:
        """The rows and the columns of a sparse E that are not zero."""
        return cls(abs(E).sum(axis=1) > 0, abs(E).sum(axis=0) > 0)

    @property
    def has_constraints(self) -> bool:
        return not (self.rows.all() and self.columns.all())

    def blocks(self, Z: Any) -> list[Any]:
        """The blocks 11, 12, 21 and 22 of a full matrix, or of a sparse one in CSR form."""
        rows, columns = self
        return [Z[i][:, j] for i in (rows, ~rows) for j in (columns, ~columns)]


class _Invertible:
    """A matrix that is factorised when it is first solved with, and not pickled so."""

    def __init__(self, matrix: Any) -> None:
        self.matrix = matrix

    def __getstate__(self) -> dict[str, Any]:
        return {"matrix": self.matrix}

    @functools.cached_property
    def solve(self) -> Solver:
        solve = _equilibrated_lu(self.matrix).solve
        return lambda B: solve(B.real) + 1j * solve(B.imag) if np.iscomplexobj(B) else solve(B)

    @functools.cached_property
    def T(self) -> _Invertible:
        return self if self.equals(self.matrix.T) else _Invertible(self.matrix.T)

    def equals(self, matrix: Any) -> bool:
        return not (self.matrix != matrix).sum()

    @property
    def is_singular(self) -> bool:
        """Whether it is singular, exactly or to rounding."""
        if sp.issparse(Z := self.matrix) and structural_rank(sp.csr_array(Z != 0)) < Z.shape[0]:
            return True
        try:
            return is_ill_conditioned(Z, self.solve)
        except SingularError:
            return True


def _equilibrated_lu(matrix: Any) -> Factorisation:
    """An LU factorisation, with a scaling so that units do not decide the pivots."""
    rows, columns = equilibration(matrix)
    scaled = rescaled(matrix, rows, columns)
    solve, cost = superlu(sp.csc_array(scaled)) if sp.issparse(scaled) else (lu_solver(scaled), 0.0)
    return Factorisation(lambda B: columns[:, None] * solve(rows[:, None] * B), cost)


class Elimination(Operator):
    """The operator Â, with the maps between the two equations. `eliminate` makes one.

    All maps take and give blocks of columns.

    Attributes
    ----------
    index : int
    partition : Partition
    mass : _Invertible
        E₁₁.
    pivot : _Invertible
        The matrix that has to be invertible for this index.
    """

    index: int

    def __init__(
        self, partition: Partition, blocks: list[Any], mass: _Invertible, pivot: _Invertible
    ) -> None:
        self.partition, self.blocks, self.mass, self.pivot = partition, blocks, mass, pivot
        self.shape = mass.matrix.shape

    @functools.cached_property
    def T(self) -> Elimination:
        """The elimination for Eᵀ and Aᵀ. Its `forcing` is the transpose of this one's `states`."""
        blocks = [self.blocks[k].T for k in (0, 2, 1, 3)]
        other = type(self)(Partition(*self.partition[::-1]), blocks, self.mass.T, self.pivot.T)
        other.T = self
        return other

    def guarded(self) -> Operator:
        return self

    @abc.abstractmethod
    def forcing(self, b: Array) -> Array:
        """b̂."""

    @abc.abstractmethod
    def states(self, z: Array, b: Array | None = None) -> Array:
        """x, where b is taken to be constant. None stands for zero."""

    @abc.abstractmethod
    def coordinates(self, x: Array) -> Array:
        """z."""

    def gain(self, K: Array) -> Array:
        """The feedback on x for a feedback K on z, which has to vanish where `states` does."""
        return self._joined(K.T, 0.0).T

    def violation(self, x: Array, b: Array) -> float:
        """The largest residual of an algebraic equation, relative to the size of its terms."""
        (rows, columns), (*_, A21, A22) = self.partition, self.blocks
        residual = A21 @ x[columns] + A22 @ x[~columns] + b[~rows]
        sizes = abs(A21).sum(axis=1) * np.abs(x[columns]).max()
        sizes += abs(A22).sum(axis=1) * np.abs(x[~columns]).max() + np.abs(b[~rows, 0])
        return float((np.abs(residual[:, 0]) / np.where(sizes > 0, sizes, 1)).max())

    def solver(self, shift: complex = 0.0) -> Solver:
        if shift:
            raise SingularError("it can only be shifted by its own mass matrix")
        return self.solver_with_mass(0.0, self.mass.matrix)

    def _bordered(self, shift: complex, M: Any) -> Solver:
        """b₁ ↦ x₁, by a solve with the whole of A + shift·E, for b₂ = 0."""
        A11, A12, A21, A22 = self.blocks
        solve, self.factor_cost = _equilibrated_lu(
            sp.block_array([[A11 + shift * M, A12], [A21, A22]], format="csr")
        )
        return lambda B: solve(self._padded(B))[: len(B)]

    def _padded(self, top: Array) -> Array:
        """The block with a zero row below it for each algebraic equation."""
        return np.pad(top, ((0, self.blocks[3].shape[0]), (0, 0)))

    def _joined(self, x1: Array, x2: Array | float) -> Array:
        """x in the user's order of the states."""
        columns = self.partition.columns
        x = np.empty((len(columns), x1.shape[1]))
        x[columns], x[~columns] = x1, x2
        return x


class _IndexOne(Elimination):
    """z = x₁, and Â = A₁₁ - A₁₂ A₂₂⁻¹ A₂₁."""

    index = 1

    def __matmul__(self, B: Array) -> Array:
        A11, A12, A21, _ = self.blocks
        return A11 @ B - A12 @ self.pivot.solve(A21 @ B)

    def solver_with_mass(self, shift: complex, M: Any) -> Solver:
        return self._bordered(shift, M)

    def forcing(self, b: Array) -> Array:
        rows = self.partition.rows
        return b[rows] - self.blocks[1] @ self.pivot.solve(b[~rows])

    def states(self, z: Array, b: Array | None = None) -> Array:
        b2 = 0.0 if b is None else b[~self.partition.rows]
        return self._joined(z, -self.pivot.solve(self.blocks[2] @ z + b2))

    def coordinates(self, x: Array) -> Array:
        return x[self.partition.columns]


class _IndexTwo(Elimination):
    """z = Π x₁, where Π projects onto the null space of A₂₁, along the range of E₁₁⁻¹A₁₂.

    With K₀ the leading block of the pivot's inverse, Π = K₀ E₁₁, and

        Â = E₁₁ K₀ A₁₁ Π - ρ E₁₁ (I - Π).

    The second term makes the parts that break the constraints decay, at a rate ρ as high as any of
    A₁₁. Nothing but rounding drives them, and they are never observed.
    """

    index = 2

    @functools.cached_property
    def _rate(self) -> float:
        """ρ, which is the same for the transposed system."""
        A11, M = abs(self.blocks[0]), abs(self.mass.matrix)
        return max(float((A11.sum(axis=k) / M.sum(axis=k)).max()) for k in (0, 1)) or 1.0

    def has_definite_form(self, sign: int = 1) -> bool:
        """Viscosity damps every flow. Π keeps that if it is orthogonal in E₁₁'s inner product."""
        A11, A12, A21, _ = self.blocks
        orthogonal = proportionality_factors([A12, sp.csr_array(A21.T)]) is not None
        return (
            sign < 0 and orthogonal and is_definite(self.mass.matrix) and is_definite(-A11 - A11.T)
        )

    def _leading(self, b1: Array) -> Array:
        """K₀ b₁."""
        return self.pivot.solve(self._padded(b1))[: len(b1)]

    def _excess(self, residual: Array) -> Array:
        """The v in the range of I - Π with A₂₁ v = residual. If that is small, so is its error."""
        top = np.zeros((self.shape[0], residual.shape[1]))
        return self.pivot.solve(np.vstack([top, residual]))[: len(top)] if residual.any() else top

    def __matmul__(self, B: Array) -> Array:
        excess = self._excess(self.blocks[2] @ B)
        return self.mass.matrix @ (
            self._leading(self.blocks[0] @ (B - excess)) - self._rate * excess
        )

    def solver_with_mass(self, shift: complex, M: Any) -> Solver:
        if shift == self._rate:
            raise SingularError("the matrix is singular")
        solve, A21 = self._bordered(shift, M), self.blocks[2]
        return lambda B: solve(B) + self._excess(A21 @ self.mass.solve(B)) / (shift - self._rate)

    def forcing(self, b: Array) -> Array:
        rows = self.partition.rows
        return self.mass.matrix @ self._leading(b[rows] - self.blocks[0] @ self._excess(b[~rows]))

    def states(self, z: Array, b: Array | None = None) -> Array:
        rows = self.partition.rows
        b1, b2 = (0.0, 0.0) if b is None else (b[rows], b[~rows])
        x1 = z - self._excess(self.blocks[2] @ z + b2)
        return self._joined(x1, -self.pivot.solve(self._padded(self.blocks[0] @ x1 + b1))[len(z) :])

    def coordinates(self, x: Array) -> Array:
        x1 = x[self.partition.columns]
        return x1 - self._excess(self.blocks[2] @ x1)


def eliminate(A: Any, E: Any) -> Elimination:
    """The elimination for a sparse E, or a ValueError that names the structure that was found.

    A is in CSR form; or full, which is quicker if it is small, but leaves Â without shifted solves.
    """
    partition = Partition.of(E)
    count, states = (int(np.count_nonzero(~mask)) for mask in partition)
    found = f"E has {count} zero rows and {states} zero columns"
    if count == len(partition.rows):
        raise ValueError("E is zero; expected at least one differential equation")
    if count != states or (mass := _Invertible(partition.blocks(E)[0])).is_singular:
        raise ValueError(
            f"{found}, and is singular without them too, so this descriptor system is not "
            f"semi-explicit; {_SUPPORTED}"
        )
    _, A12, A21, A22 = blocks = partition.blocks(A)
    if abs(A22).sum():
        if (pivot := _Invertible(A22)).is_singular:
            raise ValueError(
                f"{found}, and their block of A is singular but not zero, so this descriptor "
                f"system has a mixed or a higher index; {_SUPPORTED}"
            )
        return _IndexOne(partition, blocks, mass, pivot)
    if (pivot := _Invertible(_saddle_point_matrix(mass.matrix, A12, A21))).is_singular:
        raise ValueError(
            f"{found}, and their block of A is zero, but the constraints do not determine the "
            f"algebraic states; {_SUPPORTED}. Either the index is above 2, or a constraint is "
            "redundant: in an enclosed flow, drop one pressure and its equation"
        )
    return _IndexTwo(partition, blocks, mass, pivot)


def _saddle_point_matrix(E11: Any, A12: Any, A21: Any) -> Any:
    whole = sp.block_array([[E11, sp.csr_array(A12)], [sp.csr_array(A21), None]], format="csr")
    return whole if sp.issparse(A12) else whole.toarray()


def eliminate_like(known: Elimination, A: Any) -> Elimination:
    """The elimination for the A of another time. It reuses the factorisations that it can."""
    blocks = known.partition.blocks(A)
    deciding = (3,) if known.index == 1 else (1, 2, 3)
    if not any((blocks[k] != known.blocks[k]).sum() for k in deciding):
        return type(known)(known.partition, blocks, known.mass, known.pivot)
    if known.index == 1 and not (pivot := _Invertible(blocks[3])).is_singular:
        return _IndexOne(known.partition, blocks, known.mass, pivot)
    raise ValueError(
        "the descriptor system changes its index, or has index 2 and constraints that vary; "
        "expected index 1 throughout, or index 2 with constant constraints"
    )
