"""Piecewise Chebyshev interpolation of a function of time, to rounding.

A piece is accepted when the last coefficients of its series are noise. Otherwise it is split: at a
jump or kink if zooming in on its largest fourth difference finds one, and else in the middle. The
plan is that of Pachón, Platte and Trefethen, "Piecewise-smooth chebfuns", IMA J. Numer. Anal. 30.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from ndre.coefficients.fingerprints import Fingerprints
from ndre.coefficients.piecewise import nodes, polynomials, to_series
from ndre.linalg.checks import EPS, TINY, Array

#: A piece of this degree follows about three periods of an oscillation to rounding.
DEGREE = 32
#: Relative size of its last coefficients at which a series has converged.
TOLERANCE = 64 * EPS
# Number of last coefficients that are tested, as symmetry can make every other one zero.
_TAIL = 4
# Last coefficients / (tolerance × peak) that may be noise; and the factor by which halving a piece
# has to lower them to show that they are not.
_PLATEAU, _PROGRESS = 64, 4.0
# Value / the function's usual size, on a piece of a few last bits of t, that shows it is unbounded.
_UNBOUNDED = 1e4
# Largest error of an interpolant between its nodes / its last coefficients.
_BETWEEN_NODES = 30.0
# Value near an output / its piece's peak at which a function would have lost three digits.
_DIP = 1e-3
# The nodes that cover the middle 70% of a piece.
_MIDDLE = slice(DEGREE // 4, -(DEGREE // 4))
# Value / the whole function's peak below which no digits are sought.
_NEGLIGIBLE = 1e-40
# Fall of a function over the middle of a piece at which a strict fit halves that.
_STEEP_FALL = 0.02
# Width / interval of a piece that is not halved for that. Only a zero falls so fast.
_NARROWEST_FALL = 1e-3
# Values below this have lost their digits to underflow.
_UNDERFLOW = 1e-280
# Distance of the end samples from a piece's ends, in last bits, to stay on its side of a jump.
_INSIDE = 4
# Width of a piece, in last bits of t, that cannot be told from a jump.
_NARROWEST = 64
# Order of the differences that find a jump, their least fall per halving if smooth, and the number
# of halvings. A fourth difference falls sixteenfold where the function is smooth, and at most
# eightfold at a jump in the third derivative.
_ORDER, _SMOOTH_RATIO, _ZOOMS = 4, 12.0, 3
# Ratio by which pieces shrink towards a singular end, such as that of √t.
_GRADING = 8
# Typical length of a piece's features, in units of its length / its degree.
_FEATURE = 8.0


class TooRough(Exception):
    """The function could not be resolved near `time`."""

    def __init__(self, time: float) -> None:
        self.time = time


class Piece(NamedTuple):
    """`sampled` are the fingerprints at `times`, and `values` those at the exact nodes.

    `level` is their size, and `error` their absolute error.
    """

    start: float
    end: float
    times: Array
    sampled: Array
    values: Array
    degree: int
    level: float
    error: float

    @property
    def longest_step(self) -> float:
        return (self.end - self.start) * _FEATURE / max(self.degree, 1)


@functools.cache
def _differentiation() -> Array:
    """Takes values at the nodes to slopes there, on an interval of length one."""
    return 2 * polynomials(nodes(DEGREE), DEGREE - 1) @ chebyshev.chebder(to_series(DEGREE))


class Fit:
    """The pieces of one function between sorted `breaks`, which may be jumps.

    It has to agree with the function at the `checks`, and keep its digits near the `outputs`.
    A `strict` fit keeps them everywhere, however far the function falls.

    Attributes
    ----------
    loose : bool
        Somewhere it has lost digits that a strict fit would keep.
    """

    def __init__(
        self,
        prints: Fingerprints,
        breaks: Array,
        checks: Array,
        outputs: Array,
        budget: int,
        strict: bool,
    ) -> None:
        self.strict, self.loose = strict, False
        self.prints, self.outputs, self.checks = prints, outputs, checks
        self.checked = prints(checks)
        self.peak = max(float(np.abs(self.checked).max()), TINY)
        self.span, self.edges = breaks[-1] - breaks[0], list(breaks)
        self.tolerance = max(TOLERANCE, _TAIL * prints.noise)
        self.pieces: list[Piece] = []
        waiting = [(a, b, np.inf) for a, b in zip(breaks[-2::-1], breaks[:0:-1], strict=True)]
        while waiting:
            start, end, earlier = waiting.pop()
            if prints.calls > budget:
                raise TooRough(start)
            piece = self._sampled(start, end)
            if (cut := self._cut(piece, earlier)) is None:
                self.pieces.append(piece)
            else:
                halved = piece.error if cut == start + (end - start) / 2 else np.inf
                waiting += [(cut, end, halved), (start, cut, halved)]

    def _bit(self, start: float, end: float) -> float:
        """The least time that counts: the last bit of t, or of the whole interval."""
        return float(np.spacing(max(abs(start), abs(end), EPS * self.span)))

    def _sampled(self, start: float, end: float) -> Piece:
        width = end - start
        margin = min(_INSIDE * self._bit(start, end), width / 2)
        times = np.clip(start + width * nodes(DEGREE), start + margin, end - margin)
        values = sampled = self.prints(times)
        if width > _NARROWEST**2 * margin:
            # Far from t = 0 the times are rounded by more than the values are.
            offsets = (times - start) / width - nodes(DEGREE)
            values = values - offsets[:, None] * (_differentiation() @ (values - values[0]))
        level = float(np.abs(values).max())
        self.peak = max(self.peak, level)
        sizes = np.abs(to_series(DEGREE) @ values).max(axis=1)
        degree = int(
            np.flatnonzero(sizes > max(2 * EPS, self.prints.noise / 2) * level).max(initial=0)
        )
        return Piece(start, end, times, sampled, values, degree, level, sizes[-_TAIL:].max())

    def _cut(self, piece: Piece, earlier: float) -> float | None:
        """Where to split a piece, or None to accept it. `earlier` is the error before halving."""
        start, end, width = piece.start, piece.end, piece.end - piece.start
        bits = width / self._bit(start, end)
        if bits <= _NARROWEST**2 and piece.level > _UNBOUNDED * np.abs(self.checked).max() > 0:
            raise TooRough(start)
        if bits <= _NARROWEST:
            return None
        allowed = self.tolerance * max(piece.level, _NEGLIGIBLE * self.peak)
        converged = piece.error <= allowed + self._time_noise(piece)
        stalled = earlier / _PROGRESS < piece.error <= _PLATEAU * self.tolerance * self.peak
        harmless = piece.level * width <= EPS**2 * self.peak * self.span
        if not (converged or stalled or harmless):
            return start + width / 2 if self._is_all_rounding(piece) else self._edge(piece)
        if self._loses_digits(piece):
            if self.strict:
                return start + width / 2
            self.loose = True
        series = to_series(DEGREE) @ piece.values
        inside = (self.checks > piece.times[0]) & (self.checks < piece.times[-1])
        if inside.any():
            fitted = polynomials((self.checks[inside] - start) / width, DEGREE) @ series
            misses = np.abs(fitted - self.checked[inside]).max(axis=1)
            if misses.max() > _BETWEEN_NODES * max(piece.error, self.tolerance * self.peak):
                return float(self.checks[inside][misses.argmax()])
        return start + width / 2 if converged and self._dips(piece) else None

    def _is_all_rounding(self, piece: Piece) -> bool:
        """Whether the rounding of the peak explains its error, all along it and not at one jump."""
        if piece.error > _PLATEAU * self.tolerance * self.peak:
            return False
        ends = np.linspace(piece.times[[0, -1]], piece.times[[_TAIL, -1 - _TAIL]], 2 * _ORDER + 1)
        sizes = [np.abs(np.diff(self.prints(times), _ORDER, axis=0)).max() for times in ends.T]
        return bool(min(sizes) > piece.error)

    def _loses_digits(self, piece: Piece) -> bool:
        """Whether it falls far within the piece. One that is not zero throughout has digits."""
        sizes = np.abs(piece.values).max(axis=1)
        nearby = np.maximum(sizes[1:], sizes[:-1])[_MIDDLE]
        wide = piece.end - piece.start > _NARROWEST_FALL * self.span
        return bool(wide and piece.level > _UNDERFLOW and nearby.min() < _STEEP_FALL * piece.level)

    def _time_noise(self, piece: Piece) -> float:
        """What the last bits of the times are worth, after the correction for them."""
        bit, width = self._bit(piece.start, piece.end), piece.end - piece.start
        change = np.abs(np.diff(piece.sampled, axis=0)).max()
        return float(
            _NARROWEST * change * bit / width * min(_NARROWEST**2 * _INSIDE * bit / width, 1)
        )

    def _dips(self, piece: Piece) -> bool:
        outputs = self.outputs[(self.outputs >= piece.start) & (self.outputs <= piece.end)]
        if not (len(outputs) and piece.level > _NEGLIGIBLE * self.peak):
            return False
        sizes = np.abs(piece.values).max(axis=1)
        nearby = np.maximum(sizes[1:], sizes[:-1])
        cells = np.clip(np.searchsorted(piece.times, outputs) - 1, 0, DEGREE - 1)
        # A zero at the piece's very end is no dip: the values before it are what drives X.
        inner = (outputs > piece.start) & (outputs < piece.end)
        sizes = np.where(inner, nearby[cells], sizes[_MIDDLE].min())
        return bool((sizes < _DIP * piece.level).any())

    def _edge(self, piece: Piece) -> float:
        """A jump or kink in the piece, or else a good place to cut."""
        start, end, width = piece.start, piece.end, piece.end - piece.start
        bit = self._bit(start, end)
        times = np.linspace(piece.times[0], piece.times[-1], 2 * _ORDER + 1)
        values, sizes, noise = self.prints(times), [], self.tolerance * piece.level
        while True:
            differences = np.abs(np.diff(values, _ORDER, axis=0)).max(axis=1)
            k, size = int(differences.argmax()), differences.max()
            sizes.append(size)
            if len(sizes) <= _ZOOMS:
                smooth = size <= noise
            else:
                smooth = size * _SMOOTH_RATIO**_ZOOMS < sizes[-1 - _ZOOMS]
            if smooth:
                return start + width / 2
            times, values = times[k : k + _ORDER + 1], values[k : k + _ORDER + 1]
            if size <= noise or times[1] - times[0] <= bit:
                break
            middles, gaps = (times[1:] + times[:-1]) / 2, np.arange(_ORDER) + 1
            times = np.insert(times, gaps, middles)
            values = np.insert(values, gaps, self.prints(middles), axis=0)
        steepest = int(np.abs(np.diff(values, axis=0)).max(axis=1).argmax())
        edge = float(times[steepest + 1] if times[1] - times[0] <= bit else times[_ORDER // 2])
        nearest = max(_NARROWEST * bit, times[-1] - times[0])
        if edge - start < nearest:
            return start + width / _GRADING
        if end - edge < nearest:
            return end - width / _GRADING
        self.edges.append(edge)
        return edge
