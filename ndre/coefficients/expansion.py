"""A varying coefficient as ``Σ φₖ(t) Aₖ``, with constant matrices and piecewise polynomials.

A matrix function gets this form by an interpolative decomposition: the Aₖ are its own values at a
few *skeleton* times, chosen so that the fingerprints of all the others are combinations of theirs.
So they keep whatever type and sparsity the user gave them.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la
from scipy.sparse.linalg import LinearOperator

from ndre.coefficients.fingerprints import Fingerprints, Outgrown
from ndre.coefficients.fitting import DEGREE, TOLERANCE, Fit, TooRough
from ndre.coefficients.functions import Samples, Varying, is_function
from ndre.coefficients.piecewise import Piecewise, joined, to_series
from ndre.errors import UnsuitableError
from ndre.linalg.checks import EPS, TINY, Array, real_number
from ndre.linalg.compress import as_lowrank
from ndre.linalg.foreign import as_operator
from ndre.linalg.lowrank import LowRank

#: Number of evenly spaced times at which a matrix function is checked; and a scalar one, which is
#: cheaper. A pulse that is shorter than their spacing can go unseen.
MATRIX_CHECKS, SCALAR_CHECKS = 128, 1024
# Limits on the calls of one function. The most resolve some two hundred jumps or a thousand
# periods. Large values get fewer, down to the least, to bound the count of numbers that are read.
_MOST_CALLS, _LEAST_CALLS, _MOST_NUMBERS = 60_000, 4000, 2e9
# Largest number of restarts of a fit. It restarts when an entry exceeds the peak that scaled it.
_MOST_RESCALINGS = 12
# Noise / an entry's peak beyond which a function has no values to speak of.
_LOUDEST_NOISE = 1e-2
# What noise leaves of a fingerprint that the others span, over its size in one entry.
_NOISE_LEFT = 4.0
# Fingerprints that have missed a direction are made longer by these factors.
_EFFORTS = 1, 4, 16
# A sum that is right reproduces a fresh product to this.
_VERIFIED = 1e-10
# A fingerprint is spanned by the others once it is left with no more than their rounding.
_SPANNED = 16 * EPS


class Span(NamedTuple):
    """The interval, in the user's time and in increasing order, and what a solve asks of it.

    `noise` is the most that is tolerated, and `strict` asks for a strict `Fit`. With `ranked`, the
    rank of a full matrix is sought too.
    """

    start: float
    end: float
    outputs: Array
    noise: float = _LOUDEST_NOISE
    strict: bool = False
    ranked: bool = False


class Expansion(NamedTuple):
    """``Σ profile(t)[k] · parts[k]``, from a fit that may be `loose`, of a `noisy` function.

    `rank` is that of its values, where that is known.
    """

    profile: Piecewise
    parts: list[Any]
    loose: bool = False
    noisy: bool = False
    rank: int | None = None

    def map(self, change: Callable[[Any], Any]) -> Expansion:
        return self._replace(parts=[change(part) for part in self.parts])


#: Checks a value for one term, given the words that name it in an error.
Check = Callable[[Any, str], Any]


def evaluated(function: Callable[[float], Any], t: float, name: str, check: Check) -> Any:
    """A user's function at t, with the term's name and the time in whatever goes wrong."""
    try:
        value = function(t)
    except Exception as error:
        raise ValueError(f"{name} at t = {t:.9g} raised {type(error).__name__}: {error}") from error
    try:
        return check(value, name)
    except ValueError:
        return check(value, f"{name} at t = {t:.9g}")  # the words cost more than a small check


def expand(term: Any, name: str, check: Check, shape: tuple[int, int], span: Span) -> Expansion:
    """A term of a problem on the interval."""
    if not isinstance(term, Varying):
        profile = Piecewise.constant(np.ones(1), span.start, span.end)
        return Expansion(profile, [term], rank=_rank([term], span, sum))
    breaks, found = _breaks(term.jumps, span), []
    for k, (weight, matrix) in enumerate(term.terms):
        label = name if len(term.terms) == 1 else f"{name}'s term {k}"
        if not is_function(matrix):
            fitted = _scalar(weight, f"the weight of {label}", breaks, span)
            found.append(fitted._replace(parts=[check(matrix, label)]))
        elif isinstance(matrix, Samples) and not callable(weight):
            profile, parts, *_ = _from_samples(matrix, label, check, shape, span)
            found.append(Expansion(profile.with_series(weight * profile.series), parts))
        else:
            function = matrix if weight == 1 else Varying([(weight, matrix)])
            own = _breaks(np.r_[breaks, known_breaks(function, label, span)], span)
            found.append(_from_function(function, label, check, shape, own, span))
    parts = [part for expansion in found for part in expansion.parts]
    loose, noisy = any(Z.loose for Z in found), any(Z.noisy for Z in found)
    ranks = [_rank(Z.parts, span, sum) if Z.rank is None else Z.rank for Z in found]
    rank = None if None in ranks else sum(filter(None, ranks))
    return Expansion(joined([expansion.profile for expansion in found]), parts, loose, noisy, rank)


def _rank(parts: list[Any], span: Span, total: Callable[[Any], int]) -> int | None:
    """The `total` of their ranks. That of a full matrix is taken to rounding."""
    known = (LowRank, np.ndarray) if span.ranked else LowRank
    if not all(isinstance(Z, known) for Z in parts):
        return None
    return total(as_lowrank(Z, "S").rank for Z in parts)


def known_breaks(term: Any, name: str, span: Span) -> Array:
    """A term's announced jumps, and the pieces of its scalar weights.

    Those are checked at more times than a matrix, so whatever is made of them should know these.
    """
    if not isinstance(term, Varying):
        return np.empty(0)
    breaks, label = _breaks(term.jumps, span), f"a weight of {name}"
    found = [_scalar(weight, label, breaks, span).profile.breaks for weight, _ in term.terms]
    return np.concatenate([breaks, *found, *(known_breaks(Z, name, span) for _, Z in term.terms)])


def _breaks(times: Array, span: Span) -> Array:
    return np.r_[span.start, np.unique(times[(times > span.start) & (times < span.end)]), span.end]


def _scalar(weight: Any, name: str, breaks: Array, span: Span) -> Expansion:
    if not callable(weight):
        return Expansion(Piecewise.constant(np.array([weight]), span.start, span.end), [])

    def number(value: Any, words: str) -> Array:
        plain = isinstance(value, float) and math.isfinite(value)
        return np.array([value if plain else real_number(value, words)])

    def function(t: float) -> Array:
        return evaluated(weight, t, name, number)

    fit = _fitted(Fingerprints(function, (1, 1), 1), name, breaks, SCALAR_CHECKS, span)
    # A fingerprint of one number is that number over a scale.
    piece = max(fit.pieces, key=lambda piece: piece.level)
    t = piece.times[np.abs(piece.values).argmax()]
    scale = function(t)[0] / fit.prints(np.array([t]))[0, 0] if piece.level else 0.0
    return _expansion(fit, scale * np.vstack([piece.values for piece in fit.pieces]), [])


def _from_function(
    user: Any, name: str, check: Check, shape: tuple[int, int], breaks: Array, span: Span
) -> Expansion:
    def function(t: float) -> Any:
        return evaluated(user, t, name, check)

    for effort in _EFFORTS:
        fit = _fitted(Fingerprints(function, shape, effort), name, breaks, MATRIX_CHECKS, span)
        times = np.concatenate([piece.times for piece in fit.pieces])
        sizes = [max(piece.level, piece.error / EPS, TINY) for piece in fit.pieces]
        levels = np.repeat(sizes, DEGREE + 1)
        sampled = np.vstack([piece.sampled for piece in fit.pieces])
        entries = fit.prints.noisy_entries
        noise = (
            _NOISE_LEFT
            * EPS
            * (entries if fit.prints.whole else entries and sampled.shape[1]) ** 0.5
        )
        chosen, weights = _skeleton(
            sampled, levels, np.vstack([p.values for p in fit.pieces]), noise
        )
        expansion = _expansion(fit, weights, [function(t) for t in times[chosen]])
        if fit.prints.whole or entries or _reproduces(function, times, expansion.parts, weights):
            return expansion._replace(rank=_rank(expansion.parts, span, max))
    raise _too_rich(name)


def _from_samples(
    samples: Samples, name: str, check: Check, shape: tuple[int, int], span: Span
) -> Expansion:
    samples.require_cover(span.start, span.end, name)
    values = [check(value, name) for value in samples.values]
    indices = np.arange(len(values))
    for effort in _EFFORTS:
        prints = Fingerprints(lambda k: values[int(k)], shape, effort)
        prints.observe(indices)
        prints.rescale()
        rows = prints(indices)
        chosen, weights = _skeleton(rows, np.abs(rows).max(axis=1) + TINY, rows)
        parts = [values[k] for k in chosen]
        if prints.whole or _reproduces(prints.function, indices, parts, weights):
            return Expansion(samples.interpolated(weights, span.start, span.end), parts)
    raise _too_rich(name)


def _too_rich(name: str) -> UnsuitableError:
    return UnsuitableError(
        f"{name} could not be written as a short sum of constant matrices; give it as a Varying sum"
    )


def _fitted(prints: Fingerprints, name: str, breaks: Array, count: int, span: Span) -> Fit:
    checks = span.start + (span.end - span.start) * (np.arange(count) + 0.5) / count
    budget = min(_MOST_CALLS, max(_LEAST_CALLS, _MOST_NUMBERS / prints.size**0.5 / prints.length))
    budget = int(budget) + 2 * (DEGREE + 1) * len(breaks)
    prints.observe(checks)
    if not prints.measure_noise(span.start, span.end, max(span.noise, TOLERANCE)):
        raise UnsuitableError(
            f"{name} is too rough to resolve: from one instant to the next it changes at random, "
            f"by more than {span.noise:.0e} of its size; give samples of it by Varying.from_samples"
        )
    where = span.start
    try:
        for _ in range(_MOST_RESCALINGS):
            prints.rescale()
            with contextlib.suppress(Outgrown):
                return Fit(prints, breaks, checks, span.outputs, budget, span.strict)
    except TooRough as failure:
        where = failure.time
    raise UnsuitableError(
        f"{name} is too rough to resolve, or unbounded, at or after t = {where:.9g}, where "
        f"{prints.calls} calls did not suffice; announce its jumps in a Varying, or give samples "
        "of it by Varying.from_samples"
    )


def _expansion(fit: Fit, weights: Array, parts: list[Any]) -> Expansion:
    """From the parts' weights at the nodes of every piece."""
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
        # More than rounding is measured against the function itself, after the solve.
        np.clip(errors, EPS, TOLERANCE),
    )
    return Expansion(profile, parts, fit.loose, fit.prints.noisy_entries > 0)


def _skeleton(
    sampled: Array, levels: Array, rows: Array, noise: float = 0.0
) -> tuple[list[int], Array]:
    """The samples that span all, by pivoted Gram–Schmidt, and the weights that give each row."""
    rest = sampled / levels[:, None]
    largest = np.linalg.norm(rest, axis=1).max()
    floor = max(_SPANNED * largest, min(noise, largest / 2))
    chosen: list[int] = []
    basis = rest[:0]
    while len(chosen) < min(rest.shape):
        squares = np.einsum("ij,ij->i", rest, rest)
        if not squares.max() > floor**2:
            break
        v = rest[k := int(squares.argmax())]
        if not np.linalg.norm(v := v - (basis @ v) @ basis) > floor:  # it was only rounding
            break
        chosen.append(k)
        basis = np.vstack([basis, v / np.linalg.norm(v)])
        rest -= np.outer(rest @ basis[-1], basis[-1])
    if not chosen:
        return [0], np.zeros((len(rows), 1))
    R = basis @ (sampled[chosen] / levels[chosen, None]).T
    return chosen, la.solve_triangular(R, basis @ rows.T).T / levels[chosen]


def _reproduces(
    function: Callable[[float], Any], times: Array, parts: list[Any], weights: Array
) -> bool:
    """Whether the sum is right in a product with a fresh vector, at a few of the times."""
    rng = np.random.default_rng(len(parts))
    x = rng.standard_normal((parts[0].shape[1], 2))

    def product(matrix: Any) -> Array:
        return (as_operator(matrix, "A") if isinstance(matrix, LinearOperator) else matrix) @ x

    tried = rng.choice(len(times), min(len(times), len(_EFFORTS)), replace=False)
    gaps = np.array([product(function(times[k])) for k in tried])
    sizes = np.abs(gaps)
    for column, part in zip(weights[tried].T, parts, strict=True):
        image = product(part)
        gaps -= column[:, None, None] * image
        sizes += np.abs(image)
    return bool(np.abs(gaps).max() <= _VERIFIED * sizes.max())
