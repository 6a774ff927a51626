"""The check that every answer passes on its way out: its error in the user's own equation.

A method judges the equation that it solved, which is a reduced one: in other units, compressed,
with fitted functions, or taken to be symmetric. Here the residual is taken in the terms as they
were given, at times that the method did not choose. `inside` has the error that it causes within
the solution's bases, `correction` that outside them, and `compressed` that of a compression.
"""

import math
from typing import NamedTuple

import numpy as np

from ndre.accuracy import inside
from ndre.accuracy.compressed import Compression, compression_error
from ndre.accuracy.correction import ResidualSide
from ndre.accuracy.growth import watched_outputs
from ndre.accuracy.sampled import Projector, Sampled
from ndre.accuracy.scales import Errors, Norm, SolutionPath
from ndre.accuracy.user_equation import UserEquation
from ndre.coefficients.sampled import Term, Terms
from ndre.linalg.checks import TINY, Array
from ndre.linalg.lowrank import LowRank
from ndre.linalg.threads import parallel_map

# Factor by which a sum over bands and times overstates the error outside the bases, or scatters.
_OVERSTATEMENT = 3.0
# Fresh times at a first look: one in each of Radau's steps, up to this number.
_MOST_TIMES = 256
# The same where each brings new matrices that have to be multiplied by a long basis.
_MOST_TIMES_IF_DEAR = 24
# Fresh times at a second look, over which noise averages out to a twentieth or so.
_AVERAGED_TIMES = 512
# Random sums in each band at a second look. One suffices where it shows less than rtol.
_SUMS_IN_DOUBT = 4
# The method's own estimates use the seed 0.
_SEED = 1


class Evidence(NamedTuple):
    """What the check needs of an answer X = V Y Wᵀ.

    The projectors are in the user's states, or with a `compression`, in the compressed ones.
    """

    path: SolutionPath
    projectors: tuple[Projector, Projector]
    compression: Compression | None = None


def measure(given: UserEquation, evidence: Evidence, rtol: float) -> Errors:
    """The errors that the user's own equation shows. It cannot see those of rounding."""
    path, projectors, compression = evidence
    small, rng = path.flow.problem, np.random.default_rng(_SEED)
    if compression is None and projectors[0].is_full and projectors[1].is_full and not small.varies:
        return _inside(given, evidence, given.at(path.samples[-1:]), path.samples[-1:])
    dear = given.calls_matrices and not (projectors[0].is_full and projectors[1].is_full)
    times = _times(given, path, _MOST_TIMES_IF_DEAR if dear or compression else _MOST_TIMES, rng)
    at = Sampled.of(path, times, times[:0] if small.varies else path.outputs[-1:])
    terms = given.at(at.times)
    if compression is not None:
        bases = projectors[0].V, projectors[1].V
        error = compression_error(compression, bases, at, terms, given.constant.X0)
        return path.uniform(error / _OVERSTATEMENT)
    errors = _inside(given, evidence, terms, at.times)
    if small.varies and rtol < _OVERSTATEMENT * errors.worst < math.inf:
        times = _times(given, path, _AVERAGED_TIMES // (8 if dear else 1), rng, subdivide=True)
        errors = _inside(given, evidence, given.at(times), times)
    if (outside := _outside(given, projectors, terms, at, 1)) > rtol:
        outside = _outside(given, projectors, terms, at, _SUMS_IN_DOUBT)
    return errors | path.uniform(outside / _OVERSTATEMENT)


def _times(
    given: UserEquation,
    path: SolutionPath,
    most: int,
    rng: np.random.Generator,
    subdivide: bool = False,
) -> Array:
    """Where the residual is taken. No step crosses a piece of a fit, so each piece has a time."""
    if not path.flow.problem.varies:
        return path.thinned_samples
    ends = np.r_[0.0, path.flow.landmarks if len(path.flow.landmarks) else path.samples]
    count = max(most, len(ends) - 1) if subdivide else min(most, len(ends) - 1)
    places = np.linspace(0, len(ends) - 1, count + 1)
    times = given.fresh_times(np.interp(places, np.arange(len(ends)), ends), rng)
    return times if len(times) else ends[-1:] / 2


def _inside(given: UserEquation, evidence: Evidence, terms: Terms, times: Array) -> Errors:
    path, small = evidence.path, evidence.path.flow.problem
    reprojection = inside.Reprojection(evidence.projectors, given.constant)
    if path.flow.duration == math.inf:
        return inside.steady_errors(reprojection, terms, path)
    times = times if small.varies else times[:1]
    gaps = reprojection.differences(terms, path.flow, times)
    start = reprojection.difference_at_start(small)
    if not (start.any() or any(gaps)):
        return path.uniform(0.0)
    between = (times[1:] + times[:-1]) / 2
    known = path.samples, path.flow.landmarks, watched_outputs(path), between
    ends = np.unique(np.concatenate(known))
    # Within a step of Radau's, only that step's own time says anything of the fit.
    middles = ends - np.diff(ends, prepend=0.0) / 2
    owners = _owners(middles, times, path.flow.landmarks)
    return inside.integrated(path, ends, owners, gaps, start)


def _owners(wanted: Array, times: Array, landmarks: Array) -> Array:
    """The nearest of the times to each wanted one, and if possible one in the same step."""
    after = np.minimum(np.searchsorted(times, wanted), len(times) - 1)
    candidates = np.array([np.maximum(after - 1, 0), after])
    apart = np.searchsorted(landmarks, times[candidates]) != np.searchsorted(landmarks, wanted)
    distances = np.abs(times[candidates] - wanted) + apart * wanted[-1]
    return np.asarray(candidates[distances.argmin(axis=0), np.arange(len(wanted))])


def _outside(
    given: UserEquation,
    projectors: tuple[Projector, Projector],
    terms: Terms,
    at: Sampled,
    sums: int,
) -> float:
    constant = given.constant
    if constant.X0.rank:
        # What is lost of X0 acts as a source of X0/t would. It is judged against X0's own size.
        L, R, M, N = constant.X0.left, constant.X0.right, constant.M, constant.N
        X0 = LowRank.from_core(L if M is None else M @ L, None, R if N is None else N.T @ R)
        weights = at.scales / (at.path.peaks(at.times) + TINY) / at.times
        terms = terms._replace(Q=Term(np.c_[terms.Q.weights, weights], [*terms.Q.parts, X0]))
    rights = [False] if constant.symmetric and projectors[0] is projectors[1] else [False, True]
    rights = [right for right in rights if not projectors[right].is_full]
    errors = parallel_map(
        lambda right: ResidualSide(projectors, terms, at, Norm(), right).outside(_SEED, sums).error,
        rights,
    )
    return math.hypot(*errors * (1 + constant.symmetric))
