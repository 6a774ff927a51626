"""The equation, the paper's (1.1), with mass matrices and with its input checked."""

from __future__ import annotations

import copy
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ndre.linalg.checks import Array, explicit_matrix, require_shape
from ndre.linalg.composite import Pencil
from ndre.linalg.compress import as_lowrank
from ndre.linalg.diagonal import DiagonalPlusLowRank
from ndre.linalg.explicit import SparseOperator
from ndre.linalg.factorise import superlu
from ndre.linalg.foreign import as_operator, require_transpose
from ndre.linalg.lowrank import LowRank
from ndre.linalg.operators import Factoriser, Operator
from ndre.registry import Role, register
from ndre.structure import Structure, structure_of

TERMS = ("A", "D", "S", "Q", "X0", "M", "N")


class Side(NamedTuple):
    """What acts on the columns of X (M⁻¹A and M⁻¹F), or on its rows (N⁻ᵀDᵀ and N⁻ᵀG)."""

    name: str
    operator: Operator
    forcing: Array
    initial: Array

    @property
    def start(self) -> Array:
        """The block from which every column of X(t) is reached."""
        return np.hstack([self.forcing, self.initial])


@register
class Problem:
    """The equation ``M X' N = -A X N - M X D + M X S X N + Q`` for an n×p matrix X(t).

    Without M and N it is ``X' = -A X - X D + X S X + Q``. The arguments are copied as float64.

    Parameters
    ----------
    A, D : array_like, sparse matrix, Operator or LinearOperator
        Of shapes (n, n) and (p, p). `DiagonalPlusLowRank` and `SparsePlusLowRank` are operators.
        A LinearOperator for D needs `rmatvec`.
    S : array_like, sparse matrix or LowRank, shape (p, n)
    Q, X0 : array_like, sparse matrix or LowRank, shape (n, p)
        The constant term and the value at the start of the interval. Both are kept as LowRank.
        None or a plain 0 stands for a zero S, Q or X0.
    M, N : array_like or sparse matrix, optional
        Invertible mass matrices of shapes (n, n) and (p, p).

    Attributes
    ----------
    symmetric : bool
        D = Aᵀ and N = Mᵀ, and S, Q and X0 are symmetric, so that one basis serves both sides.
    pole_free : bool
        Besides, -S, Q and X0 are semidefinite, which rules out a pole. A kind of problem may
        claim either flag. Each solve checks the claim against the terms.
    """

    _role = Role.PROBLEM
    symmetric = False
    pole_free = False
    #: What factorises its sparse matrices. `solve` sets a user's on a copy.
    _factorise: Factoriser = staticmethod(superlu)

    def __init__(
        self, A: Any, D: Any, S: Any, Q: Any, X0: Any = None, M: Any = None, N: Any = None
    ) -> None:
        self.A, self.D = coefficient(A, "A"), coefficient(D, "D")
        n, p = self.shape
        self.S = _term(S, (p, n), "S")
        self.Q = as_lowrank(_term(Q, (n, p), "Q"), "Q")
        self.X0 = as_lowrank(_term(X0, (n, p), "X0"), "X0")
        self.M, self.N = mass_matrix(M, n, "M"), mass_matrix(N, p, "N")

    @property
    def shape(self) -> tuple[int, int]:
        """(n, p), the shape of X."""
        return int(self.A.shape[0]), int(self.D.shape[0])

    @property
    def has_mass(self) -> bool:
        """Whether M or N is given."""
        return self.M is not None or self.N is not None

    @classmethod
    def _restored(cls, terms: dict[str, Any], extras: dict[str, Any]) -> Self:
        """A saved problem. A kind's own constructor may take other arguments than the terms."""
        problem = cls.__new__(cls)
        Problem.__init__(problem, **terms)
        vars(problem).update(extras)
        return problem

    def sides(self) -> tuple[Side, Side]:
        """The left and right halves of the equation, with the mass matrices solved for."""
        left = self._side("A", left_operator(self), self.Q.left, self.X0.left, self.M, "M")
        if self.symmetric:
            forcing = self.Q.right
            if isinstance(left.operator, Pencil):
                forcing = left.operator.solve_mass(forcing)
            return left, Side("D", left.operator, forcing, self.X0.right)
        mass = None if self.N is None else self.N.T
        return left, self._side("D", right_operator(self), self.Q.right, self.X0.right, mass, "N")

    def _side(self, name: str, A: Operator, F: Array, Z: Array, mass: Any, mass_name: str) -> Side:
        if mass is None:
            return Side(name, A, F, Z)
        pencil = Pencil(A, SparseOperator(mass, self._factorise), mass_name)
        return Side(name, pencil, pencil.solve_mass(F), Z)

    def replace(self, **changes: Any) -> Problem:
        """A shallow copy with other terms or attributes.

        `symmetric` and `pole_free` stay true only if the new terms bear them out.
        """
        other = self.derived(**changes)
        for name in {"A", "D"} & changes.keys():
            setattr(other, name, coefficient(changes[name], name))
        n, p = other.shape
        for name, shape in {"S": (p, n), "Q": (n, p), "X0": (n, p)}.items():
            if name in changes and not isinstance(changes[name], LowRank):
                term = _term(changes[name], shape, name)
                setattr(other, name, term if name == "S" else as_lowrank(term, name))
        for name, order in {"M": n, "N": p}.items():
            if name in changes:
                setattr(other, name, mass_matrix(changes[name], order, name))
        return other.verified()

    def derived(self, **changes: Any) -> Problem:
        """A shallow copy for the solvers' own transformations, in which nothing is checked."""
        other = copy.copy(self)
        vars(other).update(changes)
        return other

    def verified(self) -> Problem:
        """The problem without a flag that its terms do not bear out."""
        if not (claimed := claimed_structure(self)):
            return self
        found = structure_of(*(getattr(self, name) for name in TERMS))
        return self if claimed in found else self.derived(**(claimed & found).flags())

    def backwards(self) -> Problem:
        """The equation that X(t0 - s) solves as s grows."""
        return self.derived(A=-self.A, D=-self.D, S=-self.S, Q=-self.Q, pole_free=False)

    def extras(self) -> dict[str, Any]:
        """The attributes that a subclass adds; they are saved and restored with it."""
        return {key: value for key, value in vars(self).items() if key not in TERMS}

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.shape[0]}×{self.shape[1]}, Q of rank {self.Q.rank}>"


def claimed_structure(problem: Problem) -> Structure:
    """What the problem's flags say, which is true once it is `verified`."""
    return Structure.from_flags(problem.symmetric, problem.pole_free)


def left_operator(problem: Problem) -> Operator:
    """A, which acts on the columns of X."""
    return as_operator(problem.A, "A").solving_by(problem._factorise)


def right_operator(problem: Problem) -> Operator:
    """Dᵀ, which acts on the columns of Xᵀ."""
    return as_operator(problem.D, "D").T.solving_by(problem._factorise)


def coefficient(value: Any, name: str) -> Any:
    """A checked square coefficient."""
    if isinstance(value, LinearOperator):
        if np.dtype(value.dtype).kind == "c":
            raise ValueError(f"{name} is a complex LinearOperator; expected a real one")
    elif isinstance(value, LowRank):
        value = DiagonalPlusLowRank(np.zeros(value.shape[0]), value.left, value.right)
    elif not isinstance(value, Operator):
        value = explicit_matrix(value, name)
    if value.shape[0] != value.shape[1] or value.shape[0] == 0:
        raise ValueError(f"{name} has shape {value.shape}; expected a square matrix, not empty")
    if isinstance(value, Operator) and value.has_solve and value.guarded() is not value:
        require_transpose(value, name)
    return value


def _term(value: Any, shape: tuple[int, int], name: str) -> Any:
    if value is None or (np.isscalar(value) and value == 0):
        return LowRank.zeros(*shape)
    if not isinstance(value, LowRank):
        matrix = explicit_matrix(value, name)
        is_row = shape[0] == 1 and not sp.issparse(value) and np.ndim(value) == 1
        value = matrix.T if is_row else matrix
    require_shape(value.shape, shape, name)
    return value


def mass_matrix(value: Any, order: int, name: str) -> Any:
    """A checked mass matrix in sparse form, or None."""
    if value is None:
        return None
    matrix = explicit_matrix(value, name)
    require_shape(matrix.shape, (order, order), name)
    return sp.csr_array(matrix)
