"""A projection's error from its residual, without a second basis.

To first order the error E solves ``E' = -(A - XS) E - E (D - SX) + R``. The part of the residual
R that leaves the left basis is (A V - V T) Y Wᵀ. A direction on the right that decays at the rate
σ, or has only had the time 1/σ, turns it into the error (A - XS + σ)⁻¹ (A V - V T) Y. So one
shifted solve for each band of rates measures E, on random sums over directions and times. Unlike
the residual's norm, that is not pessimistic on stiff problems. The right side is the transpose.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ndre.accuracy.scales import Weight, weighted
from ndre.errors import SingularError
from ndre.krylov.basis import Subspace
from ndre.linalg.checks import EPS, TINY, Array
from ndre.linalg.composite import Factorised
from ndre.linalg.lowrank import frobenius
from ndre.linalg.multigrid import Leeway

# Rates within this ratio share a shift, which is then off by its root at most.
_BAND = 16.0
# With so many random sums in each band, too low a figure by a factor ten has a chance of 1%.
_SKETCHES = 2
# An iterative solve may leave this share of the residual. A slow mode can have little more of it.
_ROUGH = 1e-5


class ResidualSide(NamedTuple):
    """One side of a projected equation, written as if it were the left.

    Attributes
    ----------
    solves : bool
        The operator may be factorised.
    opposite : ndarray
        The projected D.
    S : ndarray
        The projected S.
    feedback : callable
        x ↦ WᵀS x.
    weight, opposite_weight
        What takes full columns, and projected rows, to the user's units.
    """

    operator: Factorised
    solves: bool
    subspace: Subspace
    opposite: Array
    S: Array
    feedback: Callable[[Array], Array]
    weight: Weight
    opposite_weight: Weight

    def arnoldi_residual(self, Y: Array) -> Array:
        """(A V - V T) Y."""
        return self.operator @ (self.subspace.V @ Y) - self.subspace.V @ (self.subspace.T @ Y)


def first_order_error(
    side: ResidualSide, times: Array, values: list[Array], scales: Array
) -> float:
    """The root of the sum over the times of the squared errors, each relative to its scale."""
    rates, sums = _sketch(side, times, values, scales)
    residuals, (V, T) = side.arnoldi_residual(np.hstack(sums)), side.subspace[:2]
    # What lies within the basis is the rounding of that difference, which slow modes would magnify.
    residuals -= V @ side.subspace.coordinates(residuals)
    X = np.hstack(
        [
            _response(side, R, rate)
            for R, rate in zip(np.split(residuals, len(rates), axis=1), rates, strict=True)
        ]
    )
    if side.S.any():
        # Woodbury's formula for -XS, with the projected resolvent in place of the full one.
        closed, driven = T - values[-1] @ side.S, values[-1] @ side.feedback(X)
        parts = zip(np.split(driven, len(rates), axis=1), rates, strict=True)
        X += V @ np.hstack([_shifted_solve(closed, rate, Z) for Z, rate in parts])
    error = frobenius(weighted(side.weight, X)) / math.sqrt(_SKETCHES)
    return math.inf if math.isnan(error) else error


def _sketch(
    side: ResidualSide, times: Array, values: list[Array], scales: Array
) -> tuple[Array, list[Array]]:
    """The rate of each band, and random sums of the columns of Y that decay at about that rate."""
    P, sigma, Zt = np.linalg.svd(side.opposite - side.S @ values[-1])
    rates = np.maximum(sigma + 1 / times[:, None], EPS**2 * sigma[0] + TINY)
    slowest = rates.min()
    levels, bands = np.unique(np.round(np.log(rates / slowest) / math.log(_BAND)), False, True)
    in_users_units = weighted(side.opposite_weight, P)
    rng = np.random.default_rng(0)
    sums = np.zeros((len(values[0]), len(levels) * _SKETCHES))
    for Y, scale, band in zip(values, scales, bands.reshape(rates.shape), strict=True):
        mix = np.zeros((len(sigma), len(levels), _SKETCHES))
        random = rng.standard_normal((len(in_users_units), _SKETCHES))
        mix[np.arange(len(sigma)), band] = in_users_units.T @ random
        sums += (Y / scale) @ (Zt.T @ mix.reshape(len(sigma), -1))
    return slowest * _BAND**levels, np.split(sums, len(levels), axis=1)


def _response(side: ResidualSide, R: Array, rate: float) -> Array:
    """About (A + rate)⁻¹ R, by a factorisation at hand if one is near enough."""
    if not (side.solves and R.any()):
        return R / rate
    # A shift far above the rate would hide a slow mode that has little of R.
    shift = side.operator.shift_near(rate, _BAND * rate)
    try:
        solve = side.operator.solver(shift)
        with Leeway(_ROUGH).granted():
            X = solve(R).real
    except SingularError:
        return R / rate
    # Make up for the other shift as if X were an eigenvector.
    size = frobenius(X)
    eigenvalue = frobenius(R - shift * X) / size if size else 0.0
    return X * ((eigenvalue + shift) / (eigenvalue + rate))


def _shifted_solve(T: Array, rate: float, Z: Array) -> Array:
    try:
        return np.linalg.solve(T + rate * np.eye(len(T)), Z)
    except np.linalg.LinAlgError:
        return Z / rate
