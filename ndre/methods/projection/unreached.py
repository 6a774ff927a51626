"""The errors that a comparison of two bases cannot see: those of modes that neither contains."""

import functools
import math

import numpy as np

from ndre.accuracy.correction import ResidualSide, first_order_error
from ndre.accuracy.scales import Norm, Path
from ndre.accuracy.survey import grows_or_rings
from ndre.linalg.checks import EPS, TINY, Array
from ndre.linalg.lowrank import frobenius
from ndre.linalg.threads import each
from ndre.methods.projection.galerkin import Galerkin, Subspaces
from ndre.residuals import RESIDUAL_NOISE

# Every third halving of the interval is enough, as the bands of rates are wider than that.
_THINNING = 3
# With no survey to go by, a steady state's slowest mode is supposed within this ratio of ‖A‖.
_STIFFEST = 1e6
# An unseen resonance may be this much less damped than the slowest one that is seen.
_LESS_DAMPED = 100.0
# The ratio between the frequencies at which a residual is sampled; it is smooth on that scale.
_SPACING = 4.0
# The number of random sums from which a norm is estimated.
_SUMS = 2
# Most of a residual lies along fast modes, so that a slow one gets this share at most.
_SLOW_SHARE = 0.1
# Two eigenvalues are in tune, or the same, within this share of their size or of their damping.
_MATCH = 0.1
# A Ritz value rounds by this share of the fastest rate.
_RITZ_NOISE = 1e3 * EPS
# A larger exponent could overflow in a product, and already means that the check has failed.
_LARGEST_EXPONENT = 300


class Unreached:
    """Estimates from the residual of one projected solution, relative as the promise has it."""

    def __init__(
        self, galerkin: Galerkin, full: Norm, path: Path, pair: Subspaces, strict: Array
    ) -> None:
        """`strict` are the times at which the error is relative to X's own norm."""
        self.galerkin, self.path, self.problem = galerkin, path, path.flow.problem
        self.sides = galerkin.residual_sides(pair, self.problem, full, path.norm)
        self.times = np.union1d(path.samples[::-_THINNING], strict)
        self.values = path.values(self.times)
        self.scales = path.scales(self.times, np.isin(self.times, strict))

    def first_order(self) -> float:
        """What the residual does to the modes that decay."""
        errors = each(self._first_order, range(len(self.sides)))
        return math.hypot(*errors * (2 // len(self.sides)))

    def _first_order(self, index: int) -> float:
        side = self.sides[index]
        if side.subspace.V.shape[1] == side.subspace.V.shape[0]:
            return 0.0
        values = [Y.T for Y in self.values] if index else self.values
        return first_order_error(side, self.times, values, self.scales)

    def _residuals(self, index: int, rounding: bool = False) -> list[float]:
        """Each side's residual at one time. Its `rounding`, which no basis lowers, may count."""
        Y = self.values[index]
        noise = RESIDUAL_NOISE * self.problem.rate * frobenius(Y)
        sizes = [_residual_norm(side, Y.T if i else Y) for i, side in enumerate(self.sides)]
        return [size if size > noise else noise * rounding for size in (sizes[0], sizes[-1])]

    def _relative(self, error: float, index: int = -1) -> float:
        """An absolute error in the bases' own units, taken to be spread as Y is."""
        size = frobenius(self.values[index])
        return error / size * self.path.norm(self.values[index]) / self.scales[index] if size else 0

    def creeping(self) -> float:
        """Products reach a faint slow mode late, and its residual adds up over the interval."""
        if all(side.solves for side in self.sides):
            return 0.0
        duration = self.path.flow.duration
        horizon = _STIFFEST / (self.problem.rate or 1.0) if duration == math.inf else duration
        return self._relative(math.hypot(*self._residuals(-1)) * horizon * _SLOW_SHARE)

    def resonance(self, memory: float) -> float:
        """What a mode that rings on both sides gathers from the most drive that it can have.

        `memory` is the time that the modes in the bases take to settle.
        """
        duration, factors = self.path.flow.duration, self.problem.Q_factors
        missed = self._missed()
        lasts = [1 / max(z.real, TINY) for side in missed for z in side]
        if self.galerkin.may_ring_unseen():
            lasts.append(_LESS_DAMPED * memory if duration == math.inf else duration)
        if not (lasts and factors and self.problem.Q.any()):
            return 0.0
        sizes = [np.linalg.norm(Z, axis=0) + TINY for Z in factors]
        ratio = np.sqrt(sizes[1]) / np.sqrt(sizes[0])
        shares = factors[0] * ratio, factors[1] / ratio
        drives = [_unseen_drive(*pair) for pair in zip(self.sides, shares, strict=False)]
        both = drives[0] * drives[-1]
        for i in range(len(missed)) if len(missed) > 1 else ():
            if self._in_tune(missed[i], 1 - i):
                both += drives[i] * frobenius(shares[1 - i])
        return self._relative(both * min(max(lasts), duration))

    def _in_tune(self, values: Array, side: int) -> bool:
        """Whether one of these rings at about the frequency of a mode in that side's basis."""
        ritz = self._ritz[side] if len(values) else values
        return bool((np.abs(values[:, None] + ritz) < _MATCH * np.abs(values[:, None])).any())

    @functools.cached_property
    def _ritz(self) -> list[Array]:
        return [np.linalg.eigvals(side.subspace.T) for side in self.sides]

    def rings(self) -> bool:
        """Whether a mode in the bases rings, which an unseen one on the other side could answer."""
        return any(grows_or_rings(z, 1 / self.path.flow.duration).any() for z in self._ritz)

    def growth(self) -> float:
        """What becomes of the residual in a growing mode that a survey found and a basis lacks."""
        missed, rate = self._missed(), 0.0
        for side, values in enumerate(missed):
            if (values.real < 0).any():
                other = -1 - side
                opposite = np.concatenate([missed[other], self._ritz[other]])
                rate = max(rate, -values.real.min() - opposite.real.min())
        if not rate:
            return 0.0
        duration, worst = self.path.flow.duration, 0.0
        # A mode that is known to be there may be driven below the level of rounding.
        certain = all(found is None or found.exhaustive for found in self.galerkin.surveys)
        for index, t in enumerate(self.times):
            gain = math.exp(
                min(rate * (duration - t) if t < math.inf else math.inf, _LARGEST_EXPONENT)
            )
            worst = max(
                worst, math.hypot(*self._residuals(index, certain)) * min(t, 1 / rate) * gain
            )
        return self._relative(worst)

    def _missed(self) -> list[Array]:
        """For each side, the surveyed eigenvalues that are not among the basis's Ritz values."""
        result = []
        for side, found in enumerate(self.galerkin.surveys):
            suspects = np.empty(0, complex) if found is None else found.suspects
            if len(suspects):
                nearest = np.abs(suspects[:, None] - self._ritz[side]).min(axis=1)
                width = np.abs(suspects.real) + 1 / self.path.flow.duration
                suspects = suspects[nearest > _MATCH * width + _RITZ_NOISE * self.problem.rate]
            result.append(suspects)
        return result


def _unseen_drive(side: ResidualSide, F: Array) -> float:
    """A bound on |yᵀF| for the unit left eigenvectors y of undamped modes outside the basis.

    For the eigenvalue iω it is the residual of the projected solution of (A - iω) x = F.
    """
    T, rng = side.subspace.T, np.random.default_rng(0)
    rates = np.linalg.svd(T, compute_uv=False)
    low, high = max(rates[-1], EPS * rates[0]) / _SPACING**2, rates[0] * _SPACING
    if not low:
        return 0.0
    X = np.zeros((len(T), _SUMS), complex)
    for frequency in np.geomspace(low, high, math.ceil(math.log(high / low, _SPACING))):
        mix = rng.standard_normal((F.shape[1], _SUMS))
        X += np.linalg.solve(T - 1j * frequency * np.eye(len(T)), F @ mix)
    drive = frobenius(side.arnoldi_residual(np.hstack([X.real, X.imag])))
    return (
        drive / math.sqrt(_SUMS) if drive > RESIDUAL_NOISE * rates[0] * np.linalg.norm(X) else 0.0
    )


def _residual_norm(side: ResidualSide, Y: Array) -> float:
    """‖(A V - V T) Y‖ from a few random sums of Y's columns, which spares n k² operations."""
    mix = np.random.default_rng(0).standard_normal((Y.shape[1], _SUMS))
    return frobenius(side.arnoldi_residual(Y @ mix)) / math.sqrt(_SUMS)
