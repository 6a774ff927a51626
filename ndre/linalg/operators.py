"""What the solvers ask of a square coefficient: products, a transpose and shifted solves."""

from __future__ import annotations

import abc
import enum
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import scipy.linalg as la

from ndre.errors import SingularError
from ndre.linalg.checks import EPS, Array

Solver: TypeAlias = Callable[[Array], Array]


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
        # Weak dominance is the usual case, and has to survive the rounding of the sums.
        return bool((sums <= 2 * diagonal * (1 + 8 * EPS)).all())

    if dominant(size.sum(axis=1)):
        return Spectrum.STABLE if (A != A.T).sum() else Spectrum.REAL_AND_STABLE
    if dominant(size.sum(axis=0)) or dominant(abs(A + A.T).sum(axis=1) / 2):
        return Spectrum.STABLE
    return Spectrum.UNKNOWN


class Operator(abc.ABC):
    """A real square matrix, known through its action on blocks of columns."""

    shape: tuple[int, int]
    has_solve = True
    #: The work of one factorisation, in solves with one column. Exact after the first.
    factor_cost = 0.0

    @abc.abstractmethod
    def __matmul__(self, B: Array) -> Array: ...

    @property
    @abc.abstractmethod
    def T(self) -> Operator: ...

    @abc.abstractmethod
    def solver(self, shift: complex = 0.0) -> Solver:
        """Factorise ``self + shift·I``, and return the function that solves with it."""

    def pencil(self) -> tuple[Operator, Operator | None]:
        """(A, M) with ``self = M⁻¹A``; M is None where it is the identity."""
        return self, None

    def toarray(self) -> Array:
        """The full matrix."""
        return self @ np.eye(self.shape[0])

    def spectrum(self) -> Spectrum:
        """What is proved about the eigenvalues, at about the cost of a product."""
        return Spectrum.UNKNOWN

    def radius(self) -> float:
        """The spectral radius to within a small factor, from a few steps of the power method."""
        v, size = np.random.default_rng(0).standard_normal((self.shape[0], 1)), 0.0
        for _ in range(3):
            # Two products at a time, since first-order oscillators alternate in size.
            v = self @ (self @ (v / np.linalg.norm(v)))
            size = float(np.linalg.norm(v))
            if size == 0:
                break
        return float(np.sqrt(size))


def lu_solver(A: Array) -> Solver:
    """Factorise a full matrix, and return the function that solves with it."""
    getrf, getrs = la.get_lapack_funcs(("getrf", "getrs"), (A,))
    lu, pivots, info = getrf(A)
    if info > 0:
        raise SingularError("the matrix is singular")
    return lambda B: getrs(lu, pivots, B)[0]


def woodbury(solve: Solver, U: Array, V: Array) -> Solver:
    """Extend a solver for L to L + U Vᵀ."""
    if not U.shape[1]:
        return solve
    LU = solve(U)
    if U.shape[1] == 1 and (pivot := 1 + V[:, 0] @ LU[:, 0]):
        return lambda B: (X := solve(B)) - np.dot(LU, (V.T @ X) / pivot)
    inner = lu_solver(np.eye(U.shape[1]) + V.T @ LU)

    def solve_updated(B: Array) -> Array:
        X = solve(B)
        return X - LU @ inner(V.T @ X)

    return solve_updated


class DenseOperator(Operator):
    """A full matrix, solved by LU."""

    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix
        self.shape = (len(matrix), len(matrix))
        self.factor_cost = len(matrix) / 30

    def __matmul__(self, B: Array) -> Array:
        return self.matrix @ B

    @property
    def T(self) -> DenseOperator:
        return DenseOperator(self.matrix.T)

    def solver(self, shift: complex = 0.0) -> Solver:
        return lu_solver(self.matrix + shift * np.eye(self.shape[0]))

    def spectrum(self) -> Spectrum:
        return gershgorin(self.matrix)

    def toarray(self) -> Array:
        return self.matrix
