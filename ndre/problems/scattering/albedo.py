"""Fit an albedo that varies with depth by piecewise polynomials, to a small relative error."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ndre.accuracy.scales import UNDERFLOW
from ndre.coefficients.expansion import Span, evaluated, expand
from ndre.coefficients.fitting import DEGREE
from ndre.coefficients.functions import Varying
from ndre.coefficients.piecewise import Piecewise, nodes, to_series
from ndre.linalg.checks import Array, real_number

# Noise of an albedo / rtol that is tolerated. It is small, since nothing here measures its effect.
_NOISE_RTOL_FRACTION = 0.1
# Albedo / the peak of its piece, below which the series' rounding costs it over three digits.
_FAINT_RATIO = 1e-3
# Least optical thickness of a piece that is halved. It ends the halving at a zero of the albedo.
_MIN_PIECE_THICKNESS = 1 / 64
# Number of last coefficients that show a series' noise. One alone may be small by chance.
_NOISE_TERMS = 8
# Noise / the largest of the last coefficients, with room for the scatter of the earlier ones.
_NOISE_MARGIN = 4
# Distance, in units of the last place, at which a piece is sampled inside its ends, so as to be on
# its own side of a jump there.
_END_OFFSET_ULPS = 4
# Relative error above which a piece's ends count as jumps. It is a tenth of the default rtol.
_JUMP_ERROR = 1e-12


def profile_of(c: Callable[[float], Any], tau: float, rtol: float) -> Piecewise:
    """The fit of c(depth) as a function of the height above the floor, with its jumps and kinks."""

    def checked(depth: float) -> float:
        if (value := real_number(c(depth), "its value")) < 0:
            raise ValueError(f"its value is {value}; expected an albedo of zero or more")
        return value

    one = np.ones((1, 1))
    term = Varying([(checked, one)], c.jumps if isinstance(c, Varying) else ())
    span = Span(0.0, tau, np.empty(0), _NOISE_RTOL_FRACTION * rtol)
    fit = expand(term, "c", lambda value, name: value, (1, 1), span)
    return _with_relative_accuracy(fit.profile, checked).since(tau, -1)


def _with_relative_accuracy(profile: Piecewise, c: Callable[[float], float]) -> Piecewise:
    """The profile, fitted again on shorter pieces where it is faint.

    Grazing light leaves in proportion to the albedo at the surface, however small that is. The
    rounding of a series with a far higher peak would keep two results from ever agreeing.
    """
    profile = profile.on(profile.breaks, DEGREE)
    values = profile.at_nodes().reshape(len(profile.series), -1)
    pieces: list[tuple[float, Array, float]] = []
    for k, (start, end) in enumerate(zip(profile.breaks, profile.breaks[1:], strict=False)):
        if end - start > _MIN_PIECE_THICKNESS and _is_faint(values[k], values.max()):
            pieces += _halved(c, start, end)
        else:
            pieces.append((start, profile.series[k, :, 0], 0.0))
    starts, series, errors = map(np.array, zip(*pieces, strict=True))
    breaks = np.r_[starts, profile.breaks[-1]]
    parents = profile.pieces(starts, "right")
    rough = errors > _JUMP_ERROR
    edges = np.isin(breaks, profile.breaks[profile.edges])
    edges |= np.r_[rough, False] | np.r_[False, rough]
    errors = np.maximum(errors, profile.error[parents])
    return Piecewise(breaks, series[:, :, None], edges, profile.longest_step[parents], errors)


def _is_faint(values: Array, peak: float) -> bool:
    """Whether a quarter of the values are far below the peak. A simple zero has fewer near it."""
    return bool(np.percentile(np.abs(values), 25) < _FAINT_RATIO * peak)


def _halved(
    c: Callable[[float], float], start: float, end: float
) -> Iterator[tuple[float, Array, float]]:
    """Halve an interval until no piece is faint beside its own peak, and fit c on each piece.

    It yields each piece's start, Chebyshev series and relative error.
    """
    inside = _END_OFFSET_ULPS * np.spacing(end)
    depths = np.clip(start + (end - start) * nodes(DEGREE), start + inside, end - inside)
    values = np.array([evaluated(c, depth, "c", real_number) for depth in depths.tolist()])
    if (peak := values.max()) < UNDERFLOW:
        yield start, np.zeros(DEGREE + 1), 0.0
    elif end - start > _MIN_PIECE_THICKNESS and _is_faint(values, peak):
        middle = (start + end) / 2
        yield from _halved(c, start, middle)
        yield from _halved(c, middle, end)
    else:
        series = to_series(DEGREE) @ values
        noise = _NOISE_MARGIN * np.abs(series[-_NOISE_TERMS:]).max()
        series[np.flatnonzero(np.abs(series) > noise).max(initial=0) + 1 :] = 0
        yield start, series, noise / peak
