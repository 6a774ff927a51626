"""Sketches: short vectors that stand for a matrix function's values, and are linear in them.

A sketch holds the entries, each divided by its own peak in time, so that a choice of units hides
none. Many entries are hashed into fewer signed sums (a CountSketch: Charikar, Chen and
Farach-Colton, 2002).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from ndre.coefficients.entries import EntryReader, EntryStatistics
from ndre.coefficients.noise import NEGLIGIBLE_NOISE, measure_noise
from ndre.linalg.checks import TINY, Array

# Largest length of a sketch at an effort of 1. It is several times any affordable number of terms.
_MAX_LENGTH = 1024
# Number of sums that each entry goes into. Two entries are told apart unless they meet in all.
_SUMS_PER_ENTRY = 3
# Least scale of an entry / the largest entry. It leaves room for a small entry when both rows and
# columns have units of 1e±8.
_MIN_RELATIVE_SCALE = 1e-40
# Largest ratio of an entry to its scale. Beyond it the fit has to begin again with new scales.
_MAX_SCALED_ENTRY = 100.0


class ScaleExceeded(Exception):
    """An entry has far exceeded the peak by which it was scaled."""


class Sketcher:
    """Gives the sketches of `function`'s values. `effort` multiplies their largest length.

    Call `reader.update_peaks` and then `rescale` before asking for sketches. `is_real_form` says
    that the values are the real forms of complex matrices.

    Attributes
    ----------
    size, length : int
        The number of entries of the matrix, and of a sketch.
    lossless : bool
        The matrix is so small that a sketch holds all its entries, with no hashing.
    noise : float
        The noise of a sketch, relative to its peak.
    noisy_entries : int
        The number of entries that have more noise than rounding.
    """

    def __init__(
        self,
        function: Callable[[float], Any],
        shape: tuple[int, int],
        effort: int,
        is_real_form: bool = False,
    ) -> None:
        self.size, self.is_real_form = shape[0] * shape[1], is_real_form
        self.lossless = self.size <= _MAX_LENGTH * effort
        self.length = min(self.size, _MAX_LENGTH * effort)
        self.reader = EntryReader(function, shape, self.lossless, effort)
        self.noise, self.noisy_entries = 0.0, 0
        self._hash_matrices: dict[EntryStatistics, Any] = {}

    def measure_noise(self, start: float, end: float, tolerated: float) -> bool:
        """Measure the entries' noise. False if some noise / peak exceeds `tolerated` everywhere."""
        count = measure_noise(self.reader, start, end, tolerated)
        self.noisy_entries = count or 0
        return count is not None

    def rescale(self) -> None:
        """Set the scales from the peaks so far. Earlier sketches are then no longer comparable.

        A noisy entry gets a larger scale, at which its noise is negligible.
        """
        if self.is_real_form:
            self.reader.pair_peaks(self.size)
        floor = max(_MIN_RELATIVE_SCALE * self.reader.largest_peak(), TINY)
        groups = self.reader.groups.values()
        for group in groups:
            scales = np.maximum(group.peaks, group.noise / NEGLIGIBLE_NOISE)
            group.scales = np.maximum(scales, floor)
        noise = max((group.noise / group.scales).max(initial=0) for group in groups)
        peak = max((group.peaks / group.scales).max(initial=0) for group in groups)
        self.noise = noise / max(TINY, peak)

    def __call__(self, times: Array) -> Array:
        """The sketches, with a row for each time.

        Raises ScaleExceeded if an entry is too large for its scale, after updating all the peaks.
        """
        result, exceeded = np.zeros((len(times), self.length)), False
        for rows, group, block in self.reader.read(times):
            exceeded = exceeded or bool((group.peaks > _MAX_SCALED_ENTRY * group.scales).any())
            if not exceeded:
                scaled = block / np.maximum(group.scales, TINY)
                result[rows] += scaled if self.lossless else self._hashed(group, scaled[0])
        if exceeded:
            raise ScaleExceeded
        return result

    def _hashed(self, group: EntryStatistics, values: Array) -> Array:
        matrix = self._hash_matrices.get(group)
        if matrix is None or matrix.shape[1] != len(group.positions):  # positions are only added
            matrix = _count_sketch(group.positions, self.length, group.index)
            self._hash_matrices[group] = matrix
        return matrix @ values


def _count_sketch(positions: Array, length: int, seed: int) -> Any:
    """A sparse matrix of ±1 with `length` rows. Each column depends on its position and `seed`."""
    count = len(positions)
    salts = np.arange(_SUMS_PER_ENTRY, dtype=np.uint64) + np.uint64(_SUMS_PER_ENTRY * seed)
    keys = _integer_hash(_integer_hash(positions.astype(np.uint64))[:, None] + salts).ravel()
    rows, signs = (keys // 2 % length).astype(np.int32), np.where(keys % 2, 1.0, -1.0)
    column_starts = np.arange(0, _SUMS_PER_ENTRY * count + 1, _SUMS_PER_ENTRY)
    return sp.csc_array((signs, rows, column_starts), shape=(length, count))


def _integer_hash(keys: Array) -> Array:
    """Mix the bits of 64-bit keys: multiply by an odd number and fold the halves, twice."""
    for multiplier in np.random.default_rng(0).integers(2**62, 2**63, 2, np.uint64) | np.uint64(1):
        keys = keys * multiplier
        keys ^= keys >> np.uint64(32)
    return keys
