"""The error of a compression X = P Y Pᵣᵀ, from one pass over each side's long vectors.

The residual that it adds on the left is (A P - P Ã) Y Pᵣᵀ - (Q - P Q̃ Pᵣᵀ), with tildes on the
compressed terms. A is diagonal plus low rank, so each row's own rate turns that into an error.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ndre.accuracy.growth import HARMLESS_GROWTH, LARGEST_EXPONENT, Growth
from ndre.accuracy.sampled import Sampled
from ndre.accuracy.scales import weighted
from ndre.coefficients.sampled import Term, Terms
from ndre.linalg.checks import EPS, TINY, Array
from ndre.linalg.lowrank import LowRank, frobenius

# Relative rounding of a row of the residual, or of a product with S, after sums of length n.
_LONG_SUM_ROUNDING = 256 * EPS


class Embedding(NamedTuple):
    """One side's P, which takes the compressed states to the user's.

    `expand` multiplies by P. `dual` takes P z to a vector w with wᵀP y = zᵀy for every y.
    """

    expand: Callable[[Array], Array]
    dual: Callable[[Array], Array] = np.asarray


class Compression(NamedTuple):
    """A compressed equation, and how it stands for the whole one.

    `terms` gives its coefficients at an array of times, `X0` is its initial value, and `growth` has
    the rates of its solution.
    """

    embeddings: tuple[Embedding, Embedding]
    terms: Callable[[Array], Terms]
    X0: LowRank
    growth: Growth


class _Probe(NamedTuple):
    """One side's test columns, in the compressed states (`short`) and times P (`long`).

    With a random z on the other side, the columns are: this side's random vector; the random sum
    over times of (Ã Y - Q̃) z; Y0 z, if there is an X0; and for each part of A, the sum of Y z with
    that part's weights.
    """

    short: Array
    long: Array


def compression_error(
    compression: Compression, bases: tuple[Array, Array], at: Sampled, terms: Terms, X0: LowRank
) -> float:
    """An estimate of the relative error that the compression has caused.

    `bases` are the solution's V and W in the compressed states. `terms` and `X0` are the user's.
    """
    rng, small_terms, norm = np.random.default_rng(0), compression.terms(at.times), at.path.norm
    directions = [_random_direction(norm[:2][i], bases[i].shape[1], rng) for i in (0, 1)]
    # Random weights, so that one sum over the times has the root mean square of relative errors.
    time_weights = rng.standard_normal(len(at.times)) / at.scales / len(at.times) ** 0.5
    duration = at.path.flow.duration
    # A source has only had the time t to act.
    source_weights = time_weights * (at.times / duration if duration < math.inf else 1.0)
    sides = [
        (terms, small_terms, X0, compression.X0),
        (terms.T, small_terms.T, X0.T, compression.X0.T),
    ]
    probes = []
    for i, (user, small, _, Y0) in enumerate(sides):
        z, values = bases[1 - i] @ directions[1 - i], [Y.T if i else Y for Y in at.values]
        y = bases[i] @ (np.array([Y @ directions[1 - i] for Y in values]).T * time_weights)
        images = [part @ (y @ w[:, None]) for part, w in _by_parts(small.A)]
        image = np.hstack(images).sum(axis=1) - _summed(small.Q, source_weights, z)
        columns = [bases[i] @ directions[i], image]
        if X0.rank or Y0.rank:
            columns.append(Y0 @ z)
        short = np.column_stack([*columns, y @ user.A.weights])
        probes.append(_Probe(short, compression.embeddings[i].expand(short)))
    errors = [_feedback_error(terms.S, small_terms.S, time_weights * at.scales, *probes)]
    for i, (user, _, start, _) in enumerate(sides):
        z = compression.embeddings[1 - i].dual(probes[1 - i].long[:, 0])
        long, count = probes[i].long, len(user.A.parts)
        images = [A @ x[:, None] for A, x in zip(user.A.parts, long.T[-count:], strict=True)]
        R = np.hstack(images).sum(axis=1) - long[:, 1] - _summed(user.Q, source_weights, z)
        rates, cutoff = _row_rates(user.A), strict_cutoff(compression.growth, i, duration)
        E = R / (np.maximum(rates - max(cutoff, 0), 0) + 1 / duration + TINY)
        if long.shape[1] > 2 + count:  # there is a column for X0
            E = np.hypot(E, (start @ z - long[:, 2]) / (at.path.peaks(at.times)[0] + TINY))
        if cutoff > rates.min():
            # Rows that outgrow X amplify their residual. If uncompressed, they have only rounding.
            factors = np.exp(np.minimum((cutoff - rates) * duration, LARGEST_EXPONENT))
            sizes = np.abs(np.hstack([*images, long[:, 1:2]])).sum(axis=1)
            only_rounding = np.abs(R) <= _LONG_SUM_ROUNDING * sizes
            E *= np.where(rates < cutoff, np.where(only_rounding, 0.0, factors), 1.0)
        errors.append(frobenius(E))
    return math.inf if math.isnan(error := math.hypot(*errors)) else error


def strict_cutoff(growth: Growth, side: int, duration: float) -> float:
    """`Growth.cutoff` without its allowance for harmless growth. A compression has no margin."""
    return growth.cutoff(side) + math.log(HARMLESS_GROWTH) / duration


def _random_direction(weight: Array | None, order: int, rng: np.random.Generator) -> Array:
    """A random vector z for which ‖Y z‖ is about ‖Y weightᵀ‖, the norm in the user's units."""
    matrix = weighted(weight, np.eye(order))
    return np.asarray(rng.standard_normal(len(matrix)) @ matrix)


def _by_parts(term: Term) -> Any:
    """Each part of the term, with its weights at all the times."""
    return zip(term.parts, term.weights.T, strict=True)


def _summed(term: Term, weights: Array, z: Array) -> Array:
    """``Σⱼ weights[j] · term(tⱼ) z``."""
    return np.asarray(sum((weights @ own) * (part @ z) for part, own in _by_parts(term)))


def _feedback_error(S: Term, small: Term, weights: Array, left: _Probe, right: _Probe) -> float:
    """The relative error of the compressed S, between two columns of the solution."""
    image = _summed(S, weights, left.long[:, -1])
    compressed = right.short[:, -1] @ _summed(small, weights, left.short[:, -1])
    size = np.abs(right.long[:, -1]) @ np.abs(image) + abs(compressed) + TINY
    error = abs(right.long[:, -1] @ image - compressed) / size
    return float(error if error > _LONG_SUM_ROUNDING else 0.0)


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
