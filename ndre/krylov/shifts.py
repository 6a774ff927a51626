"""Shifts for a rational Krylov space, chosen from its Ritz values.

The rule is Druskin and Simoncini's (Systems & Control Letters 60, 2011): the residual of the
shifted system (A + s) x = F is proportional to ∏|s - sⱼ| / ∏|s + θⱼ| for the shifts sⱼ and Ritz
values θⱼ so far, and the next shift goes where that is largest on the mirrored spectrum.
"""

import math

import numpy as np

from ndre.linalg.checks import TINY, Array

# Over the sixteen decades that rates can span, neighbouring candidates are a quarter apart.
_GRID_POINTS = 160
# Largest fraction of the residual that a factorised shift may leave and still be used again. It is
# lower on a spectrum far from real, where Ritz values make up less for a poor shift. The slope
# raises it with the logarithm of a factorisation's cost, since each further solve multiplies it.
_REUSE_FROM, _WAVY_REUSE_FROM, _REUSE_SLOPE = 0.3, 0.1, 0.25
# The caps let a real shift serve a factor 10 to either side, (10 - 1)/(10 + 1), or 19 if sparing.
_REUSE_CAP, _SPARING_CAP = 0.82, 0.9
# Cost of a factorisation, in block solves, above which few shifts are used: they stand evenly, and
# products replace the largest. That raises the rounding floor by a digit, or more far from normal.
_DEAR = 15
# Two shifts that are this far apart, which is a factor three, give clearly different columns.
_APART = 0.5
# The largest rate × horizon that counts as mild. A mode that grows faster is usually isolated and
# held by feedback, and shifts beyond it would be too large for all the other modes.
_MILD_EXPONENT = 30.0

#: The shift at infinity, which stands for a product with A.
PRODUCT = complex(math.inf)


def mild_growth(ritz: Array, slowest: float) -> float:
    """The largest mild rate of growth, or zero if a shift of `slowest` is well beyond it."""
    rates = -ritz.real
    mild = (rates > slowest / 2) & (rates <= _MILD_EXPONENT * slowest)
    return float(rates[mild].max(initial=0))


def least_shift(ritz: Array, slowest: float, fastest: float) -> float:
    """The smallest useful shift, which lies beyond the modes that grow mildly.

    A shift among them brings out the nearest eigenvectors, and nothing of exp(-tA) F. Ritz values
    understate the growth, so where no mode is fast the shift clears the whole spectrum.
    """
    if not (growth := mild_growth(ritz, slowest)):
        return slowest
    return slowest + growth + (fastest if fastest <= _MILD_EXPONENT * slowest else 0.0)


class ShiftChooser:
    """Candidate shifts, with the logarithm of the residual at each.

    Parameters
    ----------
    ritz : ndarray
        The eigenvalues of the projected operator.
    used : list of complex
        The shift of each column so far.
    slowest, fastest : float
        The rates between which the dynamics matter.
    bias : float
        The power of |s|, for each column, by which large shifts are favoured.
    """

    def __init__(
        self, ritz: Array, used: list[complex], slowest: float, fastest: float, bias: float
    ) -> None:
        slowest = least_shift(ritz, slowest, fastest)
        mirrored = np.abs(ritz.real) + slowest + 1j * ritz.imag
        self.lowest = float(np.abs(mirrored).min())
        self.highest = highest = max(float(np.abs(mirrored).max()), fastest)
        self.candidates = np.geomspace(max(self.lowest / 2, slowest), highest, _GRID_POINTS)
        # Real shifts serve a spectrum within 45° of the real axis at half the price.
        wavy = mirrored[mirrored.imag > mirrored.real]
        self._is_wavy = bool(len(wavy))
        if self._is_wavy:
            wavy = wavy[np.argsort(wavy.imag)]
            self.candidates = np.concatenate([self.candidates, wavy, (wavy[1:] + wavy[:-1]) / 2])
        shifts = np.array([self._acting(s) for s in used])
        # Ritz values alone send a whole batch of shifts to one end of the spectrum, and the next
        # to the other. Averaging with the shifts' own mirror images evens that out.
        self.residual = (
            self._log_product(shifts)
            - (self._log_product(-mirrored) + self._log_product(-shifts.conj())) / 2
        )
        self.residual += max(1, len(ritz) - len(used)) * bias * np.log(abs(self.candidates))

    def _log_product(self, roots: Array) -> Array:
        gaps = self.candidates[:, None] - (roots if roots.imag.any() else roots.real)
        return np.log(np.abs(gaps) + TINY).sum(axis=1)

    def plan(
        self, count: int, width: int, at_hand: list[complex], cost: float, may_spare: bool
    ) -> list[complex]:
        """The next shifts, where a new one costs so many solves more than one that is `at_hand`."""
        sparing = bool(may_spare and cost > _DEAR and not self._is_wavy)
        known, planned = [complex(s) for s in at_hand] + [PRODUCT] * sparing, []
        for _ in range(count):
            shift = complex(self.candidates[np.argmax(self.residual)])
            if cost > 1 and known:
                shift = self._affordable(shift, known, cost, sparing)
                known.append(shift)
            self._take(self._acting(shift), width)
            planned.append(shift)
        return planned

    def apart(self, shifts: list[complex], most: int) -> list[complex]:
        """The first of these, and others that are far from it and each other, or second uses."""
        chosen = shifts[:1]
        for shift in shifts[1:]:
            far = all(self._distance(shift, s) > _APART for s in chosen)
            if len(chosen) < most and (far or chosen.count(shift) == 1):
                chosen.append(shift)
        return chosen

    def _affordable(
        self, wanted: complex, known: list[complex], cost: float, sparing: bool
    ) -> complex:
        """A known shift, unless the columns that a new one saves are worth its cost."""
        nearest = min(known, key=lambda s: self._distance(wanted, s))
        least = _WAVY_REUSE_FROM if self._is_wavy else _REUSE_FROM
        cap = _SPARING_CAP if sparing else _REUSE_CAP
        reach = min(cap, least + _REUSE_SLOPE * math.log(cost))
        if self._distance(wanted, nearest) < reach:
            return nearest
        if not sparing:
            return wanted
        # Divide the gap evenly, into as few parts as the shifts at their ends can serve.
        real = [self._acting(s).real for s in known if not s.imag]
        low = max((s for s in real if s <= wanted.real), default=wanted.real)
        high = min((s for s in real if s > wanted.real), default=wanted.real)
        parts = math.ceil(math.log(high / low) / math.log((1 + reach) / (1 - reach)) / 2)
        inner = np.geomspace(low, high, parts + 1)[1:-1].tolist() or [wanted.real]
        return complex(min(inner, key=lambda s: self._distance(wanted, s)))

    def _acting(self, shift: complex) -> complex:
        """A real shift beyond an end of the spectrum brings Ritz values at that end."""
        if shift == PRODUCT:
            return complex(self.highest)
        return shift if shift.imag else complex(max(shift.real, self.lowest / 2))

    def _distance(self, wanted: complex, shift: complex) -> float:
        """About the share of the residual at `wanted` that a solve with `shift` leaves."""
        wanted, shift = self._acting(wanted), self._acting(shift)
        return abs(wanted - shift) / abs(wanted + shift.conjugate())

    def _take(self, shift: complex, width: int) -> None:
        """Account for a solve, supposing that it brings Ritz values at the shift's mirror image."""
        for s in (shift, shift.conjugate()) if shift.imag else (shift.real,):
            ratio = np.abs((self.candidates - s) / (self.candidates + s.conjugate()))
            self.residual += width * np.log(ratio + TINY)
