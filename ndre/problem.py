"""The equation, with its input checked."""

from __future__ import annotations

import copy
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ndre.linalg.checks import EPS, Array, real_matrix, real_sparse, require_shape
from ndre.linalg.composite import Pencil, as_operator
from ndre.linalg.compress import as_lowrank
from ndre.linalg.diagonal import DiagonalPlusLowRank
from ndre.linalg.lowrank import LowRank
from ndre.linalg.operators import Operator
from ndre.linalg.sparse import SparseOperator
from ndre.linalg.symmetric import symmetric_form

TERMS = ("A", "D", "S", "Q", "X0", "M", "N")
# A term that is symmetric or semidefinite to this share of its size is so but for rounding.
_STRUCTURE_NOISE = 64 * EPS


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


class Problem:
    """The equation ``M X' N = -A X N - M X D + M X S X N + Q`` for an n×p matrix X(t).

    Without M and N it is ``X' = -A X - X D + X S X + Q``. The arguments are copied as float64.

    Parameters
    ----------
    A, D : array_like, sparse matrix, DiagonalPlusLowRank or LinearOperator
        Of shapes (n, n) and (p, p). A LinearOperator for D needs `rmatvec`.
    S : array_like, sparse matrix or LowRank, shape (p, n)
    Q, X0 : array_like, sparse matrix or LowRank, shape (n, p)
        The constant term and the value at the start of the interval. Both are kept as LowRank.
        None or a plain 0 stands for a zero S, Q or X0.
    M, N : array_like or sparse matrix, optional
        Invertible mass matrices of shapes (n, n) and (p, p).
    """

    #: D = Aᵀ and N = Mᵀ, and S, Q and X0 are symmetric, so one basis serves both sides.
    symmetric = False
    #: Theory rules out a pole.
    pole_free = False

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
        return self.M is not None or self.N is not None

    def sides(self) -> tuple[Side, Side]:
        """The left and right halves of the equation, with the mass matrices solved for."""
        left = _side("A", as_operator(self.A, "A"), self.Q.left, self.X0.left, self.M, "M")
        if self.symmetric:
            forcing = self.Q.right
            if isinstance(left.operator, Pencil):
                forcing = left.operator.solve_mass(forcing)
            return left, Side("D", left.operator, forcing, self.X0.right)
        mass = None if self.N is None else self.N.T
        return left, _side("D", as_operator(self.D, "D").T, self.Q.right, self.X0.right, mass, "N")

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
        if not (self.symmetric or self.pole_free):
            return self
        symmetric = _transposes(self.A, self.D) and _transposes(self.M, self.N)
        terms = (as_lowrank(Z, "S") for Z in (-self.S, self.Q, self.X0))
        symmetric &= all(Z.shape == self.shape for Z in (self.S, self.Q, self.X0))
        forms = [symmetric_form(Z) for Z in terms] if symmetric else []
        symmetric &= all(form.asymmetry <= _STRUCTURE_NOISE for form in forms)
        definite = symmetric and all((form.shares >= -_STRUCTURE_NOISE).all() for form in forms)
        flags = {"symmetric": symmetric, "pole_free": definite}
        lost = {name: False for name, holds in flags.items() if getattr(self, name) and not holds}
        return self.derived(**lost) if lost else self

    def backwards(self) -> Problem:
        """The equation that X(t0 - s) solves as s grows."""
        return self.derived(A=-self.A, D=-self.D, S=-self.S, Q=-self.Q, pole_free=False)

    def extras(self) -> dict[str, Any]:
        """The attributes that a subclass adds; they are saved and restored with it."""
        return {key: value for key, value in vars(self).items() if key not in TERMS}

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.shape[0]}×{self.shape[1]}, Q of rank {self.Q.rank}>"


def _transposes(A: Any, D: Any) -> bool:
    """Whether D = Aᵀ; None is the identity."""
    if A is None or D is None or A.shape != D.shape:
        return A is D
    if all(sp.issparse(Z) or isinstance(Z, np.ndarray) for Z in (A, D)):
        return not (abs(A.T - D) > _STRUCTURE_NOISE * abs(D)).sum()
    x = np.random.default_rng(0).standard_normal((A.shape[0], 2))
    ours, theirs = as_operator(A, "A") @ x, as_operator(D, "D").T @ x
    # Row by row, so that the units of the states do not hide a difference.
    return bool((abs(ours - theirs).max(axis=1) <= EPS**0.75 * abs(ours).max(axis=1)).all())


def _side(name: str, A: Operator, F: Array, Z: Array, mass: Any, mass_name: str) -> Side:
    if mass is None:
        return Side(name, A, F, Z)
    pencil = Pencil(A, SparseOperator(mass), mass_name)
    return Side(name, pencil, pencil.solve_mass(F), Z)


def explicit_matrix(value: Any, name: str) -> Any:
    """A checked array or sparse matrix."""
    return real_sparse(value, name) if sp.issparse(value) else real_matrix(value, name)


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
