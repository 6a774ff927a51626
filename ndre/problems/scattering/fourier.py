"""Intensities as sums of Fourier modes in the azimuth: their rules, their sum and their error."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ndre.accuracy.scales import UNDERFLOW
from ndre.errors import ConvergenceError
from ndre.linalg.checks import Array
from ndre.problems.scattering.phase import MAX_TERMS
from ndre.problems.scattering.refinement import rule_sequence
from ndre.problems.scattering.rules import Rule

# Optical thickness below which a layer needs a rule of its own for grazing light.
_THIN_LAYER = 1e-3
# Cosine / thickness below which light grazes a thin layer.
_GRAZING_RATIO = 1e3
# Least scale for an intensity's error / its flux, since an intensity may pass through zero.
_MIN_INTENSITY_SCALE = 1e-3
# tol / the relative size of a negligible Fourier mode. It leaves room for the modes left out.
_NEGLIGIBLE_MODE_MARGIN = 10
# Number of negligible Fourier modes in a row that ends the sum. One may be small by chance.
_NEGLIGIBLE_MODES = 3
# Largest l βₗ at which a series is cut off. Above it, the ripples cost more than a taper does.
_LARGEST_RIPPLES = 20.0
# Usual relative error of a flux / the first moment that is left to delta-M scaling.
_FLUX_ERROR_RATIO = 1e-4
# Largest such moment in the first rule. The next level then lowers the error by about a factor 5,
# so that the difference of the two is well above the second one's error.
_LARGEST_FIRST_PEAK = 4e-3
# Largest number of terms of the first rule, for fluxes, or where `peak_correction` has the rest.
_MOST_FIRST_TERMS = 100


class Directions(NamedTuple):
    """The cosines `mu` in which intensities are wanted, those of the `beams`, and the azimuths."""

    mu: Array
    beams: Array
    azimuths: Array | None

    def rules(
        self, beta: Array, thinnest: float, n: int | None, rtol: float, corrected: bool
    ) -> Iterator[Rule]:
        """The quadrature rules to try in turn, for Legendre terms of up to the sizes `beta`.

        If `corrected`, the intensities can get a `peak_correction`.
        """
        if corrected and len(self.mu) and len(beta) >= MAX_TERMS:
            raise ConvergenceError(
                f"the phase function is too sharp for intensities: it has {MAX_TERMS} Legendre "
                "terms or more, as from about |g| = 0.9975; leave out mu for the fluxes alone"
            )

        def ripples(terms: int) -> bool:
            return corrected and terms < len(beta) and abs(beta[terms]) * terms > _LARGEST_RIPPLES

        # Ripples make the errors of fluxes swing too, so that two short rules can agree by chance.
        if (sharp := ripples(_MOST_FIRST_TERMS // 2)) or len(self.mu):
            needed = int((np.cumsum(np.abs(beta[::-1])) > rtol).sum())
        else:
            moments = np.abs(beta) / (2 * np.arange(len(beta)) + 1)
            needed = int((moments > min(rtol / _FLUX_ERROR_RATIO, _LARGEST_FIRST_PEAK)).sum())
        if corrected or not len(self.mu):
            needed = min(needed, _MOST_FIRST_TERMS)
        lowest = np.r_[self.mu, self.beams].min(initial=np.inf)
        thin = thinnest if thinnest < _THIN_LAYER and lowest < _GRAZING_RATIO * thinnest else None
        for rule in rule_sequence(len(beta), n, needed, self.mode_count, thin):
            rest = corrected and len(self.mu) > 0 and bool(np.abs(beta[rule.terms :]).sum() > rtol)
            yield rule._replace(tapered=sharp and ripples(rule.terms), corrected=rest)

    def mode_count(self, rule: Rule) -> int:
        """The largest number of Fourier modes to sum. Light along the normal has only the mean."""
        slanted = (self.mu < 1).any() and (self.beams < 1).any()
        return rule.terms if self.azimuths is not None and slanted else 1

    def summed(
        self, means: Sequence[Array], mode: Callable[[int], Sequence[Array]], rule: Rule, tol: float
    ) -> list[Array]:
        """The sums of the `means` and of each ``mode(m)``, with the azimuth as one more axis."""
        angles = np.zeros(1) if self.azimuths is None else self.azimuths
        sums, negligible_in_a_row = [np.repeat(Z[..., None], len(angles), -1) for Z in means], 0
        for m in range(1, self.mode_count(rule)):
            negligible = True
            for total, term in zip(sums, mode(m), strict=True):
                total += term[..., None] * (2 * np.cos(m * angles))
                bound = tol / _NEGLIGIBLE_MODE_MARGIN * np.abs(total)
                negligible &= bool((np.abs(term[..., None]) <= bound).all())
            negligible_in_a_row = negligible_in_a_row + 1 if negligible else 0
            if negligible_in_a_row == _NEGLIGIBLE_MODES:
                break
        return sums


def relative_distance(new: Array, old: Array, flux: Array | None = None) -> float:
    """The largest difference of two results, relative to each number.

    Intensities come with their `flux`. A short series of Legendre terms can make them negative,
    and they are then measured against a part of that too.
    """
    scale = np.abs(new) + UNDERFLOW
    if flux is not None:
        axes = tuple(k for k, length in enumerate(flux.shape) if length == 1)
        negative = (new < 0).any(axis=axes, keepdims=True)
        scale = np.maximum(scale, _MIN_INTENSITY_SCALE * negative * flux)
    return float(np.max(np.abs(new - old) / scale, initial=0))
