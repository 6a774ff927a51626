"""The search for poles, which are the times at which Y blows up.

The map ``Y ↦ K + U Y (I - J Y)⁻¹ E`` steps over one without a sign: x' = 1 + x² gives tan 2 at
t = 2. A pole in the second half of a doubled step is an eigenvalue 1 of J(s) K for some s ≤ h. So a
step is doubled only while the spectral radius of that product stays well below 1. Unlike the sign
of a determinant, this sees double poles and pairs of poles.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ndre.integrators.doubling.flowmap import FlowMap, Split
from ndre.linalg.checks import Array
from ndre.linalg.doubledouble import norm, rounded, solve
from ndre.linalg.lowrank import frobenius

#: Spectral radius that rules out a pole. A pole needs 1, and the margin covers the untried times.
SAFE_RADIUS = 0.4
# An oscillating J may be small at h by chance, so these steps of h/4 and h/2 are tried too.
_SHORTER = slice(-3, -1)
# With ‖J‖‖K‖ so far below the safe radius, the shorter steps need no look.
_PLAINLY_SAFE = 0.05
# The norm of the 32nd power is within a quarter of the spectral radius unless Z is far from normal.
_SQUARINGS = 6
# The square of a larger norm could overflow, and no later power would come back from it.
_HOPELESS = 1e100
# Rounding can split a double pole into a near miss about √eps away from the real axis.
_RESOLUTION = 1e-7
# Steps that are this short on the coefficients' own time scale are forced by the size of Y.
_FORCED_STEP = 1e-2


def doubling_is_clear(maps: Sequence[FlowMap], JK: Array) -> bool:
    """Whether twice the last map's step, from zero, meets no pole. JK is that map's product."""
    K = rounded(maps[-1].K)
    if norm(maps[-1].J) * frobenius(K) < _PLAINLY_SAFE:
        return True
    return _radius_below(JK) and all(_radius_below(rounded(m.J) @ K) for m in maps[_SHORTER])


def remainder_is_clear(maps: Sequence[FlowMap], before: Split, after: Split) -> bool:
    """The same for a start that is kept apart, whose G is singular at a pole.

    G may grow at any pace, but neither shrink fast nor turn.
    """
    for G in [after.G, *(m.carry(before).G for m in maps[_SHORTER])]:
        change = rounded(solve(before.G, G - before.G))
        if not np.isfinite(change).all():
            return False
        if frobenius(change) > SAFE_RADIUS:
            z = np.linalg.eigvals(change)
            if not ((np.abs(z) < SAFE_RADIUS) | (z.real > np.abs(z.imag))).all():
                return False
    return True


def marks_pole(t: float, step: float, rate: float) -> bool:
    """Whether the safe steps of a rising Y have shrunk to nothing at time t."""
    return step < _RESOLUTION * t and step * rate < _FORCED_STEP


def _radius_below(Z: Any) -> bool:
    """Whether the norm of Z, or of one of its first powers, proves a safe spectral radius."""
    Z = Z / SAFE_RADIUS
    for _ in range(_SQUARINGS):
        size = frobenius(Z)
        if not 1 <= size < _HOPELESS:
            return size < 1
        Z = Z @ Z
    return False
