"""What an error is relative to, and the times at which it is measured.

The *scale* of an error is the norm by which it is divided. At an output time it is ‖X(t)‖ itself.
Between outputs it is ``max(‖X(t)‖, PEAK_FRACTION · peak)``, where the peak is the largest ‖X‖ so
far. All norms are Frobenius norms in the user's units.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from ndre.integrators.base import Flow
from ndre.linalg.checks import EPS, TINY, Array
from ndre.linalg.lowrank import frobenius, triangular_factor

#: Least scale for errors between outputs, as a fraction of the peak of ‖X‖.
PEAK_FRACTION = 1e-3
#: Smallest relative error that is ever reported, since X itself is rounded.
LEAST_ESTIMATE = 8 * EPS
#: Norm below which the entries of a matrix lose digits to underflow.
UNDERFLOW = 1e-290
#: ‖X‖ / its peak below which X is only the rounding of its earlier values.
DECAY_NOISE = 1e-13
# Ratio of t‖X'‖/‖X‖ to log(peak/‖X‖) above which X counts as decaying. Exponential decay gives at
# least one, and the removal of a large X0 by feedback gives less.
_DECAY_SPEED_RATIO = 0.7
# The interval is sampled at its eighths, from the third on. Halvings cover its start.
_EIGHTHS = np.arange(3, 9) / 8
# Least ratio of the interval to the earliest sample time, which holds if the equation is not stiff.
_LEAST_TIME_RANGE = 16.0
# Number of halvings of t between samples of a quantity that is smooth in log t, such as a residual.
_LOG_TIME_STRIDE = 3
# Growth of ‖X‖ per doubling of t above which X rises steeply. Its error may be only linear in t, so
# the relative error is then largest at early times.
_STEEP_GROWTH = 3.0
# Least number of times that are evaluated as one batch even if some are known already. A whole
# batch may be evenly spaced, which is cheaper.
_LEAST_BATCH = 5
# Largest number of adaptive steps that are sampled, to limit the cost. They are evenly spread.
_MOST_STEPS_SAMPLED = 200
# Condition number of a norm's weights up to which cancellation is ignored. It then costs fewer
# digits than the tightest tolerance leaves unused.
_HARMLESS_CONDITION = 1e4
# Factor by which ‖X‖ at an output has to be below both neighbouring samples to count as a dip. The
# relative error can peak in a dip, so it is measured there and not taken from the neighbours.
_DIP_RATIO = 2.0

#: What takes a side's coordinates to the user's units: nothing, a diagonal or a matrix.
Weight: TypeAlias = Array | None
#: A function that gives the absolute errors at an array of times.
Distances: TypeAlias = Callable[[Array], Array]


def weighted(weight: Weight, Z: Array) -> Array:
    """The columns of Z in the user's units."""
    if weight is None:
        return Z
    return weight[:, None] * Z if weight.ndim == 1 else weight @ Z


@dataclasses.dataclass(frozen=True)
class Gain:
    """A feedback gain that is computed from X: ``K(t)ᵀ = expand(Xᵀ inputs(t)) + offset(t)``.

    If a front end supplies one, the errors of K and of X are each relative to their own norms at
    all times, and not only at the outputs. `others` are further matrices of that form, each with
    an error relative to itself.
    """

    inputs: Callable[[float], Array]
    expand: Callable[[Array], Array]
    offset: Callable[[float], Array | float]
    others: tuple[Gain, ...] = ()

    def on(self, restrict: Callable[[Array], Array], expand: Callable[[Array], Array]) -> Gain:
        """The gain in terms of Y in X = V Y Wᵀ. `restrict` multiplies by Vᵀ, and `expand` by W."""
        last: list[Array] = []

        def inputs(t: float) -> Array:
            Z = self.inputs(t)
            if not last or Z is not last[0]:  # a constant is restricted once
                last[:] = Z, restrict(Z)
            return last[1]

        others = tuple(other.on(restrict, expand) for other in self.others)
        return Gain(inputs, lambda Z: self.expand(expand(Z)), self.offset, others)

    def error(self, t: float, Y: Array, difference: Array) -> float:
        """The relative change of K(t) if `difference` is added to Y."""
        inputs = self.inputs(t)
        both = self.expand(np.concatenate([Y.T @ inputs, difference.T @ inputs], axis=1))
        K, change = both[:, : inputs.shape[1]], both[:, inputs.shape[1] :]
        own = frobenius(change) / max(frobenius(K + self.offset(t)), UNDERFLOW)
        return max([own, *(other.error(t, Y, difference) for other in self.others)])


class Norm(NamedTuple):
    """``Y ↦ ‖left Y rightᵀ‖``, the norm in the user's units of a matrix in other coordinates."""

    left: Weight = None
    right: Weight = None
    gain: Gain | None = None

    @property
    def T(self) -> Norm:
        """The norm for Yᵀ."""
        return Norm(self.right, self.left)

    def size_of_right(self, order: int) -> float:
        """The Frobenius norm of the right weight, which has this order."""
        return order**0.5 if self.right is None else frobenius(self.right)

    def __call__(self, Y: Array) -> float:
        if self.left is None and self.right is None:
            return frobenius(Y)
        return frobenius(weighted(self.right, weighted(self.left, Y).T))

    def rounding(self, Y: Array) -> float:
        """The norm of Y's rounding errors. It is large where Y's entries cancel in X."""
        left, right = (None if weight is None else np.abs(weight) for weight in self[:2])
        return EPS * Norm(left, right)(np.abs(Y))

    def can_cancel(self) -> bool:
        """Whether the weights are so ill-conditioned that `rounding` can be far above eps ‖X‖."""
        matrices = [Z for Z in self[:2] if Z is not None and Z.ndim == 2 and Z.size]
        return math.prod(map(np.linalg.cond, matrices)) > _HARMLESS_CONDITION

    def on(self, V: Array, W: Array) -> Norm:
        """The norm ``Y ↦ self(V Y Wᵀ)``, for orthonormal V and W."""
        left = None if self.left is None else triangular_factor(weighted(self.left, V))
        gain = self.gain and self.gain.on(V.T.__matmul__, W.__matmul__)
        if self.right is self.left and V is W:
            return Norm(left, left, gain)
        right = None if self.right is None else triangular_factor(weighted(self.right, W))
        return Norm(left, right, gain)


@dataclasses.dataclass(frozen=True)
class Errors:
    """The relative errors of a solution.

    Attributes
    ----------
    interval : float
        The largest over the whole interval, on the scale between outputs.
    outputs : ndarray
        The error at each output time, relative to X there.
    gain : float
        The largest error of the feedback gain, if the norm has a `Gain`.
    """

    interval: float
    outputs: Array
    gain: float = 0.0

    @property
    def worst(self) -> float:
        return float(self.outputs.max(initial=max(self.interval, self.gain)))

    def __or__(self, other: Errors) -> Errors:
        """The larger of the two errors, field by field."""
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
        #: The relative error of the gain, or of X if larger, at each time that was asked for.
        self.gain_errors: list[float] = []
        self._known: dict[bytes, Array] = {}

    def __call__(self, times: Array) -> Array:
        if (key := times.tobytes()) not in self._known:
            self._known[key] = np.fmin([*self._sizes(times)], math.inf)  # NaN becomes inf
        return self._known[key]

    def _sizes(self, times: Array) -> Iterator[float]:
        path = self.path
        for t, Y, Z in zip(times.tolist(), path.values(times), self.other(times), strict=True):
            yield (size := path.norm(difference := Y - Z))
            if path.norm.gain is not None and size:
                of_X = size / max(path.norm(Y), UNDERFLOW)
                self.gain_errors.append(max(path.norm.gain.error(t, Y, difference), of_X))


class SolutionPath:
    """A small equation's flow Y(t), with the output times and the norm that define its errors.

    It chooses the times at which errors are sampled, and caches Y and its norm at each.
    """

    def __init__(self, flow: Flow, outputs: Array, norm: Norm) -> None:
        self.flow, self.outputs, self.norm = flow, outputs, norm
        self._values: dict[float, Array] = {}
        self._norms: dict[float, float] = {}

    def values(self, times: Array) -> list[Array]:
        """Y at increasing times."""
        if missing := sorted({t for t in times.tolist() if t not in self._values}):
            whole_batch = 2 * len(missing) > len(times) >= _LEAST_BATCH
            wanted = times if whole_batch else np.array(missing)
            for t, Y in zip(wanted.tolist(), self.flow.values(wanted), strict=True):
                self._values.setdefault(t, Y)
        return [self._values[t] for t in times.tolist()]

    def norms(self, times: Array) -> Array:
        """‖X‖ at increasing times."""
        known, keys = self._norms, times.tolist()
        if not known.keys() >= set(keys):
            pairs = zip(keys, self.values(times), strict=True)
            known.update({t: self.norm(Y) for t, Y in pairs if t not in known})
        return np.array([known[t] for t in keys])

    @functools.cached_property
    def samples(self) -> Array:
        """The sample times: eighths of the interval, and halvings to the fastest time scale."""
        problem, duration = self.flow.problem, self.flow.duration
        if duration == math.inf:
            return np.array([math.inf])
        depth = math.ceil(math.log2(max(duration * problem.rate, _LEAST_TIME_RANGE)))
        # A solution that only rises hides nothing between samples.
        late = np.array([0.5, 1]) if problem.monotone else _EIGHTHS
        # Feedback brings a large X0 down by a power of t, on a still shorter time scale.
        collapse = duration * frobenius(problem.S) * frobenius(problem.Y0)
        deepest = math.ceil(math.log2(min(max(collapse, 1.0), 1 / TINY)))
        early = np.arange(deepest, depth, -_LOG_TIME_STRIDE)
        times = duration * np.concatenate([0.5**early, 0.5 ** np.arange(depth, 1, -1), late])
        times = np.union1d(times, self._steep_start(times[0]))
        if not problem.varies:
            return times
        # Varying coefficients can give Y features anywhere. A step's error peaks at its middle.
        ends = np.r_[0, self.flow.landmarks]
        middles = (ends[1:] + ends[:-1]) / 2
        return np.union1d(times, middles[:: 1 + len(middles) // _MOST_STEPS_SAMPLED])

    @property
    def thinned_samples(self) -> Array:
        """Enough of the samples for a quantity that is smooth in log t. The last is among them."""
        return self.samples[::-_LOG_TIME_STRIDE][::-1]

    def _steep_start(self, earliest: float) -> list[float]:
        """More halvings of t where X starts as a high power of t, until X is below its least scale.

        X starts in that way if the user's units give most weight to states far from the source.
        """

        def size(t: float) -> float:
            return float(self.norms(np.array([t]))[0])

        if not size(2 * earliest) > _STEEP_GROWTH * size(earliest):
            return []
        times, floor = [min(earliest, self._first_output)], PEAK_FRACTION * size(self._first_output)
        while floor < size(times[-1]) < size(2 * times[-1]) / _STEEP_GROWTH:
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
        """The largest ‖X‖ up to each time or the first output, whichever is later."""
        earlier = np.maximum(np.searchsorted(self.samples, times, side="right") - 1, 0)
        return np.maximum(self._peaks[earlier], self.norms(times))

    def scales(self, times: Array, own: Array | bool = False) -> Array:
        """The scale of the error at each time. Where `own` is true, it is X's own norm."""
        norms = self.norms(times)
        between = np.maximum(norms, PEAK_FRACTION * self.peaks(times))
        return np.maximum(np.where(own & (norms > UNDERFLOW), norms, between), TINY)

    def decayed(self, times: Array) -> Array:
        """Whether, at each time, X is far below its peak because it decays or passes through zero.

        It does not count if feedback has brought a large X0 down to a value that Q sustains.
        """
        problem, norms, peaks = self.flow.problem, self.norms(times), self.peaks(times)
        result = norms < PEAK_FRACTION * peaks
        if not problem.Q.any():
            return result
        for i in np.flatnonzero(result & (norms > DECAY_NOISE * peaks)):
            speed = self.norm(problem.at(times[i]).rhs(self.values(times[i : i + 1])[0]))
            fall = math.log(peaks[i] / norms[i])
            result[i] = times[i] * speed > _DECAY_SPEED_RATIO * norms[i] * fall
        return result

    def distances_from(self, other: Callable[[Array], list[Array]]) -> Distances:
        """The distances of Y from the values that `other` gives, in the same coordinates."""
        return _FromOtherValues(self, other)

    @functools.cached_property
    def cancellation(self) -> Errors:
        """The error from rounding Y where its entries cancel in X. No comparison need show it."""
        if not self.norm.can_cancel():
            return self.uniform(0.0)
        return self.errors(lambda times: np.array([*map(self.norm.rounding, self.values(times))]))

    def uniform(self, error: float) -> Errors:
        """Errors that equal `error` at every time, except where X(0) = 0 is exact."""
        exact = (self.outputs == 0) & (not self.flow.problem.Y0.any())
        return Errors(error, np.where(exact, 0.0, error))

    def errors(self, distances: Distances, measure_above: float = 0.0) -> Errors:
        """Turn absolute errors into relative ones, over the samples and the outputs.

        To save work, an output takes the larger error of the two samples beside it, if that is at
        most `measure_above` and ‖X‖ has no dip there. The other outputs are measured.
        """
        samples, outputs = self.samples, self.outputs
        sampled, norms = distances(samples), self.norms(samples)
        own = sampled / self.scales(samples, True)
        after = np.minimum(np.searchsorted(samples, outputs), len(samples) - 1)
        before = np.where(samples[after] == outputs, after, np.maximum(after - 1, 0))
        result = np.maximum(own[before], own[after])
        dip = _DIP_RATIO * self.norms(outputs) < np.minimum(norms[before], norms[after])
        too_large = (result > measure_above) & (before != after)
        to_measure = too_large | dip | (outputs < samples[0])
        interval = float(np.max(sampled / self.scales(samples)))
        if to_measure.any():
            measured = distances(outputs[to_measure])
            result[to_measure] = measured / self.scales(outputs[to_measure], True)
            interval = max(interval, float(np.max(measured / self.scales(outputs[to_measure]))))
        of_gain = distances.gain_errors if isinstance(distances, _FromOtherValues) else []
        return Errors(interval, result, float(np.fmin(np.max(of_gain, initial=0), math.inf)))
