"""Matrices with about 30 digits, each the unevaluated sum of two float64 arrays.

Products go through BLAS: the factors are cut into slices so short that their products are exact
(Ozaki, Ogita, Oishi and Rump, Numerical Algorithms 59, 2012). Each costs about ten plain ones.
`rounded`, `norm`, `solve`, `block` and `plus_diagonal` take plain arrays too, so that one algorithm
serves both precisions.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ndre.linalg.checks import EPS, Array
from ndre.linalg.lowrank import frobenius

#: Rounding error of an entry of a product, relative to the largest entries of its row and column.
EXTENDED_EPS = 2.0**-94
# Largest number of refinement steps in a solve. An ill-conditioned matrix may gain only two or
# three digits a step.
_MOST_REFINEMENTS = 12
# Number of stored bits in the significand of a float64.
_FRACTION_BITS = 52
# Dekker's multiplier (1971), which splits a float64 into two halves of 26 bits.
_SPLITTER = 2.0**27 + 1
# Significand of the offset that is added and subtracted to round a number at a given bit. It lies
# midway between two powers of two, so that numbers of either sign round at the same bit.
_ROUNDING_OFFSET = 1.5


class DoubleDouble:
    """The matrix ``high + low``, where `low` is below the last bit of `high`."""

    __array_ufunc__ = None  # makes `array @ X` reach __rmatmul__

    def __init__(self, high: Array, low: Array | None = None) -> None:
        self.high, self.low = high, np.zeros_like(high) if low is None else low

    @property
    def T(self) -> DoubleDouble:
        return DoubleDouble(self.high.T, self.low.T)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.high.shape

    def __len__(self) -> int:
        return len(self.high)

    def __getitem__(self, index: Any) -> DoubleDouble:
        return DoubleDouble(self.high[index], self.low[index])

    def any(self) -> bool:
        return bool(self.high.any())

    def __neg__(self) -> DoubleDouble:
        return DoubleDouble(-self.high, -self.low)

    def __add__(self, other: Any) -> DoubleDouble:
        total, lost = _two_sum(self.high, rounded(other))
        lost += self.low + other.low if isinstance(other, DoubleDouble) else self.low
        return DoubleDouble(*_two_sum(total, lost))

    __radd__ = __add__

    def __sub__(self, other: Any) -> DoubleDouble:
        return self + -other

    def __rsub__(self, other: Any) -> DoubleDouble:
        return -self + other

    def __mul__(self, factor: Any) -> DoubleDouble:
        """The entrywise product with a number or a plain array."""
        product = self.high * factor
        (a, b), (c, d) = _halves(self.high), _halves(factor)
        lost = ((a * c - product) + a * d + b * c) + b * d
        return DoubleDouble(*_two_sum(product, lost + self.low * factor))

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> DoubleDouble:
        first = DoubleDouble(self.high / divisor)
        return first + (self - first * divisor).high / divisor

    def __matmul__(self, other: Any) -> DoubleDouble:
        return _product(self, other)

    def __rmatmul__(self, other: Any) -> DoubleDouble:
        return _product(other, self)


def _two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """The rounded sum and its exact error."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


def _halves(a: Any) -> tuple[Any, Any]:
    """Two numbers of 26 bits that add up to a."""
    scaled = _SPLITTER * a
    first = scaled - (scaled - a)
    return first, a - first


def _slices(Z: Any, axis: int, bits: int) -> tuple[Array, Array, Array]:
    """Z as a sum of three arrays: its leading `bits` bits, the next `bits`, and the remainder.

    Bits are counted from the largest entry along `axis`.
    """
    high = rounded(Z)
    exponents = np.frexp(np.abs(high).max(axis=axis, keepdims=True, initial=0))[1]
    offset = np.ldexp(_ROUNDING_OFFSET, exponents + _FRACTION_BITS - bits)
    first = (high + offset) - offset
    rest, offset = high - first, np.ldexp(offset, -bits)
    second = (rest + offset) - offset
    rest -= second
    return first, second, rest + Z.low if isinstance(Z, DoubleDouble) else rest


def _product(A: Any, B: Any) -> DoubleDouble:
    """A B in double-double precision. Either factor may be a plain array."""
    bits = (_FRACTION_BITS - math.ceil(math.log2(max(len(B), 1)))) // 2
    (A1, A2, A3), (B1, B2, B3) = _slices(A, 1, bits), _slices(B, 0, bits)
    total, lost = _two_sum(A1 @ B1, A1 @ B2 + A2 @ B1)
    return DoubleDouble(*_two_sum(total, lost + (A1 @ B3 + A2 @ (B2 + B3) + A3 @ rounded(B))))


def rounded(Z: Any) -> Array:
    """The nearest plain array."""
    return Z.high if isinstance(Z, DoubleDouble) else Z


def norm(Z: Any) -> float:
    """The Frobenius norm."""
    return frobenius(Z.high if isinstance(Z, DoubleDouble) else Z)


def solve(A: Any, B: Any) -> Any:
    """A⁻¹B in the precision of A."""
    if not isinstance(A, DoubleDouble):
        return np.linalg.solve(A, B)
    inverse = np.linalg.inv(A.high)
    X = DoubleDouble(inverse @ rounded(B))
    previous = size = norm(X)
    for _ in range(_MOST_REFINEMENTS):
        correction = inverse @ rounded(B - A @ X)
        X, change = X + correction, frobenius(correction)
        if not change < previous / 2 or change * (change / previous) <= EPS**2 * size:
            break
        previous = change
    return X


def block(rows: list[list[Any]]) -> Any:
    """`numpy.block`, for matrices of one precision."""
    if not isinstance(rows[0][0], DoubleDouble):
        return np.concatenate([np.concatenate(row, axis=1) for row in rows])
    high, low = ([[getattr(Z, part) for Z in row] for row in rows] for part in ("high", "low"))
    return DoubleDouble(np.block(high), np.block(low))


def plus_diagonal(Z: Any, diagonal: Any = 1.0) -> Any:
    """Z with a number or a vector added to its diagonal."""
    if isinstance(Z, DoubleDouble):
        return Z + np.eye(len(Z)) * diagonal
    Z = Z.copy()
    Z.ravel()[:: len(Z) + 1] += diagonal
    return Z
