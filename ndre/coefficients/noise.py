"""Measure the noise in each entry of a matrix function, such as that of single precision.

Over closely spaced times, the k-th differences of a smooth function fall quickly with k. Those of
noise with standard deviation σ have the mean square C(2k, k) σ² for every k (Moré and Wild, 2011).
"""

import math
from typing import NamedTuple

import numpy as np

from ndre.coefficients.entries import EntryReader, EntryStatistics
from ndre.linalg.checks import EPS, TINY, Array

#: Noise / an entry's scale that is below the tolerance of a fit, and so has no effect on it.
NEGLIGIBLE_NOISE = 4 * EPS
# Noise / the largest entry, in an entry that is zero but for rounding.
_ZERO_ENTRY_NOISE = 64 * EPS
# Noise / an entry's peak above which it is more than the rounding of a few operations.
_SIGNIFICANT_NOISE = 1e3 * EPS
# Largest noise / an entry's peak that is believed from one measurement. More could be a jump.
_MAX_PLAUSIBLE_NOISE = 1e-5
# Number of equally spaced times in one measurement.
_STENCIL_POINTS = 11
# Lower order of the two differences that are compared. Noise is the same in both.
_LOW_ORDER = 5
# Higher order of the two differences. A smooth function shows far less in it than in the lower.
_HIGH_ORDER = 8
# Largest ratio between two estimates of noise that is still put down to random scatter.
_MAX_SCATTER_RATIO = 8.0
# Spacing / interval over which even a slow function crosses many values of single precision.
_COARSE_SPACING = 2e-4
# Spacing / interval that resolves an oscillation of 3000 radians, which the coarse one does not.
_FINE_SPACING = 1e-6
# Where noise is measured, as fractions of the interval that a jump at a round time is unlikely to
# meet. The second pair is used only if the first has noise, whose level may follow the function's.
_LOCATION_PAIRS = (0.381966, 0.854102), (0.145898, 0.618034)


class _Noise(NamedTuple):
    """Each entry's noise at one location: absolute, and relative to the entry's value there."""

    absolute: Array
    relative: Array


def measure_noise(reader: EntryReader, start: float, end: float, tolerated: float) -> int | None:
    """Set the `noise` of the reader's groups, and count the entries with more than rounding.

    Returns None if some entry's noise / peak exceeds `tolerated` at every location.
    """
    measured: dict[EntryStatistics, list[tuple[Array, _Noise]]] = {}
    for locations in _LOCATION_PAIRS:
        for location in locations:
            for group, noise in _noise_without_kinks(reader, start, end, location).items():
                measured.setdefault(group, []).append((group.positions, noise))
        floor, noisy_entries = _ZERO_ENTRY_NOISE * reader.largest_peak(), 0
        for group, results in measured.items():
            absolute = np.array([group.aligned(at, noise.absolute) for at, noise in results])
            relative = np.array([group.aligned(at, noise.relative) for at, noise in results])
            if (absolute.min(axis=0) > np.maximum(tolerated * group.peaks, floor)).any():
                return None
            group.noise = _combined(absolute, relative, group.peaks, tolerated, floor)
            significant = group.noise > np.maximum(_SIGNIFICANT_NOISE * group.peaks, floor)
            noisy_entries += int(significant.sum())
        if not noisy_entries:
            break
    return noisy_entries


def _combined(
    absolute: Array, relative: Array, peaks: Array, tolerated: float, floor: float
) -> Array:
    """Each entry's noise over the interval, from measurements with a row for each location."""
    plausible = absolute <= min(_MAX_PLAUSIBLE_NOISE, tolerated) * peaks + floor
    largest_plausible = (absolute * plausible).max(axis=0)
    second_largest = np.sort(absolute, axis=0)[-2:][0]
    # Single precision has noise in proportion to the value, and so most at the peak.
    ratio = relative.min(axis=0)
    at_peak = np.where(ratio <= _MAX_PLAUSIBLE_NOISE, ratio, 0) * peaks
    return np.max([largest_plausible, second_largest, at_peak], axis=0)


def _noise_without_kinks(
    reader: EntryReader, start: float, end: float, location: float
) -> dict[EntryStatistics, _Noise]:
    """The noise at a location, or that just beside it where it is much smaller there.

    A kink has large high differences too, but unlike noise it has none just beside it.
    """
    here = _noise_at(reader, start, end, location)
    over_peaks = [noise.absolute / (group.peaks + TINY) for group, noise in here.items()]
    if not any(((Z > _SIGNIFICANT_NOISE) & (Z <= _MAX_PLAUSIBLE_NOISE)).any() for Z in over_peaks):
        return here
    positions = {group: group.positions for group in here}
    beside = _noise_at(reader, start, end, location + 2 * _STENCIL_POINTS * _COARSE_SPACING)
    for group in here.keys() & beside.keys():
        first = _Noise(*(group.aligned(positions[group], Z) for Z in here[group]))
        is_kink = first.absolute > _MAX_SCATTER_RATIO * beside[group].absolute
        beside[group] = _Noise(*np.where(is_kink, beside[group], first))
    return here | beside


def _noise_at(
    reader: EntryReader, start: float, end: float, location: float
) -> dict[EntryStatistics, _Noise]:
    """Each group's noise at one location, in the order of the group's positions after the call.

    The fine spacing is used for the entries that the coarse one leaves undecided.
    """
    coarse = _difference_estimates(reader, start, end, location, _COARSE_SPACING)
    found, floor = {}, _ZERO_ENTRY_NOISE * reader.largest_peak()
    for group, (low, high, size) in coarse.items():
        orders_agree = low <= _MAX_SCATTER_RATIO * high
        limit = np.where(orders_agree, _MAX_PLAUSIBLE_NOISE, NEGLIGIBLE_NOISE) * group.peaks
        decided = high <= limit + floor * orders_agree
        absolute = np.maximum(high, low * orders_agree)
        relative = np.where(size > 0, orders_agree * absolute / (size + TINY), math.inf)
        found[group] = group.positions, _Noise(np.where(decided, absolute, np.nan), relative)
    if not any(np.isnan(noise.absolute).any() for _, noise in found.values()):
        return {group: noise for group, (_, noise) in found.items()}
    result = {}
    fine = _difference_estimates(reader, start, end, location, _FINE_SPACING)
    for group, (_, high, _) in fine.items():
        positions, noise = found.get(group, (group.positions, _Noise(high, 0 * high)))
        absolute, relative = (group.aligned(positions, Z) for Z in noise)
        result[group] = _Noise(np.where(np.isnan(absolute), high, absolute), relative)
    return result


def _difference_estimates(
    reader: EntryReader, start: float, end: float, location: float, spacing: float
) -> dict[EntryStatistics, list[Array]]:
    """For each entry: σ by the low order, σ by the high order, and the values' root mean square.

    `location` and `spacing` are fractions of the interval.
    """
    # Whole multiples of a unit in the last place, so that the times are equally spaced exactly.
    ulp = np.spacing(max(abs(start), abs(end)))
    step = max(round(spacing * (end - start) / ulp), 1) * ulp
    first = round((start + location * (end - start)) / ulp) * ulp
    times = np.minimum(first + step * np.arange(_STENCIL_POINTS), end)
    seen = [(rows, group, group.positions, block) for rows, group, block in reader.read(times)]
    values = {group: np.zeros((len(times), len(group.positions))) for _, group, _, _ in seen}
    for rows, group, positions, block in seen:
        values[group][rows] = block if reader.as_full else group.aligned(positions, block[0])

    def sigma(Z: Array, order: int) -> Array:
        squares = math.comb(2 * order, order) * (len(Z) - order)
        return np.asarray(np.hypot.reduce(np.diff(Z, order, axis=0), axis=0) / squares**0.5)

    orders = _LOW_ORDER, _HIGH_ORDER, 0
    return {group: [sigma(Z, order) for order in orders] for group, Z in values.items()}
