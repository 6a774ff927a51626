"""The error of a compression X = P Y Pᵣᵀ, from one pass over each side's long vectors.

The residual that it adds on the left is (A P - P Ã) Y Pᵣᵀ - (Q - P Q̃ Pᵣᵀ), with tildes on the
compressed terms. A is diagonal plus low rank, so each row's own rate turns that into an error.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ndre.accuracy.growth import HARMLESS_GAIN, LARGEST_EXPONENT, Growth
from ndre.accuracy.sampled import Sampled
from ndre.accuracy.scales import weighted
from ndre.coefficients.sampled import Term, Terms
from ndre.linalg.checks import EPS, TINY, Array
from ndre.linalg.lowrank import LowRank, frobenius

# Relative rounding of a row of the residual, or of a product with S, after the long sums.
_ROUNDING = 256 * EPS


class Embedding(NamedTuple):
    """One side's P. `dual` is such that ``dual(z)ᵀ expand(y) = zᵀy``, given expand(z)."""

    expand: Callable[[Array], Array]
    dual: Callable[[Array], Array] = np.asarray


class Compression(NamedTuple):
    """How a compressed equation, with these terms at given times, stands for the whole one."""

    embeddings: tuple[Embedding, Embedding]
    terms: Callable[[Array], Terms]
    X0: LowRank
    growth: Growth


class _Probe(NamedTuple):
    """One side's short columns, and the same at full length."""

    short: Array
    long: Array


def compression_error(
    compression: Compression, bases: tuple[Array, Array], at: Sampled, terms: Terms, X0: LowRank
) -> float:
    """`bases` are the solution's in the compressed equation, and `terms` and X0 the user's."""
    rng, inner, norm = np.random.default_rng(0), compression.terms(at.times), at.path.norm
    mixes = [_random_direction(norm[:2][i], bases[i].shape[1], rng) for i in (0, 1)]
    signs = rng.standard_normal(len(at.times)) / at.scales / len(at.times) ** 0.5
    duration = at.path.flow.duration
    # A source has only had the time t to act.
    of_source = signs * (at.times / duration if duration < math.inf else 1.0)
    sides = [(terms, inner, X0, compression.X0), (terms.T, inner.T, X0.T, compression.X0.T)]
    probes = []
    for i, (user, small, _, Y0) in enumerate(sides):
        z, values = bases[1 - i] @ mixes[1 - i], [Y.T if i else Y for Y in at.values]
        y = bases[i] @ (np.array([Y @ mixes[1 - i] for Y in values]).T * signs)
        images = [part @ (y @ w[:, None]) for part, w in _by_parts(small.A)]
        image = np.hstack(images).sum(axis=1) - _summed(small.Q, of_source, z)
        columns = [bases[i] @ mixes[i], image, Y0 @ z][: 2 + bool(X0.rank or Y0.rank)]
        short = np.column_stack([*columns, y @ user.A.weights])
        probes.append(_Probe(short, compression.embeddings[i].expand(short)))
    errors = [_feedback_error(terms.S, inner.S, signs * at.scales, *probes)]
    for i, (user, _, start, _) in enumerate(sides):
        z = compression.embeddings[1 - i].dual(probes[1 - i].long[:, 0])
        long, count = probes[i].long, len(user.A.parts)
        images = [A @ x[:, None] for A, x in zip(user.A.parts, long.T[-count:], strict=True)]
        R = np.hstack(images).sum(axis=1) - long[:, 1] - _summed(user.Q, of_source, z)
        rates, cutoff = _row_rates(user.A), strict_cutoff(compression.growth, i, duration)
        E = R / (np.maximum(rates - max(cutoff, 0), 0) + 1 / duration + TINY)
        if long.shape[1] > 2 + count:
            E = np.hypot(E, (start @ z - long[:, 2]) / (at.path.peaks(at.times)[0] + TINY))
        if cutoff > rates.min():
            # Rows that are kept whole have no more than their own rounding.
            gains = np.exp(np.minimum((cutoff - rates) * duration, LARGEST_EXPONENT))
            exact = np.abs(R) <= _ROUNDING * np.abs(np.hstack([*images, long[:, 1:2]])).sum(axis=1)
            E *= np.where(rates < cutoff, np.where(exact, 0.0, gains), 1.0)
        errors.append(frobenius(E))
    return math.inf if math.isnan(error := math.hypot(*errors)) else error


def strict_cutoff(growth: Growth, side: int, duration: float) -> float:
    """The rate below which a state gains on X at all. A compression has no accuracy to spare."""
    return growth.cutoff(side) + math.log(HARMLESS_GAIN) / duration


def _random_direction(weight: Array | None, order: int, rng: np.random.Generator) -> Array:
    """Coordinates whose product with Y has the norm that Y has in the user's units."""
    matrix = weighted(weight, np.eye(order))
    return np.asarray(rng.standard_normal(len(matrix)) @ matrix)


def _by_parts(term: Term) -> Any:
    return zip(term.parts, term.weights.T, strict=True)


def _summed(term: Term, weights: Array, z: Array) -> Array:
    """A sum of the term's values over the times, times z."""
    return np.asarray(sum((weights @ own) * (part @ z) for part, own in _by_parts(term)))


def _feedback_error(S: Term, small: Term, weights: Array, left: _Probe, right: _Probe) -> float:
    """The relative error of the compressed S, between two columns of the solution."""
    image = _summed(S, weights, left.long[:, -1])
    theirs = right.short[:, -1] @ _summed(small, weights, left.short[:, -1])
    size = np.abs(right.long[:, -1]) @ np.abs(image) + abs(theirs) + TINY
    error = abs(right.long[:, -1] @ image - theirs) / size
    return float(error if error > _ROUNDING else 0.0)


def _row_rates(A: Term) -> Array:
    """Each row's mean rate of decay, as far as its entries show one."""
    rates = np.zeros(A.parts[0].shape[0])
    for part, weights in _by_parts(A):
        if (form := part.as_diagonal()) is not None:
            rates += weights.mean() * form.d
        elif (entries := part.as_entries()) is not None:
            diagonal = weights.mean() * entries.matrix.diagonal()
            others = abs(weights.mean()) * abs(entries.matrix).sum(axis=1) - np.abs(diagonal)
            rates += np.sign(diagonal) * np.maximum(np.abs(diagonal) - others, 0)
    return rates
