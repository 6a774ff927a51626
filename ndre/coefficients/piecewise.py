"""Vectors of piecewise polynomials, as Chebyshev series: ``φ(t) = Σ cⱼ cos(j arccos x)``."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from ndre.linalg.checks import EPS, Array


@functools.cache
def nodes(degree: int) -> Array:
    """The extreme points of a Chebyshev polynomial, as increasing fractions of an interval."""
    return np.sin(np.linspace(0, np.pi / 2, degree + 1)) ** 2 if degree else np.array([0.5])


def polynomials(fractions: Array, degree: int) -> Array:
    """The Chebyshev polynomials at fractions of an interval, with the degree on a new last axis."""
    x = np.minimum(np.maximum(2 * fractions - 1, -1.0), 1.0)
    return np.cos(np.arccos(x)[..., None] * np.arange(degree + 1))


@functools.cache
def to_series(degree: int) -> Array:
    """The matrix that takes values at the nodes to coefficients."""
    return np.linalg.inv(polynomials(nodes(degree), degree))


@dataclasses.dataclass(frozen=True, eq=False)
class Piecewise:
    """K functions on the pieces between increasing `breaks`.

    Attributes
    ----------
    series : ndarray, shape (pieces, degree + 1, K)
    edges : ndarray of bool
        For each break, whether a jump or a kink may be there. At the others the functions are
        smooth, and only a new series begins.
    longest_step : ndarray
        For each piece, a time within which the functions have no more than about one feature.
    error : ndarray
        For each piece, the relative error of the functions.
    """

    breaks: Array
    series: Array
    edges: Array
    longest_step: Array
    error: Array

    @classmethod
    def constant(cls, values: Array, start: float, end: float) -> Piecewise:
        """Functions that have the constant `values` on [start, end]."""
        return cls.exact(np.array([start, end]), np.reshape(values, (1, 1, -1)))

    @classmethod
    def exact(cls, breaks: Array, series: Array) -> Piecewise:
        """Functions that are these series exactly, and may jump at every break."""
        count = len(series)
        edges = np.ones(count + 1, bool)
        return cls(breaks, series, edges, np.full(count, np.inf), np.full(count, EPS))

    @property
    def degree(self) -> int:
        return int(self.series.shape[1]) - 1

    def pieces(self, times: Array, side: str = "left") -> Array:
        """The index of each time's piece. A break belongs to the piece on its given `side`."""
        found = np.searchsorted(self.breaks, times, "left" if side == "left" else "right")
        return np.minimum(np.maximum(found - 1, 0), len(self.series) - 1)

    def on_piece(self, piece: int, offsets: Array) -> Array:
        """The functions at offsets from a piece's start. Small offsets lose no digits this way."""
        width = self.breaks[piece + 1] - self.breaks[piece]
        return polynomials(offsets / width, self.degree) @ self.series[piece]

    def __call__(self, times: Array) -> Array:
        pieces = self.pieces(times)
        fractions = (times - self.breaks[pieces]) / np.diff(self.breaks)[pieces]
        return np.einsum("tj,tjk->tk", polynomials(fractions, self.degree), self.series[pieces])

    def at_nodes(self) -> Array:
        """The values at every piece's nodes, which show the functions' whole range."""
        values = polynomials(nodes(self.degree), self.degree) @ self.series
        return values.reshape(-1, self.series.shape[2])

    def on(self, breaks: Array, degree: int) -> Piecewise:
        """The functions on finer `breaks` within the interval, padded with zeros to `degree`."""
        if np.array_equal(breaks, self.breaks):
            return self if degree == self.degree else self.with_series(_padded(self.series, degree))
        owners = self.pieces(breaks[:-1], "right")
        offsets = (breaks[:-1] - self.breaks[owners])[:, None]
        offsets = offsets + np.diff(breaks)[:, None] * nodes(self.degree)
        fractions = offsets / np.diff(self.breaks)[owners, None]
        series = to_series(self.degree) @ (
            polynomials(fractions, self.degree) @ self.series[owners]
        )
        series = _padded(series, degree)
        edges = np.isin(breaks, self.breaks[self.edges])
        return Piecewise(breaks, series, edges, self.longest_step[owners], self.error[owners])

    def between(self, start: float, end: float) -> Piecewise:
        """The functions restricted to [start, end]."""
        inside = self.breaks[(self.breaks > start) & (self.breaks < end)]
        return self.on(np.r_[start, inside, end], self.degree)

    def since(self, origin: float, sign: float = 1.0) -> Piecewise:
        """The functions of the time elapsed since `origin`; backwards if `sign` is -1."""
        order = slice(None, None, int(sign))
        breaks = (sign * (self.breaks - origin))[order]
        series = self.series[order] * (sign ** np.arange(self.degree + 1))[:, None]
        # A piece that is a few units in the last place wide can vanish in the subtraction.
        kept = np.diff(breaks) > 0
        ends = np.r_[True, kept]
        edges = np.isin(breaks, breaks[self.edges[order]])[ends]
        step, error = self.longest_step[order][kept], self.error[order][kept]
        return Piecewise(breaks[ends], series[kept], edges, step, error)

    def with_series(self, series: Array) -> Piecewise:
        """Functions with the same pieces and other coefficients."""
        return dataclasses.replace(self, series=series)

    def perturbed(self, rng: np.random.Generator) -> Piecewise:
        """The functions changed at random, on each piece by their relative `error`."""
        signs = rng.choice((-1.0, 1.0), (len(self.series), 1, self.series.shape[2]))
        return self.with_series(self.series * (1 + self.error[:, None, None] * signs))


def _padded(series: Array, degree: int) -> Array:
    result = np.zeros((len(series), degree + 1, series.shape[2]))
    result[:, : series.shape[1]] = series
    return result


def joined(parts: Sequence[Piecewise]) -> Piecewise:
    """The functions of all the parts, which cover one interval, on common pieces."""
    if len(parts) == 1:
        return parts[0]
    breaks = np.unique(np.concatenate([part.breaks for part in parts]))
    parts = [part.on(breaks, max(part.degree for part in parts)) for part in parts]
    return Piecewise(
        breaks,
        np.concatenate([part.series for part in parts], axis=2),
        np.any([part.edges for part in parts], axis=0),
        np.min([part.longest_step for part in parts], axis=0),
        np.max([part.error for part in parts], axis=0),
    )
