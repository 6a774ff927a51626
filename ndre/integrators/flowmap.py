"""The exact step of a Riccati equation, in a form that stays bounded."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ndre.integrators.base import SmallProblem
from ndre.linalg.checks import EPS, Array
from ndre.linalg.lowrank import frobenius

#: The largest h‖ℋ‖ for which twelve terms of the exponential series reach rounding.
SERIES_RADIUS = 0.25


class FlowMap(NamedTuple):
    """``Y ↦ K + U Y (I - J Y)⁻¹ E``, with e = E - I and u = U - I.

    Over a short step the slow modes change E and U only in their last digits, which is why
    the differences from I are what is carried.
    """

    e: Array
    u: Array
    J: Array
    K: Array

    @classmethod
    def short_step(cls, problem: SmallProblem, h: float) -> FlowMap:
        """The map of a step with ``h * problem.rate <= SERIES_RADIUS``."""
        P, p = _expm1(h * problem.hamiltonian()), len(problem.D)
        e = -np.linalg.solve(_plus_identity(P[:p, :p]), P[:p, :p])
        E = _plus_identity(e)
        J = -E @ P[:p, p:]
        return cls(e, P[p:, p:] + P[p:, :p] @ J, J, P[p:, :p] @ E)

    def __call__(self, Y: Array) -> Array:
        if not Y.any():
            return self.K
        G = np.linalg.solve(_plus_identity(-self.J @ Y), _plus_identity(self.e))
        return self.K + (Y + self.u @ Y) @ G

    def repeat(self, Y: Array, count: int) -> Iterator[Array]:
        """Apply the map again and again. The low rank of J, a Gramian, spares the large solve."""
        L, sigma, R = np.linalg.svd(self.J, full_matrices=False)
        L, E, U = L * sigma, _plus_identity(self.e), _plus_identity(self.u)
        for _ in range(count):
            size = frobenius(Y)
            if sigma[0] * size < 100:
                rank = np.count_nonzero(sigma * size > EPS)
                YL, RY = Y @ L[:, :rank], R[:rank] @ Y
                inner = np.linalg.inv(_plus_identity(-R[:rank] @ YL))
                Y = self.K + U @ (Y + (YL @ inner) @ RY) @ E
            else:
                Y = self(Y)
            yield Y

    def doubled(self, JK: Array, symmetric: bool) -> FlowMap:
        """The map of two such steps, given the product J K."""
        e, u, J, K = self
        E = _plus_identity(e)
        m = _resolvent_minus_identity(JK)
        mE, UK, JU = m @ E, K + u @ K, J + J @ u
        B = JU + m @ JU
        e2, J2, K2 = e + E @ (e + mE), J + E @ B, K + UK @ (E + mE)
        if symmetric:
            return FlowMap(e2, e2.T, (J2 + J2.T) / 2, (K2 + K2.T) / 2)
        return FlowMap(e2, 2 * u + u @ u + UK @ B, J2, K2)._balanced()

    def _balanced(self) -> FlowMap:
        """Only the product of E and U matters, so one need not overflow as the other vanishes."""
        if max(frobenius(self.e), frobenius(self.u)) < 1e3:
            return self
        E, U = _plus_identity(self.e), _plus_identity(self.u)
        size_E, size_U = frobenius(E), frobenius(U)
        if min(size_E, size_U) > 0.5 or not math.isfinite(size_E + size_U):
            return self
        c = size_U if size_U > size_E else 1 / size_E
        return FlowMap(_plus_identity(c * E, -1), _plus_identity(U / c, -1), self.J, self.K)

    def gain(self) -> float:
        """‖E‖‖U‖: how much of a small change in Y can survive the step."""
        return frobenius(_plus_identity(self.e)) * frobenius(_plus_identity(self.u))


def _plus_identity(Z: Array, multiple: float = 1.0) -> Array:
    Z = Z.copy()
    Z.ravel()[:: len(Z) + 1] += multiple
    return Z


def _expm1(H: Array) -> Array:
    """exp(H) - I by its series to degree 12, in five products (Paterson and Stockmeyer)."""
    H2 = H @ H
    H3 = H2 @ H

    def chunk(k: int) -> Array:
        a, b, c = (1 / math.factorial(k + i) for i in (1, 2, 3))
        return a * H + b * H2 + c * H3

    return chunk(0) + H3 @ (chunk(3) + H3 @ (chunk(6) + H3 @ chunk(9)))


def _resolvent_minus_identity(Z: Array) -> Array:
    """(I - Z)⁻¹ - I. On most levels Z is tiny, and a few products beat a factorisation."""
    size = frobenius(Z)
    if not size < 0.01:
        return np.linalg.solve(_plus_identity(-Z), Z)
    total, power, term = Z, Z, size
    while term > 1e-16:
        total = total + power @ total
        term *= term
        if term > 1e-16:
            power = power @ power
    return total
