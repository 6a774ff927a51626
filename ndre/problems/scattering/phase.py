"""A phase function Σ βₗ Pₗ(cos Θ), and its Fourier modes in the azimuth on a set of directions."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import erfc

from ndre.errors import UsageWarning, warn_caller
from ndre.linalg.checks import Array, real_array, real_number
from ndre.problems.scattering.rules import Rule

# Remainder / least value of the phase function at which Henyey and Greenstein's series is cut.
_SERIES_TOLERANCE = 1e-14
#: Largest number of terms of Henyey and Greenstein's series. The rounding of a longer sum would
#: reach the light that is scattered backwards.
MAX_TERMS = 20_000
#: Largest |β₀ - 1| that is put down to the rounding of printed coefficients.
NORMALISATION_TOLERANCE = 1e-6
#: The cosine that is used in place of zero. Its square and their reciprocals are still in range.
MIN_COSINE = 1e-140
# Fraction of the resolved terms at which a taper is one half.
_TAPER_MIDDLE = 0.6
# Width of the taper, as such a fraction. It is 1 to rounding at l = 0, and 1e-8 at the end.
_TAPER_WIDTH = 0.1
# Number of terms that are tested for being moments. In later ones, 2l + 1 magnifies the rounding
# of printed values.
_TESTED_TERMS = 33
# Length up to which a series is a whole phase function, as Rayleigh's is, and not the start of one.
_RAYLEIGH_TERMS = 3
# Length below which a series that has decayed counts as whole too. A longer one can be tested as
# it is.
_SHORT_SERIES_TERMS = 8
# Last coefficient / first coefficient, below which a series has decayed.
_DECAYED_RATIO = 0.05
# Depth of the negative values that moments with three printed digits can give a phase function of
# mean 1.
_NEGATIVE_PHASE_TOLERANCE = 0.05
# Absolute distance within which printed coefficients are the powers of one number.
_POWERS_TOLERANCE = 1e-4


def coefficients(g: Any, legendre: Any) -> Array:
    """The checked βₗ, with β₀ = 1, from a user's `legendre` or Henyey–Greenstein asymmetry g."""
    if not -1 < (g := real_number(g, "g")) < 1:
        raise ValueError(f"g is {g}; expected -1 < g < 1")
    if legendre is None:
        return henyey_greenstein(g, series_length(g))
    if g:
        raise ValueError("g and legendre are both given; expected one phase function")
    beta = np.atleast_1d(real_array(legendre, "legendre"))
    if beta.ndim != 1 or not beta.size or abs(beta[0] - 1) > NORMALISATION_TOLERANCE:
        raise ValueError("legendre does not start with 1; expected the βₗ of Σ βₗ Pₗ, from l = 0")
    if (np.abs(beta[1:]) >= 2 * np.arange(1, len(beta)) + 1).any():
        raise ValueError("legendre has some |βₗ| ≥ 2l + 1; expected those of a phase function")
    beta = np.r_[1, np.trim_zeros(beta[1:], "b")]
    warn_of_moments(beta)
    return beta


def series_length(g: float) -> int:
    """The number of terms of Henyey and Greenstein's series that matter."""
    size = math.log(_SERIES_TOLERANCE * (1 - abs(g)) ** 3) / math.log(abs(g)) if g else 1
    return min(math.ceil(size), MAX_TERMS)


def henyey_greenstein(g: Any, terms: int) -> Array:
    """The first βₗ for each asymmetry g, along one more axis."""
    degrees = np.arange(terms)
    return (2 * degrees + 1) * np.asarray(g)[..., None] ** degrees


def warn_of_moments(beta: Array) -> None:
    """Warn if these coefficients seem to lack their factor 2l + 1."""
    if _looks_like_moments(beta[:_TESTED_TERMS]):
        warn_caller(
            "legendre looks like moments χₗ without the factor 2l + 1, as DISORT takes them, but "
            "is used as the βₗ of Σ βₗ Pₗ; if they are moments, give βₗ = (2l + 1) χₗ",
            UsageWarning,
        )


def _looks_like_moments(beta: Array) -> bool:
    """Whether a phase function, which is nowhere negative, has these numbers as its moments.

    That makes the matrix of ∫ p Pᵢ Pⱼ semidefinite. True βₗ fail the test unless they scatter
    almost evenly; of those, the linear and Henyey–Greenstein forms are taken as they are.
    """
    count, factors = len(beta), 2 * np.arange(len(beta)) + 1
    if count < _RAYLEIGH_TERMS or np.abs(beta).max() > 1:
        return False
    if _are_powers(beta) or _are_powers(beta / factors):
        return _are_powers(beta)
    decayed = count < _SHORT_SERIES_TERMS and abs(beta[-1]) < _DECAYED_RATIO
    whole = count == _RAYLEIGH_TERMS or decayed
    size = ((_TESTED_TERMS if whole else count) + 1) // 2
    mu, weights = np.polynomial.legendre.leggauss(_TESTED_TERMS)
    P = _legendre(0, size, mu) * np.sqrt(np.arange(size) + 0.5)[:, None]
    phase = (factors * beta) @ _legendre(0, count, mu)
    return bool(np.linalg.eigvalsh((P * weights * phase) @ P.T)[0] >= -_NEGATIVE_PHASE_TOLERANCE)


def _are_powers(terms: Array) -> bool:
    """Whether the terms are 1, g, g², …, as Henyey and Greenstein's moments are."""
    return bool(np.abs(terms - terms[1] ** np.arange(len(terms))).max() <= _POWERS_TOLERANCE)


class Mode(NamedTuple):
    """One Fourier mode of the phase function, on a set of directions. Leading axes hold many.

    Attributes
    ----------
    m : int
        The mode varies as cos mφ. Mode 0 is the mean over the azimuth.
    mu : ndarray
        The quadrature's n cosines, and after them the user's.
    W : ndarray, shape (n,)
        2μw, which sums a reflection function to a flux.
    within, across : ndarray
        A quarter of the phase function, into the same and into the other hemisphere.
    peak : float
        The fraction of scattered light that is taken to go straight on (Wiscombe's delta-M).
    strength : float
        The largest eigenvalue of scattering, which is 1 for the mean.
    least : float
        The least eigenvalue, which is negative if light is scattered backwards.
    """

    m: int
    mu: Array
    W: Array
    within: Array
    across: Array
    peak: Any
    strength: Any
    least: Any


def fourier_mode(m: int, beta: Array, rule: Rule, directions: Array) -> Mode:
    """Mode m on the rule's nodes and the user's cosines. Unresolved terms go into the peak.

    The leading axes of `beta` and of `directions` broadcast.
    """
    used, n = rule.terms, len(rule.nodes)
    nodes = np.broadcast_to(rule.nodes, (*directions.shape[:-1], n))
    mu = np.concatenate([nodes, np.maximum(directions, MIN_COSINE)], axis=-1)
    peak, degrees = forward_peak(beta, used), np.arange(m, used)
    moments = beta[..., m:used] / (2 * degrees + 1) - np.asarray(peak)[..., None]
    moments *= taper(rule)[m:]
    factors = (moments * (2 * degrees + 1) / 4)[..., None, :]
    P = np.moveaxis(_legendre(m, used, mu), 0, -2)
    if m == 0:  # so that the sums lose no light, however thick the slab is
        P[..., 2::2, :] -= (P[..., 2::2, :n] @ rule.weights)[..., None]
    even, odd = (
        (P[..., k::2, :].swapaxes(-1, -2) * factors[..., k::2]) @ P[..., k::2, :] for k in (0, 1)
    )
    W, strength = 2 * rule.nodes * rule.weights, np.abs(moments).max(axis=-1)
    return Mode(m, mu, W, even + odd, even - odd, peak, strength, moments.min(axis=-1))


def taper(rule: Rule) -> Array:
    """The factor of each resolved moment, less the peak.

    A series that is cut off ripples at all angles, and at g = 0.99 the ripples are far above the
    light that is scattered backwards. One that fades out smoothly is wrong only near the peak.
    """
    if not rule.tapered:
        return np.ones(rule.terms)
    return np.asarray(erfc((np.arange(rule.terms) / rule.terms - _TAPER_MIDDLE) / _TAPER_WIDTH) / 2)


def forward_peak(beta: Array, used: int) -> Any:
    """The fraction of scattered light that goes straight on, if only `used` terms are resolved."""
    if beta.shape[-1] <= used:
        return np.zeros(beta.shape[:-1])[()]
    # A backward peak has moments of both signs, and is only cut off.
    forward = beta[..., used : used + 2].min(axis=-1) >= 0
    return forward * beta[..., used] / (2 * used + 1)


def _legendre(m: int, terms: int, mu: Array) -> Array:
    """√((l - m)!/(l + m)!) Pₗᵐ(μ) for m ≤ l < terms, with a row for each l."""
    P = np.zeros((terms - m, *mu.shape))
    P[0] = math.prod((1 - 0.5 / k) ** 0.5 for k in range(1, m + 1)) * (1 - mu * mu) ** (m / 2)
    for k in range(1, terms - m):
        degree = m + k
        before = math.sqrt((degree - 1) ** 2 - m * m) * P[k - 2]
        P[k] = ((2 * degree - 1) * mu * P[k - 1] - before) / math.sqrt(degree**2 - m * m)
    return P
