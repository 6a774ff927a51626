"""The long factors V and W of a low-rank matrix V Y Wᵀ."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from ndre.linalg.checks import Array


class ImplicitBasis(Protocol):
    """A real n×m matrix P with orthonormal columns that is cheap to apply."""

    n: int

    def expand(self, C: Array) -> Array:
        """P C."""

    def restrict(self, Z: Array) -> Array:
        """Pᵀ Z."""

    def rows(self, index: Array, C: Array) -> Array:
        """The given rows of P C."""


def by_real_parts(apply: Callable[[Array], Array], Z: Array) -> Array:
    """A linear map of real blocks, applied to a block that may be complex."""
    if not np.iscomplexobj(Z):
        return apply(Z)
    real, imaginary = np.split(apply(np.hstack([Z.real, Z.imag])), 2, axis=1)
    return real + 1j * imaginary


class Factor:
    """A tall matrix P C, where P is an implicit basis, or None for the identity.

    Products, entries and truncation work on C. The tall array is formed only if it is asked for.
    """

    def __init__(self, C: Array, P: ImplicitBasis | None = None) -> None:
        self.C, self.P = C, P

    def __len__(self) -> int:
        return len(self.C) if self.P is None else self.P.n

    def is_same(self, other: Factor) -> bool:
        """Whether both hold the very same arrays, as the factors of one solution do."""
        return self.C is other.C and self.P is other.P

    @functools.cached_property
    def array(self) -> Array:
        return self.C if self.P is None else self.P.expand(self.C)

    def __matmul__(self, Y: Array) -> Array:
        if self.P is None:
            return self.C @ Y
        if Y.ndim == 1:
            return (self @ Y[:, None])[:, 0]
        return by_real_parts(self.P.expand, self.C @ Y) if Y.ndim == 2 else self.array @ Y

    def coordinates(self, Z: Any) -> Array:
        """(P C)ᵀ Z."""
        fits = isinstance(Z, np.ndarray) and Z.shape[:1] == (len(self),) and Z.ndim <= 2
        if self.P is None or not (fits and Z.size):
            return self.array.T @ Z
        restricted = by_real_parts(self.P.restrict, Z.reshape(len(Z), -1))
        return (self.C.T @ restricted).reshape(-1, *Z.shape[1:])

    def rows(self, index: Any) -> Array:
        if self.P is None:
            return self.C[index]
        chosen = np.arange(len(self))[index]
        return self.P.rows(chosen.ravel(), self.C).reshape(*chosen.shape, self.C.shape[1])
