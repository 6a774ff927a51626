"""A phase function Σ βₗ Pₗ(cos Θ), and its Fourier modes in the azimuth on a set of directions."""

import math
from typing import Any, NamedTuple

import numpy as np

from ndre.linalg.checks import Array, real_array, real_number
from ndre.problems.scattering.rules import Rule

# Henyey and Greenstein's series ends where what is left is below this share of its least value.
_NEGLIGIBLE = 1e-14
# No rule bears more terms than this.
_MOST_TERMS = 20_000
# Printed coefficients are this near to their bounds.
_PRINTED = 1e-6
# A cosine of zero is replaced by this, whose square and reciprocals are still in range.
_GRAZING = 1e-140


def coefficients(g: Any, legendre: Any) -> Array:
    """The βₗ, with β₀ = 1."""
    if not -1 < (g := real_number(g, "g")) < 1:
        raise ValueError(f"g is {g}; expected -1 < g < 1")
    if legendre is None:
        size = math.log(_NEGLIGIBLE * (1 - abs(g)) ** 3) / math.log(abs(g)) if g else 1
        degrees = np.arange(min(math.ceil(size), _MOST_TERMS))
        return (2 * degrees + 1) * g**degrees
    if g:
        raise ValueError("g and legendre are both given; expected one phase function")
    beta = np.atleast_1d(real_array(legendre, "legendre"))
    if beta.ndim != 1 or not beta.size or abs(beta[0] - 1) > _PRINTED:
        raise ValueError("legendre does not start with 1; expected the βₗ of Σ βₗ Pₗ, from l = 0")
    if (np.abs(beta[1:]) >= 2 * np.arange(1, len(beta)) + 1).any():
        raise ValueError("legendre has some |βₗ| ≥ 2l + 1; expected those of a phase function")
    return np.r_[1, np.trim_zeros(beta[1:], "b")]


class Mode(NamedTuple):
    """One Fourier mode. The quadrature's n directions come first, and the user's after them.

    Attributes
    ----------
    W : ndarray, shape (n,)
        2μw, which sums a reflection function to a flux.
    within, across : ndarray
        A quarter of the phase function, into the same and into the other hemisphere.
    peak : float
        The share of scattered light that is taken to go straight on (Wiscombe's delta-M).
    strength : float
        The largest eigenvalue of scattering, which is 1 for the mean.
    """

    m: int
    mu: Array
    W: Array
    within: Array
    across: Array
    peak: float
    strength: float


def fourier_mode(m: int, beta: Array, rule: Rule, directions: Array) -> Mode:
    """Terms that the rule cannot bear go into the peak."""
    mu, used = np.concatenate([rule.nodes, np.maximum(directions, _GRAZING)]), rule.terms
    moments = beta[: used + 2] / (2 * np.arange(min(used + 2, len(beta))) + 1)
    # A backward peak has moments of both signs, and is only cut off.
    peak = max(moments[used:].min(), 0.0) and moments[used] if used < len(beta) else 0.0
    degrees = np.arange(m, used)
    b, P = (moments[m:used] - peak) * (2 * degrees + 1) / 4, _legendre(m, used, mu)
    if m == 0:  # so that the sums lose no light, however thick the slab is
        P[2::2] -= (P[2::2, : len(rule.nodes)] @ rule.weights)[:, None]
    within, across = ((P.T * Z) @ P for Z in (b, b * (-1.0) ** (degrees - m)))
    strength = np.abs(moments[m:used] - peak).max()
    return Mode(m, mu, 2 * rule.nodes * rule.weights, within, across, peak, strength)


def _legendre(m: int, terms: int, mu: Array) -> Array:
    """√((l - m)!/(l + m)!) Pₗᵐ(μ) for l from m on, by rows."""
    P = np.zeros((terms - m, len(mu)))
    P[0] = math.prod((1 - 0.5 / k) ** 0.5 for k in range(1, m + 1)) * (1 - mu * mu) ** (m / 2)
    for k in range(1, terms - m):
        degree = m + k
        before = math.sqrt((degree - 1) ** 2 - m * m) * P[k - 2]
        P[k] = ((2 * degree - 1) * mu * P[k - 1] - before) / math.sqrt(degree**2 - m * m)
    return P
