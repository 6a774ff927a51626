"""From a real form V Y Wᵀ back to its complex matrix, at half the rank.

With V = [V₁; V₂] and W = [W₁; W₂], the nearest complex matrix is ½ (V₁ + iV₂) Y (W₁ - iW₂)ᵀ. An
exact real form has with each column [x; y] also [-y; x], which stands for i times it. So half the
singular values of V₁ + iV₂ are √2 for an orthonormal V, and the others are zero.

A computed V lacks some of those partners, and its singular values are √(1 ± cos θ), for the angles
θ by which it misses them. The larger half is kept. The exact solution has all its partners, so it
is at most √2 times as far from that space as it was from V.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la

from ndre.linalg.checks import Array
from ndre.linalg.lowrank import LowRank


class ComplexBases(NamedTuple):
    """The bases of `template`, and the maps to their core ``left @ Y @ right.T`` from a real Y."""

    template: LowRank
    left: Array
    right: Array

    @classmethod
    def of(cls, X: LowRank) -> ComplexBases:
        """The complex bases for real forms that have the bases of X."""
        V, left = _halved(X.V, X.orthonormal)
        W, right = (V, left) if X.W is X.V else _halved(X.W, X.orthonormal)
        template = LowRank.from_core(V, np.zeros((len(left), len(right))), W.conj(), True)
        return cls(template, left / 2, right.conj())

    def lift(self, Y: Any) -> LowRank:
        """The complex matrix. Y may be a function that gives the core when it is needed."""
        core = functools.partial(self._core, Y)
        return self.template.with_core(core if callable(Y) else core())

    def _core(self, Y: Any) -> Array:
        return self.left @ (Y() if callable(Y) else Y) @ self.right.T


def _halved(V: Array, orthonormal: bool) -> tuple[Array, Array]:
    """P and C with V₁ + iV₂ ≈ P C, where P is orthonormal, with half as many columns as V."""
    top, bottom = np.split(V, 2)
    rows = np.flatnonzero(top.any(axis=1) | bottom.any(axis=1))
    if 2 * len(rows) <= V.shape[1] + 1:
        # The dense method's bases only pick states. Left unmixed, small entries keep their digits.
        P = np.zeros((len(top), len(rows)), complex)
        P[rows, np.arange(len(rows))] = 1
        return P, top[rows] + 1j * bottom[rows]
    R = np.eye(V.shape[1])
    if not orthonormal:
        V, R = la.qr(V, mode="economic", check_finite=False)
        top, bottom = np.split(V, 2)
    # The Gram matrix is I + i(K - Kᵀ). It loses no digits, as the eigenvalues kept are from 1 to 2.
    K = top.T @ bottom
    cosines, U = (Z[..., len(K) // 2 :] for Z in np.linalg.eigh(1j * (K - K.T)))
    sigma = np.sqrt(1 + cosines)
    # One real product, with the real and imaginary parts of U side by side.
    top, bottom = np.split((V @ np.ascontiguousarray(U / sigma).view(float)).view(complex), 2)
    return top + 1j * bottom, sigma[:, None] * U.conj().T @ R
