"""The light that a truncated phase function leaves out, after Nakajima and Tanaka (1988).

Delta-M scaling replaces each moment χₗ beyond the resolved ones by the peak's fraction f. The
scaled beam's single scattering is found with the true moments and with the truncated ones, and the
difference is added. Those moments are of a sharp peak, in which more scattering hardly turns the
light. So on one leg of its way, in or out, term l meets the extinction 1 - c χₗ and not 1 - c f.
That takes the place of their correction for double scattering. The mean over the two choices of
the leg is reciprocal, and has no error of first order in the angle.
"""

from typing import Any

import numpy as np
from scipy.special import legendre_p_all

from ndre.linalg.checks import Array
from ndre.problems.scattering.layers import mean_attenuations
from ndre.problems.scattering.phase import MIN_COSINE, forward_peak, taper
from ndre.problems.scattering.rules import Rule

# Thickness that stands for any larger one. Over two least cosines, it is still in range.
_OPAQUE_THICKNESS = 1e20


def peak_correction(
    tau: Array, c: Array, beta: Array, rule: Rule, mu: Array, mu0: float, azimuths: Any
) -> tuple[Array, Array]:
    """What to add to the intensities going up and down, for a beam of flux π/μ₀.

    tau, c and beta have a row for each layer, from the top. The results have the axes boundary, μ
    and azimuth. Without `azimuths` they are the mean over all.
    """
    mu, mu0, used = np.maximum(mu, MIN_COSINE), max(mu0, MIN_COSINE), rule.terms
    tau, c = (Z[:, None, None] for Z in (np.minimum(tau, _OPAQUE_THICKNESS), c))
    peak, factors = forward_peak(beta, used)[:, None, None], 2 * np.arange(beta.shape[1]) + 1
    # One more moment, of zero, gives the limit for large l.
    rest = np.pad(beta / factors, [(0, 0), (0, 1)])[:, None] - peak
    scaled, light = (1 - c * peak) * tau, []
    for scattering in c * tau * rest, c * tau * rest[..., :used] * taper(rule):
        legs = (scaled, scaled - scattering), (scaled - scattering, scaled)
        once = [
            _scattered_once(scattering / mu[:, None], a / mu0, b / mu[:, None]) for a, b in legs
        ]
        light.append(np.mean(once, axis=0) / (4 * mu0))
    difference, truncated = light
    difference[..., :used] -= truncated
    # The limit stands for light in the beam's own direction, which is not diffuse.
    up, down = (difference[..., :-1] - difference[..., -1:]) * factors
    return _series(up, -mu, mu0, azimuths), _series(down, mu, mu0, azimuths)


def _scattered_once(scattering: Array, inwards: Array, outwards: Array) -> Array:
    """The light going up and down at each boundary, for these optical paths through each layer."""
    beam = np.exp(-np.cumsum(np.r_[0 * inwards[:1], inwards[:-1]], axis=0))
    sources, kept = scattering * beam, np.exp(-outwards)
    ups, downs = (sources * Z for Z in mean_attenuations(inwards, outwards))
    up, down = light = np.zeros((2, len(ups) + 1, *ups.shape[1:]))
    for k in range(len(ups)):
        down[k + 1] = kept[k] * down[k] + downs[k]
        up[-k - 2] = kept[-k - 1] * up[-k - 1] + ups[-k - 1]
    return light


def _series(terms: Array, mu: Array, mu0: float, azimuths: Any) -> Array:
    """The Legendre series in the cosine of the angle between the beam and each direction."""
    degree = terms.shape[-1] - 1
    if azimuths is None:
        P = legendre_p_all(degree, np.r_[mu, mu0])[0]
        P = (P[:, :-1] * P[:, -1:])[:, :, None]
    else:
        sines = np.sqrt((1 - mu[:, None] ** 2) * (1 - mu0**2))
        cosines = mu[:, None] * mu0 + sines * np.cos(azimuths)
        P = legendre_p_all(degree, cosines.clip(-1, 1))[0]
    return np.asarray(np.einsum("kml,lma->kma", terms, P))
