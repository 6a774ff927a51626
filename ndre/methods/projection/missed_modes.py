"""The errors that a comparison of two bases cannot see: those of modes which neither contains.

Each is an estimate from the residual. A missed mode may decay, after some transient growth. It may
ring or be very slow, and so add up its source for a long time. Or it may grow faster than X.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from ndre.accuracy.growth import LARGEST_EXPONENT, slowest_time_scale
from ndre.accuracy.outside_bases import Outside
from ndre.accuracy.scales import DECAY_NOISE, Errors
from ndre.linalg.checks import EPS, TINY, Array
from ndre.methods.projection.sampled_residual import SampledResidual
from ndre.spectrum.criterion import EIGENVALUE_ROUNDING, grows_or_rings

# Largest ratio that is assumed of the slowest seen mode's damping to that of an unseen one.
_UNSEEN_DAMPING_RATIO = 100.0
# Distance / rate of decay within which a Ritz value stands for an eigenvalue that was found.
_SAME_EIGENVALUE = 0.1
# Relative difference of two frequencies within which they are taken to resonate.
_RESONANCE_WIDTH = 0.1
# Number of groups into which rates of growth are sorted. Each is given the highest of its rates.
_RATE_GROUPS = 4
# Growth of a random vector's norm that is taken for transient growth, and not for chance.
_CLEAR_AMPLIFICATION = 3.0
# Largest fraction of a residual that is taken to lie along a slow mode. Most is along fast ones.
_SLOW_FRACTION = 0.1


def sides_lacking_modes(residual: SampledResidual, rtol: float) -> tuple[int, ...]:
    """Search for the modes that could matter, and return the sides whose bases lack some.

    A mode that only rings needs a long time to matter, so the search for those is often saved.
    """
    bases, duration = residual.bases, residual.path.flow.duration
    if sides := bases.search_modes(duration == math.inf, residual.growth):
        return sides
    if not any(search.may_ring_unseen for search in bases.searches):
        return ()
    # A mode that rings within one basis could resonate with an unseen one on the other side.
    rings = any(grows_or_rings(values, 1 / duration).any() for values in residual.ritz_values)
    return bases.search_modes(ringing=True) if rings or ringing_error(residual, rtol) > rtol else ()


def missed_errors(residual: SampledResidual, rtol: float, decaying: float | None = None) -> Errors:
    """The largest of this module's estimates. `decaying` is the `decaying_error`, if known."""
    path = residual.path
    decaying = decaying_error(residual.outside()) if decaying is None else decaying
    # What growth makes of mere rounding is measured by solving again.
    amplification = transient_growth(residual) if decaying > EPS else path.uniform(1.0)
    lasting = max(ringing_error(residual, rtol), slow_mode_error(residual))
    return amplification * decaying | path.uniform(lasting) | growing_errors(residual)


def decaying_error(sides: list[Outside]) -> float:
    """The error in the modes that decay, of both sides together."""
    return math.hypot(sides[0].error, sides[-1].error)


def transient_growth(residual: SampledResidual) -> Errors:
    """The factor by which a random vector outside the bases outgrows X; one unless clearly so."""
    path, growth = residual.path, residual.growth
    transients = [
        (side, modes.cutoff, *modes.transient)
        for side, search in enumerate(residual.bases.searches)
        for modes in search.found.values()
        if modes.transient is not None and not residual.projectors[side].is_full
    ]
    if not transients:
        return path.uniform(1.0)
    # The logarithm of the largest fall of X that counts, between outputs and then at each of them.
    remaining = path.norms(path.outputs) / (path.peaks(path.outputs) + TINY)
    between = (path.scales(path.samples) / (path.peaks(path.samples) + TINY)).min()
    deepest = -np.log(np.r_[between, np.clip(remaining, DECAY_NOISE, between)])[:, None]
    factors = np.ones(len(deepest))
    for side, cutoff, times, vectors in transients:
        exponents = np.minimum(growth.decay * times, deepest)
        exponents -= (growth.lowest[1 - side] + cutoff) * times
        sizes = np.linalg.norm(residual.projectors[side].outside(vectors), axis=0)
        grown = (sizes * np.exp(np.minimum(exponents, LARGEST_EXPONENT))).max(axis=1)
        clear = grown > _CLEAR_AMPLIFICATION * len(vectors) ** 0.5
        factors = np.maximum(factors, np.where(clear, grown, 1.0))
    return Errors(float(factors[0]), factors[1:] * path.uniform(1.0).outputs)


def slow_mode_error(residual: SampledResidual) -> float:
    """The error from a slow mode, which adds up its residual over the whole interval.

    It matters only for a basis made by products, which reach such a mode late.
    """
    if not any(basis.polynomial for basis in residual.bases.bases):
        return 0.0
    lifetime = residual.path.flow.duration
    if lifetime == math.inf:  # the mode may be as slow as rounding can tell from zero
        lifetime = 1 / (EIGENVALUE_ROUNDING * residual.problem.rate or 1.0)
    return residual.relative(_SLOW_FRACTION * residual.norms(rounding_counts=False)[-1] * lifetime)


def ringing_error(residual: SampledResidual, rtol: float) -> float:
    """The error that a missed ringing mode can build up, in resonance with the other side."""
    if residual.problem.Q_factors is None or not residual.problem.Q.any():
        return 0.0
    duration, missed = residual.path.flow.duration, _missed_eigenvalues(residual)
    lifetimes = [1 / max(z.real, TINY) for side in missed for z in side]
    if any(search.may_ring_unseen for search in residual.bases.searches):
        endless = duration == math.inf
        lifetimes.append(
            _UNSEEN_DAMPING_RATIO * slowest_time_scale(residual.path) if endless else duration
        )
    if not lifetimes:
        return 0.0
    whole, unseen = residual.source_sizes
    source = unseen[0] * unseen[-1]  # if both modes are missed
    for side in (0, 1) if len(missed) > 1 else ():
        if len(missed[side]) and _resonate(missed[side], residual.ritz_values[1 - side]):
            source += unseen[side] * whole[1 - side]
    error = residual.relative(source * min(max(lifetimes), duration))
    if error <= rtol or duration == math.inf:
        return error
    # No resonance can do more than add up the whole residual.
    totals = np.maximum.accumulate(residual.norms(rounding_counts=True)) * residual.times
    return min(error, max(residual.relative(total, j) for j, total in enumerate(totals)))


def _resonate(values: Array, opposite: Array) -> bool:
    """Whether one of the eigenvalues nearly cancels one of the other side's."""
    return bool(
        (np.abs(values[:, None] + opposite) < _RESONANCE_WIDTH * np.abs(values[:, None])).any()
    )


def growing_errors(residual: SampledResidual) -> Errors:
    """The errors from the residual in modes that outgrow X and that a basis lacks."""
    found = [modes for search in residual.bases.searches for modes in search.found.values()]
    # A mode that is known to be there may be driven below the level of rounding.
    certain = all(modes.exhaustive and not modes.band for modes in found)
    lowest = [values.real.min(initial=math.inf) for values in _missed_eigenvalues(residual)]
    harmless, errors = min(-residual.growth.decay, 0), residual.path.uniform(0.0)
    if (rate := -lowest[0] - lowest[-1]) > harmless:  # missed on both sides
        errors = _grown(residual, residual.norms(certain), rate)
    for i, side in enumerate(residual.sides):
        if -lowest[i] - residual.growth.lowest[1 - i] > harmless:
            for rate, Z in _opposite_modes(residual, i, lowest[i], harmless):
                errors |= _grown(residual, residual.along(side, Z, certain), rate)
    return errors


def _opposite_modes(
    residual: SampledResidual, side: int, lowest: float, harmless: float
) -> Iterator[tuple[float, Array]]:
    """The other side's modes with which a missed one, of real part `lowest`, grows too fast.

    They come in groups, each as its rate of growth and its eigenvectors.
    """
    end, Y = residual.times[-1], residual.values[-1]
    small, least = residual.problem.at(end), residual.growth.lowest[1 - side]
    closed_loop = (small.A - Y @ small.S).T if side else small.D - small.S @ Y
    values, Z = np.linalg.eig(np.nan_to_num(closed_loop))
    if residual.problem.varies and values.real.min() > least + 1 / end:
        yield -lowest - least, np.eye(len(Z))  # they grow at some earlier time
        return
    rates = -lowest - np.maximum(values.real, least)
    for low, high in itertools.pairwise(np.linspace(harmless, -lowest - least, _RATE_GROUPS + 1)):
        if (group := (low < rates) & (rates <= high)).any():
            yield float(rates[group].max()), np.hstack([Z.real[:, group], Z.imag[:, group]])


def _grown(residual: SampledResidual, sizes: list[float], rate: float) -> Errors:
    """The errors from residuals of these sizes, one for each time, which then grow at this rate."""
    initial_errors = np.array(sizes) * np.minimum(residual.times, 1 / max(rate, TINY))
    in_users_units = residual.relative(1.0) * residual.scales[-1]

    def absolute_errors(times: Array) -> Array:
        spans = np.nan_to_num(times[:, None] - residual.times, nan=math.inf, posinf=math.inf)
        factors = np.exp(np.minimum(rate * spans, LARGEST_EXPONENT)) * (spans >= 0)
        return in_users_units * np.nan_to_num(factors * initial_errors).max(axis=1)

    return residual.path.errors(absolute_errors)


def _missed_eigenvalues(residual: SampledResidual) -> list[Array]:
    """For each side, the eigenvalues that were found and are not among the basis's Ritz values."""
    result, noise = [], EIGENVALUE_ROUNDING * residual.problem.rate
    for side, search in enumerate(residual.bases.searches):
        missed = [np.empty(0, complex)]
        for i, modes in () if residual.projectors[side].is_full else search.found.items():
            values = modes.values
            if modes.band:  # a Ritz value nearby may then be another mode's
                missed.append(values[values.real < modes.cutoff])
            if len(values):
                ritz = np.linalg.eigvals(residual.pair[side].operator_at(search.extremes[i]))
                nearest = np.abs(values[:, None] - ritz).min(axis=1)
                width = np.abs(values.real - modes.cutoff) + 1 / residual.path.flow.duration
                missed.append(values[nearest > _SAME_EIGENVALUE * width + noise])
        result.append(np.concatenate(missed))
    return result
