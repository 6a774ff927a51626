"""Shifts for a rational Krylov space, chosen from its Ritz values.

The rule is Druskin and Simoncini's (Systems & Control Letters 60, 2011): the residual of the
shifted system (A + s) x = F is proportional to ∏|s - sⱼ| / ∏|s + θⱼ| for the shifts sⱼ and Ritz
values θⱼ so far, and the next shift goes where that is largest on the mirrored spectrum.
"""

import numpy as np

from ndre.linalg.checks import TINY, Array

# Over the sixteen decades that rates can span, neighbouring candidates are a quarter apart.
_GRID_POINTS = 160
# A residual does less harm at a small shift. This power of |s|, for each column, allows for that.
_HARM_EXPONENT = 0.25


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
    """

    def __init__(self, ritz: Array, used: list[complex], slowest: float, fastest: float) -> None:
        mirrored = np.abs(ritz.real) + slowest + 1j * ritz.imag
        self.lowest = float(np.abs(mirrored).min())
        highest = max(float(np.abs(mirrored).max()), fastest)
        self.candidates = np.geomspace(max(self.lowest / 2, slowest), highest, _GRID_POINTS)
        # Real shifts serve a spectrum within 45° of the real axis at half the price.
        wavy = mirrored[mirrored.imag > mirrored.real]
        if len(wavy):
            wavy = wavy[np.argsort(wavy.imag)]
            self.candidates = np.concatenate([self.candidates, wavy, (wavy[1:] + wavy[:-1]) / 2])
        shifts, width = np.array(used), max(1, len(ritz) - len(used))
        # Ritz values alone send a whole batch of shifts to one end of the spectrum, and the next
        # to the other. Averaging with the shifts' own mirror images evens that out.
        self.residual = (
            self._log_product(shifts)
            - (self._log_product(-mirrored) + self._log_product(-shifts.conj())) / 2
            + width * _HARM_EXPONENT * np.log(np.abs(self.candidates))
        )

    def _log_product(self, roots: Array) -> Array:
        return np.log(np.abs(self.candidates[:, None] - roots) + TINY).sum(axis=1)

    def best(self) -> complex:
        """The candidate with the largest residual."""
        return complex(self.candidates[np.argmax(self.residual)])

    def distance(self, wanted: complex, shift: complex) -> float:
        """About the share of the residual at `wanted` that a solve with `shift` leaves."""
        return abs(wanted - shift) / abs(wanted + shift.conjugate() + self.lowest)

    def take(self, shift: complex, width: int) -> None:
        """Account for a solve, supposing that it brings Ritz values at the shift's mirror image."""
        for s in {shift, shift.conjugate()}:
            ratio = np.abs(self.candidates - s) / np.abs(self.candidates + s.conjugate())
            self.residual += width * np.log(ratio + TINY)
