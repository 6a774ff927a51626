"""Which modes of one side can outgrow X, given the other side and X's own decay.

A mode of X decays at the rate λ(A - XS) + λ(D - SX). An error in it grows relative to X if that sum
is below X's own rate of decay. So the eigenvalues of A that matter have real parts below a
*cutoff*, which is X's rate of decay less the lowest real part of an eigenvalue of D - SX. The
cutoff for D comes from A - XS in the same way.
"""

import math
from typing import NamedTuple

import numpy as np

from ndre.accuracy.scales import DECAY_NOISE, UNDERFLOW, SolutionPath
from ndre.linalg.checks import Array
from ndre.linalg.lowrank import frobenius

#: Factor by which an error may grow relative to X unnoticed. A projection's estimates have this
#: margin.
HARMLESS_GROWTH = 3.0
#: Largest exponent of growth. A larger one could overflow, and this one already fails any check.
LARGEST_EXPONENT = 300
# Number of times at which a varying closed loop is frozen to find its lowest eigenvalue.
_FROZEN_TIMES = 5
# Time at which a steady state is reached to rounding / the time in which X makes most of its
# change.
_SETTLING_RATIO = 16
# Relative distance from its final value within which X counts as having settled.
_SETTLED_DISTANCE = 1e-9
# Largest ratio of ‖X0‖ to the norm of the answer for which rtol is meant to hold.
_LARGEST_X0_RATIO = 1e12


class Growth(NamedTuple):
    """X's rate of decay, and the lowest real part among each side's closed-loop eigenvalues."""

    decay: float
    lowest: tuple[float, float]

    @classmethod
    def of(cls, path: SolutionPath, stable: bool) -> "Growth":
        """The rates of a path. `stable` says that neither A nor D has a mode that grows."""
        decay = decay_rate(path)
        return cls(decay, (0.0, 0.0) if stable and decay <= 0 else _lowest_rates(path))

    def cutoff(self, side: int) -> float:
        """The real part below which an eigenvalue of A (side 0) or D (side 1) outgrows X."""
        return self.decay - self.lowest[1 - side]

    @property
    def centre(self) -> float:
        """The least shift c for which neither A - c nor D + c grows, or the nearest to one."""
        left, right = self.lowest
        if left * right >= 0:
            return 0.0
        return math.copysign(min(abs(left), abs(right)), left)


def representative_outputs(path: SolutionPath) -> Array:
    """The first output from each sample time on. These few stand for all the outputs."""
    nearest = np.minimum(np.searchsorted(path.outputs, path.samples), len(path.outputs) - 1)
    outputs = np.unique(path.outputs[nearest])
    return outputs[outputs > 0]


def decay_rate(path: SolutionPath) -> float:
    """The fastest mean rate at which ‖X‖ falls from one time to a later one.

    A fall by HARMLESS_GROWTH is left out of it. The rate is negative if X only grows. A fall that
    the feedback X S X causes does not count, since errors fall with it.
    """
    problem, duration = path.flow.problem, path.flow.duration
    if duration == math.inf or problem.monotone:
        return 0.0
    outputs = representative_outputs(path)
    times = np.union1d(path.samples, outputs)
    norms = np.maximum(path.norms(times), UNDERFLOW)
    targets = np.maximum(
        path.scales(times, np.isin(times, outputs)), DECAY_NOISE * path.peaks(times)
    )
    spans = times - times[:, None]
    falls = np.log(norms[:, None] / HARMLESS_GROWTH) - np.log(targets)
    rates = np.where(spans > 0, falls / np.where(spans > 0, spans, 1), -math.inf).max(axis=1)
    if rates.max() > 0 and problem.S.any():
        linear, quadratic = _rates_of_terms(path, times)
        # Part of a large X0 can stay for long before the feedback acts on it.
        rates = np.minimum(rates, np.maximum.accumulate(linear[::-1])[::-1])
        rates[(quadratic > linear) & (rates > 0)] = -math.inf
    return float(rates.max()) if rates.max() > -math.inf else 0.0


def _rates_of_terms(path: SolutionPath, times: Array) -> Array:
    """‖A Y + Y D‖ / ‖Y‖ and ‖Y S Y‖ / ‖Y‖ in two rows, with a column for each time."""
    found = []
    for t, Y in zip(times, path.values(times), strict=True):
        small, size = path.flow.problem.at(t), max(path.norm(Y), UNDERFLOW)
        terms = small.A @ Y + Y @ small.D, Y @ small.S @ Y
        found.append([path.norm(Z) / size for Z in terms])
    return np.transpose(found)


def _lowest_rates(path: SolutionPath) -> tuple[float, float]:
    """The lowest real parts of the eigenvalues of A - Y S and of D - S Y, over the interval."""
    problem, duration = path.flow.problem, path.flow.duration
    fractions = np.arange(1, _FROZEN_TIMES + 1) / _FROZEN_TIMES
    times = duration * (fractions if problem.varies else fractions[-1:])
    least = _lowest_at(path, times).min(axis=0)
    if least.min() < 0 and duration < math.inf and problem.S.any():
        # Growth by feedback is brief, as before a pole, so it counts by its mean over time.
        middles = duration * (fractions - fractions[0] / 2)
        closed_loop = _lowest_at(path, middles)
        open_loop = _lowest_at(path, middles, feedback=0.0)
        ends = _lowest_at(path, np.array([duration]), feedback=0.0)
        by_feedback = np.minimum((closed_loop - open_loop).mean(axis=0), 0)
        least = np.maximum(least, np.vstack([open_loop, ends]).min(axis=0) + by_feedback)
    return float(least[0]), float(least[-1])


def _lowest_at(path: SolutionPath, times: Array, feedback: float = 1.0) -> Array:
    """The least real part of an eigenvalue, with a row for each time and a column for each side.

    `feedback` is one for the closed loops, and zero for A and D themselves.
    """
    lowest = []
    for t, Y in zip(times, path.values(times), strict=True):
        small, Y = path.flow.problem.at(t), feedback * Y
        loops = [small.A - Y @ small.S, small.D - small.S @ Y][: 2 - small.symmetric]
        lowest.append([np.linalg.eigvals(np.nan_to_num(Z)).real.min() for Z in loops])
    return np.array(lowest)


def slowest_time_scale(path: SolutionPath) -> float:
    """The time for which the solution goes on changing."""
    if path.flow.duration == math.inf:
        return path.flow.settling_time / _SETTLING_RATIO
    values = path.values(path.samples)
    size = max(frobenius(Y) for Y in values)
    if path.flow.problem.Y0.any():  # a large X0 says nothing of the scale of the answer
        size = max(frobenius(values[-1]), size / _LARGEST_X0_RATIO)
    pairs = zip(path.samples[::-1], values[::-1], strict=True)
    moving = (t for t, Y in pairs if frobenius(Y - values[-1]) > _SETTLED_DISTANCE * size)
    return float(next(moving, path.samples[0]))
