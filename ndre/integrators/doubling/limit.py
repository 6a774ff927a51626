"""On an endless interval, tell a limit from a motion that only rounding would end.

From zero the flow is Y = K, and its derivative is Y' = U Q E.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ndre.errors import ConvergenceError
from ndre.integrators.doubling.flowmap import MOST_GROWTH, FlowMap
from ndre.integrators.small import SmallProblem
from ndre.linalg.checks import EPS
from ndre.linalg.doubledouble import norm, rounded
from ndre.linalg.lowrank import frobenius

# Number of successive doublings at which Y has to agree. Two can agree by chance if Y oscillates.
_AGREEING = 3
# Phase in radians × eps beyond which an oscillation may be damped by rounding alone.
_LONGEST_RINGING = 1e-3
# No steady state is awaited for longer than this, in units of the fastest time scale.
_LONGEST_WAIT = 1e24
# The rounding of one double-double doubling, and of a vector's coordinates in a basis, in eps.
_EXTENDED_NOISE, _BASIS_NOISE = 16, 30.0
# Eigenvectors round with the stiffness. The fastest rate times the settling time overstates that.
_OVERSTATED = 1000


def has_settled(problem: SmallProblem, maps: Sequence[FlowMap], t: float, start: Any) -> bool:
    """Whether Y has stopped changing by the last map's time t; raises if it never will.

    This covers the modes that nothing excites, which never decay from E and U.
    """
    if len(maps) < _AGREEING:
        return False
    (older, old, new), top = (m.K for m in maps[-_AGREEING:]), maps[-1]
    if _same(problem, top, t, new, old) and _same(problem, top, t, old, older):
        return True
    radians = t * problem.rate
    longest = _LONGEST_RINGING / (EPS if problem.projected else problem.eps)
    if 0 < radians < min(longest, _LONGEST_WAIT):
        return False
    speed = frobenius(rounded(top.U.full) @ rounded(problem.Q) @ rounded(top.E.full))
    too_late = radians > _LONGEST_WAIT or not radians
    # Growth that sets in so late is that of a zero eigenvalue, moved by rounding.
    too_late |= problem.projected and top.gain() > MOST_GROWTH * maps[0].gain()
    if too_late or t * speed > longest * norm(start + new):
        raise ConvergenceError(
            "X(t) has no limit that double precision can resolve: it goes on oscillating or "
            "growing for so long that only rounding could stop it"
        )
    return False


def _same(problem: SmallProblem, top: FlowMap, t: float, Y: Any, Z: Any) -> bool:
    """Entry by entry, as a faint slow mode changes nothing else for a long time."""
    change, size = np.abs(rounded(Y - Z)), np.abs(rounded(Y))
    if problem.extended:
        return bool(change.max() <= _EXTENDED_NOISE * problem.eps * size.max())
    if problem.projected and frobenius(change) <= _BASIS_NOISE * EPS * frobenius(size):
        return _only_rounding_drives(problem, top, t)
    return bool((change <= EPS * (size + EPS * size.max())).all())


def _only_rounding_drives(problem: SmallProblem, top: FlowMap, t: float) -> bool:
    """Whether Y' = (U F)(EᵀG)ᵀ is left with no more of F or G than a projection's rounding."""
    if problem.Q_factors is None:
        return top.gain() < 1
    F, G = problem.Q_factors
    shares = norm(top.U.full @ F) / frobenius(F), norm(top.E.full.T @ G) / frobenius(G)
    return min(shares) * max(1, *shares) <= EPS * (_BASIS_NOISE + t * problem.rate / _OVERSTATED)
