"""Slabs of one medium on a floor: many thicknesses, the half-space, and the critical thickness."""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from ndre.linalg.checks import EPS, Array
from ndre.problems.scattering.layers import (
    RESCATTERING_BOUND,
    THICK_LAYER,
    Critical,
    Layer,
    Medium,
    Reflector,
)
from ndre.problems.scattering.phase import Mode

# Thickness beyond which a slab without absorption reflects what a half-space does, less what it
# transmits.
_DIFFUSIVE_THICKNESS = 2.0**24
# Thickness that no light gets through, even with the least absorption that a float can hold.
_OPAQUE_THICKNESS = 2.0**34
# Transmitted fraction below which more thickness adds nothing to the reflection.
_NEGLIGIBLE_TRANSMISSION = 1e-12
# Largest number of thicknesses that are cheaper one by one than from shared doubled layers.
_MAX_SEPARATE_THICKNESSES = 2
# Relative distance from an even spacing that thicknesses may have by rounding alone.
_EVEN_SPACING_TOLERANCE = 8 * EPS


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
        size, (R, lost) = len(mode.mu), Reflector.floor(mode, albedo)
        return cls(R, np.zeros((size - len(mode.W), size)), np.ones(size), lost, 0.0)


class SlabMedium(Medium):
    """A medium with one albedo and one phase function, which builds stacks.

    The thickness of a Stack is scaled as that of a Layer. Only `stacks` and `critical_thickness`
    use optical ones.
    """

    def layer(self, thickness: float, whole: float = 0.0) -> Layer:
        """A layer by doubling, accurate enough to be part of a slab of the `whole` thickness."""
        start = min(self.start_thickness(thickness), self.start_thickness(whole or thickness))
        count = max(math.ceil(math.log2(thickness) - math.log2(start)), 0)
        layer = self.thin_layer(math.ldexp(thickness, -count))
        for _ in range(count):
            layer = self.doubled(layer)
        return layer

    def added(self, layer: Layer, stack: Stack) -> Stack:
        """The stack with the layer on top."""
        n, W, E = self.n, self.mode.W, layer.direct
        (R, lost), D = self.covered(layer, Reflector(stack.R, stack.lost))[:2]
        WD, direct = W[:, None] * D[:n], np.exp(-stack.thickness * self.rates[n:, None])
        T = direct * D[n:] + stack.T * E + stack.T[:, :n] @ WD
        through = stack.through * E + stack.through[:n] @ WD
        return Stack(R, T, through, lost, stack.thickness + layer.thickness)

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
            math.sqrt(self.tol / RESCATTERING_BOUND),
            math.cbrt(self.tol / self.second_order_error),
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
        while layer.thickness < THICK_LAYER or (W @ layer.T[:n]).max() > _NEGLIGIBLE_TRANSMISSION:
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
