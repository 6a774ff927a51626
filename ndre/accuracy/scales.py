"""What an error is relative to.

At an output time it is ‖X(t)‖ itself. Between outputs it is ``max(‖X(t)‖, PEAK_FRACTION · peak)``.
All norms are Frobenius norms in the user's units.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from ndre.integrators.base import Flow
from ndre.linalg.checks import EPS, TINY, Array
from ndre.linalg.lowrank import frobenius, triangular_factor

#: Least scale for errors between outputs, as a fraction of the peak of ‖X‖.
PEAK_FRACTION = 1e-3
#: No estimate claims more than this.
LEAST_ESTIMATE = 8 * EPS
#: Below this norm the entries lose digits to underflow.
UNDERFLOW = 1e-290
#: ‖X‖ / its peak below which X is only the rounding of its earlier values.
DECAY_NOISE = 1e-13
# Ratio of t‖X'‖/‖X‖ to log(peak/‖X‖) above which X is dying away. Exponential decay gives at least
# one, and the removal of a large X0 by feedback gives less.
_DYING_PACE = 0.7
# The interval is sampled at its eighths, from the third on. Halvings cover its start.
_EIGHTHS = np.arange(3, 9) / 8
# Even an equation that is not stiff is sampled down to this fraction of the interval.
_LEAST_DEPTH = 16.0
# Number of halvings of t between samples of a quantity that is smooth in log t, such as a residual.
_LOG_TIME_STRIDE = 3
# X that grows by more than this as t doubles outpaces its error, which may be linear in t.
_STEEP = 3.0
# Least number of times that are evaluated together, which is cheaper if they are evenly spaced.
_STRIDED = 5
# Of more steps than this, only every so-manyth is sampled.
_MOST_STEPS_SAMPLED = 200
# Weights with this condition number cost fewer digits than the tightest tolerance can spare.
_HARMLESS_CONDITION = 1e4

#: What takes a side's coordinates to the user's units: nothing, a diagonal or a matrix.
Weight: TypeAlias = Array | None
#: The absolute errors at the given times.
Distances: TypeAlias = Callable[[Array], Array]


def weighted(weight: Weight, Z: Array) -> Array:
    """The columns of Z in the user's units."""
    if weight is None:
        return Z
    return weight[:, None] * Z if weight.ndim == 1 else weight @ Z


@dataclasses.dataclass(frozen=True)
class Gain:
    """What a front end returns of X: ``K(t)ᵀ = expand(Xᵀ inputs(t)) + offset(t)``.

    Where one is given, it and X are each judged relative to themselves at all times.
    """

    inputs: Callable[[float], Array]
    expand: Callable[[Array], Array]
    offset: Callable[[float], Array | float]

    def on(self, restrict: Callable[[Array], Array], expand: Callable[[Array], Array]) -> Gain:
        """The same of Y, where X = V Y Wᵀ. The two functions multiply by Vᵀ and by W."""
        last: list[Array] = []

        def inputs(t: float) -> Array:
            Z = self.inputs(t)
            if not last or Z is not last[0]:  # a constant is restricted once
                last[:] = Z, restrict(Z)
            return last[1]

        return Gain(inputs, lambda Z: self.expand(expand(Z)), self.offset)

    def error(self, t: float, Y: Array, gap: Array) -> float:
        """The relative change of K that comes of this change of Y."""
        inputs = self.inputs(t)
        K, change = np.split(self.expand(np.hstack([Y.T @ inputs, gap.T @ inputs])), 2, axis=1)
        return frobenius(change) / max(frobenius(K + self.offset(t)), UNDERFLOW)


class Norm(NamedTuple):
    """``Y ↦ ‖left Y rightᵀ‖``, the norm in the user's units of a matrix in other coordinates."""

    left: Weight = None
    right: Weight = None
    gain: Gain | None = None

    @property
    def T(self) -> Norm:
        """The same for Yᵀ."""
        return Norm(self.right, self.left)

    def size_of_right(self, order: int) -> float:
        """The Frobenius norm of the right weight, which has this order."""
        return order**0.5 if self.right is None else frobenius(self.right)

    def __call__(self, Y: Array) -> float:
        if self.left is None and self.right is None:
            return frobenius(Y)
        return frobenius(weighted(self.right, weighted(self.left, Y).T))

    def rounding(self, Y: Array) -> float:
        """What the last bits of Y are worth, which is much where its terms cancel in X."""
        left, right = (None if weight is None else np.abs(weight) for weight in self[:2])
        return EPS * Norm(left, right)(np.abs(Y))

    def can_cancel(self) -> bool:
        """Whether that can be far above the rounding of X itself."""
        mixing = (np.linalg.cond(Z) for Z in self[:2] if Z is not None and Z.ndim == 2 and Z.size)
        return math.prod(mixing) > _HARMLESS_CONDITION

    def on(self, V: Array, W: Array) -> Norm:
        """The norm of V Y Wᵀ as one of Y, for orthonormal V and W."""
        left = None if self.left is None else triangular_factor(weighted(self.left, V))
        gain = self.gain and self.gain.on(V.T.__matmul__, W.__matmul__)
        if self.right is self.left and V is W:
            return Norm(left, left, gain)
        right = None if self.right is None else triangular_factor(weighted(self.right, W))
        return Norm(left, right, gain)


@dataclasses.dataclass(frozen=True)
class Errors:
    """Relative errors: the worst on the scale between outputs, and each output's on its own.

    `gain` is the worst that a front end would return, where the norm has one.
    """

    interval: float
    outputs: Array
    gain: float = 0.0

    @property
    def worst(self) -> float:
        return float(self.outputs.max(initial=max(self.interval, self.gain)))

    def __or__(self, other: Errors) -> Errors:
        """The larger of each."""
        interval, gain = max(self.interval, other.interval), max(self.gain, other.gain)
        return Errors(interval, np.maximum(self.outputs, other.outputs), gain)

    def __add__(self, other: Errors) -> Errors:
        gain = self.gain + other.gain
        return Errors(self.interval + other.interval, self.outputs + other.outputs, gain)

    def __mul__(self, factor: float) -> Errors:
        return Errors(
            self.interval * factor, self.outputs * factor, self.gain and self.gain * factor
        )


class _FromOtherValues:
    """The Distances between a path and other values in the same coordinates."""

    def __init__(self, path: SolutionPath, other: Callable[[Array], list[Array]]) -> None:
        self.path, self.other = path, other
        #: The relative error of what a front end returns, at each time that has been asked for.
        self.gain_errors: list[float] = []

    def __call__(self, times: Array) -> Array:
        path, sizes = self.path, []
        for t, Y, Z in zip(times.tolist(), path.values(times), self.other(times), strict=True):
            sizes.append(path.norm(gap := Y - Z))
            if path.norm.gain is not None and sizes[-1]:
                of_X = sizes[-1] / max(path.norm(Y), UNDERFLOW)
                self.gain_errors.append(max(path.norm.gain.error(t, Y, gap), of_X))
        return np.fmin(sizes, math.inf)  # NaN becomes inf


class SolutionPath:
    """A flow, sampled once at each time, with the output times and the norm that judge it."""

    def __init__(self, flow: Flow, outputs: Array, norm: Norm) -> None:
        self.flow, self.outputs, self.norm = flow, outputs, norm
        self._values: dict[float, Array] = {}
        self._norms: dict[float, float] = {}

    def values(self, times: Array) -> list[Array]:
        """Y at increasing times."""
        if missing := sorted({t for t in times.tolist() if t not in self._values}):
            wanted = times if 2 * len(missing) > len(times) >= _STRIDED else np.array(missing)
            self.remember(wanted, self.flow.values(wanted))
        return [self._values[t] for t in times.tolist()]

    def remember(self, times: Array, values: list[Array]) -> None:
        for t, Y in zip(times.tolist(), values, strict=True):
            self._values.setdefault(t, Y)

    def norms(self, times: Array) -> Array:
        known, keys = self._norms, times.tolist()
        if not known.keys() >= set(keys):
            pairs = zip(keys, self.values(times), strict=True)
            known.update({t: self.norm(Y) for t, Y in pairs if t not in known})
        return np.array([known[t] for t in keys])

    @functools.cached_property
    def samples(self) -> Array:
        """Eighths of the interval, and halvings down to the fastest time scale."""
        problem, duration = self.flow.problem, self.flow.duration
        if duration == math.inf:
            return np.array([math.inf])
        depth = math.ceil(math.log2(max(duration * problem.rate, _LEAST_DEPTH)))
        # A solution that only rises hides nothing between samples.
        late = np.array([0.5, 1]) if problem.monotone else _EIGHTHS
        # Feedback brings a large X0 down sooner than that, by powers of t.
        collapse = duration * frobenius(problem.S) * frobenius(problem.Y0)
        deepest = math.ceil(math.log2(min(max(collapse, 1.0), 1 / TINY)))
        early = np.arange(deepest, depth, -_LOG_TIME_STRIDE)
        times = duration * np.concatenate([0.5**early, 0.5 ** np.arange(depth, 1, -1), late])
        times = np.union1d(times, self._steep_start(times[0]))
        if not problem.varies:
            return times
        # What varies can have features anywhere. The middles of its steps are their worst points.
        ends = np.r_[0, self.flow.landmarks]
        middles = (ends[1:] + ends[:-1]) / 2
        return np.union1d(times, middles[:: 1 + len(middles) // _MOST_STEPS_SAMPLED])

    @property
    def thinned_samples(self) -> Array:
        """Enough of the samples for a quantity that is smooth in log t. The last is among them."""
        return self.samples[::-_LOG_TIME_STRIDE][::-1]

    def _steep_start(self, earliest: float) -> list[float]:
        """More halvings, where X starts as a high power of t, down to the floor of the scale.

        It does so if the user's units favour states far from the source.
        """

        def size(t: float) -> float:
            return float(self.norms(np.array([t]))[0])

        if not size(2 * earliest) > _STEEP * size(earliest):
            return []
        times, floor = [min(earliest, self._first_output)], PEAK_FRACTION * size(self._first_output)
        while floor < size(times[-1]) < size(2 * times[-1]) / _STEEP:
            times.append(times[-1] / 2)
        return times

    @property
    def _first_output(self) -> float:
        return float(self.outputs[self.outputs > 0].min(initial=self.flow.duration))

    @functools.cached_property
    def _peaks(self) -> Array:
        """The peak up to each sample or the first output, whichever is later, X0 included."""
        peaks, first = np.maximum.accumulate(self.norms(self.samples)), self._first_output
        least = peaks[np.searchsorted(self.samples, first, side="right") - 1 :][0]
        if first < self.samples[0]:
            least = self.norms(np.array([first]))[0]
        return np.maximum(peaks, max(least, self.norm(self.flow.problem.Y0)))

    def peaks(self, times: Array) -> Array:
        earlier = np.maximum(np.searchsorted(self.samples, times, side="right") - 1, 0)
        return np.maximum(self._peaks[earlier], self.norms(times))

    def scales(self, times: Array, own: Array | bool = False) -> Array:
        """What the error at each time is relative to; where `own` is true, X's own norm."""
        norms = self.norms(times)
        between = np.maximum(norms, PEAK_FRACTION * self.peaks(times))
        return np.maximum(np.where(own & (norms > UNDERFLOW), norms, between), TINY)

    def decayed(self, times: Array) -> Array:
        """Where X is far below its peak because it dies away or passes through zero.

        A large X0 that has given way to an answer which Q sustains does not count.
        """
        problem, norms, peaks = self.flow.problem, self.norms(times), self.peaks(times)
        result = norms < PEAK_FRACTION * peaks
        for i in np.flatnonzero(result & (norms > DECAY_NOISE * peaks)) if problem.Q.any() else ():
            speed = self.norm(problem.at(times[i]).rhs(self.values(times[i : i + 1])[0]))
            result[i] = times[i] * speed > _DYING_PACE * norms[i] * math.log(peaks[i] / norms[i])
        return result

    def distances_from(self, other: Callable[[Array], list[Array]]) -> Distances:
        """The distances from other values in the same coordinates."""
        return _FromOtherValues(self, other)

    @functools.cached_property
    def cancellation(self) -> Errors:
        """The error of holding X in these coordinates. Two solutions can share it exactly."""
        if not self.norm.can_cancel():
            return self.uniform(0.0)
        return self.errors(lambda times: np.array([*map(self.norm.rounding, self.values(times))]))

    def uniform(self, error: float) -> Errors:
        """The same error everywhere, except where X(0) = 0 is exact."""
        exact = (self.outputs == 0) & (not self.flow.problem.Y0.any())
        return Errors(error, np.where(exact, 0.0, error))

    def errors(self, gaps: Distances, exact_above: float = 0.0) -> Errors:
        """Turn absolute errors into relative ones, over the samples and the outputs.

        An output takes the error of the samples beside it, if that is at most `exact_above`
        and X has no dip there. The others are measured.
        """
        samples, outputs = self.samples, self.outputs
        sampled, norms = gaps(samples), self.norms(samples)
        own = sampled / self.scales(samples, True)
        after = np.minimum(np.searchsorted(samples, outputs), len(samples) - 1)
        before = np.where(samples[after] == outputs, after, np.maximum(after - 1, 0))
        result = np.maximum(own[before], own[after])
        dip = 2 * self.norms(outputs) < np.minimum(norms[before], norms[after])
        doubt = (result > exact_above) & (before != after) | dip | (outputs < samples[0])
        interval = float(np.max(sampled / self.scales(samples)))
        if doubt.any():
            measured = gaps(outputs[doubt])
            result[doubt] = measured / self.scales(outputs[doubt], True)
            interval = max(interval, float(np.max(measured / self.scales(outputs[doubt]))))
        of_gain = gaps.gain_errors if isinstance(gaps, _FromOtherValues) else []
        return Errors(interval, result, float(np.fmin(np.max(of_gain, initial=0), math.inf)))
