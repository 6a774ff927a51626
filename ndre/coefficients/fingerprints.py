"""Short vectors that stand for a matrix function's values, and depend linearly on them.

A fingerprint holds the entries, each over its own peak in time, so that units hide none. A matrix
without entries shows its products with random vectors. A long list is hashed into a short one
(a CountSketch: Charikar, Chen and Farach-Colton, 2002).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ndre.linalg.checks import EPS, TINY, Array
from ndre.linalg.foreign import as_operator
from ndre.linalg.lowrank import LowRank
from ndre.linalg.operators import Operator

#: Largest length of a fingerprint, which is several times any rank that is affordable.
LENGTH = 1024
# Number of sums that each entry goes into. Two entries are told apart unless they share them all.
_HASHES = 3
# Number of random products on each side that stand for a low-rank matrix or an operator.
_PROBES = 2
# Least scale of an entry / the largest entry. It leaves room for a faint entry in units of 1e±8 on
# both sides.
_FAINTEST = 1e-40
# An entry is scaled down until its noise is below this, which the fit's tolerance then ignores.
_NOISE_LEVEL = 4 * EPS
# The noise of an entry that is zero but for rounding, as a share of the largest entry.
_JUNK = 64 * EPS
# Ratio of an entry to its scale at which the fit has to begin again.
_OUTGROWN = 100.0
# Values from which noise is measured at one place.
_NOISE_POINTS = 11
# Orders of two differences. Both show the same noise, and a smooth function far less in the higher.
_DIFFERENCES = 5, 8
# The largest ratio between the two that is still put down to the scatter of noise.
_SAME_NOISE = 8.0
# Step / interval over which even a slow function crosses many values of single precision.
_COARSE_STEP = 2e-4
# Step / interval that resolves an oscillation of 3000 radians, where the coarse one does not.
_FINE_STEP = 1e-6
# Noise / an entry's peak that one place suffices to show. A louder one could be a jump.
_QUIET_NOISE = 1e-5
# Noise / an entry's peak that is more than the rounding of a few operations.
_AUDIBLE_NOISE = 1e3 * EPS
# Fractions of the interval that no jump at a round time is likely to meet. Two are looked at
# first, and the others if those have noise, whose level may change with the function's.
_NOISE_PLACES = 0.381966, 0.854102, 0.145898, 0.618034

#: A matrix as lists of numbers, each with its name and, if it is sparse, its entries' places.
_Lists = dict[str, tuple[Array | None, Array]]


class Outgrown(Exception):
    """An entry has exceeded the peak by which it was scaled."""


class _Noise(NamedTuple):
    """Each entry's noise at one place, and its ratio to the entry's value there."""

    level: Array
    share: Array


class _Table:
    """One list of numbers, with the peak and the noise of each."""

    def __init__(self, seed: int) -> None:
        self.seed, self.places = seed, np.empty(0, np.int64)
        self.peaks = self.noise = self.scales = np.empty(0)
        self._sketch: Any = None

    def aligned(self, places: Array | None, values: Array) -> Array:
        """The values in the table's order. Places that are new are taken in."""
        if places is None:
            if len(values) == len(self.places):
                return values
            places = np.arange(len(values))
        if np.array_equal(places, self.places):
            return values
        known = np.union1d(self.places, places)
        if len(known) > len(self.places):
            old = np.searchsorted(known, self.places)
            for name in ("peaks", "noise", "scales"):
                setattr(self, name, np.bincount(old, getattr(self, name), len(known)))
            self.places, self._sketch = known, None
        return np.bincount(np.searchsorted(self.places, places), values, len(self.places))

    def hashed(self, values: Array, length: int) -> Array:
        if self._sketch is None:
            count = len(self.places)
            salts = np.arange(_HASHES, dtype=np.uint64) + np.uint64(_HASHES * self.seed)
            keys = _scrambled(_scrambled(self.places.astype(np.uint64))[:, None] + salts).ravel()
            rows, signs = (keys // 2 % length).astype(np.int32), np.where(keys % 2, 1.0, -1.0)
            columns = np.arange(0, _HASHES * count + 1, _HASHES)
            self._sketch = sp.csc_array((signs, rows, columns), shape=(length, count))
        return self._sketch @ values


def _scrambled(keys: Array) -> Array:
    """Multiplying by an odd number and folding the halves, twice, mixes all the bits."""
    for multiplier in np.random.default_rng(0).integers(2**62, 2**63, 2, np.uint64) | np.uint64(1):
        keys = keys * multiplier
        keys ^= keys >> np.uint64(32)
    return keys


class Fingerprints:
    """The fingerprints of `function`'s values. `effort` multiplies their length."""

    def __init__(
        self, function: Callable[[float], Any], shape: tuple[int, int], effort: int
    ) -> None:
        self.function, self.effort = function, effort
        self.size = shape[0] * shape[1]
        self.whole = self.size <= LENGTH * effort
        self.length = self.size if self.whole else LENGTH * effort
        self.calls = 0
        #: The noise of a fingerprint, relative to its peak.
        self.noise = 0.0
        #: The number of entries that have more noise than rounding.
        self.noisy_entries = 0
        self._tables: dict[str, _Table] = {}
        self._kept: dict[float, Array] = {}
        if not self.whole:
            rng = np.random.default_rng(effort)
            self._probes = [rng.standard_normal((order, _PROBES * effort)) for order in shape]

    def _lists(self, t: float) -> _Lists:
        self.calls += 1
        value = self.function(t)
        lists: _Lists = {}
        if isinstance(value, Operator) and (entries := value.as_entries()) is not None:
            value = entries.matrix
            lists["products"] = None, self._products(LowRank.from_core(entries.U, None, entries.V))
        if isinstance(value, np.ndarray):
            lists["full"] = None, value.ravel()
        elif sp.issparse(value):
            matrix = sp.csr_array(value)
            rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
            lists["sparse"] = rows * matrix.shape[1] + matrix.indices, matrix.data
        else:
            lists["products"] = None, self._products(value)
        return lists

    def _products(self, matrix: Any) -> Array:
        A = matrix if isinstance(matrix, LowRank) else as_operator(matrix, "its value")
        images = [A @ self._probes[1]]
        try:
            images.append(A.T @ self._probes[0])
        except NotImplementedError:
            images.append(0 * self._probes[1])
        return np.vstack(images).ravel()

    def _entries(self, t: float) -> Array:
        if t not in self._kept:
            self.calls += 1
            value = self.function(t)
            if not isinstance(value, np.ndarray):
                value = (
                    as_operator(value, "its value") if isinstance(value, LinearOperator) else value
                )
                value = value.toarray()
            self._kept[t] = value.ravel()
        return self._kept[t]

    def _table(self, name: str) -> _Table:
        if name not in self._tables:
            self._tables[name] = _Table(len(self._tables))
        return self._tables[name]

    def _blocks(self, times: Array) -> Iterator[tuple[slice, _Table, Array]]:
        """Rows of values in a table's order, and which of the times they belong to."""
        if self.whole:
            block, table = np.array([self._entries(t) for t in times.tolist()]), self._table("full")
            table.aligned(None, block[0])
            blocks: Any = [(slice(None), table, block)]
        else:
            blocks = (
                (slice(k, k + 1), self._table(name), self._table(name).aligned(*found)[None])
                for k, t in enumerate(times.tolist())
                for name, found in self._lists(t).items()
            )
        for rows, table, block in blocks:
            table.peaks = np.maximum(table.peaks, np.abs(block).max(axis=0))
            yield rows, table, block

    def observe(self, times: Array) -> None:
        """Learn the entries' peaks."""
        for _ in self._blocks(times):
            pass

    def measure_noise(self, start: float, end: float, tolerated: float) -> bool:
        """Measure each entry's noise by high differences (Moré and Wild, 2011).

        Returns False if some entry is noisier everywhere than `tolerated` of its peak.
        """
        found: dict[_Table, list[tuple[Array, _Noise]]] = {}
        for count, place in enumerate(_NOISE_PLACES, 1):
            for table, noise in self._noise_around(start, end, place).items():
                found.setdefault(table, []).append((table.places, noise))
            if count % 2:
                continue
            junk, self.noisy_entries = _JUNK * self._largest(), 0
            for table, measured in found.items():
                levels = np.array([table.aligned(at, noise.level) for at, noise in measured])
                shares = np.array([table.aligned(at, noise.share) for at, noise in measured])
                quiet = levels <= min(_QUIET_NOISE, tolerated) * table.peaks + junk
                # Single precision has noise in proportion to the value, and so most at the peak.
                share = np.where((share := shares.min(axis=0)) <= _QUIET_NOISE, share, 0)
                loudest = (levels * quiet).max(axis=0), np.sort(levels, axis=0)[-2:][0]
                table.noise = np.max([*loudest, share * table.peaks], axis=0)
                if (levels.min(axis=0) > np.maximum(tolerated * table.peaks, junk)).any():
                    return False
                audible = table.noise > np.maximum(_AUDIBLE_NOISE * table.peaks, junk)
                self.noisy_entries += int(audible.sum())
            if not self.noisy_entries:
                break
        return True

    def _noise_around(self, start: float, end: float, place: float) -> dict[_Table, _Noise]:
        """A kink has high differences too, but unlike noise it has none just beside it."""
        here = self._noise_at(start, end, place)
        levels = np.concatenate(
            [[], *(noise.level / (Z.peaks + TINY) for Z, noise in here.items())]
        )
        if not ((levels > _AUDIBLE_NOISE) & (levels <= _QUIET_NOISE)).any():
            return here
        places = {table: table.places for table in here}
        beside = self._noise_at(start, end, place + 2 * _NOISE_POINTS * _COARSE_STEP)
        for table in here.keys() & beside.keys():
            first = np.array([table.aligned(places[table], Z) for Z in here[table]])
            is_local = first[0] > _SAME_NOISE * beside[table].level
            beside[table] = _Noise(*np.where(is_local, beside[table], first))
        return here | beside

    def _noise_at(self, start: float, end: float, place: float) -> dict[_Table, _Noise]:
        """Each table's noise, in the order that it has afterwards."""
        coarse = self._differences(start, end, place, _COARSE_STEP)
        found, junk = {}, _JUNK * self._largest()
        for table, (low, high, size) in coarse.items():
            level = low <= _SAME_NOISE * high
            quiet = high <= np.where(level, _QUIET_NOISE, _NOISE_LEVEL) * table.peaks + junk * level
            noise = np.maximum(high, low * level)
            share = np.where(size > 0, level * noise / (size + TINY), math.inf)
            found[table] = table.places, _Noise(np.where(quiet, noise, np.nan), share)
        if not any(np.isnan(noise.level).any() for _, noise in found.values()):
            return {table: noise for table, (_, noise) in found.items()}
        result = {}
        for table, (_, high, _) in self._differences(start, end, place, _FINE_STEP).items():
            places, measured = found.get(table, (table.places, _Noise(high, 0 * high)))
            noise, share = (table.aligned(places, Z) for Z in measured)
            result[table] = _Noise(np.where(np.isnan(noise), high, noise), share)
        return result

    def _differences(
        self, start: float, end: float, place: float, share: float
    ) -> dict[_Table, list[Array]]:
        """The noise that each order of differences suggests, and then the values' size."""
        spacing = np.spacing(max(abs(start), abs(end)))
        step = max(round(share * (end - start) / spacing), 1) * spacing
        first = round((start + place * (end - start)) / spacing) * spacing
        times = np.minimum(first + step * np.arange(_NOISE_POINTS), end)
        seen = [(rows, table, table.places, block) for rows, table, block in self._blocks(times)]
        values = {table: np.zeros((len(times), len(table.places))) for _, table, _, _ in seen}
        for rows, table, places, block in seen:
            values[table][rows] = block if self.whole else table.aligned(places, block[0])

        def level(Z: Array, order: int) -> Array:
            squares = math.comb(2 * order, order) * (len(Z) - order)
            return np.asarray(np.hypot.reduce(np.diff(Z, order, axis=0), axis=0) / squares**0.5)

        return {table: [level(Z, k) for k in (*_DIFFERENCES, 0)] for table, Z in values.items()}

    def _largest(self) -> float:
        return max(TINY, *(table.peaks.max(initial=0) for table in self._tables.values()))

    def rescale(self) -> None:
        """Scale by the peaks so far. Earlier fingerprints no longer compare."""
        floor = max(_FAINTEST * self._largest(), TINY)
        for table in self._tables.values():
            table.scales = np.maximum(np.maximum(table.peaks, table.noise / _NOISE_LEVEL), floor)
        tables = self._tables.values()
        noise = max((table.noise / table.scales).max(initial=0) for table in tables)
        self.noise = noise / max(TINY, *((t.peaks / t.scales).max(initial=0) for t in tables))

    def __call__(self, times: Array) -> Array:
        """A row for each time. Raises Outgrown, having learnt the new peaks, if it has to."""
        result, outgrown = np.zeros((len(times), self.length)), False
        for rows, table, block in self._blocks(times):
            outgrown = outgrown or bool((table.peaks > _OUTGROWN * table.scales).any())
            if not outgrown:
                scaled = block / np.maximum(table.scales, TINY)
                result[rows] += scaled if self.whole else table.hashed(scaled[0], self.length)
        if outgrown:
            raise Outgrown
        return result
