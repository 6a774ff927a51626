"""The error that lies outside a basis, from the residual and without a second basis.

At time t the residual is R = (A(t) V - V T(t)) Y(t). A direction on the other side that decays at
the rate σ, or has only had the time 1/σ, turns it into the error (A + σ)⁻¹R. That is taken on
random sums over directions and over a stretch of times, as `accuracy.correction` does for constant
coefficients. The solves are with the typical A, and are scaled to that of the stretch.
"""

import math
from typing import NamedTuple

import numpy as np

from ndre.accuracy.scales import Path, Weight, weighted
from ndre.linalg.checks import EPS, TINY, Array
from ndre.linalg.lowrank import frobenius
from ndre.methods.varying.sides import Projected, VaryingSide

# The times are summed in so many stretches, of which the worst counts.
_STRETCHES = 8
# Rates within this ratio share a shift. There are no more bands than factorisations are kept.
_BAND, _MOST_BANDS = 16.0, 8
# With so many random sums in each band, too low a figure by a factor ten has a chance of 1%.
_SKETCHES = 2
# A greedy basis gets one more sum for so many of its columns, to have enough to choose from.
_COLUMNS_PER_SKETCH = 60
# An eigenvalue is among the Ritz values if one is within this share of its real part.
_MATCH = 0.1
# A larger exponent could overflow in a product, and already means that the check has failed.
_LARGEST_EXPONENT = 300


class Outside(NamedTuple):
    """The largest relative error, and for a greedy basis, columns that are samples of it."""

    error: float
    samples: Array


class Sampled(NamedTuple):
    """A flow at the times at which its residual is taken, as one side sees it."""

    times: Array
    values: list[Array]
    scales: Array

    @classmethod
    def of(cls, path: Path) -> "Sampled":
        times = path.samples
        nearest = np.minimum(np.searchsorted(path.outputs, times), len(path.outputs) - 1)
        outputs = np.unique(path.outputs[nearest])
        outputs = outputs[outputs > 0]
        strict = outputs[~path.dying(outputs)] if len(outputs) else outputs
        times = np.union1d(times, strict)
        return cls(times, path.values(times), path.scales(times, np.isin(times, strict)))

    def transposed(self) -> "Sampled":
        return self._replace(values=[Y.T for Y in self.values])


def outside(
    side: VaryingSide,
    own: Projected,
    flow: Sampled,
    opposite_rates: Array,
    weight: Weight,
    opposite_weight: Weight,
) -> Outside:
    """`opposite_rates` has the other side's diagonal at each time.

    `weight` takes this side's full columns to the user's units, and `opposite_weight` the other
    side's coordinates.
    """
    V, horizon = own.subspace.V, flow.times[-1]
    if side.basis.complete:
        return Outside(0.0, V[:, :0])
    rates = np.maximum(opposite_rates, 0) + 1 / flow.times[:, None]
    # One ratio for the whole run, so that its factorisations serve every check.
    ratio = max(_BAND, (2 * side.typical.radius() * horizon) ** (1 / (_MOST_BANDS - 1)))
    bands = np.minimum(np.round(np.log(rates * horizon) / math.log(ratio)), _MOST_BANDS - 1)
    count = _SKETCHES + side.greedy * (V.shape[1] // _COLUMNS_PER_SKETCH)
    weights = side.term.profile(flow.times)
    stretches = np.array_split(np.arange(len(rates)), min(_STRETCHES, len(rates)))
    rng = np.random.default_rng(V.shape[1])
    mixes = rng.standard_normal((len(rates), rates.shape[1], count))
    mixes = mixes if opposite_weight is None else opposite_weight.T @ mixes
    squares, samples = np.zeros(len(stretches)), [V[:, :0]]
    for band in np.unique(bands):
        rate, chosen = ratio**band / horizon, bands == band
        active = [k for k, times in enumerate(stretches) if chosen[times].any()]
        sums = np.hstack(
            [_sums(flow, weights, mixes * chosen[..., None], stretches[k]) for k in active]
        )
        coefficients = list(np.moveaxis(sums, -1, 0))
        R = np.zeros((len(V), sums.shape[1]))
        for A, C in zip(side.term.parts, coefficients, strict=True):
            R += A @ (V @ C)
        R = side.solved(R)
        R -= V @ sum(T @ C for T, C in zip(own.parts, coefficients, strict=True))
        shift = rate if side.greedy or not side.solves else side.typical.shift_near(rate)
        for k, E in zip(
            active, np.split(side.response(shift, R), len(active), axis=1), strict=True
        ):
            if side.solves:
                E = E * _rescaling(side, E, weights[stretches[k]], shift, rate)
            squares[k] += frobenius(weighted(weight, E)) ** 2 / count
            samples += [E] * side.greedy
    error = math.sqrt(squares.max())
    if growth := _unresolved_growth(side, own):
        error = max(error, EPS) * math.exp(min(2 * growth * horizon, _LARGEST_EXPONENT))
    return Outside(math.inf if math.isnan(error) else error, np.nan_to_num(np.hstack(samples)))


def _sums(flow: Sampled, weights: Array, mixes: Array, stretch: Array) -> Array:
    """For each φₖ, on the last axis, the mean over a stretch of φₖ Y times random columns."""
    products = np.array([(flow.values[j] / flow.scales[j]) @ mixes[j] for j in stretch])
    return np.einsum("jic,jk->ick", products, weights[stretch]) / math.sqrt(len(stretch))


def _rescaling(side: VaryingSide, E: Array, weights: Array, shift: float, rate: float) -> float:
    """From the typical A and its shift to the softest A of a stretch, as if E were a mode."""
    if not (size := frobenius(E)):
        return 1.0
    x = E / size
    A, mass = side.typical.pencil()
    quotients = np.array([np.vdot(x, part @ x) for part in side.term.parts])
    quotients /= 1.0 if mass is None else max(abs(np.vdot(x, mass @ x)), TINY)
    softest = max(float((weights @ quotients).min()), 0.0)
    return float((abs(side.typical_weights @ quotients) + shift) / (softest + rate))


def _unresolved_growth(side: VaryingSide, own: Projected) -> float:
    """The fastest rate of a growing mode that a survey has found and the basis lacks."""
    rate, ritz = 0.0, {}
    for weights, value in side.modes.unresolved:
        if (key := weights.tobytes()) not in ritz:
            ritz[key] = np.linalg.eigvals(np.tensordot(weights, own.parts, 1))
        if np.abs(ritz[key] - value).min() > _MATCH * abs(value.real):
            rate = max(rate, -value.real)
    return rate
