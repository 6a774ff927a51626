"""Products of functions of t that are already in the form Σ φₖ(t) Aₖ, with full matrices."""

from typing import Any

import numpy as np

from ndre.coefficients.expansion import Expansion
from ndre.coefficients.piecewise import Piecewise, joined, nodes, polynomials, to_series
from ndre.coefficients.skeleton import choose_skeleton
from ndre.linalg.checks import EPS, TINY, Array
from ndre.linalg.lowrank import triangular_factor

# Relative size below which a column of values may be nothing but rounding.
_ROUNDING = 16 * EPS


def from_values(pieces: Piecewise, values: Array, tolerance: float = 0.0) -> Expansion:
    """The expansion with these matrices at the Chebyshev nodes of each of the `pieces`.

    `values` has the axes piece, node, row and column. The parts are a few of those matrices, enough
    for a `tolerance` relative to the peak on each piece. A column that is always small, as one
    player's gain may be beside another's, keeps its own digits as far as rounding allows.
    """
    shares = _largest_shares(np.abs(values).max(axis=(1, 2)))
    scaled = values / np.maximum(shares, _ROUNDING / max(tolerance, _ROUNDING))
    profile, chosen = _skeleton(pieces, scaled.reshape(*values.shape[:2], -1), tolerance)
    return Expansion(profile, list(values[chosen]))


def product(first: Expansion, second: Expansion) -> Expansion:
    """The matrix product of two expansions on one interval, exact to rounding."""
    if second.is_constant:
        factor = second(second.profile.breaks[0])
        return first.map(lambda Z: Z @ factor)
    both, count = joined([first.profile, second.profile]), len(first.parts)
    degree = first.profile.degree + second.profile.degree
    at_nodes = polynomials(nodes(degree), both.degree) @ both.series
    weights = at_nodes[:, :, :count, None] * at_nodes[:, :, None, count:]
    weights = weights.reshape(*weights.shape[:2], -1)
    pairs = np.array([A @ B for A in first.parts for B in second.parts])
    # The scaling lets states in small units keep their digits. The triangular factor then stands
    # for the products, without their length.
    entries = pairs.reshape(len(pairs), -1)
    entries = entries / (_largest_shares(np.abs(entries)) + TINY)
    profile, chosen = _skeleton(both, weights @ triangular_factor(entries.T).T, 0.0)
    return Expansion(profile, list(np.tensordot(weights[chosen], pairs, 1)))


def _largest_shares(sizes: Array) -> Array:
    """For each column, the largest fraction that it is of its row's peak.

    Unlike a scaling by each column's own peak, one by these cannot hide what dominates a row. That
    matters where the rows differ by many decades, as after a wide prior.
    """
    return np.asarray((sizes / (sizes.max(axis=1, keepdims=True, initial=0) + TINY)).max(axis=0))


def _skeleton(pieces: Piecewise, rows: Array, tolerance: float) -> tuple[Piecewise, Any]:
    """Functions that give the rows at every piece and node from a few, and the indices of those."""
    count, width, _ = rows.shape
    flat, peaks = rows.reshape(count * width, -1), np.hypot.reduce(rows, axis=2).max(axis=1) + TINY
    chosen, weights = choose_skeleton(flat, np.repeat(peaks, width), flat, tolerance)
    series = to_series(width - 1) @ weights.reshape(count, width, -1)
    return pieces.with_series(series), np.unravel_index(chosen, (count, width))


def as_factors(term: Expansion) -> tuple[Array, Expansion]:
    """A tall term as Z · mix(t), where Z has the columns of all its parts, and `mix` is small."""
    columns = np.hstack(term.parts)
    blocks = np.split(np.eye(columns.shape[1]), len(term.parts), axis=1)
    return columns, Expansion(term.profile, blocks)
