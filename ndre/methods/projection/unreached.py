"""The errors that a comparison of two bases cannot see: those of modes that neither contains."""

import functools
import itertools
import math
from collections.abc import Iterator

import numpy as np

from ndre.accuracy.correction import SKETCHES, Outside, ResidualSide
from ndre.accuracy.growth import LARGEST_EXPONENT, Growth
from ndre.accuracy.sampled import Sampled
from ndre.accuracy.scales import DECAY_NOISE, Errors, Norm, SolutionPath
from ndre.krylov.subspace import Subspace
from ndre.linalg.checks import EPS, TINY, Array
from ndre.linalg.lowrank import frobenius
from ndre.linalg.threads import parallel_map
from ndre.methods.projection.galerkin import Bases, Subspaces
from ndre.methods.projection.stopping import StartOver
from ndre.residuals import RESIDUAL_NOISE
from ndre.spectrum.criterion import grows_or_rings

# Every third halving of the interval is enough, as the bands of rates are wider than that.
_THINNING = 3
# Assumed ratio of ‖A‖ to a steady state's slowest rate, where no survey has found that.
_STIFFEST = 1e6
# Assumed largest ratio of the slowest seen mode's damping to that of an unseen resonance.
_LESS_DAMPED = 100.0
# The ratio between the frequencies at which a residual is sampled; it is smooth on that scale.
_SPACING = 4.0
# The number of random sums from which a norm is estimated.
_SUMS = 2
# Largest fraction of a residual assumed to lie along a slow mode. Most of it is along fast ones.
_SLOW_SHARE = 0.1
# Distance within which two eigenvalues resonate or coincide, relative to their size or damping.
_MATCH = 0.1
# Groups of rates in which growth is followed. Each is given the highest of its rates.
_RATE_GROUPS = 4
# Rounding of a Ritz value, relative to the fastest rate.
_RITZ_NOISE = 1e3 * EPS
# Length of a carried random vector, over its first length, that is taken for transient growth.
_AMPLIFIED = 3.0
# A steady state is reached to rounding after some sixteen times the time in which X mostly moves.
_SETTLING_RATIO = 16
# Relative distance from its last value within which X has stopped moving.
_AT_REST = 1e-9
# The largest ratio of a start to the answer that the promise allows for.
_LARGEST_START = 1e12


class Unreached:
    """Estimates from the residual of one projected solution, relative as the promise has it."""

    def __init__(
        self, galerkin: Bases, full: Norm, path: SolutionPath, pair: Subspaces, outputs: Array
    ) -> None:
        """`outputs` are the times at which the error is relative to X's own norm."""
        self.galerkin, self.path, self.pair, self.problem = galerkin, path, pair, path.flow.problem
        at = Sampled.of(path, path.samples[:: 1 if self.problem.varies else -_THINNING], outputs)
        _, self.times, self.values, self.scales = at
        self.growth = Growth.of(path, galerkin.stable)
        self.projectors, terms = (
            galerkin.projectors(pair, self.growth.centre),
            galerkin.terms(self.times),
        )
        rights = (False, True)[: len(galerkin.bases)]
        self.sides = [ResidualSide(self.projectors, terms, at, full, right) for right in rights]
        self._outside: list[Outside] = []

    def audit(self, rtol: float, final: bool) -> Errors:
        """All the estimates. Unless it is `final`, the bases may start over with new modes."""
        galerkin = self.galerkin
        if not final and galerkin.survey(self.path.flow.duration == math.inf, self.growth):
            raise StartOver
        for search, basis in zip(galerkin.searches, galerkin.bases, strict=True):
            search.keep_up(basis)
        ringing = self.resonance(rtol)
        if not final and self._may_ring_unseen and (ringing > rtol or self.rings()):
            if galerkin.survey(ringing=True):
                raise StartOver
            ringing = self.resonance(rtol)
        # What growth makes of mere rounding is measured by solving again.
        first = self.first_order()
        decaying = (self.transient_growth() if first > EPS else self.path.uniform(1.0)) * first
        return decaying | self.path.uniform(max(self.creeping(), ringing)) | self.outgrowing()

    @property
    def _may_ring_unseen(self) -> bool:
        return any(search.may_ring_unseen for search in self.galerkin.searches)

    def outside(self, samples: tuple[int, ...] = (0, 0)) -> list[Outside]:
        """Each side's error in the modes that decay, with more sums where `samples` are wanted."""
        seed = self.galerkin.dimension * self.problem.varies
        self._outside = self._outside or parallel_map(
            lambda side, count: side.outside(seed, max(count, SKETCHES), keep=count > 0),
            self.sides,
            samples[: len(self.sides)],
        )
        return self._outside

    def first_order(self) -> float:
        """The two together."""
        return math.hypot(self.outside()[0].error, self.outside()[-1].error)

    def transient_growth(self) -> Errors:
        """The factor by which a random vector gains on X outside the bases, if it clearly does."""
        path, growth = self.path, self.growth
        carried = [
            (i, found)
            for i, search in enumerate(self.galerkin.searches)
            for found in search.found.values()
            if found.transient is not None and not self.projectors[i].is_full
        ]
        unit, factors = path.uniform(1.0), np.ones(1 + len(path.outputs))
        if not carried:
            return unit
        # X falls by no more than this, as far as the promise follows it.
        left = path.norms(path.outputs) / (path.peaks(path.outputs) + TINY)
        between = (path.scales(path.samples) / (path.peaks(path.samples) + TINY)).min()
        deepest = -np.log(np.r_[between, np.clip(left, DECAY_NOISE, between)])[:, None]
        for i, found in carried:
            assert found.transient is not None
            times, vectors = found.transient
            exponents = np.minimum(growth.decay * times, deepest)
            exponents -= (growth.lowest[1 - i] + found.cutoff) * times
            sizes = np.linalg.norm(self.projectors[i].outside(vectors), axis=0)
            gains = (sizes * np.exp(np.minimum(exponents, LARGEST_EXPONENT))).max(axis=1)
            clear = gains > _AMPLIFIED * len(vectors) ** 0.5
            factors = np.maximum(factors, np.where(clear, gains, 1.0))
        return Errors(float(factors[0]), factors[1:] * unit.outputs)

    def _residuals(self, index: int, rounding: bool = False) -> list[float]:
        """Each side's residual at one time. Its `rounding`, which no basis lowers, may count."""
        Y = self.values[index]
        noise = RESIDUAL_NOISE * self.problem.rate * frobenius(Y)
        sizes = [_residual_norm(side, index) for side in self.sides]
        return [size if size > noise else noise * rounding for size in (sizes[0], sizes[-1])]

    def _relative(self, error: float, index: int = -1) -> float:
        """An absolute error in the bases' own units, taken to be spread as Y is."""
        size = frobenius(self.values[index])
        return error / size * self.path.norm(self.values[index]) / self.scales[index] if size else 0

    def creeping(self) -> float:
        """Products reach a faint slow mode late, and its residual adds up over the interval."""
        if not any(basis.polynomial for basis in self.galerkin.bases):
            return 0.0
        duration = self.path.flow.duration
        horizon = _STIFFEST / (self.problem.rate or 1.0) if duration == math.inf else duration
        return self._relative(math.hypot(*self._residuals(-1)) * horizon * _SLOW_SHARE)

    def resonance(self, rtol: float) -> float:
        """What a mode that rings on both sides gathers from the most drive that it can have."""
        duration, factors = self.path.flow.duration, self.problem.Q_factors
        missed = self._missed() if factors else []
        lasts = [1 / max(z.real, TINY) for side in missed for z in side]
        if self._may_ring_unseen:
            lasts.append(_LESS_DAMPED * memory(self.path) if duration == math.inf else duration)
        if not (lasts and factors and self.problem.Q.any()):
            return 0.0
        sizes = [np.linalg.norm(Z, axis=0) + TINY for Z in factors]
        ratio = np.sqrt(sizes[1]) / np.sqrt(sizes[0])
        shares = factors[0] * ratio, factors[1] / ratio
        drives = [_unseen_drive(*side) for side in zip(self.sides, self.pair, shares, strict=False)]
        both = drives[0] * drives[-1]
        for i in range(len(missed)) if len(missed) > 1 else ():
            if self._in_tune(missed[i], 1 - i):
                both += drives[i] * frobenius(shares[1 - i])
        error = self._relative(both * min(max(lasts), duration))
        return error if error <= rtol else min(error, self._whole_residual())

    def _whole_residual(self) -> float:
        """The error if all of the residual added up, which no resonance can exceed."""
        if self.path.flow.duration == math.inf:
            return math.inf
        sizes = [math.hypot(*self._residuals(j, rounding=True)) for j in range(len(self.times))]
        gathered = np.maximum.accumulate(sizes) * self.times
        return max(self._relative(error, j) for j, error in enumerate(gathered))

    def _in_tune(self, values: Array, side: int) -> bool:
        """Whether one of these rings at about the frequency of a mode in that side's basis."""
        ritz = self._ritz[side] if len(values) else values
        return bool((np.abs(values[:, None] + ritz) < _MATCH * np.abs(values[:, None])).any())

    @functools.cached_property
    def _ritz(self) -> list[Array]:
        return [np.linalg.eigvals(subspace.T) for subspace in self.pair[: len(self.sides)]]

    def rings(self) -> bool:
        """Whether a mode in the bases rings, which an unseen one on the other side could answer."""
        return any(grows_or_rings(z, 1 / self.path.flow.duration).any() for z in self._ritz)

    def outgrowing(self) -> Errors:
        """What becomes of the residual in a mode that outgrows X, and that a basis lacks."""
        surveys = [s for search in self.galerkin.searches for s in search.found.values()]
        # A mode that is known to be there may be driven below the level of rounding.
        certain = all(s.exhaustive and not s.band for s in surveys)
        lowest = [values.real.min(initial=math.inf) for values in self._missed()]
        harmless, errors = min(-self.growth.decay, 0), self.path.uniform(0.0)
        if (rate := -lowest[0] - lowest[-1]) > harmless:  # missed on both sides
            sizes = [math.hypot(*self._residuals(j, certain)) for j in range(len(self.times))]
            errors = self._amplified(sizes, rate)
        for i, side in enumerate(self.sides):
            if -lowest[i] - self.growth.lowest[1 - i] > harmless:
                for rate, Z in self._partners(i, lowest[i], harmless):
                    errors |= self._amplified(self._along(side, Z, certain), rate)
        return errors

    def _partners(self, i: int, lowest: float, harmless: float) -> Iterator[tuple[float, Array]]:
        """The other side's directions with which this mode grows, in groups, each with its rate."""
        small, Y = self.problem.at(self.times[-1]), self.values[-1]
        closed = (small.A - Y @ small.S).T if i else small.D - small.S @ Y
        values, Z = np.linalg.eig(np.nan_to_num(closed))
        least = self.growth.lowest[1 - i]
        if self.problem.varies and values.real.min() > least + 1 / self.times[-1]:
            yield -lowest - least, np.eye(len(Z))  # it is at another time that they grow
            return
        rates = -lowest - np.maximum(values.real, least)
        levels = np.linspace(harmless, -lowest - least, _RATE_GROUPS + 1)
        for low, high in itertools.pairwise(levels):
            if (group := (low < rates) & (rates <= high)).any():
                yield float(rates[group].max()), np.hstack([Z.real[:, group], Z.imag[:, group]])

    def _along(self, side: ResidualSide, Z: Array, rounding: bool) -> list[float]:
        """As `_residuals`, of one side and along these directions of the other."""
        mix, sizes = Z @ np.random.default_rng(0).standard_normal((Z.shape[1], _SUMS)), []
        for j, Y in enumerate(side.values):
            noise = RESIDUAL_NOISE * self.problem.rate * frobenius(Y @ mix)
            size = frobenius(side.arnoldi_residual(j, Y @ mix))
            sizes.append((size if size > noise else noise * rounding) / math.sqrt(_SUMS))
        return sizes

    def _amplified(self, sizes: list[float], rate: float) -> Errors:
        """The errors from residuals of these sizes at the times, which then grow at this rate."""
        gathered = np.array(sizes) * np.minimum(self.times, 1 / max(rate, TINY))
        in_users_units = self._relative(1.0) * self.scales[-1]

        def gaps(times: Array) -> Array:
            spans = np.nan_to_num(times[:, None] - self.times, nan=math.inf, posinf=math.inf)
            gains = np.exp(np.minimum(rate * spans, LARGEST_EXPONENT)) * (spans >= 0)
            return in_users_units * np.nan_to_num(gains * gathered).max(axis=1)

        return self.path.errors(gaps)

    def _missed(self) -> list[Array]:
        """For each side, the surveyed eigenvalues that are not among the basis's Ritz values."""
        result, noise = [], _RITZ_NOISE * self.problem.rate
        for side, search in enumerate(self.galerkin.searches):
            missed = [np.empty(0, complex)]
            for i, found in search.found.items() if not self.projectors[side].is_full else ():
                suspects = found.values
                if found.band:  # a Ritz value nearby may then be another mode's
                    missed.append(suspects[suspects.real < found.cutoff])
                if len(suspects):
                    ritz = np.linalg.eigvals(self.pair[side].frozen(search.extremes[i]))
                    nearest = np.abs(suspects[:, None] - ritz).min(axis=1)
                    width = np.abs(suspects.real - found.cutoff) + 1 / self.path.flow.duration
                    missed.append(suspects[nearest > _MATCH * width + noise])
            result.append(np.concatenate(missed))
        return result


def memory(path: SolutionPath) -> float:
    """The time for which the solution goes on moving."""
    if path.flow.duration == math.inf:
        return path.flow.settling_time / _SETTLING_RATIO
    values = path.values(path.samples)
    size = max(frobenius(Y) for Y in values)
    if path.flow.problem.Y0.any():  # a large start says nothing of the scale of the answer
        size = max(frobenius(values[-1]), size / _LARGEST_START)
    pairs = zip(path.samples[::-1], values[::-1], strict=True)
    moving = (t for t, Y in pairs if frobenius(Y - values[-1]) > _AT_REST * size)
    return float(next(moving, path.samples[0]))


def _unseen_drive(side: ResidualSide, subspace: Subspace, F: Array) -> float:
    """A bound on |yᵀF| for the unit left eigenvectors y of undamped modes outside the basis.

    For the eigenvalue iω it is the residual of the projected solution of (A - iω) x = F.
    """
    T, rng = subspace.T, np.random.default_rng(0)
    rates = np.linalg.svd(T, compute_uv=False)
    low, high = max(rates[-1], EPS * rates[0]) / _SPACING**2, rates[0] * _SPACING
    if not low:
        return 0.0
    X = np.zeros((len(T), _SUMS), complex)
    for frequency in np.geomspace(low, high, math.ceil(math.log(high / low, _SPACING))):
        mix = rng.standard_normal((F.shape[1], _SUMS))
        X += np.linalg.solve(T - 1j * frequency * np.eye(len(T)), F @ mix)
    drive = frobenius(side.arnoldi_residual(-1, np.hstack([X.real, X.imag])))
    return (
        drive / math.sqrt(_SUMS) if drive > RESIDUAL_NOISE * rates[0] * np.linalg.norm(X) else 0.0
    )


def _residual_norm(side: ResidualSide, j: int) -> float:
    """‖(A V - V T) Y‖ from a few random sums of Y's columns, which spares n k² operations."""
    mix = np.random.default_rng(0).standard_normal((side.values[j].shape[1], _SUMS))
    return frobenius(side.arnoldi_residual(j, side.values[j] @ mix)) / math.sqrt(_SUMS)
