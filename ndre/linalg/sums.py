"""Weighted sums Σ wₖ Aₖ, in the cheapest form that holds every term."""

from __future__ import annotations

from collections.abc import Callable, Sequence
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
    pairs = list(zip(weights, terms, strict=True))
    others = [(w, Z) for w, Z in pairs if not isinstance(Z, LowRank)]
    factored = [(w, Z.left, Z.right) for w, Z in pairs if isinstance(Z, LowRank)]
    U, V = _sum_of_products(factored, terms[0].shape)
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
    entries = [found for A in operators if (found := _entries(A)) is not None]
    if len(entries) < len(operators):
        alone = len(operators) == 1 and weights[0]
        return Multiple(operators[0], weights[0]) if alone else Sum(weights, operators)
    matrix = sum(
        w * Z.matrix for w, Z in zip(weights, entries, strict=True) if Z.matrix is not None
    )
    U, V = _updates(weights, entries)
    if U.size and sp.issparse(matrix):
        return SparsePlusLowRank(matrix, U, V)
    return as_operator(matrix + U @ V.T if U.size else matrix, "A")


def _entries(A: Operator) -> Entries | None:
    """Like `as_entries`, but with None for a matrix of zeros, which would be slow to add."""
    return A.as_entries() if (factors := low_rank_factors(A)) is None else Entries(None, *factors)


def _updates(weights: Array, terms: Sequence[Entries | DiagonalPlusLowRank]) -> tuple[Array, Array]:
    """U and V of the weighted sum of the terms' low-rank parts, leaving out zero parts."""
    pairs = zip(weights, terms, strict=True)
    used = [(w, Z.U, Z.V) for w, Z in pairs if w and Z.U.any() and Z.V.any()]
    return _sum_of_products(used, (len(terms[0].U),) * 2)


def _sum_of_products(
    terms: Sequence[tuple[float, Array, Array]], shape: tuple[int, ...]
) -> tuple[Array, Array]:
    """Factors of Σ w U Vᵀ. Successive terms that share a factor, as in B K(t), add no rank."""
    lefts, rights = [np.empty((shape[0], 0))], [np.empty((shape[1], 0))]
    for k, (w, U, V) in enumerate(terms):
        if np.array_equal(V, rights[-1]):
            lefts[-1] = lefts[-1] + w * U
        elif np.array_equal(U, lefts[-1]):
            rights[-1] = rights[-1] + w * V
        else:
            shares_left = k + 1 < len(terms) and np.array_equal(U, terms[k + 1][1])
            lefts.append(U if shares_left else w * U)
            rights.append(w * V if shares_left else V)
    return np.hstack(lefts), np.hstack(rights)


def low_rank_factors(A: Operator) -> tuple[Array, Array] | None:
    """U and V if the operator is only U Vᵀ, as a feedback is; otherwise None."""
    form = A.as_diagonal()
    return None if form is None or form.d.any() else (form.U, form.V)


def trace_form(A: Operator, Z: Array) -> float:
    """The trace of Zᵀ A Z. If A is only U Vᵀ, no long product is formed."""
    if (factors := low_rank_factors(A)) is None:
        return float(np.vdot(Z, A @ Z))
    return float(np.vdot(factors[0].T @ Z, factors[1].T @ Z))


def low_rank_parts(parts: Sequence[Operator], basis: Array) -> tuple[Array, dict[int, Array]]:
    """For the parts that are only U Vᵀ: all their U side by side, and Vᵀ basis by their index."""
    thin = {k: found for k, A in enumerate(parts) if (found := low_rank_factors(A)) is not None}
    if not thin:
        return basis[:, :0], {}
    U, V = map(np.hstack, zip(*thin.values(), strict=True))
    ends = np.cumsum([Z.shape[1] for Z, _ in thin.values()])[:-1]
    return U, dict(zip(thin, np.split(V.T @ basis, ends), strict=True))


def projected_parts(
    parts: Sequence[Operator], project: Callable[[Array], Array], basis: Array
) -> list[Array]:
    """``project(A @ basis)`` for each A. Those of low rank take one pass over the basis in all."""
    U, rows = low_rank_parts(parts, basis)
    small: dict[int, Array] = {}
    if rows:
        lefts = np.split(project(U), np.cumsum([*map(len, rows.values())])[:-1], axis=1)
        small = {k: left @ rows[k] for k, left in zip(rows, lefts, strict=True)}
    return [small[k] if k in small else project(A @ basis) for k, A in enumerate(parts)]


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
