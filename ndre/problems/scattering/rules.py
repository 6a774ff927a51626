"""Quadrature rules for the cosines in (0, 1]."""

import functools
import math
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from ndre.linalg.checks import Array
from ndre.problems.scattering.quadrature import gauss_legendre

#: Least number of Legendre terms that the first rule resolves; and its ratio from rule to rule.
LEAST_TERMS, TERMS_RATIO = 16, 1.3
# Number of nodes that the first rule crowds towards μ = 0; and the number that each level adds.
_FIRST_CROWDED, _MORE_CROWDED = 16, 8
# Number of crowded nodes for each unit of the power that grades them; and that power's bounds.
_NODES_PER_POWER, _POWERS = 5, (3, 10)
# Phase, in radians, of the last Legendre term over the range of cosines with crowded nodes.
_CROWDED_ANGLE = 6
# Decades of evenly spread log μ for which the number of crowded nodes is added once more.
_DECADES = 4
# The even panel has these nodes to spare at first, and more at each level, for the poles near 0.
_SPARE, _MORE_SPARE = 6, 3
# Ratio of successive panels on which a long Gauss rule is summed; and the number of nodes that
# reach rounding on each.
_PANEL_RATIO, _PANEL_NODES = 4, 16


class Rule(NamedTuple):
    """Nodes and weights, and the number of Legendre terms that they can bear."""

    nodes: Array
    weights: Array
    terms: int


_gauss = functools.lru_cache(maxsize=64)(gauss_legendre)


def graded_rule(level: int, terms: int, first_terms: int, thin: float | None = None) -> Rule:
    """For a phase function of so many terms. Thin slabs and grazing light have features near μ = 0
    at every scale, which the substitution μ = a sᵏ spreads out. Light that grazes a `thin` slab
    comes as much from each decade above its thickness."""
    most = round(first_terms * TERMS_RATIO**level)
    count, used = _FIRST_CROWDED + _MORE_CROWDED * level, min(terms, most)
    power = min(max(count // _NODES_PER_POWER, _POWERS[0]), _POWERS[1])
    a, (s, w) = min(1, _CROWDED_ANGLE / used), _gauss(count)
    b = a if thin is None else min(a, thin)
    nodes, weights = b * s**power, b * power * s ** (power - 1) * w
    if b < a:
        s, w = _gauss(math.ceil(count * max(math.log10(a / b) / _DECADES, 1)))
        middle = b * (a / b) ** s
        nodes, weights = np.r_[middle, nodes], np.r_[middle * math.log(a / b) * w, weights]
    if a < 1:
        s, w = _gauss(min(most // 2, terms) + _SPARE + _MORE_SPARE * level)
        nodes, weights = np.r_[a + (1 - a) * s, nodes], np.r_[(1 - a) * w, weights]
    return Rule(nodes, weights, used)


def fixed_rule(n: int, terms: int) -> Rule:
    """The Gauss–Legendre rule with n nodes, or fewer nodes that give the same sums."""
    nodes, weights = gauss_legendre(n)
    used = min(terms, 2 * n)
    panels = np.floor(np.log(nodes) / -math.log(_PANEL_RATIO))
    parts = []
    for k in np.unique(panels):
        count = _PANEL_NODES + math.ceil(used * _PANEL_RATIO**-k)
        parts.append(_condensed(nodes[panels == k], weights[panels == k], count))
    nodes, weights = map(np.concatenate, zip(*parts, strict=True))
    return Rule(nodes, weights, used)


def _condensed(nodes: Array, weights: Array, count: int) -> tuple[Array, Array]:
    """The Gauss rule of a discrete measure, from Lanczos's method (Golub and Welsch, 1969)."""
    if len(nodes) <= 2 * count:
        return nodes, weights
    V = np.empty((count, len(nodes)))
    V[0] = np.sqrt(weights / weights.sum())
    for k in range(1, count):
        v = nodes * V[k - 1]
        for _ in range(2):
            v -= (V[:k] @ v) @ V[:k]
        V[k] = v / np.linalg.norm(v)
    values, vectors = la.eigh((V * nodes) @ V.T)
    return values, weights.sum() * vectors[0] ** 2
