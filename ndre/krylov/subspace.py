"""A snapshot of a basis, possibly rotated, with the operator projected onto it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ndre.linalg.checks import Array
from ndre.linalg.operators import Operator


class Subspace(NamedTuple):
    """Columns V, which are a basis times `rotation`, and the operator T projected onto them."""

    V: Array
    T: Array
    rotation: Array | None
    #: The mass matrix M, if the projection is made in its inner product.
    mass: Operator | None
    #: Vᵀ M V, or without `mass` Vᵀ V; None where that is taken to be the identity.
    gram: Array | None
    #: Each Aₖ of a varying operator Σ φₖ(t) Aₖ in these columns. T is then a typical value.
    parts: tuple[Array, ...] = ()
    #: False where the rotation is not orthogonal, as may happen with a mass matrix.
    orthonormal: bool = True

    def operator_at(self, weights: Array) -> Array:
        """The projected operator for these values of the φₖ."""
        return np.tensordot(weights, self.parts, 1) if self.parts else self.T

    def coordinates(self, Z: Array) -> Array:
        """The coefficients of the projection of Z's columns."""
        return self.solve(self.V.T @ (Z if self.mass is None else self.mass @ Z))

    def solve(self, Z: Array) -> Array:
        """The solution of ``gram @ X = Z``."""
        return Z if self.gram is None else np.linalg.solve(self.gram, Z)

    def embedding(self, old: Subspace) -> Array:
        """The matrix that takes coordinates in an earlier subspace to coordinates in this one."""
        size = len(old.T)
        E: Array = np.eye(len(self.T), size)
        if self.rotation is not None:
            E = self.rotation[:size].T if self.orthonormal else np.linalg.solve(self.rotation, E)
        return E if old.rotation is None else E @ old.rotation
