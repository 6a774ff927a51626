"""On an infinite interval, tell a true limit from motion that only rounding would stop.

From zero the flow is Y = K, and its derivative is Y' = U Q E.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ndre.errors import RoundingFailure
from ndre.integrators.doubling.flowmap import MAX_GROWTH, FlowMap
from ndre.integrators.small import SmallProblem
from ndre.linalg.checks import EPS
from ndre.linalg.doubledouble import norm, rounded
from ndre.linalg.lowrank import frobenius

# Number of successive doublings at which Y has to agree. Two can agree by chance if Y oscillates.
_AGREEING_DOUBLINGS = 3
# Phase in radians × eps beyond which an oscillation may be damped by rounding alone.
_MAX_PHASE_ERROR = 1e-3
# Longest wait for a steady state, in units of the fastest time scale. It ends the doubling where Y
# neither settles nor overflows.
_MAX_SCALED_TIME = 1e24
# Relative rounding of one double-double doubling, in units of that arithmetic's eps.
_EXTENDED_NOISE_IN_EPS = 16
# Relative rounding of a vector's coordinates in a basis, in units of eps.
_BASIS_NOISE_IN_EPS = 30.0
# Factor by which the fastest rate × the settling time overestimates the stiffness, in proportion to
# which eigenvectors are rounded.
_STIFFNESS_OVERESTIMATE = 1000


def has_settled(problem: SmallProblem, maps: Sequence[FlowMap], t: float, start: Any) -> bool:
    """Whether Y has stopped changing by the last map's time t; raises if it never will.

    A test of ‖E‖‖U‖ alone would not do, as a mode that nothing excites need not decay in them.
    `problem` is centred on `start`.
    """
    if len(maps) < _AGREEING_DOUBLINGS:
        return False
    older, old, new = (m.K for m in maps[-_AGREEING_DOUBLINGS:])
    last = maps[-1]
    if _agree(problem, last, t, new, old) and _agree(problem, last, t, old, older):
        return True
    radians = t * problem.rate
    max_radians = _MAX_PHASE_ERROR / (EPS if problem.projected else problem.eps)
    if 0 < radians < min(max_radians, _MAX_SCALED_TIME):
        return False
    speed = frobenius(rounded(last.U.full) @ rounded(problem.Q) @ rounded(last.E.full))
    too_late = radians > _MAX_SCALED_TIME or not radians
    # Growth that sets in so late is that of a zero eigenvalue, moved by rounding.
    too_late |= problem.projected and last.gain() > MAX_GROWTH * maps[0].gain()
    if too_late or t * speed > max_radians * norm(start + new):
        raise RoundingFailure(
            "X(t) has no limit that double precision can resolve: it goes on oscillating or "
            "growing for so long that only rounding could stop it"
        )
    return False


def _agree(problem: SmallProblem, last: FlowMap, t: float, Y: Any, Z: Any) -> bool:
    """Whether Y = Z to rounding. Entries are compared, as a small slow mode hides in a norm."""
    change, size = np.abs(rounded(Y - Z)), np.abs(rounded(Y))
    if problem.extended:
        return bool(change.max() <= _EXTENDED_NOISE_IN_EPS * problem.eps * size.max())
    if problem.projected and frobenius(change) <= _BASIS_NOISE_IN_EPS * EPS * frobenius(size):
        return _only_rounding_drives(problem, last, t)
    return bool((change <= EPS * (size + EPS * size.max())).all())


def _only_rounding_drives(problem: SmallProblem, last: FlowMap, t: float) -> bool:
    """Whether all that is left of Y' is the rounding of a projection.

    With Q = F Gᵀ, the derivative is Y' = (U F)(EᵀG)ᵀ, so U F or EᵀG has to have decayed that far.
    """
    if problem.Q_factors is None:
        return last.gain() < 1
    F, G = problem.Q_factors
    fractions = norm(last.U.full @ F) / frobenius(F), norm(last.E.full.T @ G) / frobenius(G)
    noise = EPS * (_BASIS_NOISE_IN_EPS + t * problem.rate / _STIFFNESS_OVERESTIMATE)
    return min(fractions) * max(1, *fractions) <= noise
