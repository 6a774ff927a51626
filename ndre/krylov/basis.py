"""An orthonormal basis V that grows, and the projection T = VᵀAV of an operator onto it.

The Arnoldi relation, the paper's (3.1), is ``A V = V T + R``. What A carries out of the space,
R = (I - VVᵀ) A V, is the Arnoldi residual. In a Krylov space it has the rank of one block.
"""

from __future__ import annotations

import abc
import dataclasses
import itertools
import math
from typing import NamedTuple

import numpy as np

from ndre.errors import SingularError, UnsuitableError
from ndre.krylov.orthogonalise import orthonormalise, unit_rows
from ndre.linalg.checks import EPS, Array, whole_number
from ndre.linalg.lowrank import triangular_factor
from ndre.linalg.machine import require_memory
from ndre.linalg.operators import Operator
from ndre.linalg.solve_tolerance import SolveTolerance
from ndre.registry import Role

# The two bases, and a copy of each while it is enlarged or rotated.
_COPIES = 4.0
# Storage reserved at once: the columns that most solves stay within, and a cap on the numbers.
_AMPLE_COLUMNS, _AMPLE_NUMBERS = 320, 10**8
# Number of new columns that are multiplied by A at a time, which bounds the work space.
_BORDER_WIDTH = 16
# A basis of more numbers is out of cache, so that each pass over it is worth sparing.
_LARGE_BASIS = 10**6


@dataclasses.dataclass(frozen=True)
class Space(abc.ABC):
    """A kind of Krylov space, of at most `max_steps` blocks. A subclass needs `basis`.

    Attributes
    ----------
    factorises : bool
        It solves with the operator, where there is a solve.
    shareable : bool
        Two of its bases may grow at once, in different threads.
    """

    max_steps: int = 400
    factorises = True
    shareable = False
    _role = Role.SPACE

    def __post_init__(self) -> None:
        object.__setattr__(self, "max_steps", whole_number(self.max_steps, "max_steps"))

    @abc.abstractmethod
    def basis(self, operator: Operator, start: Array, horizon: float = math.inf) -> Basis:
        """The first block of the basis. `horizon` is the longest time scale that matters."""

    def begin(self, name: str, operator: Operator, start: Array, horizon: float) -> Basis:
        """Like `basis`, with the remedy for an operator that cannot be solved with."""
        try:
            return self.basis(operator, start, horizon)
        except SingularError as error:
            raise UnsuitableError(
                f"{type(self).__name__} has to solve with {name}, but {error}; "
                "use BlockKrylov(), which needs products only"
            ) from None


class Subspace(NamedTuple):
    """Orthonormal columns V, which are a basis times `rotation`, and the operator T in them."""

    V: Array
    T: Array
    rotation: Array | None
    mass: Operator | None
    #: Vᵀ M V, or without `mass` Vᵀ V; None where that is taken to be the identity.
    gram: Array | None
    #: Each Aₖ of a varying operator Σ φₖ(t) Aₖ in these columns. T is then a typical value.
    parts: tuple[Array, ...] = ()
    #: False where the rotation is not orthogonal, as beside a mass matrix.
    orthonormal: bool = True

    def frozen(self, weights: Array) -> Array:
        """The operator for these values of the φₖ."""
        return np.tensordot(weights, self.parts, 1) if self.parts else self.T

    def coordinates(self, Z: Array) -> Array:
        """The coefficients of the projection of Z's columns."""
        return self.solve(self.V.T @ (Z if self.mass is None else self.mass @ Z))

    def solve(self, Z: Array) -> Array:
        return Z if self.gram is None else np.linalg.solve(self.gram, Z)

    def embedding(self, old: Subspace) -> Array:
        """The matrix that carries the coordinates of an earlier subspace into this one."""
        size = len(old.T)
        E: Array = np.eye(len(self.T), size)
        if self.rotation is not None:
            E = self.rotation[:size].T if self.orthonormal else np.linalg.solve(self.rotation, E)
        return E if old.rotation is None else E @ old.rotation


class Basis(abc.ABC):
    """Orthonormal columns V, kept with Vᵀ A V.

    A subclass begins with ``self.continue_from(start)``, and implements `extend`. Each new block
    has to be a polynomial or rational function of A times the earlier ones.

    Attributes
    ----------
    operator : Operator
    size, last_block : int
        The number of columns, and the first column of the latest block.
    steps : int
        The number of blocks.
    complete : bool
        The space is invariant or full, so projection onto it is exact.
    invariant : int
        So many leading columns span eigenvectors.
    solve_tolerance : SolveTolerance
        What an iterative solve for a new column may leave undone. Any lets it spare solves too.
    spared : bool
        It has spared solves in a way that raises the rounding floor.
    favours_fast : bool
        Fast modes should get more columns than their share of X, if the space has a choice.
    """

    #: A V leaves the span of V through the last block only.
    hessenberg = False
    #: Nothing but products went into the basis.
    polynomial = False
    #: Relative norm after orthogonalising below which a column is dependent.
    drop_below = 32 * EPS

    def __init__(self, operator: Operator) -> None:
        self.operator = operator
        self._A, self.mass = operator.pencil()
        self.n = operator.shape[0]
        self.solves = self.factorisations = 0
        self.solve_tolerance, self.favours_fast = SolveTolerance(), False
        # A LinearOperator may have no transpose, so its products are kept instead.
        self._At = _transposed(self._A) if self._A.has_solve else None
        self._Mt = None if self.mass is None else _transposed(self.mass)
        self._clear()

    def _clear(self) -> None:
        self.size = self.steps = self.last_block = self.invariant = 0
        self.complete = self.spared = False
        # Stored by rows, so that the columns so far are one contiguous array.
        self._rows = np.empty((0, self.n))
        self._images: list[Array] = []
        self._VAV, self._VMV = np.empty((0, 0)), np.empty((0, 0))

    @property
    def V(self) -> Array:
        """The columns so far."""
        return self._rows[: self.size].T

    @property
    def leeway(self) -> SolveTolerance:
        """The former name of `solve_tolerance`."""
        return self.solve_tolerance

    @leeway.setter
    def leeway(self, value: SolveTolerance) -> None:
        self.solve_tolerance = value

    @abc.abstractmethod
    def extend(self, remaining: int) -> None:
        """`append` the next block. So many are `remaining` before the next projection."""

    def expected_steps(self, rtol: float) -> float:
        """About how many steps a start with every mode in it takes, or zero if it is unknown."""
        return 0.0

    def seed(self, block: Array) -> None:
        """Append a block from which the recurrence goes on."""
        self.append(block)

    def continue_from(self, block: Array) -> None:
        """Add `block`, and grow from it alone: the other columns are taken to be done with."""
        before = self.size
        self.seed(block)
        self._close_block(before)

    def restart(self, invariant: Array, start: Array) -> None:
        """Begin again, with eigenvectors ahead of the first block.

        A faint part of `start` along them then has a coordinate of its own, with all its digits.
        """
        self._clear()
        self.invariant = len(self.append(invariant))
        self.continue_from(start)
        self.steps = 1

    def grow_to(self, steps: int) -> None:
        """Add blocks until there are `steps`, or the space is complete."""
        while self.steps < steps and not self.complete:
            before = self.size
            self.extend(steps - self.steps)
            self._close_block(before)

    def _close_block(self, before: int) -> None:
        self.complete = self.size in (before, self.n)
        if self.size > before:
            self.steps += 1
            self.last_block = before

    def append(self, block: Array) -> list[int]:
        """Orthogonalise the columns in their order, and return the indices of those kept."""
        return list(self._append(block))

    def _append(self, block: Array) -> dict[int, float]:
        """The same, with the share of each kept column's norm that was new."""
        rows, known = unit_rows(block), self._rows[: self.size]
        neighbours: tuple[Array, ...] = ()
        if self.hessenberg and known.size > _LARGE_BASIS:
            # If A is nearly symmetric, most of a new block lies along the first and last few.
            width = 2 * len(rows)
            neighbours = known[-2 * width :], known[:width]
        kept, rows = orthonormalise(rows, known, self.drop_below, neighbours)
        count = min(len(rows), self.n - self.size)
        self._reserve(self.size + count)
        self._rows[self.size : self.size + count] = rows[:count]
        self.size += count
        return dict(itertools.islice(kept.items(), count))

    def _reserve(self, size: int) -> None:
        if size <= len(self._rows):
            return
        require_memory(_COPIES * size * self.n, f"a basis of {size} columns of length {self.n}")
        # Untouched pages cost nothing, so ample room saves copies for free.
        room = min(self.n, max(2 * size, min(_AMPLE_COLUMNS, _AMPLE_NUMBERS // self.n)))
        rows = np.empty((room, self.n))
        rows[: self.size] = self._rows[: self.size]
        self._rows = rows

    def _update(self) -> None:
        """Border the projected matrices with the new columns."""
        for done in range(len(self._VAV), self.size, _BORDER_WIDTH):
            rows = self._rows[: min(done + _BORDER_WIDTH, self.size)]
            new = np.ascontiguousarray(rows[done:].T)
            self._VAV = self._bordered(self._VAV, rows, new, self._A, self._At)
            if self.mass is not None:
                self._VMV = self._bordered(self._VMV, rows, new, self.mass, self._Mt)

    def _bordered(
        self, old: Array, rows: Array, new: Array, A: Operator, At: Operator | None
    ) -> Array:
        images = [A @ new] if At is None or At is A else [A @ new, At @ new]
        products = np.split(rows @ np.hstack(images), len(images), axis=1)  # in one pass
        border = products[-1][: len(old)]
        if At is None:
            border = np.vstack([border[:0], *(Z.T @ new for Z in self._images)])
            self._images.append(images[0])
        return np.hstack([np.vstack([old, border.T]), products[0]])

    def _weighted(self) -> bool:
        """Whether to test in the mass matrix's inner product, which keeps a stable model stable."""
        self._update()
        if self.mass is None:
            return False
        try:
            np.linalg.cholesky(self._VMV + self._VMV.T)
        except np.linalg.LinAlgError:
            return False
        return True

    def projected(self) -> Array:
        """T, the operator in the basis."""
        if self._weighted():
            return np.linalg.solve(self._VMV, self._VAV)
        return self._VAV if self.mass is None else self.V.T @ (self.operator @ self.V)

    def subspace(self, rotated: bool = False) -> Subspace:
        """The basis as it stands, or rotated so as to separate slow from fast directions.

        In the rotated basis each entry of T is rounded at its own scale and not at that of ‖A‖.
        T is computed afresh, so its rounding errors show when two solutions are compared.
        """
        T, mass = self.projected(), self.mass if self._weighted() else None
        if not rotated:
            return Subspace(self.V, T, None, mass, None if mass is None else self._VMV)
        Z, rest = np.eye(self.size), slice(self.invariant, None)
        Z[rest, rest] = np.linalg.eigh((T + T.T)[rest, rest])[1]
        return self.reprojected(Subspace(self.V @ Z, T, Z, mass, None))

    def reprojected(self, subspace: Subspace, oblique: bool = False) -> Subspace:
        """The subspace with the operator projected afresh onto its columns.

        `oblique` allows for the rounding in their orthogonality.
        """
        V = subspace.V
        if subspace.mass is not None:
            subspace = subspace._replace(gram=V.T @ (subspace.mass @ V))
            return subspace._replace(T=subspace.solve(V.T @ (self._A @ V)))
        subspace = subspace._replace(gram=V.T @ V if oblique else None)
        return subspace._replace(T=subspace.solve(V.T @ (self.operator @ V)))

    def arnoldi_residual(self, Y: Array, first: int = 0) -> Array:
        """(A V - V T) Y, for a Y that stands for the rows from `first` on."""
        # By rows, as the basis is stored: that way round BLAS need not repack it.
        rows, TY = self._rows[: self.size], self.projected()[:, first:] @ Y
        return self.operator @ (Y.T @ rows[first:]).T - (TY.T @ rows).T

    def subdiagonal(self) -> Array:
        """The paper's T_{m+1,m}, up to a rotation of the next block."""
        R = triangular_factor(
            self.arnoldi_residual(np.eye(self.size - self.last_block), self.last_block)
        )
        return np.zeros_like(R) if self.complete else R


def _transposed(A: Operator) -> Operator:
    return A if A.is_symmetric() else A.T
