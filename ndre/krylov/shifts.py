"""Shifts for a rational Krylov space, chosen from its Ritz values.

The rule is Druskin and Simoncini's (Systems & Control Letters 60, 2011): the residual of the
shifted system (A + s) x = F is proportional to ∏|s - sⱼ| / ∏|s + θⱼ| for the shifts sⱼ and Ritz
values θⱼ so far, and the next shift goes where that is largest on the mirrored spectrum.
"""

import math

import numpy as np

from ndre.linalg.checks import TINY, Array

# Number of real candidates. Over the sixteen decades that rates can span, neighbours then differ by
# a quarter.
_GRID_POINTS = 160
# Largest fraction of the residual that an old shift may leave and still be used again, when a
# factorisation costs as much as one solve.
_REUSE_THRESHOLD = 0.3
# The reuse threshold for a spectrum far from real, where Ritz values make up less for a poor shift.
_OSCILLATORY_REUSE_THRESHOLD = 0.1
# Rise of the reuse threshold with the logarithm of a factorisation's cost. The logarithm is there
# because each further solve multiplies the residual by that fraction.
_REUSE_SLOPE = 0.25
# Cap on the reuse threshold. At (10 - 1)/(10 + 1), a real shift serves a factor 10 either way.
_MAX_REUSE_THRESHOLD = 0.82
# Cap on the reuse threshold when few shifts are to be used. A shift then serves a factor 19.
_FEW_SHIFTS_MAX_REUSE_THRESHOLD = 0.9
# Cost of a factorisation, in block solves, above which few shifts are used: they are evenly spaced,
# and products replace the largest. That adds a digit of rounding error, or more far from normal.
_EXPENSIVE_FACTORISATION = 15
# Least `_distance` between the shifts of a batch. It is a factor of three, at which their columns
# differ clearly.
_MIN_BATCH_DISTANCE = 0.5
# The largest growth rate × horizon that counts as mild. A mode that grows faster is usually
# isolated and held by feedback, and shifts beyond it would be too large for all the other modes.
_MAX_MILD_EXPONENT = 30.0
# Largest number of growing Ritz values that count as isolated modes. If more grow, and they are
# over half of all Ritz values, they form a band. Shifts inside a band miss its fastest growth.
_MOST_ISOLATED_MODES = 16

#: The shift at infinity, which stands for a product with A.
PRODUCT = complex(math.inf)


def growth_to_exceed(ritz: Array, slowest: float) -> float:
    """The growth rate that the shifts have to exceed; zero if none is above `slowest` / 2.

    It is the largest of the Ritz values' rates, leaving out isolated modes that grow fast.
    `slowest` is the slowest rate that matters, about 1/horizon. A mode grows if its Ritz value has
    a negative real part.
    """
    rates = -ritz.real[-ritz.real > slowest / 2]
    if len(rates) <= max(_MOST_ISOLATED_MODES, len(ritz) / 2):
        rates = rates[rates <= _MAX_MILD_EXPONENT * slowest]
    return float(rates.max(initial=0))


def least_shift(ritz: Array, slowest: float, fastest: float) -> float:
    """The smallest useful shift, which lies beyond the modes that grow, except for isolated ones.

    A shift among them brings out the nearest eigenvectors, and nothing of exp(-tA) F. Ritz values
    understate the growth, so where no mode is fast the shift clears the whole spectrum.
    """
    if not (growth := growth_to_exceed(ritz, slowest)):
        return slowest
    return slowest + growth + (fastest if fastest <= _MAX_MILD_EXPONENT * slowest else 0.0)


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
        # Real shifts serve a spectrum within 45° of the real axis at half the cost.
        oscillatory = mirrored[mirrored.imag > mirrored.real]
        self._is_oscillatory = bool(len(oscillatory))
        if self._is_oscillatory:
            oscillatory = oscillatory[np.argsort(oscillatory.imag)]
            midpoints = (oscillatory[1:] + oscillatory[:-1]) / 2
            self.candidates = np.concatenate([self.candidates, oscillatory, midpoints])
        shifts = np.array([self._effective(s) for s in used])
        # Ritz values alone send a whole batch of shifts to one end of the spectrum, and the next
        # to the other. Averaging with the shifts' own mirror images evens that out.
        self.log_residual = (
            self._log_product(shifts)
            - (self._log_product(-mirrored) + self._log_product(-shifts.conj())) / 2
        )
        # Columns that no shift has made are those of the starting block.
        self.log_residual += max(1, len(ritz) - len(used)) * bias * np.log(abs(self.candidates))

    def _log_product(self, roots: Array) -> Array:
        """log ∏|s - root| at each candidate s."""
        gaps = self.candidates[:, None] - (roots if roots.imag.any() else roots.real)
        return np.log(np.abs(gaps) + TINY).sum(axis=1)

    def plan(
        self, count: int, width: int, factorised: list[complex], cost: float, allow_products: bool
    ) -> list[complex]:
        """The next `count` shifts, for blocks of `width` columns.

        A new shift takes `cost` solves more than one that is `factorised` already. With
        `allow_products`, a product with A may replace a solve if factorisations are expensive.
        """
        expensive = cost > _EXPENSIVE_FACTORISATION
        few_shifts = bool(allow_products and expensive and not self._is_oscillatory)
        known, planned = [complex(s) for s in factorised], []
        if few_shifts:
            known.append(PRODUCT)
        for _ in range(count):
            shift = complex(self.candidates[np.argmax(self.log_residual)])
            if cost > 1 and known:
                shift = self._reused_or_new(shift, known, cost, few_shifts)
                known.append(shift)
            self._record_solve(self._effective(shift), width)
            planned.append(shift)
        return planned

    def batch(self, shifts: list[complex], limit: int) -> list[complex]:
        """Up to `limit` of the shifts, to be solved with from one block.

        The first is always taken. Any other is far from all those taken, or a second use of one.
        """
        chosen = shifts[:1]
        for shift in shifts[1:]:
            far = all(self._distance(shift, s) > _MIN_BATCH_DISTANCE for s in chosen)
            if len(chosen) < limit and (far or chosen.count(shift) == 1):
                chosen.append(shift)
        return chosen

    def _reused_or_new(
        self, wanted: complex, known: list[complex], cost: float, few_shifts: bool
    ) -> complex:
        """A known shift, unless the columns that a new one saves are worth its cost."""
        nearest = min(known, key=lambda s: self._distance(wanted, s))
        base = _OSCILLATORY_REUSE_THRESHOLD if self._is_oscillatory else _REUSE_THRESHOLD
        cap = _FEW_SHIFTS_MAX_REUSE_THRESHOLD if few_shifts else _MAX_REUSE_THRESHOLD
        threshold = min(cap, base + _REUSE_SLOPE * math.log(cost))
        if self._distance(wanted, nearest) < threshold:
            return nearest
        if not few_shifts:
            return wanted
        # Divide the gap evenly, into as few parts as the shifts at their ends can serve.
        real = [self._effective(s).real for s in known if not s.imag]
        low = max((s for s in real if s <= wanted.real), default=wanted.real)
        high = min((s for s in real if s > wanted.real), default=wanted.real)
        parts = math.ceil(math.log(high / low) / math.log((1 + threshold) / (1 - threshold)) / 2)
        inner = np.geomspace(low, high, parts + 1)[1:-1].tolist() or [wanted.real]
        return complex(min(inner, key=lambda s: self._distance(wanted, s)))

    def _effective(self, shift: complex) -> complex:
        """The finite shift that has the same effect on the Ritz values.

        A real shift beyond an end of the spectrum brings Ritz values at that end.
        """
        if shift == PRODUCT:
            return complex(self.highest)
        return shift if shift.imag else complex(max(shift.real, self.lowest / 2))

    def _distance(self, wanted: complex, shift: complex) -> float:
        """About the fraction of the residual at `wanted` that a solve with `shift` leaves."""
        wanted, shift = self._effective(wanted), self._effective(shift)
        return abs(wanted - shift) / abs(wanted + shift.conjugate())

    def _record_solve(self, shift: complex, width: int) -> None:
        """Account for a solve, supposing that it brings Ritz values at the shift's mirror image."""
        for s in (shift, shift.conjugate()) if shift.imag else (shift.real,):
            ratio = np.abs((self.candidates - s) / (self.candidates + s.conjugate()))
            self.log_residual += width * np.log(ratio + TINY)
