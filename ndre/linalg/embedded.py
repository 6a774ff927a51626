"""Low-rank matrices whose long factors are kept as coefficients in a structured basis."""

from __future__ import annotations

import functools
from typing import Any, Protocol

import numpy as np

from ndre.linalg.checks import Array
from ndre.linalg.lowrank import LowRank


class Embedding(Protocol):
    """An n×m matrix P with orthonormal columns that is cheap to apply."""

    n: int

    def expand(self, C: Array) -> Array:
        """P C."""

    def restrict(self, Z: Array) -> Array:
        """Pᵀ Z."""

    def rows(self, index: Array, C: Array) -> Array:
        """The given rows of P C."""


class Identity:
    """The embedding of a side that is not compressed."""

    def __init__(self, n: int) -> None:
        self.n = n

    def expand(self, C: Array) -> Array:
        return C

    def restrict(self, Z: Array) -> Array:
        return Z

    def rows(self, index: Array, C: Array) -> Array:
        return C[index]


class Factor:
    """P C, formed at most once and only if it is asked for."""

    def __init__(self, P: Embedding, C: Array) -> None:
        self.P, self.C = P, C

    @functools.cached_property
    def array(self) -> Array:
        return self.P.expand(self.C)

    def rows(self, index: Any) -> Array:
        chosen = np.arange(self.P.n)[index]
        return self.P.rows(chosen.ravel(), self.C).reshape(*chosen.shape, self.C.shape[1])


class Embedded(LowRank):
    """V Y Wᵀ with orthonormal V = P C and W = P' C'.

    Products, entries, norms and truncation work on the coefficients, at a tenth of the memory.
    """

    orthonormal = True

    def __init__(self, left: Factor, Y: Array, right: Factor) -> None:
        self._left, self.Y, self._right = left, Y, right

    @property
    def V(self) -> Array:  # type: ignore[override]
        return self._left.array

    @property
    def W(self) -> Array:  # type: ignore[override]
        return self._right.array

    @property
    def shape(self) -> tuple[int, int]:
        return self._left.P.n, self._right.P.n

    @property
    def T(self) -> LowRank:
        return Embedded(self._right, self.Y.T, self._left)

    def with_core(self, Y: Array) -> LowRank:
        return Embedded(self._left, Y, self._right)

    def _rows(self, i: Any, j: Any) -> tuple[Array, Array]:
        return self._left.rows(i), self._right.rows(j)

    def __matmul__(self, other: Any) -> Any:
        if not isinstance(other, np.ndarray) or other.shape[:1] != self.shape[1:] or other.ndim > 2:
            return super().__matmul__(other)
        small = self._right.C.T @ self._right.P.restrict(other.reshape(len(other), -1))
        return self._left.P.expand(self._left.C @ (self.Y @ small)).reshape(-1, *other.shape[1:])

    def __rmatmul__(self, other: Any) -> Array:
        return (self.T @ (other.T if hasattr(other, "T") else np.transpose(other))).T

    def __add__(self, other: Any) -> LowRank:
        if isinstance(other, Embedded) and (other._left, other._right) == (self._left, self._right):
            return self.with_core(self.Y + other.Y)
        return super().__add__(other)

    def truncate(self, rtol: float = 1e-12) -> LowRank:
        X = LowRank.from_core(self._left.C, self.Y, self._right.C, True).truncate(rtol)
        return LowRank.from_core(self._left.P.expand(X.V), X.Y, self._right.P.expand(X.W), True)

    def factors(self, rtol: float = 1e-12) -> tuple[Array, Array]:
        Z1, Z2 = LowRank.from_core(self._left.C, self.Y, self._right.C, True).factors(rtol)
        return self._left.P.expand(Z1), self._right.P.expand(Z2)
