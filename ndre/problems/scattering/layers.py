"""The exact flow for a constant albedo: adding and doubling (van de Hulst, 1963).

A layer (R, T, E) lies on a stack that reflects Rₛ. Between them the light going down and up is

    (I - R W Rₛ W) D = T + R W Rₛ E,      U = Rₛ (E + W D),

where E = diag(exp(-τ/μ)) is the direct beam. Together they reflect R + (E + T W) U. Only the
inverse subtracts. In a thick layer that costs digits, all in one factor, which is restored from
the balance of what is reflected and what is lost.

Arrays may have leading axes, over which many layers are computed at once.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la
from scipy.special import exprel, gammainc

from ndre.linalg.checks import TINY, Array
from ndre.problems.scattering.phase import Mode

#: Optical thickness from which a layer's lost digits are restored by the flux balance. A thinner
#: layer makes no ill-conditioned inverse.
THICK_LAYER = 32.0
#: Bound on (the probability that a thin layer scatters light again) / (its thickness).
RESCATTERING_BOUND = 20.0
# Least thickness from which doubling starts. Rounding grows with each doubling, so that a thinner
# start gains nothing.
_MIN_START_THICKNESS = 1e-19
# Optical path below which the light that is absorbed on it is taken to be spread evenly.
_SHORT_PATH = 1e-20


class Critical(Exception):
    """The stack is at or beyond criticality: the light between two layers grows without bound."""


class Layer(NamedTuple):
    """A homogeneous layer, which reflects (R) and transmits (T) alike from either side.

    Attributes
    ----------
    absorbed : ndarray
        The fraction that it absorbs of a beam from each direction.
    path : ndarray
        Its thickness along each direction.
    moment : ndarray or None
        `absorbed`, weighted by the fraction of the way through the layer at which that happens.
    """

    R: Array
    T: Array
    absorbed: Array
    thickness: Any
    path: Array
    moment: Array | None = None

    @property
    def direct(self) -> Array:
        """The fraction of each beam that passes without a collision."""
        return np.exp(-self.path)

    def map(self, function: Any) -> "Layer":
        """The layers with a function applied to each array, such as an index of the first axis."""
        return Layer._make(None if Z is None else function(Z) for Z in self)

    def emission(self, near: Array, far: Array) -> Array:
        """The intensity that leaves a face, for the Planck radiances there and at the other face.

        By Kirchhoff's law each depth emits into a direction as it absorbs a beam from there. Unlike
        the particular solution for a linear source, this does not cancel in a thin layer.
        """
        assert self.moment is not None
        return near[..., None] * (self.absorbed - self.moment) + far[..., None] * self.moment


class Reflector(NamedTuple):
    """All that is below some level: its reflection, and the fraction of each beam that it keeps."""

    R: Array
    lost: Array

    @classmethod
    def floor(cls, mode: Mode, albedo: Any) -> "Reflector":
        """A Lambert surface, which has only the mean mode."""
        albedo = np.asarray(albedo * (mode.m == 0))[..., None] * np.ones(mode.mu.shape[-1])
        return cls(albedo[..., None] * np.ones(mode.mu.shape[-1]), 1 - albedo)


class Covered(NamedTuple):
    """A reflector under one more layer, and the diffuse light that comes `down` to it.

    `up` is what the layer transmits of the light that comes back. Both have a column for each beam
    from above, and then one for the emission, if there is any.
    """

    reflector: Reflector
    down: Array
    up: Array


class Medium:
    """Builds layers for one Fourier mode and the albedo c, with errors below `tol`.

    Light in the forward peak counts as not scattered. So the thickness of a Layer is the optical
    thickness times `extinction`. If the medium `emits`, its layers have their `moment`.
    """

    def __init__(self, mode: Mode, c: Any, tol: float, emits: bool = False) -> None:
        self.mode, self.n, self.tol, self.emits = mode, len(mode.W), tol, emits
        #: The medium's own thickness / optical thickness.
        self.extinction = 1 - c * mode.peak
        if np.min(self.extinction) <= 0:
            raise Critical
        self.albedo, self.absorbing = c / self.extinction, (1 - c) / self.extinction
        self.multiplies = np.max(c) > 1 and mode.m == 0
        self.rates, self._eye = 1 / mode.mu, np.eye(self.n)
        # As a whole matrix, since NumPy is slow to broadcast along a short axis.
        size = mode.mu.shape[-1]
        self._weights = np.tile(np.r_[mode.W, np.zeros(size - self.n)], (size, 1))
        self.second_order_error = RESCATTERING_BOUND * (
            RESCATTERING_BOUND + self.rates[..., self.n :].max(axis=-1, initial=0)
        )

    def thin_layer(self, h: Any) -> Layer:
        """The layer of a small thickness h, with which doubling starts.

        Single scattering is exact. Double scattering is taken to be uniform across the layer.
        """
        mode, n, albedo = self.mode, self.n, _rows(np.asarray(self.albedo))
        x = _rows(np.asarray(h)) * self.rates  # the optical path in each direction
        escaping, out, into = exprel(-x), _rows(x), _columns(x)
        scale = _rows(albedo * x) * _columns(self.rates)
        rescattered = albedo * mode.W * self.rates[..., :n] * (1 - escaping[..., :n])
        once = np.stack([mode.across, mode.within])
        again = _rows(rescattered) * once[..., :n, :] * _columns(escaping)
        twice = mode.within[..., :n] @ again + mode.across[..., :n] @ again[::-1]
        twice *= _rows(escaping)
        back, onwards = mean_attenuations(into, out)
        R, T = mode.across * back + twice[0], mode.within * onwards + twice[1]
        absorbing, scattered = _rows(np.asarray(self.absorbing)) * x, again.sum(axis=(0, -2))
        moment = None
        if self.emits:
            bounded = np.maximum(x, _SHORT_PATH)
            moment = absorbing * (gammainc(2, bounded) / bounded / bounded + scattered / 2)
        return Layer(scale * R, scale * T, absorbing * (escaping + scattered), h, x, moment)

    def start_thickness(self, thickness: Any) -> Any:
        """The thickness of the thin layer from which a slab of this thickness is doubled.

        The thin layer's error counts directly in a thin slab, and adds up in a thick one. It is of
        second order, except for light whose cosine is below the thin layer's thickness.
        """
        # A weak mode is measured against the mean, but weak scattering against itself.
        weight = np.maximum(self.albedo * self.mode.strength**2, self.tol)
        tol = self.tol / (weight * np.maximum(1, thickness))
        h = np.maximum(tol / RESCATTERING_BOUND, np.sqrt(tol / self.second_order_error))
        return np.maximum(h, _MIN_START_THICKNESS) * np.minimum(1, thickness)

    def doubled(self, layer: Layer) -> Layer:
        """Two copies of the layer, one on the other."""
        R, T, absorbed, h, path, moment = layer
        n, W, E = self.n, self.mode.W, layer.direct
        lost = absorbed + W @ T[..., :n, :] + E if self._is_thick(layer) else None
        D, U = self._light_between(layer, R, E, lost)
        through = self._transmission(T, E)
        R, T = R + through @ U, T * _columns(E) + through @ D
        if moment is not None:
            lower, upper = absorbed + moment, absorbed - moment
            moment = (moment + E * lower + self._summed(lower, D) + self._summed(upper, U)) / 2
        absorbed = absorbed * (1 + E) + self._summed(absorbed, D + U)
        return Layer(R, T, absorbed, 2 * h, 2 * path, moment)

    def covered(
        self, layer: Layer, below: Reflector, emitted: tuple[Array, Array] | None = None
    ) -> Covered:
        """The layer on top of `below`. `emitted` is what each of the two sends to the other."""
        E, lost = layer.direct, below.lost if self._is_thick(layer) else None
        D, U = self._light_between(layer, below.R, E, lost, emitted)
        down, up = D[..., : E.shape[-1]], U[..., : E.shape[-1]]
        lost = layer.absorbed + self._summed(layer.absorbed, up)
        lost += below.lost * E + self._summed(below.lost, down)
        leaving = self._transmission(layer.T, E) @ U
        return Covered(Reflector(layer.R + leaving[..., : E.shape[-1]], lost), D, leaving)

    def _transmission(self, T: Array, E: Array) -> Array:
        """E + T W, which takes diffuse light through a layer."""
        operator = T * self._weights
        diagonals(operator)[...] += E
        return operator

    def _is_thick(self, layer: Layer) -> bool:
        """Whether any of the layers needs the flux balance, which only the mean mode has."""
        thick = layer.thickness > THICK_LAYER
        return self.mode.m == 0 and bool(thick.any() if layer.R.ndim > 2 else thick)

    def _summed(self, fractions: Array, light: Array) -> Array:
        """The flux in each column of diffuse light, with these fractions of its directions."""
        weights, light = fractions[..., : self.n] * self.mode.W, light[..., : self.n, :]
        return weights @ light if light.ndim == 2 else (_columns(weights) @ light)[..., 0, :]

    def _light_between(
        self,
        top: Layer,
        below: Array,
        E: Array,
        lost: Array | None,
        emitted: tuple[Array, Array] | None = None,
    ) -> tuple[Array, Array]:
        """The diffuse light going down (D) and up (U) between `top` and the reflection `below`.

        If `lost` gives the fraction of each beam that the part below never returns, D and U under
        a thick layer are scaled to conserve the flux.
        """
        n, W = self.n, self.mode.W
        RW = (top.R * self._weights)[..., :n]
        BW = RW if below is top.R else (below * self._weights)[..., :n]
        QW, D, U = RW @ BW[..., :n, :], top.T, below * _columns(E)
        if emitted is not None:
            D, U = np.append(D, _rows(emitted[0]), -1), np.append(U, _rows(emitted[1]), -1)
        D = D + RW @ U[..., :n, :]
        D[..., :n, :] = at_nodes = self._solved(self._eye - QW[..., :n, :], D[..., :n, :])
        D[..., n:, :] += QW[..., n:, :] @ at_nodes
        U += BW @ at_nodes
        if lost is None:
            return D, U
        diffuse = W @ top.T[..., :n, :]
        passed, entering = diffuse + E, diffuse + E * (W @ below[..., :n, :])
        if emitted is not None:
            entering = np.append(entering, _rows((emitted[0] + emitted[1])[..., :n] @ W), -1)
        leaving = self._summed(passed + top.absorbed, U) + self._summed(lost, D)
        known = (np.abs(leaving) > TINY) & _rows(np.asarray(top.thickness > THICK_LAYER))
        factor = _columns(np.divide(entering, leaving, np.ones(leaving.shape), where=known))
        return D * factor, U * factor

    def _solved(self, matrix: Array, light: Array) -> Array:
        """The light with all its repeated reflections."""
        if matrix.ndim > 2:
            try:
                return np.linalg.solve(matrix, light)
            except np.linalg.LinAlgError:
                raise Critical from None
        lu, pivots, light, info = la.lapack.dgesv(matrix, light)
        # The series of repeated reflections has a positive sum for as long as it converges.
        if info or (
            self.multiplies and la.lapack.dgetrs(lu, pivots, np.ones(self.n))[0].min() <= 0
        ):
            raise Critical
        return light


def mean_attenuations(into: Array, out: Array) -> tuple[Array, Array]:
    """The fractions of once-scattered light that leave a layer's near face and its far one.

    They are means over the depth, for the optical paths through the layer on the ways in and out.
    """
    return exprel(-(into + out)), np.exp(-np.minimum(into, out)) * exprel(-np.abs(into - out))


def diagonals(Z: Array) -> Array:
    """A view of the matrices' diagonals, which can be written to."""
    return np.asarray(np.einsum("...ii->...i", Z))


def _rows(factors: Array) -> Array:
    """The factors, shaped to multiply the rows of matrices."""
    return factors[..., None]


def _columns(factors: Array) -> Array:
    return factors[..., None, :]
