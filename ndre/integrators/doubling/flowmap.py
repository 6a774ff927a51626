"""The exact step ``Y ↦ K + U Y (I - J Y)⁻¹ E``, and its doubling.

The docstring of `ndre.integrators.doubling` derives both formulas.
The matrices are plain arrays, or DoubleDouble ones throughout.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ndre.integrators.small import SmallProblem
from ndre.linalg.checks import EPS, Array
from ndre.linalg.doubledouble import DoubleDouble, norm, plus_diagonal, rounded, solve

#: Largest growth of E and U, or size of J K. It costs the other modes three digits.
MAX_GROWTH = 1e3
# Number of terms of the exponential series. The two radii below are chosen for it.
_SERIES_TERMS = 12
# Number of terms that are summed together, from H, H² and H³, in the Paterson–Stockmeyer scheme.
_TERMS_PER_CHUNK = 3
# Largest h‖ℋ‖ at which the first term left out is below rounding, in double precision.
_SERIES_RADIUS = 0.25
# Largest h‖ℋ‖ at which the first term left out is below rounding, in double-double arithmetic.
_EXTENDED_SERIES_RADIUS = 2.0**-6
# ‖E‖ or ‖U‖ / ‖I‖ above which one would amplify the rounding of a mode that has decayed in the
# other.
_GROWTH_THRESHOLD = 2.0
# Largest ‖J‖‖Y‖ at which J is truncated to low rank. That then loses no more than two digits.
_MAX_FEEDBACK_TO_TRUNCATE = 100
# ‖Z‖ below which the Neumann series of (I - Z)⁻¹ reaches rounding at less cost than a solve.
_MAX_NEUMANN_NORM = 1e-4
# Norm at which the Neumann series is cut off in double precision, which is its rounding.
_NEUMANN_TOLERANCE = 1e-16
# Norm at which the Neumann series is cut off in double-double arithmetic.
_EXTENDED_NEUMANN_TOLERANCE = 1e-30


def series_radius(problem: SmallProblem) -> float:
    """The largest h‖ℋ‖ for which the terms of the exponential series reach rounding."""
    return _EXTENDED_SERIES_RADIUS if problem.extended else _SERIES_RADIUS


class Propagator(NamedTuple):
    """E or U, stored as ``full = diag(ones) + rest``, where `ones` holds zeros and ones.

    Over a short step the slow modes change the matrix only in its last digits, so its difference
    from I is stored. A mode that has decayed needs the digits of its own small entry instead, if
    that entry multiplies a large initial value or a mode that has grown. It then has a zero in
    `ones`. Where no mode needs this, `ones` is None, which stands for I.
    """

    full: Any
    rest: Any
    ones: Array | None

    @classmethod
    def of(cls, rest: Any, ones: Array | None) -> Propagator:
        """``diag(ones) + rest``, with the ones dropped where the diagonal has decayed to 1/2."""
        if ones is None:
            return cls(plus_diagonal(rest), rest, None)
        full = plus_diagonal(rest, ones)
        kept = ones * (rounded(full).diagonal() > 0.5)
        return cls(full, plus_diagonal(rest, ones - kept), kept)

    def squared(self, extra: Any) -> Propagator:
        """P (P + extra), where P is this matrix."""
        rest = self.full @ (self.rest + extra)
        rest += self.rest if self.ones is None else self.rest * self.ones
        return Propagator.of(rest, self.ones)

    def keeping_decay(self) -> Propagator:
        """The same matrix, stored from now on so that decayed modes keep their digits."""
        return self if self.ones is not None else Propagator.of(self.rest, np.ones(len(self.full)))

    def times(self, factor: float) -> Propagator:
        """The matrix times a number."""
        full = self.full * factor
        return Propagator(full, full, np.zeros(len(full)))

    @property
    def T(self) -> Propagator:
        return Propagator(self.full.T, self.rest.T, self.ones)


class Split(NamedTuple):
    """Y as ``K + L G⁻¹ R``: the flow from zero, plus what is left of the initial value."""

    K: Any
    L: Any
    G: Any
    R: Any

    def remainder(self) -> Any:
        """L G⁻¹ R, the part of Y that is due to the initial value."""
        return self.L @ solve(self.G, self.R)


class FlowMap(NamedTuple):
    """``Y ↦ K + U Y (I - J Y)⁻¹ E``."""

    E: Propagator
    U: Propagator
    J: Any
    K: Any

    @classmethod
    def short_step(cls, problem: SmallProblem, h: float, keep_decay: bool = False) -> FlowMap:
        """The map of a step with ``h * problem.rate <= series_radius(problem)``.

        With `keep_decay`, its doublings keep the digits of modes that have decayed.
        """
        halved, p = problem.halved or problem.extended, len(problem.D)
        P = _expm1(problem.hamiltonian() * (h / 2 if halved else h))
        P = P @ P + 2.0 * P if halved else P
        ones = [np.ones(order) if keep_decay else None for order in (p, len(P) - p)]
        E = Propagator.of(-solve(plus_diagonal(P[:p, :p]), P[:p, :p]), ones[0])
        J = -E.full @ P[:p, p:]
        return cls(E, Propagator.of(P[p:, p:] + P[p:, :p] @ J, ones[1]), J, P[p:, :p] @ E.full)

    def __call__(self, Y: Any) -> Any:
        if not Y.any():
            return self.K
        return self.K + (self.U.full @ Y) @ solve(plus_diagonal(-self.J @ Y), self.E.full)

    def carry(self, Y: Split) -> Split:
        """Y after the step, in split form, so that nothing large is ever subtracted."""
        E, U, JL = self.E.full, self.U.full, self.J @ Y.L
        if not Y.K.any():
            return Split(self.K, U @ Y.L, Y.G - Y.R @ JL, Y.R @ E)
        inner = plus_diagonal(-self.J @ Y.K)
        E, JL = solve(inner, E), solve(inner, JL)
        return Split(self.K + U @ Y.K @ E, U @ (Y.L + Y.K @ JL), Y.G - Y.R @ JL, Y.R @ E)

    def repeat(self, Y: Any, count: int) -> Iterator[Any]:
        """Y after each of `count` steps. J is a Gramian, and its low rank saves a large solve."""
        L, sigma, R = np.linalg.svd(rounded(self.J), full_matrices=False)
        L, E, U = L * sigma, self.E.full, self.U.full
        for _ in range(count):
            size = norm(Y)
            if sigma[0] * size < _MAX_FEEDBACK_TO_TRUNCATE and not isinstance(Y, DoubleDouble):
                rank = np.count_nonzero(sigma * size > EPS)
                YL, RY = Y @ L[:, :rank], R[:rank] @ Y
                inner = np.linalg.inv(plus_diagonal(-R[:rank] @ YL))
                Y = self.K + U @ (Y + (YL @ inner) @ RY) @ E
            else:
                Y = self(Y)
            yield Y

    def doubled(self, JK: Any, symmetric: bool) -> FlowMap:
        """The map of two such steps, given the product J K."""
        E, U, J, K = self.E.full, self.U.full, self.J, self.K
        m = _resolvent_minus_identity(JK)
        mE, UK, JU = m @ E, U @ K, J @ U
        B = JU + m @ JU
        E2, J2, K2 = self.E.squared(mE), J + E @ B, K + UK @ (E + mE)
        if symmetric:
            return FlowMap(E2, E2.T, (J2 + J2.T) * 0.5, (K2 + K2.T) * 0.5)._guarded_against_growth()
        return FlowMap(E2, self.U.squared(K @ B), J2, K2)._guarded_against_growth()

    def _guarded_against_growth(self) -> FlowMap:
        """The same map, stored so that decayed modes keep their digits once E or U has grown.

        Only the product of E and U matters, so they are rescaled if one would overflow as the other
        vanishes.
        """
        size_E, size_U = norm(self.E.full), norm(self.U.full)
        if (
            max(size_E / len(self.E.full) ** 0.5, size_U / len(self.U.full) ** 0.5)
            < _GROWTH_THRESHOLD
        ):
            return self
        larger, smaller = max(size_E, size_U), min(size_E, size_U)
        if not MAX_GROWTH < larger < math.inf or smaller > 0.5:
            return FlowMap(self.E.keeping_decay(), self.U.keeping_decay(), self.J, self.K)
        # Move a power of two from the larger to the smaller, which is exact.
        c = math.ldexp(1, math.frexp(larger)[1] * (1 if size_U > size_E else -1))
        return FlowMap(self.E.times(c), self.U.times(1 / c), self.J, self.K)

    def gain(self) -> float:
        """‖E‖‖U‖: how much of a small change in Y can survive the step."""
        return norm(self.E.full) * norm(self.U.full)


def _expm1(H: Any) -> Any:
    """exp(H) - I by its series, in five products (Paterson and Stockmeyer)."""
    H2 = H @ H
    H3 = H2 @ H
    # Integer coefficients are exact in either precision.
    common = math.factorial(_SERIES_TERMS)

    def chunk(k: int) -> Any:
        a, b, c = (float(common // math.factorial(k + i)) for i in range(1, _TERMS_PER_CHUNK + 1))
        return a * H + b * H2 + c * H3

    *lower, highest = range(0, _SERIES_TERMS, _TERMS_PER_CHUNK)
    total = chunk(highest)
    for k in reversed(lower):
        total = chunk(k) + H3 @ total
    return total / float(common)


def _resolvent_minus_identity(Z: Any) -> Any:
    """(I - Z)⁻¹ - I. In most doublings Z is tiny, and a few products beat a factorisation."""
    size = norm(Z)
    if not size < _MAX_NEUMANN_NORM:
        return solve(plus_diagonal(-Z), Z)
    negligible = _EXTENDED_NEUMANN_TOLERANCE if isinstance(Z, DoubleDouble) else _NEUMANN_TOLERANCE
    total, power, term = Z, Z, size
    while term > negligible:
        total = total + power @ total
        term *= term
        if term > negligible:
            power = power @ power
    return total
