"""A varying coefficient as ``Σ φₖ(t) Aₖ``, with constant matrices and piecewise polynomials.

A matrix function gets this form by an interpolative decomposition: the Aₖ are its own values at a
few *skeleton* times, chosen so that the sketches of all the others are combinations of theirs.
So they keep whatever type and sparsity the user gave them.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ndre.coefficients.fitting import DEGREE, TOLERANCE, Fit, TooRough
from ndre.coefficients.functions import Samples, Varying, is_function
from ndre.coefficients.piecewise import Piecewise, joined, to_series
from ndre.coefficients.skeleton import choose_skeleton, sum_matches
from ndre.coefficients.sketches import ScaleExceeded, Sketcher
from ndre.errors import BadValue, ComplexEntries, ComplexValue, UnsuitableError
from ndre.linalg.checks import EPS, TINY, Array, real_number
from ndre.linalg.compress import as_lowrank
from ndre.linalg.lowrank import LowRank
from ndre.linalg.sums import weighted_sum

# Number of evenly spaced times at which a matrix function is checked. A pulse that is shorter than
# their spacing can go unseen.
_MATRIX_CHECKS = 128
# Number of evenly spaced times at which a scalar function is checked, which is cheaper to call.
_SCALAR_CHECKS = 1024
# Limit on the calls of a function with small values. It resolves some two hundred jumps or a
# thousand periods.
_MAX_CALLS = 60_000
# Limit on calls × √(entries of the matrix) × length of a sketch. It bounds the count of numbers
# that are read, by allowing a function with large values fewer calls.
_MAX_NUMBERS_READ = 2e9
# Number of calls that a function is allowed however large its values are.
_MIN_CALL_LIMIT = 4000
# Largest number of restarts of a fit. It restarts when an entry exceeds the peak that scaled it.
_MAX_RESCALINGS = 12
# Noise / an entry's peak beyond which a function is refused by default, as under two digits remain.
_MAX_NOISE = 1e-2
# Noise in one entry of a sketch after orthogonalising, in units of eps. Taking it too small would
# make terms of the sum out of noise.
_SKETCH_NOISE_IN_EPS = 4.0
# Factors on the length of the sketches, tried in turn while the sketches miss a term of the sum.
_EFFORTS = 1, 4, 16


class Span(NamedTuple):
    """The interval on which a term is expanded, and what a solve asks of the expansion.

    Attributes
    ----------
    start, end : float
        In the user's time, and in increasing order.
    outputs : ndarray
        Times near which the expansion has to keep its relative accuracy.
    noise : float
        The largest noise / an entry's peak that is tolerated.
    strict : bool
        Keep the relative accuracy everywhere, however far the function falls.
    ranked : bool
        Compute the rank of full matrices too.
    is_real_form : bool
        The term is the real form of a complex one.
    """

    start: float
    end: float
    outputs: Array
    noise: float = _MAX_NOISE
    strict: bool = False
    ranked: bool = False
    is_real_form: bool = False


class Expansion(NamedTuple):
    """A term in the form ``Σ profile(t)[k] · parts[k]``.

    Attributes
    ----------
    loose : bool
        The fit has lost digits somewhere, which a strict one would keep.
    noisy : bool
        The function's values have more noise than rounding.
    rank : int or None
        The rank of the term's values, if it is known.
    """

    profile: Piecewise
    parts: list[Any]
    loose: bool = False
    noisy: bool = False
    rank: int | None = None

    def map(self, change: Callable[[Any], Any]) -> Expansion:
        """The expansion with `change` applied to each of its matrices."""
        return self._replace(parts=[change(part) for part in self.parts])

    def without_zeros(self) -> Expansion:
        """The expansion without those of its full matrices that are zero, unless all are."""
        kept = [k for k, part in enumerate(self.parts) if part.any()] or [0]
        profile = self.profile.with_series(self.profile.series[:, :, kept])
        return self._replace(profile=profile, parts=[self.parts[k] for k in kept])

    @property
    def is_zero(self) -> bool:
        """Whether its full matrices, or else its functions, are all zero."""
        return not (self.profile.series.any() and any(part.any() for part in self.parts))

    @property
    def is_constant(self) -> bool:
        series = self.profile.series
        return not (series[:, 1:].any() or (series[:, 0] != series[0, 0]).any())

    def __call__(self, t: float) -> Any:
        """The value at t. So an expansion can be a Varying's function, and is not fitted again."""
        return weighted_sum(self.profile(np.array([t]))[0], self.parts)


#: Checks a value of one term and returns its stored form. The string names it in an error message.
ValueCheck = Callable[[Any, str], Any]


def evaluated(function: Callable[[float], Any], t: float, name: str, check: ValueCheck) -> Any:
    """The checked value of a user's function at t. Any error names the term and the time."""
    try:
        value = function(t)
    except BadValue:  # from a function that this one is made of, whose name the user knows
        raise
    except Exception as error:
        raise BadValue(f"{name} at t = {t:.9g} raised {type(error).__name__}: {error}") from error
    try:
        return check(value, name)
    except ValueError:
        pass
    try:  # formatting the time costs more than a small check, so it is only done after a failure
        return check(value, f"{name} at t = {t:.9g}")
    except ComplexEntries as error:
        raise ComplexValue(str(error)) from None
    except ValueError as error:
        raise BadValue(str(error)) from None


def expand(
    term: Any, name: str, check: ValueCheck, shape: tuple[int, int], span: Span
) -> Expansion:
    """The expansion of a constant or varying term on the interval."""
    if not isinstance(term, Varying):
        profile = Piecewise.constant(np.ones(1), span.start, span.end)
        return Expansion(profile, [term], rank=_rank([term], span, sum))
    breaks, found = _breaks(term.jumps, span), []
    for k, (weight, matrix) in enumerate(term.terms):
        label = name if len(term.terms) == 1 else f"{name}'s term {k}"
        if not is_function(matrix):
            fitted = _from_scalar(weight, f"the weight of {label}", breaks, span)
            found.append(fitted._replace(parts=[check(matrix, label)]))
            continue
        if callable(weight):
            weight, matrix = 1, Varying([(weight, matrix)])
        if isinstance(matrix, Expansion):
            profile = matrix.profile.between(span.start, span.end)
            fitted = Expansion(profile, [check(part, label) for part in matrix.parts])
        elif isinstance(matrix, Samples):
            fitted = _from_samples(matrix, label, check, shape, span)
        else:
            all_breaks = _breaks(np.r_[breaks, known_breaks(matrix, label, span)], span)
            fitted = _from_function(matrix, label, check, shape, all_breaks, span)
        found.append(
            fitted._replace(profile=fitted.profile.with_series(weight * fitted.profile.series))
        )
    # A weight can be zero throughout, as the imaginary part of a real one is.
    found = [Z for Z in found if Z.profile.series.any()] or found[:1]
    parts = [part for expansion in found for part in expansion.parts]
    loose, noisy = any(Z.loose for Z in found), any(Z.noisy for Z in found)
    ranks = [_rank(Z.parts, span, sum) if Z.rank is None else Z.rank for Z in found]
    rank = None if None in ranks else sum(filter(None, ranks))
    return Expansion(joined([expansion.profile for expansion in found]), parts, loose, noisy, rank)


def _rank(parts: list[Any], span: Span, total: Callable[[Any], int]) -> int | None:
    """The `total` (sum or max) of the parts' numerical ranks, or None if one is not known."""
    known = (LowRank, np.ndarray) if span.ranked else LowRank
    if not all(isinstance(Z, known) for Z in parts):
        return None
    return total(as_lowrank(Z, "S").rank for Z in parts)


def known_breaks(term: Any, name: str, span: Span) -> Array:
    """A term's announced jumps, and the breaks in the fits of its scalar weights.

    Scalars are checked at more times than matrices. So the fit of a matrix function that is built
    from this term should start from these breaks, or it could miss a short pulse.
    """
    if not isinstance(term, Varying):
        return np.empty(0)
    breaks, label = _breaks(term.jumps, span), f"a weight of {name}"
    found = [_from_scalar(weight, label, breaks, span).profile.breaks for weight, _ in term.terms]
    return np.concatenate([breaks, *found, *(known_breaks(Z, name, span) for _, Z in term.terms)])


def _breaks(times: Array, span: Span) -> Array:
    """The ends of the interval, with the distinct times inside it sorted between them."""
    return np.r_[span.start, np.unique(times[(times > span.start) & (times < span.end)]), span.end]


def _from_scalar(weight: Any, name: str, breaks: Array, span: Span) -> Expansion:
    """The profile of a number or a scalar function, as an expansion that has no parts yet."""
    if not callable(weight):
        return Expansion(Piecewise.constant(np.array([weight]), span.start, span.end), [])

    def number(value: Any, label: str) -> Array:
        finite = isinstance(value, float) and math.isfinite(value)
        return np.array([value if finite else real_number(value, label)])

    def function(t: float) -> Array:
        return evaluated(weight, t, name, number)

    fit = _fitted(Sketcher(function, (1, 1), 1), name, breaks, _SCALAR_CHECKS, span)
    # The sketch of one number is that number divided by a scale.
    piece = max(fit.pieces, key=lambda piece: piece.level)
    t = piece.times[np.abs(piece.values).argmax()]
    scale = function(t)[0] / fit.sketcher(np.array([t]))[0, 0] if piece.level else 0.0
    return _expansion(fit, scale * np.vstack([piece.values for piece in fit.pieces]), [])


def _from_function(
    given: Any, name: str, check: ValueCheck, shape: tuple[int, int], breaks: Array, span: Span
) -> Expansion:
    """The expansion of a matrix function, with the shortest sketches that miss no term."""

    def function(t: float) -> Any:
        return evaluated(given, t, name, check)

    for effort in _EFFORTS:
        sketcher = Sketcher(function, shape, effort, span.is_real_form)
        fit = _fitted(sketcher, name, breaks, _MATRIX_CHECKS, span)
        times = np.concatenate([piece.times for piece in fit.pieces])
        levels = [max(piece.level, piece.error / EPS, TINY) for piece in fit.pieces]
        sizes = np.repeat(levels, DEGREE + 1)
        sampled = np.vstack([piece.sampled for piece in fit.pieces])
        values = np.vstack([piece.values for piece in fit.pieces])
        noisy = sketcher.noisy_entries
        if noisy and not sketcher.lossless:
            noisy = sketcher.length  # hashing spreads the noise over the whole sketch
        noise = _SKETCH_NOISE_IN_EPS * EPS * noisy**0.5
        chosen, weights = choose_skeleton(sampled, sizes, values, noise)
        expansion = _expansion(fit, weights, [function(t) for t in times[chosen]])
        if sketcher.lossless or noisy or sum_matches(function, times, expansion.parts, weights):
            return expansion._replace(rank=_rank(expansion.parts, span, max))
    raise _too_many_terms(name)


def _from_samples(
    samples: Samples, name: str, check: ValueCheck, shape: tuple[int, int], span: Span
) -> Expansion:
    """The expansion of interpolated samples, whose parts are a few of those samples."""
    samples.require_cover(span.start, span.end, name)
    values = [check(value, name) for value in samples.values]
    indices = np.arange(len(values))
    for effort in _EFFORTS:
        sketcher = Sketcher(lambda k: values[int(k)], shape, effort, span.is_real_form)
        sketcher.reader.update_peaks(indices)
        sketcher.rescale()
        rows = sketcher(indices)
        chosen, weights = choose_skeleton(rows, np.abs(rows).max(axis=1) + TINY, rows)
        parts = [values[k] for k in chosen]
        if sketcher.lossless or sum_matches(sketcher.reader.function, indices, parts, weights):
            return Expansion(samples.interpolated(weights, span.start, span.end), parts)
    raise _too_many_terms(name)


def _too_many_terms(name: str) -> UnsuitableError:
    return UnsuitableError(
        f"{name} could not be written as a short sum of constant matrices; give it as a Varying sum"
    )


def _fitted(sketcher: Sketcher, name: str, breaks: Array, count: int, span: Span) -> Fit:
    """The fit of a function's sketches, checked at `count` times. Refuses a rough function."""
    checks = span.start + (span.end - span.start) * (np.arange(count) + 0.5) / count
    affordable = _MAX_NUMBERS_READ / sketcher.size**0.5 / sketcher.length
    max_calls = int(min(_MAX_CALLS, max(_MIN_CALL_LIMIT, affordable)))
    max_calls += 2 * (DEGREE + 1) * len(breaks)
    sketcher.reader.update_peaks(checks)
    if not sketcher.measure_noise(span.start, span.end, max(span.noise, TOLERANCE)):
        raise UnsuitableError(
            f"{name} is too rough to resolve: from one instant to the next it changes at random, "
            f"by more than {span.noise:.0e} of its size; give samples of it by Varying.from_samples"
        )
    where = span.start
    try:
        for _ in range(_MAX_RESCALINGS):
            sketcher.rescale()
            with contextlib.suppress(ScaleExceeded):
                return Fit(sketcher, breaks, checks, span.outputs, max_calls, span.strict)
    except TooRough as failure:
        where = failure.time
    raise UnsuitableError(
        f"{name} is too rough to resolve, or unbounded, at or after t = {where:.9g}, where "
        f"{sketcher.reader.calls} calls did not suffice; announce its jumps in a Varying, or give "
        "samples of it by Varying.from_samples"
    )


def _expansion(fit: Fit, weights: Array, parts: list[Any]) -> Expansion:
    """The expansion in which the parts have the `weights` at the nodes of the fit's pieces."""
    pieces = fit.pieces
    series = to_series(DEGREE) @ weights.reshape(len(pieces), DEGREE + 1, -1)
    degrees = np.array([piece.degree for piece in pieces])
    series[np.arange(DEGREE + 1) > degrees[:, None]] = 0
    breaks = np.array([pieces[0].start, *(piece.end for piece in pieces)])
    errors = np.array([piece.error / (piece.level or 1.0) for piece in pieces])
    profile = Piecewise(
        breaks,
        series[:, : degrees.max() + 1],
        np.isin(breaks, fit.edges),
        np.array([piece.longest_step for piece in pieces]),
        # A larger error is not recorded: after the solve it is measured on the function itself.
        np.clip(errors, EPS, TOLERANCE),
    )
    return Expansion(profile, parts, fit.loose, fit.sketcher.noisy_entries > 0)
