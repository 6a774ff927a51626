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

# Optical thickness from which a layer's lost digits are restored by the flux balance. A thinner
# layer makes no ill-conditioned inverse, and a thicker one has a negligible direct beam.
_THICK_LAYER = 32.0
# Thickness beyond which a slab without absorption reflects what a half-space does, less what it
# transmits.
_DIFFUSIVE_THICKNESS = 2.0**24
# Thickness that no light gets through, even with the least absorption that a float can hold.
_OPAQUE_THICKNESS = 2.0**34
# Transmitted fraction below which more thickness adds nothing to the reflection.
_NEGLIGIBLE_TRANSMISSION = 1e-12
# Bound on (the probability that a thin layer scatters light again) / (its thickness).
_RESCATTERING_BOUND = 20.0
# Least thickness from which doubling starts. Rounding grows with each doubling, so that a thinner
# start gains nothing.
_MIN_START_THICKNESS = 1e-19
# Largest number of thicknesses that are cheaper one by one than from shared doubled layers.
_MAX_SEPARATE_THICKNESSES = 2
# Relative distance from an even spacing that thicknesses may have by rounding alone.
_EVEN_SPACING_TOLERANCE = 8 * EPS


class Critical(Exception):
    """The stack is at or beyond criticality: the light between two layers grows without bound."""


class Layer(NamedTuple):
    """A homogeneous layer, which reflects (R) and transmits (T) alike from either side.

    `absorbed` is the fraction that it absorbs of a beam from each direction.
    """

    R: Array
    T: Array
    absorbed: Array
    thickness: float


class Stack(NamedTuple):
    """Layers over a floor, lit from above.

    Attributes
    ----------
    R : ndarray
        The reflection function.
    T : ndarray
        The diffuse light at the floor, with rows for the user's directions only.
    through, lost : ndarray
        The fractions of each beam that reach the floor, and that never return to the top.
    thickness : float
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
    """Builds layers and stacks for one Fourier mode and the albedo c, with errors below `tol`.

    Light in the forward peak counts as not scattered. So the thickness of a Layer or a Stack is the
    optical thickness times `extinction`. Only `stacks` and `critical_thickness` use optical ones.
    """

    def __init__(self, mode: Mode, c: float, tol: float) -> None:
        self.mode, self.n, self.tol = mode, len(mode.W), tol
        #: The medium's own thickness / optical thickness.
        self.extinction = 1 - c * mode.peak
        if self.extinction <= 0:
            raise Critical
        self.albedo, self.absorbing = c / self.extinction, (1 - c) / self.extinction
        self.multiplies = c > 1 and mode.m == 0
        self._rates, self._eye = 1 / mode.mu, np.eye(self.n)
        self._second_order_error = _RESCATTERING_BOUND * (
            _RESCATTERING_BOUND + self._rates[self.n :].max(initial=0)
        )

    def thin_layer(self, h: float) -> Layer:
        """The layer of a small thickness h, with which doubling starts.

        Single scattering is exact. Double scattering is taken to be uniform across the layer.
        """
        mode, n = self.mode, self.n
        x = h * self._rates  # the optical path in each direction
        escaping = exprel(-x)
        scale = self.albedo * np.outer(x, self._rates)
        rescattered = self.albedo * mode.W * self._rates[:n] * (1 - escaping[:n])
        once = np.stack([mode.across, mode.within])
        again = rescattered[:, None] * once[:, :n] * escaping
        twice = escaping[:, None] * (mode.within[:, :n] @ again + mode.across[:, :n] @ again[::-1])
        R = mode.across * exprel(-np.add.outer(x, x)) + twice[0]
        T = mode.within * np.exp(-np.minimum.outer(x, x)) * exprel(-np.abs(x[:, None] - x))
        absorbed = self.absorbing * x * (escaping + again.sum(axis=(0, 1)))
        return Layer(scale * R, scale * (T + twice[1]), absorbed, h)

    def start_thickness(self, thickness: float) -> float:
        """The thickness of the thin layer from which a slab of this thickness is doubled.

        The thin layer's error counts directly in a thin slab, and adds up in a thick one. It is of
        second order, except for light whose cosine is below the thin layer's thickness.
        """
        strength = self.albedo * self.mode.strength
        tol = self.tol / (max(strength * min(strength, 1), self.tol) * max(1, thickness))
        h = max(
            tol / _RESCATTERING_BOUND,
            math.sqrt(tol / self._second_order_error),
            _MIN_START_THICKNESS,
        )
        return h * min(1, thickness)

    def layer(self, thickness: float, whole: float = 0.0) -> Layer:
        """A layer by doubling, accurate enough to be part of a slab of the `whole` thickness."""
        start = min(self.start_thickness(thickness), self.start_thickness(whole or thickness))
        count = max(math.ceil(math.log2(thickness) - math.log2(start)), 0)
        layer = self.thin_layer(math.ldexp(thickness, -count))
        for _ in range(count):
            layer = self.doubled(layer)
        return layer

    def doubled(self, layer: Layer) -> Layer:
        """Two copies of the layer, one on the other."""
        R, T, absorbed, h = layer
        n, W, E = self.n, self.mode.W, np.exp(-h * self._rates)
        TW = T[:, :n] * W
        lost = absorbed + W @ T[:n] + E if h > _THICK_LAYER else None
        D, U = self._light_between(layer, R, E, lost)
        more = (absorbed[:n] * W) @ (D[:n] + U[:n])
        R = R + E[:, None] * U + TW @ U[:n]
        return Layer(R, E[:, None] * D + T * E + TW @ D[:n], absorbed * (1 + E) + more, 2 * h)

    def added(self, layer: Layer, stack: Stack) -> Stack:
        """The stack with the layer on top."""
        n, W, E = self.n, self.mode.W, np.exp(-layer.thickness * self._rates)
        lost = stack.lost if layer.thickness > _THICK_LAYER else None
        D, U = self._light_between(layer, stack.R, E, lost)
        WD, WU = W[:, None] * D[:n], W[:, None] * U[:n]
        direct = np.exp(-stack.thickness * self._rates[n:, None])
        return Stack(
            layer.R + E[:, None] * U + layer.T[:, :n] @ WU,
            direct * D[n:] + stack.T * E + stack.T[:, :n] @ WD,
            stack.through * E + stack.through[:n] @ WD,
            layer.absorbed + layer.absorbed[:n] @ WU + stack.lost * E + stack.lost[:n] @ WD,
            stack.thickness + layer.thickness,
        )

    def _light_between(
        self, top: Layer, below: Array, E: Array, lost: Array | None
    ) -> tuple[Array, Array]:
        """The diffuse light going down (D) and up (U) between `top` and the reflection `below`.

        If `lost` gives the fraction of each beam that the part below never returns, D and U are
        scaled to conserve the flux.
        """
        n, W = self.n, self.mode.W
        Q = (top.R[:, :n] * W) @ below[:n]
        QW, D = Q[:, :n] * W, top.T + Q * E
        lu, pivots, D[:n], info = la.lapack.dgesv(self._eye - QW[:n], D[:n])
        # The series of repeated reflections has a positive sum for as long as it converges.
        if info or (self.multiplies and la.lapack.dgetrs(lu, pivots, np.ones(n))[0].min() <= 0):
            raise Critical
        D[n:] += QW[n:] @ D[:n]
        U = below * E + (below[:, :n] * W) @ D[:n]
        if lost is not None and self.mode.m == 0:
            passed = W @ top.T[:n] + E
            leaving = ((passed + top.absorbed)[:n] * W) @ U[:n] + (lost[:n] * W) @ D[:n]
            nonzero = np.abs(leaving) > np.finfo(float).tiny
            factor = np.divide(passed - lost * E, leaving, np.ones(len(E)), where=nonzero)
            D, U = D * factor, U * factor
        return D, U

    def stacks(self, below: Stack, depths: list[float]) -> list[Stack]:
        """The stack `below` under a layer of each optical thickness, which may be 0 or inf."""
        own = {depth: depth * self.extinction for depth in depths if 0 < depth < math.inf}
        if len(own) > _MAX_SEPARATE_THICKNESSES:
            own = dict(sorted(own.items()))
            found = dict(zip(own, self._many_stacks(below, list(own.values())), strict=True))
        else:
            found = {depth: self._one_stack(below, thickness) for depth, thickness in own.items()}
        if math.inf in depths:
            found[math.inf] = self._half_space(below)
        return [found.get(depth, below) for depth in depths]

    def _one_stack(self, below: Stack, thickness: float) -> Stack:
        """The stack `below` under one layer, which is a half-space if it is opaque."""
        if self.multiplies or thickness < _OPAQUE_THICKNESS or not self.absorbing:
            return self.added(self.layer(thickness), below)
        return self._half_space(below)

    def _doublings(self, start: float, least: float, top: float) -> list[Layer]:
        """Layers that each have twice the thickness of the one before.

        They run from about the thickness `start` up to `top`, or to the last that is subcritical.
        They are accurate enough for slabs whose thickness is `least` or more.
        """
        layers = [self.thin_layer(min(self.start_thickness(top), self.start_thickness(least)))]
        with contextlib.suppress(Critical):
            while 2 * layers[-1].thickness <= top:
                layers.append(self.doubled(layers[-1]))
                if layers[1].thickness <= start:
                    del layers[0]
        return layers

    def _many_stacks(self, below: Stack, thicknesses: list[float]) -> list[Stack]:
        """A stack for each of the increasing thicknesses. If evenly spaced, each adds one layer."""
        first, *_, last = thicknesses
        step = (last - first) / (len(thicknesses) - 1)
        even = first + step * np.arange(len(thicknesses))
        is_uneven = (np.abs(thicknesses - even) > _EVEN_SPACING_TOLERANCE * even).any()
        if is_uneven or last >= _OPAQUE_THICKNESS:
            return self._stacks_by_binary_digits(below, thicknesses)
        layer, result = self.layer(step, last), [self._one_stack(below, first)]
        for _ in thicknesses[1:]:
            result.append(self.added(layer, result[-1]))
        return result

    def _stacks_by_binary_digits(self, below: Stack, thicknesses: list[float]) -> list[Stack]:
        """A stack for each of the increasing thicknesses, from one set of doubled layers.

        Each binary digit of a thickness is one of those layers. The lowest digits together are one
        thin layer. It goes inside the stack, where its error is of one order higher.
        """
        max_remainder = max(
            math.sqrt(self.tol / _RESCATTERING_BOUND),
            math.cbrt(self.tol / self._second_order_error),
        )
        remainders = [max_remainder * min(t, 1) for t in thicknesses]
        least = thicknesses[0]
        doublings = self._doublings(min(*remainders, least / 4), least, thicknesses[-1] / 2)
        result = []
        for thickness, remainder in zip(thicknesses, remainders, strict=True):
            usable = [layer for layer in doublings if 2 * layer.thickness <= thickness]
            if not usable or 4 * usable[-1].thickness <= thickness:
                result.append(self._one_stack(below, thickness))
                continue
            stack, left = below, thickness - usable[-1].thickness
            for layer in reversed(usable):
                while left >= layer.thickness and (left > remainder or stack is below):
                    stack, left = self.added(layer, stack), left - layer.thickness
            result.append(self.added(usable[-1], self.added(self.thin_layer(left), stack)))
        return result

    def _half_space(self, below: Stack) -> Stack:
        """An infinitely thick layer, by doubling until more thickness changes nothing."""
        if self.multiplies:
            raise Critical
        conservative = self.mode.m == 0 and not self.absorbing
        layer, n, W = self.thin_layer(self.start_thickness(_OPAQUE_THICKNESS)), self.n, self.mode.W
        while layer.thickness < _THICK_LAYER or (W @ layer.T[:n]).max() > _NEGLIGIBLE_TRANSMISSION:
            if conservative and layer.thickness > _DIFFUSIVE_THICKNESS:
                break
            layer = self.doubled(layer)
        R = layer.R + layer.T * conservative
        return Stack(R, 0 * below.T, 0 * below.through, 1 - W @ R[:n], math.inf)

    def critical_thickness(self, below: Stack) -> float:
        """The optical thickness above `below` at which R has its first pole, by bisection."""
        stack = below
        for layer in reversed(self._doublings(0.0, 1.0, _OPAQUE_THICKNESS)):
            with contextlib.suppress(Critical):
                stack = self.added(layer, stack)
        return (stack.thickness - below.thickness) / self.extinction
