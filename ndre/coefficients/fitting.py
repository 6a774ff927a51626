"""Piecewise Chebyshev interpolation of a vector function of time, to rounding.

A piece is accepted when the last coefficients of its series are noise. Otherwise it is split: at a
jump or kink if zooming in on its largest fourth difference finds one, and else in the middle. The
plan is that of Pachón, Platte and Trefethen, "Piecewise-smooth chebfuns", IMA J. Numer. Anal. 30.
An *ulp* is a unit in the last place of t.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from ndre.coefficients.piecewise import nodes, polynomials, to_series
from ndre.coefficients.sketches import Sketcher
from ndre.linalg.checks import EPS, TINY, Array

#: Degree of the polynomial on a piece. It resolves about three periods of a sine to rounding.
DEGREE = 32
#: Relative size of its last coefficients at which a series has converged.
TOLERANCE = 64 * EPS
# Number of last coefficients that are tested, as symmetry can make every other one zero.
_TAIL = 4
# Last coefficients / (tolerance × peak) up to which they may be a plateau of noise.
_MAX_NOISE_PLATEAU = 64
# Factor by which halving a piece has to lower its last coefficients to show that they are no noise.
_MIN_HALVING_GAIN = 4.0
# Value on a tiny piece / the largest value at the check times, above which it counts as unbounded.
_UNBOUNDED_RATIO = 1e4
# Largest error of an interpolant between its nodes / its last coefficients. More shows a feature
# that the nodes have missed.
_MAX_CHECK_ERROR_RATIO = 30.0
# Value near an output time / its piece's peak, below which three digits are lost there.
_MIN_RATIO_AT_OUTPUT = 1e-3
# The nodes that cover the middle 70% of a piece.
_MIDDLE = slice(DEGREE // 4, -(DEGREE // 4))
# Value / the whole function's peak below which no relative accuracy is sought.
_NEGLIGIBLE_RATIO = 1e-40
# Value in the middle of a piece / the piece's peak, below which digits are lost. A strict fit
# halves such a piece.
_STRICT_MIN_RATIO = 0.02
# Width / interval below which a strict fit stops halving. Only near a zero is a fall so steep.
_STRICT_MIN_WIDTH = 1e-3
# Absolute value below which digits are lost to underflow, so that halving would gain none.
_UNDERFLOW = 1e-280
# Distance of the end samples from a piece's ends, in ulps of t, to stay on its side of a jump.
_END_MARGIN_ULPS = 4
# Width of a piece, in ulps of t, below which it cannot be told from a jump.
_MIN_WIDTH_ULPS = 64
# Order of the differences that locate a jump or kink. They see jumps up to the third derivative.
_DIFFERENCE_ORDER = 4
# Least factor by which those differences fall per halving if the function is smooth. They fall
# sixteenfold then, and at most eightfold at a jump in the third derivative.
_SMOOTH_DECAY_FACTOR = 12.0
# Number of successive halvings over which that decay is averaged.
_DECAY_HALVINGS = 3
# Ratio by which pieces shrink towards a singular end, such as that of √t.
_GRADING_RATIO = 8
# Typical length of a piece's features, in units of its width / its degree.
_FEATURE_LENGTH = 8.0


class TooRough(Exception):
    """The function could not be resolved near `time`."""

    def __init__(self, time: float) -> None:
        self.time = time


class Piece(NamedTuple):
    """The interpolant on [start, end].

    Attributes
    ----------
    times : ndarray
        The Chebyshev nodes as they were sampled: rounded, and with the end ones moved inside.
    sampled, values : ndarray
        The sketches at `times`, and the same corrected to the exact nodes. A row for each node.
    degree : int
        The degree of the last coefficient that is above the noise.
    level : float
        The largest absolute entry of `values`.
    error : float
        The absolute error, which is the size of the last coefficients.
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
        """A time within which the function has no more than about one feature."""
        return (self.end - self.start) * _FEATURE_LENGTH / max(self.degree, 1)


@functools.cache
def _differentiation() -> Array:
    """The matrix that takes values at the nodes to slopes there, on an interval of length one."""
    return 2 * polynomials(nodes(DEGREE), DEGREE - 1) @ chebyshev.chebder(to_series(DEGREE))


class Fit:
    """The piecewise interpolant of one function's sketches. Raises TooRough if there is none.

    Parameters
    ----------
    breaks : ndarray
        The ends of the interval and any known jumps, sorted.
    checks : ndarray
        Times at which the interpolant has to agree with the function.
    outputs : ndarray
        Times near which it has to keep its relative accuracy.
    max_calls : int
        The limit on evaluations of the function.
    strict : bool
        Keep the relative accuracy everywhere, however far the function falls.

    Attributes
    ----------
    pieces : list of Piece
    edges : list of float
        The `breaks`, and the jumps and kinks that were found.
    loose : bool
        Somewhere it has lost digits that a strict fit would keep.
    """

    def __init__(
        self,
        sketcher: Sketcher,
        breaks: Array,
        checks: Array,
        outputs: Array,
        max_calls: int,
        strict: bool,
    ) -> None:
        self.strict, self.loose = strict, False
        self.sketcher, self.outputs, self.checks = sketcher, outputs, checks
        self.at_checks = sketcher(checks)
        self.peak = max(float(np.abs(self.at_checks).max()), TINY)
        self.span, self.edges = breaks[-1] - breaks[0], list(breaks)
        self.tolerance = max(TOLERANCE, _TAIL * sketcher.noise)
        self.pieces: list[Piece] = []
        # A stack of (start, end, error before the last halving), with the earliest piece on top.
        waiting = [(a, b, np.inf) for a, b in zip(breaks[:-1], breaks[1:], strict=True)][::-1]
        while waiting:
            start, end, parent_error = waiting.pop()
            if sketcher.reader.calls > max_calls:
                raise TooRough(start)
            piece = self._interpolate(start, end)
            if (cut := self._split_point(piece, parent_error)) is None:
                self.pieces.append(piece)
            else:
                error = piece.error if cut == start + (end - start) / 2 else np.inf
                waiting += [(cut, end, error), (start, cut, error)]

    def _ulp(self, start: float, end: float) -> float:
        """The resolution of time on a piece: an ulp of t, with a floor for pieces near t = 0."""
        return float(np.spacing(max(abs(start), abs(end), EPS * self.span)))

    def _interpolate(self, start: float, end: float) -> Piece:
        width = end - start
        margin = min(_END_MARGIN_ULPS * self._ulp(start, end), width / 2)
        times = np.clip(start + width * nodes(DEGREE), start + margin, end - margin)
        values = sampled = self.sketcher(times)
        if width > _MIN_WIDTH_ULPS**2 * margin:
            # Far from t = 0 the times are rounded by more than the values are. Correct for that
            # to first order.
            offsets = (times - start) / width - nodes(DEGREE)
            values = values - offsets[:, None] * (_differentiation() @ (values - values[0]))
        level = float(np.abs(values).max())
        self.peak = max(self.peak, level)
        sizes = np.abs(to_series(DEGREE) @ values).max(axis=1)
        above_noise = sizes > max(2 * EPS, self.sketcher.noise / 2) * level
        degree = int(np.flatnonzero(above_noise).max(initial=0))
        return Piece(start, end, times, sampled, values, degree, level, sizes[-_TAIL:].max())

    def _split_point(self, piece: Piece, parent_error: float) -> float | None:
        """Where to split a piece, or None to accept it. `parent_error` is that before halving."""
        start, end, width = piece.start, piece.end, piece.end - piece.start
        ulps = width / self._ulp(start, end)
        if (
            ulps <= _MIN_WIDTH_ULPS**2
            and piece.level > _UNBOUNDED_RATIO * np.abs(self.at_checks).max() > 0
        ):
            raise TooRough(start)
        if ulps <= _MIN_WIDTH_ULPS:
            return None
        allowed = self.tolerance * max(piece.level, _NEGLIGIBLE_RATIO * self.peak)
        converged = piece.error <= allowed + self._time_rounding_error(piece)
        stalled = (
            parent_error / _MIN_HALVING_GAIN
            < piece.error
            <= _MAX_NOISE_PLATEAU * self.tolerance * self.peak
        )
        negligible = piece.level * width <= EPS**2 * self.peak * self.span
        if not (converged or stalled or negligible):
            return start + width / 2 if self._error_is_rounding(piece) else self._locate_edge(piece)
        if self._loses_digits(piece):
            if self.strict:
                return start + width / 2
            self.loose = True
        series = to_series(DEGREE) @ piece.values
        inside = (self.checks > piece.times[0]) & (self.checks < piece.times[-1])
        if inside.any():
            fitted = polynomials((self.checks[inside] - start) / width, DEGREE) @ series
            errors = np.abs(fitted - self.at_checks[inside]).max(axis=1)
            if errors.max() > _MAX_CHECK_ERROR_RATIO * max(piece.error, self.tolerance * self.peak):
                return float(self.checks[inside][errors.argmax()])
        return start + width / 2 if converged and self._loses_digits_at_output(piece) else None

    def _error_is_rounding(self, piece: Piece) -> bool:
        """Whether the piece's error is the rounding of the peak, all along it, and not one jump."""
        if piece.error > _MAX_NOISE_PLATEAU * self.tolerance * self.peak:
            return False
        # Two equally spaced grids, as columns: one near each end of the piece.
        ends = np.linspace(
            piece.times[[0, -1]], piece.times[[_TAIL, -1 - _TAIL]], 2 * _DIFFERENCE_ORDER + 1
        )
        sizes = [
            np.abs(np.diff(self.sketcher(times), _DIFFERENCE_ORDER, axis=0)).max()
            for times in ends.T
        ]
        return bool(min(sizes) > piece.error)

    def _loses_digits(self, piece: Piece) -> bool:
        """Whether the function falls far below the piece's peak, in the middle of the piece.

        Neighbouring nodes are taken in pairs, so that an isolated zero does not count.
        """
        sizes = np.abs(piece.values).max(axis=1)
        nearby = np.maximum(sizes[1:], sizes[:-1])[_MIDDLE]
        wide = piece.end - piece.start > _STRICT_MIN_WIDTH * self.span
        return bool(
            wide and piece.level > _UNDERFLOW and nearby.min() < _STRICT_MIN_RATIO * piece.level
        )

    def _time_rounding_error(self, piece: Piece) -> float:
        """The error that the rounding of the times leaves in the values, after its correction."""
        ulp, width = self._ulp(piece.start, piece.end), piece.end - piece.start
        change = np.abs(np.diff(piece.sampled, axis=0)).max()
        uncorrected = _MIN_WIDTH_ULPS * change * ulp / width
        left_by_correction = min(_MIN_WIDTH_ULPS**2 * _END_MARGIN_ULPS * ulp / width, 1)
        return float(uncorrected * left_by_correction)

    def _loses_digits_at_output(self, piece: Piece) -> bool:
        """Whether the function is far below the piece's peak near an output time."""
        outputs = self.outputs[(self.outputs >= piece.start) & (self.outputs <= piece.end)]
        if not (len(outputs) and piece.level > _NEGLIGIBLE_RATIO * self.peak):
            return False
        sizes = np.abs(piece.values).max(axis=1)
        nearby = np.maximum(sizes[1:], sizes[:-1])
        cells = np.clip(np.searchsorted(piece.times, outputs) - 1, 0, DEGREE - 1)
        # A zero at the piece's very end does not count: the values before it are what drives X.
        inner = (outputs > piece.start) & (outputs < piece.end)
        sizes = np.where(inner, nearby[cells], sizes[_MIDDLE].min())
        return bool((sizes < _MIN_RATIO_AT_OUTPUT * piece.level).any())

    def _locate_edge(self, piece: Piece) -> float:
        """A jump or kink in the piece, which is added to `edges`, or else a good place to split."""
        start, end, width = piece.start, piece.end, piece.end - piece.start
        ulp = self._ulp(start, end)
        times = np.linspace(piece.times[0], piece.times[-1], 2 * _DIFFERENCE_ORDER + 1)
        values, noise = self.sketcher(times), self.tolerance * piece.level
        sizes = []
        while True:
            differences = np.abs(np.diff(values, _DIFFERENCE_ORDER, axis=0)).max(axis=1)
            k, size = int(differences.argmax()), differences.max()
            sizes.append(size)
            if len(sizes) <= _DECAY_HALVINGS:
                smooth = size <= noise
            else:
                smooth = size * _SMOOTH_DECAY_FACTOR**_DECAY_HALVINGS < sizes[-1 - _DECAY_HALVINGS]
            if smooth:
                return start + width / 2
            # Keep the points of the largest difference, and halve their spacing.
            times, values = (
                times[k : k + _DIFFERENCE_ORDER + 1],
                values[k : k + _DIFFERENCE_ORDER + 1],
            )
            if size <= noise or times[1] - times[0] <= ulp:
                break
            middles, gaps = (times[1:] + times[:-1]) / 2, np.arange(_DIFFERENCE_ORDER) + 1
            times = np.insert(times, gaps, middles)
            values = np.insert(values, gaps, self.sketcher(middles), axis=0)
        steepest = int(np.abs(np.diff(values, axis=0)).max(axis=1).argmax())
        edge = float(
            times[steepest + 1] if times[1] - times[0] <= ulp else times[_DIFFERENCE_ORDER // 2]
        )
        nearest = max(_MIN_WIDTH_ULPS * ulp, times[-1] - times[0])
        if edge - start < nearest:
            return start + width / _GRADING_RATIO
        if end - edge < nearest:
            return end - width / _GRADING_RATIO
        self.edges.append(edge)
        return edge
