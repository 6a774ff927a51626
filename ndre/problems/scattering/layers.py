"""The exact flow for a constant albedo: adding and doubling (van de Hulst, 1963).

A layer (R, T, E) lies on a stack that reflects Rₛ. Between them the light going down and up is

    (I - R W Rₛ W) D = T + R W Rₛ E,      U = Rₛ (E + W D),

where E = diag(exp(-τ/μ)) is the direct beam. Together they reflect R + (E + T W) U. Only the
inverse subtracts. In a thick layer that costs digits, all in one factor, which is restored from
the balance of what is reflected and what is lost.
"""

import contextlib
import math
from typing import NamedTuple

import numpy as np
import scipy.linalg as la
from scipy.special import exprel

from ndre.linalg.checks import EPS, Array
from ndre.problems.scattering.phase import Mode

# A thinner layer makes no ill-conditioned inverse. A thicker one has no direct beam to speak of.
_THICK = 32.0
# Beyond this, a slab that loses nothing reflects what a half-space does, less what it transmits.
_DIFFUSIVE = 2.0**24
# With the least absorption that a float can hold, nothing gets through this.
_OPAQUE = 2.0**34
# A transmission below this adds nothing to the reflection.
_DARK = 1e-12
# Bound on the chance that a thin layer scatters light again, over its thickness.
_MULTIPLE = 20.0
# Rounding grows with each doubling from here on, so that a thinner start gains nothing.
_THINNEST = 1e-19
# Largest number of thicknesses that are cheaper one by one than from the binary digits of each.
_FEW = 2
# Thicknesses are evenly spaced if they are so but for rounding.
_EVEN = 8 * EPS


class Critical(Exception):
    """The light between two layers multiplies without end."""


class Layer(NamedTuple):
    """The same from either side. `absorbed` is a share of the beam from each direction."""

    R: Array
    T: Array
    absorbed: Array
    thickness: float


class Stack(NamedTuple):
    """Layers over a floor. `T` has the user's directions as rows, for the light at the floor.

    `through` is the share of each beam that gets there, and `lost` the share that never returns.
    """

    R: Array
    T: Array
    through: Array
    lost: Array
    thickness: float

    @classmethod
    def floor(cls, mode: Mode, albedo: float) -> "Stack":
        """A Lambert surface, which has only the mean mode."""
        size, albedo = len(mode.mu), albedo * (mode.m == 0)
        T, ones = np.zeros((size - len(mode.W), size)), np.ones(size)
        return cls(np.full((size, size), albedo), T, ones, (1 - albedo) * ones, 0.0)


class Medium:
    """One mode with the albedo c. Its thicknesses leave out the peak; its errors are below tol."""

    def __init__(self, mode: Mode, c: float, tol: float) -> None:
        self.mode, self.n, self.tol = mode, len(mode.W), tol
        #: What turns an optical thickness into the medium's own.
        self.extinction = 1 - c * mode.peak
        if self.extinction <= 0:
            raise Critical
        self.albedo, self.absorbing = c / self.extinction, (1 - c) / self.extinction
        self.multiplies = c > 1 and mode.m == 0
        self._rates, self._eye = 1 / mode.mu, np.eye(self.n)
        self._second_order = _MULTIPLE * (_MULTIPLE + self._rates[self.n :].max(initial=0))

    def thin(self, h: float) -> Layer:
        """Single scattering exactly, and double scattering as if it were even across the layer."""
        mode, n, x = self.mode, self.n, h * self._rates
        escapes, scale = exprel(-x), self.albedo * np.outer(x, self._rates)
        caught = self.albedo * mode.W * self._rates[:n] * (1 - escapes[:n])
        once = np.stack([mode.across, mode.within])
        again = caught[:, None] * once[:, :n] * escapes
        twice = escapes[:, None] * (mode.within[:, :n] @ again + mode.across[:, :n] @ again[::-1])
        R = mode.across * exprel(-np.add.outer(x, x)) + twice[0]
        T = mode.within * np.exp(-np.minimum.outer(x, x)) * exprel(-np.abs(x[:, None] - x))
        absorbed = self.absorbing * x * (escapes + again.sum(axis=(0, 1)))
        return Layer(scale * R, scale * (T + twice[1]), absorbed, h)

    def thinnest(self, thickness: float) -> float:
        """Where doubling has to start. Its error counts in a thin slab, and adds up in a thick.

        That is of second order, except for the light of cosines below the start's thickness.
        """
        strength = self.albedo * self.mode.strength
        tol = self.tol / (max(strength * min(strength, 1), self.tol) * max(1, thickness))
        h = max(tol / _MULTIPLE, math.sqrt(tol / self._second_order), _THINNEST)
        return h * min(1, thickness)

    def layer(self, thickness: float, whole: float = 0.0) -> Layer:
        """Accurate enough to make up a slab of the `whole` thickness."""
        start = min(self.thinnest(thickness), self.thinnest(whole or thickness))
        count = max(math.ceil(math.log2(thickness) - math.log2(start)), 0)
        layer = self.thin(math.ldexp(thickness, -count))
        for _ in range(count):
            layer = self.doubled(layer)
        return layer

    def doubled(self, layer: Layer) -> Layer:
        R, T, absorbed, h = layer
        n, W, E = self.n, self.mode.W, np.exp(-h * self._rates)
        TW = T[:, :n] * W
        D, U = self._between(layer, R, E, absorbed + W @ T[:n] + E if h > _THICK else None)
        more = (absorbed[:n] * W) @ (D[:n] + U[:n])
        R = R + E[:, None] * U + TW @ U[:n]
        return Layer(R, E[:, None] * D + T * E + TW @ D[:n], absorbed * (1 + E) + more, 2 * h)

    def added(self, layer: Layer, stack: Stack) -> Stack:
        """The stack with the layer on top."""
        n, W, E = self.n, self.mode.W, np.exp(-layer.thickness * self._rates)
        D, U = self._between(layer, stack.R, E, stack.lost if layer.thickness > _THICK else None)
        WD, WU = W[:, None] * D[:n], W[:, None] * U[:n]
        direct = np.exp(-stack.thickness * self._rates[n:, None])
        return Stack(
            layer.R + E[:, None] * U + layer.T[:, :n] @ WU,
            direct * D[n:] + stack.T * E + stack.T[:, :n] @ WD,
            stack.through * E + stack.through[:n] @ WD,
            layer.absorbed + layer.absorbed[:n] @ WU + stack.lost * E + stack.lost[:n] @ WD,
            stack.thickness + layer.thickness,
        )

    def _between(
        self, top: Layer, below: Array, E: Array, lost: Array | None
    ) -> tuple[Array, Array]:
        """D and U. They are balanced if it is given what the part below loses."""
        n, W = self.n, self.mode.W
        Q = (top.R[:, :n] * W) @ below[:n]
        QW, D = Q[:, :n] * W, top.T + Q * E
        lu, pivots, D[:n], info = la.lapack.dgesv(self._eye - QW[:n], D[:n])
        # The bounces sum to something positive for as long as they converge.
        if info or (self.multiplies and la.lapack.dgetrs(lu, pivots, np.ones(n))[0].min() <= 0):
            raise Critical
        D[n:] += QW[n:] @ D[:n]
        U = below * E + (below[:, :n] * W) @ D[:n]
        if lost is not None and self.mode.m == 0:
            passed = W @ top.T[:n] + E
            leaving = ((passed + top.absorbed)[:n] * W) @ U[:n] + (lost[:n] * W) @ D[:n]
            seen = np.abs(leaving) > np.finfo(float).tiny
            factor = np.divide(passed - lost * E, leaving, np.ones(len(E)), where=seen)
            D, U = D * factor, U * factor
        return D, U

    def stacks(self, below: Stack, depths: list[float]) -> list[Stack]:
        """`below` under each of these optical thicknesses, which may be 0 or inf."""
        own = {depth: depth * self.extinction for depth in depths if 0 < depth < math.inf}
        if len(own) > _FEW:
            own = dict(sorted(own.items()))
            found = dict(zip(own, self._many(below, list(own.values())), strict=True))
        else:
            found = {depth: self._over(below, thickness) for depth, thickness in own.items()}
        if math.inf in depths:
            found[math.inf] = self._half_space(below)
        return [found.get(depth, below) for depth in depths]

    def _over(self, below: Stack, thickness: float) -> Stack:
        if self.multiplies or thickness < _OPAQUE or not self.absorbing:
            return self.added(self.layer(thickness), below)
        return self._half_space(below)

    def ladder(self, start: float, least: float, top: float) -> list[Layer]:
        """Doubled layers from `start` to `top` or the last subcritical, for slabs from `least`."""
        layers = [self.thin(min(self.thinnest(top), self.thinnest(least)))]
        with contextlib.suppress(Critical):
            while 2 * layers[-1].thickness <= top:
                layers.append(self.doubled(layers[-1]))
                if layers[1].thickness <= start:
                    del layers[0]
        return layers

    def _many(self, below: Stack, thicknesses: list[float]) -> list[Stack]:
        """Increasing thicknesses. Evenly spaced ones take one layer each."""
        first, *_, last = thicknesses
        step = (last - first) / (len(thicknesses) - 1)
        even = first + step * np.arange(len(thicknesses))
        if (np.abs(thicknesses - even) > _EVEN * even).any() or last >= _OPAQUE:
            return self._by_digits(below, thicknesses)
        layer, result = self.layer(step, last), [self._over(below, first)]
        for _ in thicknesses[1:]:
            result.append(self.added(layer, result[-1]))
        return result

    def _by_digits(self, below: Stack, thicknesses: list[float]) -> list[Stack]:
        """The lowest digits are one thin layer, whose error is an order higher if it is inside."""
        rest = max(math.sqrt(self.tol / _MULTIPLE), math.cbrt(self.tol / self._second_order))
        rests = [rest * min(t, 1) for t in thicknesses]
        least, result = thicknesses[0], []
        ladder = self.ladder(min(*rests, least / 4), least, thicknesses[-1] / 2)
        for thickness, rest in zip(thicknesses, rests, strict=True):
            usable = [layer for layer in ladder if 2 * layer.thickness <= thickness]
            if not usable or 4 * usable[-1].thickness <= thickness:
                result.append(self._over(below, thickness))
                continue
            stack, left = below, thickness - usable[-1].thickness
            for layer in reversed(usable):
                while left >= layer.thickness and (left > rest or stack is below):
                    stack, left = self.added(layer, stack), left - layer.thickness
            result.append(self.added(usable[-1], self.added(self.thin(left), stack)))
        return result

    def _half_space(self, below: Stack) -> Stack:
        if self.multiplies:
            raise Critical
        conservative = self.mode.m == 0 and not self.absorbing
        layer, n, W = self.thin(self.thinnest(_OPAQUE)), self.n, self.mode.W
        while layer.thickness < _THICK or (W @ layer.T[:n]).max() > _DARK:
            if conservative and layer.thickness > _DIFFUSIVE:
                break
            layer = self.doubled(layer)
        R = layer.R + layer.T * conservative
        return Stack(R, 0 * below.T, 0 * below.through, 1 - W @ R[:n], math.inf)

    def critical_thickness(self, below: Stack) -> float:
        """The optical thickness above `below` at which R has its first pole, digit by digit."""
        stack = below
        for layer in reversed(self.ladder(0.0, 1.0, _OPAQUE)):
            with contextlib.suppress(Critical):
                stack = self.added(layer, stack)
        return (stack.thickness - below.thickness) / self.extinction
