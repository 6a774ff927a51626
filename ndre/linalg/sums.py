"""Weighted sums Σ wₖ Aₖ, in the cheapest form that holds every term."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ndre.errors import SingularError
from ndre.linalg.checks import EPS, Array
from ndre.linalg.composite import Wrapper
from ndre.linalg.compress import as_lowrank
from ndre.linalg.diagonal import DiagonalPlusLowRank
from ndre.linalg.lowrank import LowRank
from ndre.linalg.operators import Entries, Operator, Solver
from ndre.linalg.updated import SparsePlusLowRank
from ndre.linalg.user_operators import as_operator

# Relative difference, entry by entry, that rounding leaves between multiples of one matrix.
_PROPORTIONAL_RTOL = 16 * EPS


def weighted_sum(weights: Array, terms: Sequence[Any]) -> Any:
    """Σ wₖ Zₖ for arrays, sparse matrices, LowRanks and operators of one shape."""
    factored = [w * Z for w, Z in zip(weights, terms, strict=True) if isinstance(Z, LowRank)]
    others = [(w, Z) for w, Z in zip(weights, terms, strict=True) if not isinstance(Z, LowRank)]
    U = np.hstack([np.empty((terms[0].shape[0], 0)), *(Z.left for Z in factored)])
    V = np.hstack([np.empty((terms[0].shape[1], 0)), *(Z.right for Z in factored)])
    if not others:
        return LowRank.from_core(U, None, V)
    if not any(isinstance(Z, Operator | LinearOperator) for _, Z in others):
        matrix: Any = sum(w * Z for w, Z in others)
        if not (U.size and sp.issparse(matrix) and matrix.shape[0] == matrix.shape[1]):
            return matrix + U @ V.T if U.size else matrix
        return SparsePlusLowRank(matrix, U, V)
    total = operator_sum(np.array([w for w, _ in others]), [as_operator(Z, "A") for _, Z in others])
    return total.plus_low_rank(U, V) if U.size else total


def sum_as_lowrank(total: Any, name: str) -> Any:
    """A `weighted_sum` for S or Q, as a LowRank if it came out as a SparsePlusLowRank."""
    if not isinstance(total, SparsePlusLowRank):
        return total
    return as_lowrank(total.A, name) + LowRank.from_core(total.U, None, total.V)


def operator_sum(weights: Array, operators: Sequence[Operator]) -> Operator:
    """Σ wₖ Aₖ as an operator. It has a solve if every term has entries, or there is only one."""
    diagonals = [form for A in operators if (form := A.as_diagonal()) is not None]
    if len(diagonals) == len(operators):
        d = sum(w * form.d for w, form in zip(weights, diagonals, strict=True))
        return DiagonalPlusLowRank(d, *_updates(weights, diagonals))
    entries = [found for A in operators if (found := A.as_entries()) is not None]
    if len(entries) < len(operators):
        alone = len(operators) == 1 and weights[0]
        return Multiple(operators[0], weights[0]) if alone else Sum(weights, operators)
    matrix = sum(w * found.matrix for w, found in zip(weights, entries, strict=True))
    U, V = _updates(weights, entries)
    if U.size and sp.issparse(matrix):
        return SparsePlusLowRank(matrix, U, V)
    return as_operator(matrix + U @ V.T if U.size else matrix, "A")


def _updates(weights: Array, terms: Sequence[Entries | DiagonalPlusLowRank]) -> tuple[Array, Array]:
    """U and V of the weighted sum of the terms' low-rank parts, leaving out zero parts."""
    used = [(w, Z) for w, Z in zip(weights, terms, strict=True) if w and Z.U.any() and Z.V.any()]
    none = terms[0].U[:, :0]
    U = np.hstack([none, *(w * Z.U for w, Z in used)])
    V = np.hstack([none, *(Z.V for _, Z in used)])
    return U, V


def proportionality_factors(matrices: Sequence[Any]) -> Array | None:
    """Factors c with matrices[k] = c[k] × the largest matrix; None if there are no such factors."""
    if len({sp.issparse(Z) for Z in matrices if abs(Z).max()}) > 1:
        return None
    sizes = np.array([abs(Z).max() for Z in matrices])
    largest = matrices[int(sizes.argmax())]
    factors = sizes / (sizes.max() or 1.0)
    for k, Z in enumerate(matrices):
        if Z is not largest and sizes[k]:
            factors[k] *= np.sign((Z * largest).sum())
            if (abs(Z - factors[k] * largest) > _PROPORTIONAL_RTOL * abs(Z)).sum():
                return None
    return factors


class Multiple(Wrapper):
    """``weight · base``, with (wA + s)⁻¹ = (A + s/w)⁻¹/w."""

    def __init__(self, base: Operator, weight: float) -> None:
        super().__init__(base)
        self.weight = weight

    def __matmul__(self, B: Array) -> Array:
        return self.weight * (self.base @ B)

    @property
    def T(self) -> Multiple:
        return Multiple(self.base.T, self.weight)

    def solver(self, shift: complex = 0.0) -> Solver:
        solve = self.base.solver(shift / self.weight)
        return lambda B: solve(B) / self.weight

    def solver_with_mass(self, shift: complex, M: Any) -> Solver:
        solve = self.base.solver_with_mass(shift / self.weight, M)
        return lambda B: solve(B) / self.weight


class Sum(Operator):
    """A weighted sum that is known only by its products."""

    has_solve = False

    def __init__(self, weights: Array, operators: Sequence[Operator]) -> None:
        self.weights, self.operators, self.shape = weights, operators, operators[0].shape

    def __matmul__(self, B: Array) -> Array:
        return np.asarray(
            sum(w * (A @ B) for w, A in zip(self.weights, self.operators, strict=True))
        )

    @property
    def T(self) -> Sum:
        return Sum(self.weights, [A.T for A in self.operators])

    def solver(self, shift: complex = 0.0) -> Solver:
        raise SingularError("a sum of operators has no solve")

    def guarded(self) -> Operator:
        return self
