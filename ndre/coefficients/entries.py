"""Read a matrix function's values as vectors of numbers, and track the peak of each number.

The numbers are the entries of a full or sparse matrix. For a large low-rank matrix or operator they
are the entries of its products with fixed random vectors. Either way they depend linearly on the
matrix. They come in up to three groups: "full", "sparse" and "products".
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ndre.linalg.checks import TINY, Array
from ndre.linalg.lowrank import LowRank
from ndre.linalg.operators import Operator
from ndre.linalg.user_operators import as_operator

# Number of random vectors, on each side, that a low-rank matrix or an operator is multiplied by.
_RANDOM_VECTORS = 2

#: For each group's name: the flat positions of the entries (None unless sparse), and their values.
_Groups = dict[str, tuple[Array | None, Array]]


class EntryStatistics:
    """The peak, noise and scale of each entry in one group.

    Attributes
    ----------
    index : int
        The number of groups that were seen before this one.
    positions : ndarray
        The sorted flat positions of the entries seen so far. A sparsity pattern may grow in time.
    peaks, noise, scales : ndarray
        For each position: the largest absolute value so far, the absolute noise, and the number
        that a sketch divides the entry by.
    """

    def __init__(self, index: int) -> None:
        self.index, self.positions = index, np.empty(0, np.int64)
        self.peaks = self.noise = self.scales = np.empty(0)

    def aligned(self, positions: Array | None, values: Array) -> Array:
        """The values in the order of `self.positions`, to which any new positions are added."""
        if positions is None:
            if len(values) == len(self.positions):
                return values
            positions = np.arange(len(values))
        if np.array_equal(positions, self.positions):
            return values
        known = np.union1d(self.positions, positions)
        if len(known) > len(self.positions):
            old = np.searchsorted(known, self.positions)
            for name in ("peaks", "noise", "scales"):
                setattr(self, name, np.bincount(old, getattr(self, name), len(known)))
            self.positions = known
        return np.bincount(np.searchsorted(self.positions, positions), values, len(self.positions))


class EntryReader:
    """Evaluates a matrix function, and keeps the statistics of its entries.

    Parameters
    ----------
    as_full : bool
        Convert each value to a full matrix, and cache it. This is for small matrices.
    effort : int
        A factor on the number of random vectors.

    Attributes
    ----------
    calls : int
        The number of evaluations of the function.
    groups : dict of EntryStatistics
    """

    def __init__(
        self, function: Callable[[float], Any], shape: tuple[int, int], as_full: bool, effort: int
    ) -> None:
        self.function, self.as_full = function, as_full
        self.calls = 0
        self.groups: dict[str, EntryStatistics] = {}
        self._cache: dict[float, Array] = {}
        if not as_full:
            rng = np.random.default_rng(effort)
            count = _RANDOM_VECTORS * effort
            self._left_vectors = rng.standard_normal((shape[0], count))
            self._right_vectors = rng.standard_normal((shape[1], count))

    def read(self, times: Array) -> Iterator[tuple[slice, EntryStatistics, Array]]:
        """Yield a slice of the times, a group, and its entries with a row for each of those times.

        The group's peaks are updated first.
        """
        for rows, group, block in self._blocks(times):
            group.peaks = np.maximum(group.peaks, np.abs(block).max(axis=0))
            yield rows, group, block

    def update_peaks(self, times: Array) -> None:
        """Evaluate the function at the times, only to update the entries' peaks."""
        for _ in self.read(times):
            pass

    def pair_peaks(self, size: int) -> None:
        """In a real form with `size` entries, give both parts of an entry the larger one's peak.

        A part is no more accurate than the modulus, and a small one may be nothing but rounding.
        """
        for name, group in self.groups.items():
            if name != "products" and len(positions := group.positions):
                partners = (positions + size // 2) % size
                found = np.minimum(np.searchsorted(positions, partners), len(positions) - 1)
                theirs = group.peaks[found] * (positions[found] == partners)
                group.peaks = np.maximum(group.peaks, theirs)

    def largest_peak(self) -> float:
        """The largest peak of any entry. It is never zero."""
        return max(TINY, *(group.peaks.max(initial=0) for group in self.groups.values()))

    def _blocks(self, times: Array) -> Iterator[tuple[slice, EntryStatistics, Array]]:
        """One block for all times if the matrix is small, and else one for each time and group."""
        if self.as_full:
            block = np.array([self._all_entries(t) for t in times.tolist()])
            group = self._group("full")
            group.aligned(None, block[0])
            yield slice(None), group, block
            return
        for k, t in enumerate(times.tolist()):
            for name, (positions, values) in self._grouped_entries(t).items():
                group = self._group(name)
                yield slice(k, k + 1), group, group.aligned(positions, values)[None]

    def _group(self, name: str) -> EntryStatistics:
        if name not in self.groups:
            self.groups[name] = EntryStatistics(len(self.groups))
        return self.groups[name]

    def _all_entries(self, t: float) -> Array:
        if t not in self._cache:
            self.calls += 1
            value = self.function(t)
            if isinstance(value, LowRank):
                value = value.V.dot(value.Y).dot(value.W.T)
            elif isinstance(value, LinearOperator):
                value = as_operator(value, "its value").toarray()
            elif not isinstance(value, np.ndarray):
                value = value.toarray()
            self._cache[t] = value.ravel()
        return self._cache[t]

    def _grouped_entries(self, t: float) -> _Groups:
        self.calls += 1
        value = self.function(t)
        groups: _Groups = {}
        if isinstance(value, Operator) and (entries := value.as_entries()) is not None:
            value = entries.matrix
            low_rank_part = LowRank.from_core(entries.U, None, entries.V)
            groups["products"] = None, self._random_products(low_rank_part)
        if isinstance(value, np.ndarray):
            groups["full"] = None, value.ravel()
        elif sp.issparse(value):
            matrix = sp.csr_array(value)
            rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
            groups["sparse"] = rows * matrix.shape[1] + matrix.indices, matrix.data
        else:
            groups["products"] = None, self._random_products(value)
        return groups

    def _random_products(self, matrix: Any) -> Array:
        """The entries of A and of Aᵀ times the random vectors; zeros if there is no transpose."""
        A = matrix if isinstance(matrix, LowRank) else as_operator(matrix, "its value")
        images = [A @ self._right_vectors]
        try:
            images.append(A.T @ self._left_vectors)
        except NotImplementedError:
            images.append(0 * self._right_vectors)
        return np.vstack(images).ravel()
