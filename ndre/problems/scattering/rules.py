"""Quadrature rules for the cosines in (0, 1]."""

import functools
import math
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from ndre.linalg.checks import Array
from ndre.problems.scattering.quadrature import gauss_legendre

#: Least number of Legendre terms that the first rule resolves.
MIN_TERMS = 16
# Ratio of the numbers of Legendre terms that two successive levels resolve.
_TERMS_RATIO = 1.3
# Number of nodes that the first rule clusters towards μ = 0.
_FIRST_CLUSTERED_NODES = 16
# Number of clustered nodes that each level adds.
_CLUSTERED_NODES_PER_LEVEL = 8
# Number of clustered nodes for each unit of the power k in μ = a sᵏ.
_NODES_PER_POWER = 5
# Least power k. A lower one would leave too few nodes at the small scales.
_MIN_POWER = 3
# Largest power k. A higher one would leave too few nodes near μ = a.
_MAX_POWER = 10
# Phase, in radians, through which the last Legendre term turns on the clustered panel (0, a).
_CLUSTERED_PANEL_PHASE = 6
# Decades of μ on a thin slab's logarithmic panel that get as many nodes as the clustered panel.
_DECADES_PER_PANEL = 4
# Nodes that the first rule has on the panel (a, 1) beyond those for the Legendre terms. They are
# for the integrands' singularities near μ = 0.
_FIRST_EXTRA_NODES = 6
# Number of extra nodes on the panel (a, 1) that each level adds.
_EXTRA_NODES_PER_LEVEL = 3
# Ratio of the two ends of each panel on which a long Gauss rule is condensed.
_PANEL_RATIO = 4
# Number of nodes with which the sum over such a panel is right to rounding.
_PANEL_NODES = 16


class Rule(NamedTuple):
    """Nodes and weights, and the number of a phase function's Legendre terms that they resolve.

    If `tapered`, the last of those terms fade out and are not cut off. If `corrected`, the
    intensities need the single scattering of the other terms.
    """

    nodes: Array
    weights: Array
    terms: int
    tapered: bool = False
    corrected: bool = False


_gauss = functools.lru_cache(maxsize=64)(gauss_legendre)


def graded_rule(level: int, terms: int, first_terms: int, thin: float | None = None) -> Rule:
    """The rule of one `level` of refinement, for a phase function with `terms` Legendre terms.

    Level 0 resolves up to `first_terms` of them. The rule has up to three Gauss panels:

    - (0, b), in s with μ = b sᵏ. Thin slabs and grazing light have features near μ = 0 at every
      scale, which this substitution spreads out.
    - (b, a), in log μ, if light grazes a slab of the thickness `thin`. That light comes as much
      from each decade of μ above the thickness. Otherwise b = a.
    - (a, 1), in μ.
    """
    resolvable = round(first_terms * _TERMS_RATIO**level)
    used = min(terms, resolvable)
    count = _FIRST_CLUSTERED_NODES + _CLUSTERED_NODES_PER_LEVEL * level
    power = min(max(count // _NODES_PER_POWER, _MIN_POWER), _MAX_POWER)
    a = min(1, _CLUSTERED_PANEL_PHASE / used)
    b = a if thin is None else min(a, thin)
    s, w = _gauss(count)
    nodes, weights = b * s**power, b * power * s ** (power - 1) * w
    if b < a:
        s, w = _gauss(math.ceil(count * max(math.log10(a / b) / _DECADES_PER_PANEL, 1)))
        middle = b * (a / b) ** s
        nodes, weights = np.r_[middle, nodes], np.r_[middle * math.log(a / b) * w, weights]
    if a < 1:
        extra = _FIRST_EXTRA_NODES + _EXTRA_NODES_PER_LEVEL * level
        s, w = _gauss(min(resolvable // 2, terms) + extra)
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
    """The Gauss rule with `count` nodes for a given rule's measure, unless that is short already.

    It comes from Lanczos's method (Golub and Welsch, 1969).
    """
    if len(nodes) <= 2 * count:
        return nodes, weights
    V = np.empty((count, len(nodes)))
    V[0] = np.sqrt(weights / weights.sum())
    for k in range(1, count):
        v = nodes * V[k - 1]
        for _ in range(2):  # Gram–Schmidt, with reorthogonalisation
            v -= (V[:k] @ v) @ V[:k]
        V[k] = v / np.linalg.norm(v)
    values, vectors = la.eigh((V * nodes) @ V.T)
    return values, weights.sum() * vectors[0] ** 2
