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

#: Cost of a user's factorisation, in solves. It is not known, so SuperLU's cost on a large 2D mesh
#: is assumed.
ASSUMED_FACTOR_COST = 30.0
# Relative rounding error allowed in a row's sum. Weak diagonal dominance is the usual case, and has
# to survive it.
_SUM_ROUNDING = 8 * EPS
# Steps of the power method, of two products each. Six products give the spectral radius to within a
# small factor.
_POWER_STEPS = 3


class Factorisation(NamedTuple):
    """A solver, and the work that it took to make, in solves with one column."""

    solve: Solver
    cost: float


class Factoriser(abc.ABC):
    """A way to factorise sparse matrices: SuperLU, multigrid or a user's function."""

    #: Whether several threads may call it, and its solvers, at once.
    shareable = False

    @abc.abstractmethod
    def __call__(self, matrix: Any) -> Factorisation:
        """Factorise a matrix in CSC form."""

    def proves_definite(self, matrix: Any) -> bool:
        """Whether the matrix can be proved symmetric positive definite at an acceptable cost."""
        return False

    def stats(self) -> dict[str, str]:
        """Entries for `Solution.stats` that say which solvers were used."""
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
    """What the entries of A prove about the modes of x' = -A x."""

    UNKNOWN = 0
    #: No mode grows.
    STABLE = 1
    #: No mode grows or oscillates.
    REAL_AND_STABLE = 2


def gershgorin(A: Any) -> Spectrum:
    """What diagonal dominance proves about the eigenvalues of an array or a sparse matrix."""
    size, diagonal = abs(A), A.diagonal()

    def dominant(sums: Array) -> bool:
        return bool((sums <= 2 * diagonal * (1 + _SUM_ROUNDING)).all())

    if dominant(size.sum(axis=1)):
        return Spectrum.STABLE if (A != A.T).sum() else Spectrum.REAL_AND_STABLE
    if dominant(size.sum(axis=0)) or dominant(abs(A + A.T).sum(axis=1) / 2):
        return Spectrum.STABLE
    return Spectrum.UNKNOWN


class Operator(abc.ABC):
    """A square matrix, real or complex, known through its action on blocks of columns.

    A subclass can stand for A or D, forwards, backwards and in `steady_state`. It needs `shape`,
    `T`, ``__matmul__`` and `solver`, and with a mass matrix also `solver_with_mass`.

    Attributes
    ----------
    shape : (int, int)
    has_solve : bool
        Set it to False if `solver` cannot work. The default method then uses products alone.
    factor_cost : float
        The work of one call of `solver`, in solves with one column. The higher it is, the more
        often `RationalKrylov` reuses a shift. The default is that of a sparse LU. Set it to 0 if a
        new shift costs nothing, as with an FFT, and the bases will be somewhat smaller.

    Examples
    --------
    A multiple of the identity. With A = D = I and S = 0, the steady state is Q/2.

    >>> import numpy as np
    >>> import ndre
    >>> class ScaledIdentity(ndre.Operator):
    ...     def __init__(self, n, factor):
    ...         self.shape, self.factor = (n, n), factor
    ...     def __matmul__(self, B):
    ...         return self.factor * B
    ...     @property
    ...     def T(self):
    ...         return self
    ...     def solver(self, shift=0.0):
    ...         return lambda B: B / (self.factor + shift)
    >>> A = ScaledIdentity(5, 1.0)
    >>> problem = ndre.Problem(A, A, S=0, Q=ndre.LowRank(np.ones(5), np.ones(5)))
    >>> print(f"{ndre.steady_state(problem).X[0][0, 0]:.6f}")
    0.500000
    """

    shape: tuple[int, int]
    has_solve = True
    factor_cost = ASSUMED_FACTOR_COST
    #: Whether its work uses one core only, and several threads may use it at once.
    shareable = False

    @abc.abstractmethod
    def __matmul__(self, B: Array) -> Array:
        """The product with a real array of shape (n, k). It is complex if the matrix is."""

    @property
    @abc.abstractmethod
    def T(self) -> Operator:
        """The transpose, with no conjugate."""

    @abc.abstractmethod
    def solver(self, shift: complex = 0.0) -> Solver:
        """Factorise ``self + shift·I``, and return the function that solves with it.

        The shift may be complex. The function takes and returns arrays of shape (n, k). Raise
        `numpy.linalg.LinAlgError` if the matrix is singular.
        """

    def solver_with_mass(self, shift: complex, M: Any) -> Solver:
        """Factorise ``self + shift·M`` for a sparse M, and return the function that solves it."""
        if shift == 0:
            return self.solver()
        raise UnsuitableError(
            f"{type(self).__name__} cannot solve beside a mass matrix; add the method "
            "solver_with_mass(self, shift, M), which factorises self + shift·M, "
            "or use Projection(BlockKrylov(), Doubling())"
        )

    # The methods below return subclasses of Operator, which therefore have to be imported late.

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
        """``diag(rows) self[kept, kept] diag(states)``, where None stands for no scaling.

        An operator without entries supports only a similarity: all states kept, and rows =
        1/states.
        """
        from ndre.linalg.composite import Similar

        return self if states is None else Similar(self.guarded(), states)

    def guarded(self) -> Operator:
        """The operator, wrapped so that its results are checked if they come from a user's code."""
        from ndre.linalg.user_operators import Guarded

        return Guarded(self) if self.as_entries() is None else self

    def solving_by(self, factorise: Factoriser) -> Operator:
        """The operator with another solver for any sparse matrix that it has to factorise."""
        return self

    def as_entries(self) -> Entries | None:
        """The operator as ``matrix + U Vᵀ``; None if its entries are not known."""
        return None

    def as_diagonal(self) -> DiagonalPlusLowRank | None:
        """The operator as a diagonal plus low rank; None if it does not have that form."""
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

    def is_complex(self) -> bool:
        """Whether any entry has an imaginary part, as one product shows."""
        x = np.random.default_rng(0).standard_normal((self.shape[0], 1))
        return np.iscomplexobj(self.guarded() @ x)

    def is_symmetric(self) -> bool:
        """Whether it is known to equal its transpose exactly."""
        return False

    def is_definite(self) -> bool:
        """Whether a factorisation proves it symmetric positive definite (for M⁻¹A: A and M)."""
        return False

    def has_definite_form(self, sign: int = 1) -> bool:
        """Whether it is proved that sign · xᵀA x > 0 for all x ≠ 0. A need not be symmetric."""
        return sign > 0 and self.is_definite()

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


def complex_product(operator: Operator, X: Array) -> Array:
    """``operator @ X`` for an X that may be complex, computed from real products."""
    if np.iscomplexobj(X):
        return operator @ X.real + 1j * (operator @ X.imag)
    return operator @ X
