"""The search for poles, which are the times at which Y blows up.

The map ``Y ↦ K + U Y (I - J Y)⁻¹ E`` steps over a pole unnoticed: x' = 1 + x² gives tan 2 at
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
# The maps of the steps h/4 and h/2. They are tested too, as an oscillating J may be small at h.
_SHORTER_STEPS = slice(-3, -1)
# ‖J‖‖K‖ below which no radius is estimated, even for the shorter steps: far below the safe radius.
_SAFE_NORM_PRODUCT = 0.05
# Number of powers Z, Z², Z⁴, … whose norms are tried. The 32nd gives the spectral radius to within
# a quarter, unless Z is far from normal.
_POWERS_TRIED = 6
# Norm at which squaring stops. The square could overflow, and no later power would be small again.
_MAX_POWER_NORM = 1e100
# Step / elapsed time below which a pole is declared. Rounding can split a double pole into a near
# miss about √eps away from the real axis.
_POLE_RESOLUTION = 1e-7
# Step × the coefficients' rate below which it is the size of Y that has forced so short a step.
_MAX_SCALED_STEP_AT_POLE = 1e-2


def doubling_is_clear(maps: Sequence[FlowMap], JK: Array) -> bool:
    """Whether twice the last map's step, from zero, meets no pole. JK is that map's product."""
    K = rounded(maps[-1].K)
    if norm(maps[-1].J) * frobenius(K) < _SAFE_NORM_PRODUCT:
        return True
    return has_safe_radius(JK) and all(
        has_safe_radius(rounded(m.J) @ K) for m in maps[_SHORTER_STEPS]
    )


def remainder_is_clear(maps: Sequence[FlowMap], before: Split, after: Split) -> bool:
    """Whether a doubled step of Y = K + L G⁻¹ R meets no pole, at which G would be singular.

    `before` and `after` are Y at the step's middle and end. G may grow at any rate, but neither
    shrink fast nor rotate.
    """
    for G in [after.G, *(m.carry(before).G for m in maps[_SHORTER_STEPS])]:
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
    return step < _POLE_RESOLUTION * t and step * rate < _MAX_SCALED_STEP_AT_POLE


def has_safe_radius(Z: Any) -> bool:
    """Whether the norm of Z, or of one of its first powers, proves a safe spectral radius."""
    Z = Z / SAFE_RADIUS
    for _ in range(_POWERS_TRIED):
        size = frobenius(Z)
        if not 1 <= size < _MAX_POWER_NORM:
            return size < 1
        Z = Z @ Z
    return False
