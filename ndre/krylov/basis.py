"""An orthonormal basis V that grows, and the projection T = VᵀAV of an operator onto it.

The Arnoldi relation, the paper's (3.1), is ``A V = V T + R``. What A carries out of the space,
R = (I - VVᵀ) A V, is the Arnoldi residual. In a Krylov space it has the rank of one block.
"""

from __future__ import annotations

import abc
import dataclasses
import itertools
import math

import numpy as np

from ndre.errors import SingularError, UnsuitableError
from ndre.krylov.orthogonalise import orthonormalise, unit_rows
from ndre.krylov.subspace import Subspace
from ndre.linalg.checks import EPS, Array, whole_number
from ndre.linalg.lowrank import triangular_factor
from ndre.linalg.machine import require_memory
from ndre.linalg.operators import Operator
from ndre.linalg.solve_tolerance import SolveTolerance
from ndre.registry import Role

# Arrays of one basis's size that must fit in memory: two bases, each copied to enlarge or rotate.
_COPIES = 4.0
# Number of columns that storage is reserved for at first. Most solves stay within it.
_RESERVED_COLUMNS = 320
# Limit on the entries in that first reservation, so that long columns do not claim all the memory.
_MAX_RESERVED_ENTRIES = 10**8
# Number of new columns that are multiplied by A at a time, which bounds the work space.
_BORDER_WIDTH = 16
# Number of entries above which a basis is out of cache, so that saving a pass over it pays.
_OUT_OF_CACHE_ENTRIES = 10**6


@dataclasses.dataclass(frozen=True)
class Space(abc.ABC):
    """A kind of Krylov space, of at most `max_steps` blocks. A subclass needs `basis`.

    Attributes
    ----------
    factorises : bool
        The space solves with the operator, if the operator has a solve.
    shareable : bool
        Two of its bases may grow at once, in different threads.

    Examples
    --------
    >>> import ndre
    >>> problem = ndre.problems.transport(50, 0.5, 0.5)
    >>> basis = ndre.BlockKrylov().basis(problem.A, problem.Q.left)  # see Basis for a subclass
    >>> basis.grow_to(4)
    >>> print(basis.V.shape)
    (50, 4)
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
        """Like `basis`, but a singular operator gives an error with its `name` and a remedy."""
        try:
            return self.basis(operator, start, horizon)
        except SingularError as error:
            raise UnsuitableError(
                f"{type(self).__name__} has to solve with {name}, but {error}; "
                "use BlockKrylov(), which needs products only"
            ) from None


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
        The number of leading columns that span eigenvectors.
    solve_tolerance : SolveTolerance
        The residual that an iterative solve may leave. If positive, solves may be skipped too.
    spared : bool
        Products have replaced some solves, which raises the error that rounding leaves.
    favours_fast : bool
        Fast modes should get more columns than their weight in X, if the space has a choice.

    Examples
    --------
    Inverse iteration, whose least Ritz value tends to the least eigenvalue, here 1:

    >>> import numpy as np
    >>> import ndre
    >>> class InverseBasis(ndre.Basis):
    ...     def __init__(self, operator, start):
    ...         super().__init__(operator)
    ...         self.solve = operator.solver()
    ...         self.continue_from(start)
    ...     def extend(self, remaining):
    ...         self.append(self.solve(self.V[:, self.last_block :]))
    >>> zero, ones = np.zeros((50, 1)), np.ones((50, 1))
    >>> basis = InverseBasis(ndre.DiagonalPlusLowRank(np.arange(1.0, 51), zero, zero), ones)
    >>> basis.grow_to(10)
    >>> print(f"{np.linalg.eigvalsh(basis.projected())[0]:.6f}")
    1.000000
    """

    #: A V leaves the span of V through the last block only.
    hessenberg = False
    #: The basis was built from products with A alone.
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
        """`append` the next block. `remaining` counts the blocks until the next projection."""

    def expected_steps(self, rtol: float) -> float:
        """About how many steps reach rtol if the start has every mode in it; zero if unknown."""
        return 0.0

    def seed(self, block: Array) -> None:
        """Append a block from which the recurrence goes on."""
        self.append(block)

    def continue_from(self, block: Array) -> None:
        """Add `block`, and grow from it alone: the earlier columns are not continued."""
        before = self.size
        self.seed(block)
        self._close_block(before)

    def restart(self, invariant: Array, start: Array) -> None:
        """Begin again, with eigenvectors ahead of the first block.

        A tiny part of `start` along them then has a coordinate of its own, with all its digits.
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
        """Count the columns from `before` on as a block. If there are none, V is complete."""
        self.complete = self.size in (before, self.n)
        if self.size > before:
            self.steps += 1
            self.last_block = before

    def append(self, block: Array) -> list[int]:
        """Orthogonalise the columns in their order, and return the indices of those kept."""
        return list(self._append(block))

    def _append(self, block: Array) -> dict[int, float]:
        """Like `append`, but maps each kept index to the fraction of its norm that was new."""
        rows, known = unit_rows(block), self._rows[: self.size]
        neighbours: tuple[Array, ...] = ()
        if self.hessenberg and known.size > _OUT_OF_CACHE_ENTRIES:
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
        # Untouched pages cost nothing, so a large reservation saves copies for free.
        at_least = min(_RESERVED_COLUMNS, _MAX_RESERVED_ENTRIES // self.n)
        rows = np.empty((min(self.n, max(2 * size, at_least)), self.n))
        rows[: self.size] = self._rows[: self.size]
        self._rows = rows

    def _update_projections(self) -> None:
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
        """VᵀAV, from its leading block `old`, the basis as `rows`, and its `new` columns."""
        images = [A @ new] if At is None or At is A else [A @ new, At @ new]
        products = np.split(rows @ np.hstack(images), len(images), axis=1)  # in one pass
        border = products[-1][: len(old)]
        if At is None:
            border = np.vstack([border[:0], *(Z.T @ new for Z in self._images)])
            self._images.append(images[0])
        return np.hstack([np.vstack([old, border.T]), products[0]])

    def _uses_mass_inner_product(self) -> bool:
        """Whether VᵀMV is definite. Projecting in M's inner product keeps a stable A stable."""
        self._update_projections()
        if self.mass is None:
            return False
        try:
            np.linalg.cholesky(self._VMV + self._VMV.T)
        except np.linalg.LinAlgError:
            return False
        return True

    def projected(self) -> Array:
        """T, the operator in the basis."""
        if self._uses_mass_inner_product():
            return np.linalg.solve(self._VMV, self._VAV)
        return self._VAV if self.mass is None else self.V.T @ (self.operator @ self.V)

    def subspace(self, rotated: bool = False) -> Subspace:
        """The basis as it stands, or rotated so as to separate slow from fast directions.

        In the rotated basis each entry of T is rounded at its own scale and not at that of ‖A‖.
        T is computed afresh, so its rounding errors show when two solutions are compared.
        """
        T = self.projected()
        mass = self.mass if self._uses_mass_inner_product() else None
        if not rotated:
            return Subspace(self.V, T, None, mass, None if mass is None else self._VMV)
        Z, rest = np.eye(self.size), slice(self.invariant, None)
        Z[rest, rest] = np.linalg.eigh((T + T.T)[rest, rest])[1]
        return self.reprojected(Subspace(self.V @ Z, T, Z, mass, None))

    def reprojected(self, subspace: Subspace, oblique: bool = False) -> Subspace:
        """The subspace with the operator projected afresh onto its columns.

        With `oblique`, the Gram matrix VᵀV corrects for the rounding in their orthogonality.
        """
        V = subspace.V
        if subspace.mass is not None:
            subspace = subspace._replace(gram=V.T @ (subspace.mass @ V))
            return subspace._replace(T=subspace.solve(V.T @ (self._A @ V)))
        subspace = subspace._replace(gram=V.T @ V if oblique else None)
        return subspace._replace(T=subspace.solve(V.T @ (self.operator @ V)))

    def arnoldi_residual(self, Y: Array, first: int = 0) -> Array:
        """(A V - V T) Z, where Z is Y below `first` rows of zeros."""
        # By rows, as the basis is stored: that way round BLAS need not repack it.
        rows, TY = self._rows[: self.size], self.projected()[:, first:] @ Y
        return self.operator @ (Y.T @ rows[first:]).T - (TY.T @ rows).T

    def subdiagonal(self) -> Array:
        """The paper's T_{m+1,m}, up to a rotation of the next block."""
        width = self.size - self.last_block
        R = triangular_factor(self.arnoldi_residual(np.eye(width), self.last_block))
        return np.zeros_like(R) if self.complete else R


def _transposed(A: Operator) -> Operator:
    return A if A.is_symmetric() else A.T
