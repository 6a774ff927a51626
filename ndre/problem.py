"""The equation, the paper's (1.1), with mass matrices and with its input checked."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ndre.errors import UnsuitableError
from ndre.linalg.checks import Array, explicit_matrix, real_array, real_number, require_shape
from ndre.linalg.composite import Pencil
from ndre.linalg.compress import as_lowrank
from ndre.linalg.diagonal import DiagonalPlusLowRank
from ndre.linalg.explicit import SparseOperator
from ndre.linalg.factorise import superlu
from ndre.linalg.foreign import as_operator, require_transpose
from ndre.linalg.lowrank import LowRank
from ndre.linalg.operators import Factoriser, Operator
from ndre.registry import Role, register
from ndre.solution import Solution
from ndre.structure import Structure, structure_of
from ndre.varying.expansion import Check, evaluated
from ndre.varying.terms import Varying, checked_matrix, is_function

TERMS = ("A", "D", "S", "Q", "X0", "M", "N")
VARYING_TERMS = ("A", "D", "S", "Q")
#: The orders of each term's rows and columns: 0 for n, and 1 for p.
_AXES = {"A": (0, 0), "D": (1, 1), "S": (1, 0), "Q": (0, 1), "X0": (0, 1), "M": (0, 0), "N": (1, 1)}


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
    Each of A, D, S and Q may also be a `Varying`, or a function of t that returns such a matrix.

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

    A: Any
    D: Any
    S: Any
    Q: Any
    X0: LowRank
    M: Any
    N: Any
    _role = Role.PROBLEM
    symmetric = False
    pole_free = False
    #: Its steady state gives a feedback, which should stabilise.
    _regulates = False
    _if_singular = "{} is singular; expected an invertible mass matrix"
    #: What factorises its sparse matrices. `solve` sets a user's on a copy.
    _factorise: Factoriser = staticmethod(superlu)

    def __init__(
        self, A: Any, D: Any, S: Any, Q: Any, X0: Any = None, M: Any = None, N: Any = None
    ) -> None:
        given = dict(zip(TERMS, (A, D, S, Q, X0, M, N), strict=True))
        vars(self).update(_checked_terms(given))

    @property
    def shape(self) -> tuple[int, int]:
        """(n, p), the shape of X."""
        n, p = _orders(vars(self))
        if n is None or p is None:
            raise ValueError("only its functions can tell this problem's shape; use at(t).shape")
        return n, p

    @property
    def varies(self) -> bool:
        """Whether any coefficient depends on time."""
        return any(map(self.is_varying, VARYING_TERMS))

    def is_varying(self, name: str) -> bool:
        """Whether the term of this name does."""
        return is_function(getattr(self, name))

    def at(self, t: float) -> Problem:
        """The constant problem with the coefficients of time t."""
        if not self.varies:
            return self
        terms, t = {name: getattr(self, name) for name in TERMS}, real_number(t, "t")
        for name in filter(self.is_varying, VARYING_TERMS):
            terms[name] = evaluated(terms[name], t, name, term_check(name, _shape_of(name, terms)))
        return self.derived(**_checked_terms(terms), symmetric=False, pole_free=False)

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
        require_constant(self, "sides")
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
        pencil = self._pencil(A, mass, mass_name)
        return Side(name, pencil, pencil.solve_mass(F), Z)

    def over_mass(self, A: Operator, mass: Any) -> Operator:
        """M⁻¹A, where `mass` may be None."""
        return A if mass is None else self._pencil(A, mass, "M")

    def _pencil(self, A: Operator, mass: Any, name: str) -> Pencil:
        return Pencil(A, SparseOperator(mass, self._factorise), self._if_singular.format(name))

    def _limit(self, general: Callable[[Problem], Solution], rtol: float) -> Solution:
        """The steady state by the default method, which a kind may know how to better."""
        return general(self)

    def review_span(self, t0: float, t1: float) -> None:
        """Warn of an interval that this kind of problem is unlikely to be meant for."""

    def replace(self, **changes: Any) -> Problem:
        """A shallow copy with other terms or attributes.

        `symmetric` and `pole_free` stay true only if the new terms bear them out.
        """
        other = self.derived(**changes)
        if self.varies or any(is_function(changes.get(name)) for name in TERMS):
            terms = _checked_terms({name: getattr(other, name) for name in TERMS})
            return other.derived(**terms, symmetric=False, pole_free=False)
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
        if any(is_function(getattr(self, name)) for name in TERMS):  # it may have been assigned
            return self.replace(A=self.A)
        if not (claimed := claimed_structure(self)):
            return self
        found = structure_of(*(getattr(self, name) for name in TERMS))
        return self if claimed in found else self.derived(**(claimed & found).flags())

    def recognised(self) -> Problem:
        """The problem with every flag that its terms bear out, whether claimed or not."""
        return self.derived(**structure_of(*(getattr(self, name) for name in TERMS)).flags())

    def backwards(self) -> Problem:
        """The equation that X(t0 - s) solves as s grows."""
        require_constant(self, "backwards")
        return self.derived(A=-self.A, D=-self.D, S=-self.S, Q=-self.Q, pole_free=False)

    def extras(self) -> dict[str, Any]:
        """The attributes that a subclass adds; they are saved and restored with it."""
        return {key: value for key, value in vars(self).items() if key not in TERMS}

    def __repr__(self) -> str:
        if self.varies:
            n, p = (order or "?" for order in _orders(vars(self)))
            names = ", ".join(filter(self.is_varying, VARYING_TERMS))
            return f"<{type(self).__name__} {n}×{p}, with varying {names}>"
        return f"<{type(self).__name__} {self.shape[0]}×{self.shape[1]}, Q of rank {self.Q.rank}>"


def require_constant(problem: Problem, what: str) -> None:
    """Refuse a problem whose coefficients vary."""
    if problem.varies:
        raise UnsuitableError(
            f"{what} needs constant coefficients; solve takes varying ones, "
            "and problem.at(t) freezes them"
        )


def _checked_terms(terms: dict[str, Any]) -> dict[str, Any]:
    """Each term in its stored form. One that needs a shape which is not yet known waits."""
    terms = dict(terms)
    for name, value in terms.items():
        if is_function(value):
            if name not in VARYING_TERMS:
                raise ValueError(f"{name} is a function; expected a constant matrix")
            terms[name] = value if isinstance(value, Varying) else Varying([(1, value)])
        elif name in ("A", "D"):
            terms[name] = coefficient(value, name)
    for name, value in terms.items():
        shape = _shape_of(name, terms)
        if isinstance(value, Varying):
            if shape and value.shape and not _is_row(value.shape, shape):
                require_shape(value.shape, shape, name)
        elif shape is None:
            terms[name] = None if _is_zero(value) else checked_matrix(value, name)
        elif name in ("M", "N"):
            terms[name] = mass_matrix(value, shape[0], name)
        elif name not in ("A", "D"):
            term = _term(value, shape, name)
            terms[name] = term if name == "S" else as_lowrank(term, name)
    return terms


def _orders(terms: dict[str, Any]) -> tuple[int | None, int | None]:
    """n and p, from the first terms that show them. A vector could be a row or a column."""
    orders: list[int | None] = [None, None]
    for name, axes in _AXES.items():
        shape = getattr(terms.get(name), "shape", None) or ()
        plain = name in ("A", "D") or isinstance(terms.get(name), LowRank) or 1 not in shape
        for axis, order in zip(axes, shape, strict=True) if len(shape) == 2 and plain else ():
            orders[axis] = orders[axis] or int(order)
    return orders[0], orders[1]


def _shape_of(name: str, terms: dict[str, Any]) -> tuple[int, int] | None:
    rows, columns = (_orders(terms)[axis] for axis in _AXES[name])
    return None if rows is None or columns is None else (rows, columns)


def term_check(name: str, shape: tuple[int, int] | None) -> Check:
    """What checks the values of a varying term, and gives each its stored form."""

    def check(value: Any, words: str) -> Any:
        if type(value) is np.ndarray and value.shape == shape:
            return real_array(value, words)
        if value is None:
            raise ValueError(f"{words} is None; expected a matrix")
        if name not in ("A", "D"):
            if isinstance(value, Operator | LinearOperator):
                raise ValueError(f"{words} is an operator; expected entries or a LowRank")
            return checked_matrix(value, words) if shape is None else _term(value, shape, words)
        if shape and shape != (1, 1) and _is_zero(value):
            value = LowRank.zeros(*shape)
        value = coefficient(value, words)
        require_shape(value.shape, shape or value.shape, words)
        return value

    return check


def _is_zero(value: Any) -> bool:
    return value is None or bool(np.isscalar(value) and value == 0)


def _is_row(found: Any, shape: Any) -> bool:
    """Whether a column stands for the row that is expected, as a vector would."""
    return bool(shape[0] == 1 and tuple(found) == (shape[1], 1))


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
    if _is_zero(value):
        return LowRank.zeros(*shape)
    if not isinstance(value, LowRank):
        matrix = explicit_matrix(value, name)
        value = matrix.T if _is_row(matrix.shape, shape) else matrix
    require_shape(value.shape, shape, name)
    return value


def mass_matrix(value: Any, order: int, name: str) -> Any:
    """A checked mass matrix in sparse form, or None."""
    if value is None:
        return None
    matrix = explicit_matrix(value, name)
    require_shape(matrix.shape, (order, order), name)
    return sp.csr_array(matrix)
