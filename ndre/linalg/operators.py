"""What the solvers ask of a square coefficient A: products A B, Aᵀ, and solves with A + s I.

All else follows from those, and an operator that knows a better way overrides it. So no caller has
to ask what type an operator has.
"""

from __future__ import annotations

import abc
import enum
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from ndre.errors import UnsuitableError
from ndre.linalg.checks import EPS, Array

if TYPE_CHECKING:
    from ndre.linalg.diagonal import DiagonalPlusLowRank

Solver: TypeAlias = Callable[[Array], Array]

# Weak dominance is the usual case, and has to survive the rounding of a row's sum.
_SUM_ROUNDING = 8 * EPS
# Six products bring the power method to within a small factor of the spectral radius.
_POWER_STEPS = 3


class Factorisation(NamedTuple):
    """A solver, and the work that it took to make, in solves with one column."""

    solve: Solver
    cost: float


class Factoriser(abc.ABC):
    """What makes solvers for sparse matrices."""

    #: Several threads may call it, and its solvers, at once.
    shareable = False

    @abc.abstractmethod
    def __call__(self, matrix: Any) -> Factorisation:
        """Factorise a matrix in CSC form."""

    def proves_definite(self, matrix: Any) -> bool:
        """Whether it shows the matrix to be symmetric positive definite, at a bearable cost."""
        return False

    def stats(self) -> dict[str, str]:
        """What a solution says of it."""
        return {}


class Entries(NamedTuple):
    """An operator written out as ``matrix + U Vᵀ``, with a full or sparse matrix."""

    matrix: Any
    U: Array
    V: Array

    @classmethod
    def of(cls, matrix: Any) -> Entries:
        none = np.empty((matrix.shape[0], 0))
        return cls(matrix, none, none)


class Spectrum(enum.IntEnum):
    """What a look at the entries proves about the modes of x' = -A x."""

    UNKNOWN = 0
    #: None grows.
    STABLE = 1
    #: None grows or oscillates.
    REAL_AND_STABLE = 2


def gershgorin(A: Any) -> Spectrum:
    """What diagonal dominance proves of an array or a sparse matrix."""
    size, diagonal = abs(A), A.diagonal()

    def dominant(sums: Array) -> bool:
        return bool((sums <= 2 * diagonal * (1 + _SUM_ROUNDING)).all())

    if dominant(size.sum(axis=1)):
        return Spectrum.STABLE if (A != A.T).sum() else Spectrum.REAL_AND_STABLE
    if dominant(size.sum(axis=0)) or dominant(abs(A + A.T).sum(axis=1) / 2):
        return Spectrum.STABLE
    return Spectrum.UNKNOWN


class Operator(abc.ABC):
    """A real square matrix, known through its action on blocks of columns.

    A subclass can stand for A or D, forwards, backwards and in `steady_state`. It needs `shape`,
    `T`, ``__matmul__`` and `solver`, and beside a mass matrix `solver_with_mass` too.

    Attributes
    ----------
    shape : (int, int)
    has_solve : bool
        Set it to False if `solver` cannot work. The default method then uses products alone.
    factor_cost : float
        The work of one call of `solver`, in solves with one column. The dearer it is, the more
        often `RationalKrylov` uses a shift again.
    """

    shape: tuple[int, int]
    has_solve = True
    factor_cost = 0.0
    #: Its work keeps to one core, and other threads may use it meanwhile.
    shareable = False

    @abc.abstractmethod
    def __matmul__(self, B: Array) -> Array:
        """The product with a real array of shape (n, k)."""

    @property
    @abc.abstractmethod
    def T(self) -> Operator:
        """The transpose."""

    @abc.abstractmethod
    def solver(self, shift: complex = 0.0) -> Solver:
        """Factorise ``self + shift·I``, and return the function that solves with it.

        The shift may be complex. The function takes and returns arrays of shape (n, k). Raise
        `numpy.linalg.LinAlgError` if the matrix is singular.
        """

    def solver_with_mass(self, shift: complex, M: Any) -> Solver:
        """The same for ``self + shift·M``, where M is a sparse array."""
        if shift == 0:
            return self.solver()
        raise UnsuitableError(
            f"{type(self).__name__} cannot solve beside a mass matrix; add the method "
            "solver_with_mass(self, shift, M), which factorises self + shift·M, "
            "or use Projection(BlockKrylov(), Doubling())"
        )

    # The operators that these return derive from this class, and so are imported late.

    def __neg__(self) -> Operator:
        from ndre.linalg.composite import Negated

        return Negated(self.guarded())

    def plus_identity(self, shift: float) -> Operator:
        """``self + shift·I``."""
        from ndre.linalg.composite import Shifted

        return Shifted(self.guarded(), shift)

    def plus_low_rank(self, U: Array, V: Array) -> Operator:
        """``self + U Vᵀ``."""
        from ndre.linalg.updated import Updated

        return Updated(self.guarded(), U, V)

    def in_units(self, kept: Array | slice, rows: Array | None, states: Array | None) -> Operator:
        """``diag(rows) self[kept, kept] diag(states)``. Without entries, only a similarity."""
        from ndre.linalg.composite import Similar

        return self if states is None else Similar(self.guarded(), states)

    def guarded(self) -> Operator:
        """The operator, with a check on what it returns if that is up to a user's code."""
        from ndre.linalg.foreign import Guarded

        return Guarded(self) if self.as_entries() is None else self

    def solving_by(self, factorise: Factoriser) -> Operator:
        """The operator with another solver for any sparse matrix that it has to factorise."""
        return self

    def as_entries(self) -> Entries | None:
        """The entries, where they are known."""
        return None

    def as_diagonal(self) -> DiagonalPlusLowRank | None:
        """The operator as a diagonal plus low rank, where it is one."""
        return None

    def pencil(self) -> tuple[Operator, Operator | None]:
        """(A, M) with ``self = M⁻¹A``; M is None where it is the identity."""
        return self, None

    def toarray(self) -> Array:
        """The full matrix."""
        return self @ np.eye(self.shape[0])

    def spectrum(self) -> Spectrum:
        """What is proved about the eigenvalues, at about the cost of a product."""
        return Spectrum.UNKNOWN

    def is_symmetric(self) -> bool:
        """Whether it is known to equal its transpose exactly."""
        return False

    def is_definite(self) -> bool:
        """Whether one factorisation proves it symmetric positive definite, or M⁻¹A for two such."""
        return False

    def radius(self) -> float:
        """The spectral radius to within a small factor, from a few steps of the power method."""
        v, size = np.random.default_rng(0).standard_normal((self.shape[0], 1)), 0.0
        for _ in range(_POWER_STEPS):
            # Two products at a time, since first-order oscillators alternate in size.
            v = self @ (self @ (v / np.linalg.norm(v)))
            size = float(np.linalg.norm(v))
            if size == 0:
                break
        return float(np.sqrt(size))


def times(operator: Operator, X: Array) -> Array:
    """The product with a block that may be complex, from real products."""
    if np.iscomplexobj(X):
        return operator @ X.real + 1j * (operator @ X.imag)
    return operator @ X
