"""The final check of every answer: its error in the user's own equation.

A method judges the equation that it solved, which is a reduced one: in other units, compressed,
with fitted functions, or taken to be symmetric. Here the residual is taken in the terms as they
were given, at times that the method did not choose. The modules `within_bases` and `outside_bases`
turn its two parts into errors, and `compressed` does so for the part that a compression leaves out.
"""

import math
from typing import NamedTuple

import numpy as np

from ndre.accuracy import within_bases
from ndre.accuracy.compressed import Compression, compression_error
from ndre.accuracy.growth import representative_outputs
from ndre.accuracy.outside_bases import ResidualSide
from ndre.accuracy.sampled import Projector, Sampled
from ndre.accuracy.scales import Errors, Norm, SolutionPath
from ndre.accuracy.user_equation import UserEquation
from ndre.coefficients.sampled import Term, Terms
from ndre.linalg.checks import TINY, Array
from ndre.linalg.lowrank import LowRank
from ndre.linalg.threads import parallel_map

# Factor by which a sum over bands and times overstates the error outside the bases, or scatters.
_OVERSTATEMENT = 3.0
# Largest number of times in the first pass. Up to it, each of Radau's steps gets one.
_MOST_TIMES = 256
# Largest number of times if each is expensive, because it brings new matrices to multiply by a long
# basis.
_MOST_TIMES_IF_EXPENSIVE = 24
# Number of times in a second pass, over which noise averages out to a twentieth or so.
_AVERAGED_TIMES = 512
# Number of times in that pass if each is expensive, over which noise averages out to an eighth.
_AVERAGED_TIMES_IF_EXPENSIVE = 64
# Number of random sums in each band of rates, if a single one has shown an error above rtol.
_SUMS_IN_DOUBT = 4
# Seed of the random numbers. It differs from the seed 0 of the method's own estimates.
_SEED = 1


class Evidence(NamedTuple):
    """What the final check needs of an answer X = V Y Wᵀ.

    The projectors are in the user's states, or with a `compression`, in the compressed ones.
    """

    path: SolutionPath
    projectors: tuple[Projector, Projector]
    compression: Compression | None = None


def measure(given: UserEquation, evidence: Evidence, rtol: float) -> Errors:
    """The errors that the residual in the user's equation shows. Rounding is not among them."""
    path, projectors, compression = evidence
    small, rng = path.flow.problem, np.random.default_rng(_SEED)
    full_bases = projectors[0].is_full and projectors[1].is_full
    if compression is None and full_bases and not small.varies:
        end = path.samples[-1:]
        return _errors_within_bases(given, evidence, given.at(end), end)
    expensive = given.calls_matrices and not full_bases
    most_times = _MOST_TIMES_IF_EXPENSIVE if expensive or compression else _MOST_TIMES
    times = _residual_times(given, path, most_times, rng)
    at = Sampled.of(path, times, times[:0] if small.varies else path.outputs[-1:])
    terms = given.at(at.times)
    if compression is not None:
        bases = projectors[0].V, projectors[1].V
        error = compression_error(compression, bases, at, terms, given.constant.X0)
        return path.uniform(error / _OVERSTATEMENT)
    errors = _errors_within_bases(given, evidence, terms, at.times)
    if small.varies and rtol < _OVERSTATEMENT * errors.worst < math.inf:
        # This may be noise in a function, which more times average out.
        most_times = _AVERAGED_TIMES_IF_EXPENSIVE if expensive else _AVERAGED_TIMES
        times = _residual_times(given, path, most_times, rng, subdivide=True)
        errors = _errors_within_bases(given, evidence, given.at(times), times)
    if (outside := _error_outside_bases(given, projectors, terms, at, 1)) > rtol:
        outside = _error_outside_bases(given, projectors, terms, at, _SUMS_IN_DOUBT)
    return errors | path.uniform(outside / _OVERSTATEMENT)


def _residual_times(
    given: UserEquation,
    path: SolutionPath,
    most: int,
    rng: np.random.Generator,
    subdivide: bool = False,
) -> Array:
    """The times at which the residual is taken; for varying coefficients, random ones.

    Each step gets one, up to `most` in all. With `subdivide` there are at least `most`, so that a
    step may get several. No step crosses a break between the pieces of a fit, so a time in each
    step is a time in each piece.
    """
    if not path.flow.problem.varies:
        return path.thinned_samples
    ends = np.r_[0.0, path.flow.landmarks if len(path.flow.landmarks) else path.samples]
    count = max(most, len(ends) - 1) if subdivide else min(most, len(ends) - 1)
    places = np.linspace(0, len(ends) - 1, count + 1)
    times = given.fresh_times(np.interp(places, np.arange(len(ends)), ends), rng)
    return times if len(times) else ends[-1:] / 2


def _errors_within_bases(
    given: UserEquation, evidence: Evidence, terms: Terms, times: Array
) -> Errors:
    """The errors from the difference between the projected `terms` and the small equation's."""
    path, small = evidence.path, evidence.path.flow.problem
    reprojection = within_bases.Reprojection(evidence.projectors, given.constant)
    if path.flow.duration == math.inf:
        return within_bases.steady_errors(reprojection, terms, path)
    times = times if small.varies else times[:1]
    differences = reprojection.differences(terms, path.flow, times)
    start = reprojection.difference_at_start(small)
    if not (start.any() or any(differences)):
        return path.uniform(0.0)
    between = (times[1:] + times[:-1]) / 2
    known = path.samples, path.flow.landmarks, representative_outputs(path), between
    ends = np.unique(np.concatenate(known))
    # Within one of Radau's steps, only a time in that step says anything about the fit.
    middles = ends - np.diff(ends, prepend=0.0) / 2
    nearest = _nearest_times(middles, times, path.flow.landmarks)
    return within_bases.integrated(path, ends, nearest, differences, start)


def _nearest_times(wanted: Array, times: Array, landmarks: Array) -> Array:
    """For each wanted time, the index of the nearest of `times`, if possible in the same step.

    `landmarks` are the ends of the steps.
    """
    after = np.minimum(np.searchsorted(times, wanted), len(times) - 1)
    candidates = np.array([np.maximum(after - 1, 0), after])
    other_step = np.searchsorted(landmarks, times[candidates]) != np.searchsorted(landmarks, wanted)
    distances = np.abs(times[candidates] - wanted) + other_step * wanted[-1]
    return np.asarray(candidates[distances.argmin(axis=0), np.arange(len(wanted))])


def _error_outside_bases(
    given: UserEquation,
    projectors: tuple[Projector, Projector],
    terms: Terms,
    at: Sampled,
    sums: int,
) -> float:
    """The relative error from the residual outside the bases, by `sums` random sums a band."""
    constant = given.constant
    if constant.X0.rank:
        # The part of X0 outside the bases acts like a source X0/t. It is relative to X's peak.
        L, R, M, N = constant.X0.left, constant.X0.right, constant.M, constant.N
        X0 = LowRank.from_core(L if M is None else M @ L, None, R if N is None else N.T @ R)
        weights = at.scales / (at.path.peaks(at.times) + TINY) / at.times
        terms = terms._replace(Q=Term(np.c_[terms.Q.weights, weights], [*terms.Q.parts, X0]))

    def error_of_side(right: bool) -> float:
        return ResidualSide(projectors, terms, at, Norm(), right).outside(_SEED, sums).error

    sides = [False] if constant.symmetric and projectors[0] is projectors[1] else [False, True]
    errors = parallel_map(error_of_side, [side for side in sides if not projectors[side].is_full])
    return math.hypot(*errors, *errors) if len(sides) == 1 else math.hypot(*errors)
