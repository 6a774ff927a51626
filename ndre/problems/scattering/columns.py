"""The light at every boundary in a batch of columns of layers.

Each layer is doubled from a thin one. From the floor up, each boundary then gets the reflection and
the emission of all that is below it. From the top down, the light that crosses one boundary gives
that at the next.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ndre.errors import ConvergenceError
from ndre.linalg.checks import EPS, TINY, Array
from ndre.linalg.machine import require_memory, threads_for
from ndre.problems.scattering.fourier import Directions, relative_distance
from ndre.problems.scattering.layers import Critical, Layer, Medium, Reflector
from ndre.problems.scattering.peaks import peak_correction
from ndre.problems.scattering.phase import (
    forward_peak,
    fourier_mode,
    henyey_greenstein,
    series_length,
)
from ndre.problems.scattering.refinement import refined
from ndre.problems.scattering.rules import Rule
from ndre.problems.scattering.series import exact_layer, thickest_layer

#: Number of entries in one matrix for each layer of a batch. It keeps the work near the cache, and
#: still makes NumPy's calls long.
BATCH_ENTRIES = 2**18
# Number of such sets of matrices that are held at once.
_MATRICES_IN_MEMORY = 30
# Least cosine for which `exact_layer` is the quicker start.
_LEAST_EXACT_COSINE = 1e-4
# Relative error that each start from `exact_layer` adds to the light that passes it.
_EXACT_LAYER_ROUNDING = 64 * EPS
# Optical thickness beyond which that error stops growing, as the flux balance takes over.
_BALANCED_THICKNESS = 1e3


class Field(NamedTuple):
    """The diffuse light on the axes column and boundary; intensities have μ and azimuth too."""

    up: Array
    down: Array
    intensity_up: Array
    intensity_down: Array


@dataclasses.dataclass(frozen=True)
class Columns:
    """The checked arguments of `atmosphere`. The first axis of each array is the column.

    `phase` has each layer's asymmetry g, or with one more axis its βₗ. `flux` is the beam's through
    a level surface. `planck` has the radiances at the top and the bottom of each layer.
    """

    tau: Array
    c: Array
    phase: Array
    mu0: Array
    flux: Array
    floor: Array
    floor_planck: Array
    planck: Array

    def __getitem__(self, index: slice) -> "Columns":
        return Columns(**{name: Z[index] for name, Z in vars(self).items()})

    def beta(self, terms: int) -> Array:
        """Up to this number of βₗ for each layer."""
        if self.phase.ndim == 3:
            return self.phase[..., :terms]
        return henyey_greenstein(self.phase, terms)

    def largest_beta(self) -> Array:
        """The largest |βₗ| in the layers that scatter, for each l."""
        scattering = np.abs(self.phase[self.c * self.tau > 0])
        if self.phase.ndim == 3:
            return np.trim_zeros(np.r_[1, scattering[:, 1:].max(axis=0, initial=0)], "b")
        return henyey_greenstein(g := scattering.max(initial=0), series_length(g))


def solve_columns(
    columns: Columns, mu: Array, azimuths: Array | None, n: int | None, rtol: float, wanted: Any
) -> tuple[Field, float]:
    """The light at the `wanted` boundaries of each column, and its estimated relative error."""
    directions, beta = (
        Directions(mu, columns.mu0[columns.flux > 0], azimuths),
        columns.largest_beta(),
    )
    thinnest = columns.tau.min(where=columns.tau > 0, initial=1)
    rules = directions.rules(beta, thinnest, n, rtol, corrected=n is None)

    def field(rule: Rule, tol: float, exact: bool = False) -> Field:
        parts = []
        for batch in batches(columns.tau.shape, len(rule.nodes) + len(mu) + 1):
            part = _field(columns[batch], directions, rule, tol, exact)
            if rule.corrected:
                _correct_peaks(part, columns[batch], directions, rule, len(beta))
            rows = np.arange(len(part.up))[:, None], wanted[batch]
            parts.append([Z[rows] for Z in part])
        return Field(*map(np.concatenate, zip(*parts, strict=True)))

    try:
        if (
            n is not None
            and not len(mu)
            and (error := _rounding(columns, rule := next(rules))) <= rtol
        ):
            with threads_for(len(rule.nodes)), np.errstate(all="ignore"):
                return field(rule, rtol, exact=True), error
        return refined(field, _distance, rules, len(beta), rtol)
    except Critical:
        raise ConvergenceError("a layer is too thick for double precision") from None


def batches(shape: tuple[int, ...], size: int) -> Iterator[slice]:
    """Slices of columns of this (count, layers), for matrices of the order `size`."""
    count, entries = shape[0], shape[1] * size**2
    require_memory(_MATRICES_IN_MEMORY * entries, f"{shape[1]} layers with {size} cosines")
    step = max(BATCH_ENTRIES // entries, 1)
    return (slice(start, start + step) for start in range(0, count, step))


def _rounding(columns: Columns, rule: Rule) -> float:
    """The error if doubling starts from `exact_layer`; inf if that is not the quicker start."""
    if (cosine := min(rule.nodes.min(), columns.mu0.min())) < _LEAST_EXACT_COSINE:
        return math.inf
    starts = 1 + np.minimum(columns.tau, _BALANCED_THICKNESS) / cosine
    return float(_EXACT_LAYER_ROUNDING * starts.sum(axis=1).max())


def _distance(new: Field, old: Field) -> float:
    fluxes = None, None, *(Z[..., None, None] / math.pi for Z in (new.up, new.down))
    return float(np.max([*map(relative_distance, new, old, fluxes)]))


def _field(columns: Columns, directions: Directions, rule: Rule, tol: float, exact: bool) -> Field:
    """The light at all the boundaries, with one quadrature rule."""
    beta, n, mu0 = columns.beta(rule.terms + 2), len(rule.nodes), columns.mu0[:, None]
    cosines = np.c_[np.tile(directions.mu, (len(mu0), 1)), mu0]

    def light(m: int) -> tuple[Array, Array]:
        # The layer is the first axis from here on, so that each step of a sweep is contiguous.
        mode = fourier_mode(m, beta.swapaxes(0, 1), rule, cosines)
        emits = m == 0 and bool(columns.planck.any() or columns.floor_planck.any())
        medium = Medium(mode, columns.c.T, tol, emits)
        layers = _layers(medium, columns.tau.T * medium.extinction, exact)
        return _sweeps(medium, layers, columns)

    means = light(0)
    up, down = (math.pi * Z[..., :n] @ (2 * rule.nodes * rule.weights) for Z in means)
    # The scaled beam includes the light in the forward peaks, which is diffuse.
    peaks = columns.c * columns.tau * forward_peak(beta, rule.terms)
    scaled, gained = (Z.cumsum(axis=1) / mu0 for Z in (columns.tau - peaks, peaks))
    down[:, 1:] -= columns.flux[:, None] * np.exp(-scaled) * np.expm1(-gained)
    intensities = directions.summed(
        [Z[..., n:-1] for Z in means], lambda m: [Z[..., n:-1] for Z in light(m)], rule, tol
    )
    return Field(up, down, *intensities)


def _layers(medium: Medium, thickness: Array, exact: bool) -> Layer:
    """The layers of these scaled thicknesses, each with the doublings that it needs."""
    start = thickest_layer(medium) if exact else medium.start_thickness(thickness)
    halvings = np.log2(np.maximum(thickness, TINY)) - np.log2(np.maximum(start, TINY))
    counts = np.ceil(halvings).clip(0).astype(int)
    h = np.ldexp(thickness, -counts)
    layers = exact_layer(medium, h) if exact else medium.thin_layer(h)
    # In the order of falling counts, those that are still to be doubled are the first few.
    order = np.argsort(-counts, axis=None)[: np.count_nonzero(counts)]
    places, counts = np.unravel_index(order, counts.shape), counts.ravel()[order]
    growing = layers.map(lambda Z: Z[places])
    for done in range(1, counts.max(initial=0) + 1):
        growing, left = medium.doubled(growing), np.count_nonzero(counts > done)
        finished = tuple(index[left : len(growing.R)] for index in places)
        for whole, part in zip(layers, growing, strict=True):
            if whole is not None and part is not None:
                whole[finished] = part[left:]
        growing = growing.map(lambda Z, left=left: Z[:left])
    return layers


def _sweeps(medium: Medium, layers: Layer, columns: Columns) -> tuple[Array, Array]:
    """The diffuse intensities going up and down, on the axes column, boundary and direction."""
    mode, n, (count, _, size) = medium.mode, medium.n, layers.path.shape
    below, rising, falling = Reflector.floor(mode, columns.floor), None, None
    up, down = np.zeros((2, count + 1, *layers.path.shape[1:]))
    if medium.emits:
        tops, bottoms = columns.planck.T
        rising, falling = layers.emission(tops, bottoms), layers.emission(bottoms, tops)
        up[-1] = ((1 - columns.floor) * columns.floor_planck)[:, None]
    reflections, passed = [below.R], []
    for k in reversed(range(count)):
        layer = layers.map(lambda Z, k=k: Z[k])
        below, D, U = medium.covered(
            layer, below, None if falling is None else (falling[k], up[k + 1])
        )
        if rising is not None:
            up[k] = rising[k] + U[..., size]
            down[k + 1] = D[..., size]
        reflections.append(below.R)
        passed.append(D[..., :size])
    # So far `up` and `down` have only the light that has never been above their layer.
    arriving, direct = np.zeros((len(columns.flux), size, 1)), layers.direct
    arriving[:, -1, 0] = columns.flux / math.pi
    for k in range(count + 1):
        arriving[:, :n, 0] = mode.W * down[k, :, :n]
        up[k] += (reflections.pop() @ arriving)[..., 0]
        if k < count:
            down[k + 1] += direct[k] * down[k] + (passed.pop() @ arriving)[..., 0]
            arriving[:, -1, 0] *= direct[k, :, -1]
    return up.swapaxes(0, 1), down.swapaxes(0, 1)


def _correct_peaks(
    field: Field, columns: Columns, directions: Directions, rule: Rule, terms: int
) -> None:
    """Add to the intensities what the rule leaves out of all the `terms`, in place."""
    for k in map(int, np.flatnonzero(columns.flux)):
        layers = columns.tau[k], columns.c[k], columns[k : k + 1].beta(terms)[0]
        up, down = peak_correction(
            *layers, rule, directions.mu, columns.mu0[k], directions.azimuths
        )
        field.intensity_up[k] += columns.flux[k] / math.pi * up
        field.intensity_down[k] += columns.flux[k] / math.pi * down
