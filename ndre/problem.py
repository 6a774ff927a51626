"""The Riccati equation, which is the paper's (1.1) with mass matrices, and its two sides."""

from __future__ import annotations

import copy
from typing import Any, NamedTuple, Self

import numpy as np

from ndre.coefficients.checks import (
    TERMS,
    VARYING_TERMS,
    checked_terms,
    coefficient,
    known_orders,
    mass_matrix,
    shape_of,
    sized_term,
    term_check,
    value_check,
)
from ndre.coefficients.expansion import evaluated
from ndre.coefficients.functions import is_function
from ndre.coefficients.structure import Structure, structure_of
from ndre.errors import UnsuitableError
from ndre.linalg.checks import Array, is_complex, real_number, refuse_complex
from ndre.linalg.composite import Pencil
from ndre.linalg.compress import as_lowrank
from ndre.linalg.explicit import SparseOperator
from ndre.linalg.factorise import DIRECT
from ndre.linalg.lowrank import LowRank
from ndre.linalg.operators import Factoriser, Operator
from ndre.linalg.user_operators import as_operator
from ndre.registry import Role, register

# Least order at which helper threads are used. Below it a sparse solve is so short that threads
# only wait for the interpreter's lock.
_LEAST_THREADED_ORDER = 4000


class Side(NamedTuple):
    """What acts on the columns of X (M⁻¹A and M⁻¹F), or on its rows (N⁻ᵀDᵀ and N⁻ᵀG).

    F and G are the factors of Q = F Gᵀ. `forcing` is M⁻¹F or N⁻ᵀG, and `initial` is this side's
    factor of X0. `name` is "A" or "D", for messages.
    """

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

    Without M and N it is ``X' = -A X - X D + X S X + Q``. The arguments are copied, as float64 or
    complex128; nothing is conjugated. Each of A, D, S and Q may also be a `Varying`, or a function
    of t that returns such a matrix.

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
        It is symmetric, and -S, Q and X0 are semidefinite, which rules out a pole. A subclass may
        set either flag. Each solve checks the flags against the terms.

    Examples
    --------
    A sparse A, a small D, and S and Q in factors:

    >>> import numpy as np
    >>> import scipy.sparse as sp
    >>> import ndre
    >>> A = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(500, 500))
    >>> u, v = np.ones(500), np.ones(2)
    >>> ndre.Problem(A, np.eye(2), S=ndre.LowRank(-v, u), Q=ndre.LowRank(u, v))
    <Problem 500×2, Q of rank 1>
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
    #: Its terms are the blocks of a Markov chain's generator.
    _is_queue = False
    #: It comes from a front end whose answers need real terms, so complex ones are refused.
    _needs_real = False
    #: A front end has made the varying A as the transpose of D, so that only D need be called.
    _A_from_D = False
    #: It is the real form of the user's complex problem.
    _is_real_form = False
    #: The message for a singular mass matrix, with a place for its name.
    _if_singular = "{} is singular; expected an invertible mass matrix"
    #: The solver for its sparse matrices. `solve` sets it on a copy, from `linear_solver`.
    _factorise: Factoriser = DIRECT

    def __init__(
        self, A: Any, D: Any, S: Any, Q: Any, X0: Any = None, M: Any = None, N: Any = None
    ) -> None:
        given = dict(zip(TERMS, (A, D, S, Q, X0, M, N), strict=True))
        vars(self).update(checked_terms(given))

    @property
    def shape(self) -> tuple[int, int]:
        """(n, p), the shape of X."""
        n, p = known_orders(vars(self))
        if n is None or p is None:
            raise ValueError("only its functions can tell this problem's shape; use at(t).shape")
        return n, p

    @property
    def varies(self) -> bool:
        """Whether any coefficient depends on time."""
        return any(map(self.is_varying, VARYING_TERMS))

    def is_complex(self) -> bool:
        """Whether any term is complex, as far as that is known without calling a function of t."""
        return any(is_complex(getattr(self, name)) for name in TERMS)

    def is_varying(self, name: str) -> bool:
        """Whether the term of this name, such as "A", depends on time."""
        return is_function(getattr(self, name))

    def at(self, t: float) -> Problem:
        """The constant problem with the coefficients of time t."""
        if not self.varies:
            return self
        terms, t = {name: getattr(self, name) for name in TERMS}, real_number(t, "t")
        for name in filter(self.is_varying, VARYING_TERMS):
            check = (term_check if self._needs_real else value_check)(name, shape_of(name, terms))
            terms[name] = evaluated(terms[name], t, name, check)
        return self.derived(**checked_terms(terms), symmetric=False, pole_free=False)

    @property
    def has_mass(self) -> bool:
        """Whether M or N is given."""
        return self.M is not None or self.N is not None

    @classmethod
    def _restored(cls, terms: dict[str, Any], extras: dict[str, Any]) -> Self:
        """A saved problem. It bypasses a subclass's constructor, which takes other arguments."""
        problem = cls.__new__(cls)
        Problem.__init__(problem, **terms)
        vars(problem).update(extras)
        return problem

    def sides(self) -> tuple[Side, Side]:
        """The left and right halves of the equation, multiplied through by M⁻¹ and N⁻¹."""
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

    def review_span(self, t0: float, t1: float) -> None:
        """A subclass may warn here of an interval that is unlikely to be what the user meant."""

    def replace(self, **changes: Any) -> Problem:
        """A shallow copy with other terms or attributes.

        `symmetric` and `pole_free` stay true only if the new terms confirm them.
        """
        other = self.derived(**changes)
        if self.varies or any(is_function(changes.get(name)) for name in TERMS):
            terms = checked_terms({name: getattr(other, name) for name in TERMS})
            from_D = self._A_from_D and other.A is self.A and other.D is self.D
            return other.derived(**terms, symmetric=False, pole_free=False, _A_from_D=from_D)
        for name in {"A", "D"} & changes.keys():
            setattr(other, name, coefficient(changes[name], name))
        n, p = other.shape
        for name, shape in {"S": (p, n), "Q": (n, p), "X0": (n, p)}.items():
            if name in changes and not isinstance(changes[name], LowRank):
                term = sized_term(changes[name], shape, name)
                setattr(other, name, term if name == "S" else as_lowrank(term, name))
        for name, order in {"M": n, "N": p}.items():
            if name in changes:
                setattr(other, name, mass_matrix(changes[name], order, name))
        for name in changes.keys() & TERMS if self._needs_real else ():
            refuse_complex(getattr(other, name), name)
        return other.verified()

    def derived(self, **changes: Any) -> Problem:
        """A shallow copy for the solvers' own transformations, in which nothing is checked."""
        other = copy.copy(self)
        vars(other).update(changes)
        return other

    def verified(self) -> Problem:
        """The problem with `symmetric` or `pole_free` cleared if its terms do not confirm it."""
        # A function may have been assigned to a term, so `replace` checks them all again.
        if any(is_function(getattr(self, name)) for name in TERMS):
            return self.replace(A=self.A)
        if not (claimed := claimed_structure(self)):
            return self
        found = self._structure()
        return self if claimed in found else self.derived(**(claimed & found).flags())

    def recognised(self) -> Problem:
        """The problem with `symmetric` and `pole_free` set by its terms, whatever they were."""
        return self.derived(**self._structure().flags())

    def _structure(self) -> Structure:
        if self.is_complex():  # only its real form can be symmetric in the solvers' sense
            return Structure.GENERAL
        return structure_of(*(getattr(self, name) for name in TERMS))

    def backwards(self) -> Problem:
        """The equation that X(t0 - s) solves as s grows."""
        require_constant(self, "backwards")
        return self.derived(A=-self.A, D=-self.D, S=-self.S, Q=-self.Q, pole_free=False)

    def extras(self) -> dict[str, Any]:
        """The attributes that a subclass adds; they are saved and restored with it."""
        return {key: value for key, value in vars(self).items() if key not in TERMS}

    def __repr__(self) -> str:
        if self.varies:
            n, p = (order or "?" for order in known_orders(vars(self)))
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


def require_real(problem: Problem) -> None:
    """Refuse a problem with a complex term, by that term's name."""
    for name in TERMS:
        refuse_complex(getattr(problem, name), f"problem.{name}")


def claimed_structure(problem: Problem) -> Structure:
    """The structure that the problem's flags claim. It is true of a `verified` problem."""
    return Structure.from_flags(problem.symmetric, problem.pole_free)


def is_shareable(problem: Problem) -> bool:
    """Whether helper threads may work on its coefficients, and would gain by it."""
    if max(problem.shape) < _LEAST_THREADED_ORDER:
        return False
    return left_operator(problem).shareable and right_operator(problem).shareable


def left_operator(problem: Problem) -> Operator:
    """A, which acts on the columns of X."""
    return as_operator(problem.A, "A").solving_by(problem._factorise)


def right_operator(problem: Problem) -> Operator:
    """Dᵀ, which acts on the columns of Xᵀ."""
    return as_operator(problem.D, "D").T.solving_by(problem._factorise)
