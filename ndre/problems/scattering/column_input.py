"""Check the arguments of `atmosphere`, and take batches of columns from them.

Arrays are only viewed, and never copied whole, so that a long spectrum takes no more memory.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ndre.linalg.checks import EPS, Array, real_array
from ndre.problems.scattering.columns import Columns
from ndre.problems.scattering.phase import (
    MIN_COSINE,
    NORMALISATION_TOLERANCE,
    warn_of_moments,
)

# Largest thickness or source. Its products and quotients stay in range.
_HUGE = 1e100
_BELOW_ONE = math.nextafter(1, 0)
# Each argument's least and largest value, what is expected of it, and the names of its last axes.
_ARGUMENTS: dict[str, tuple[float, float, str, tuple[str, ...]]] = {
    "tau": (0, _HUGE, "each layer's own optical thickness, from 0 to 1e100", ("layer",)),
    "c": (0, 1, "an albedo in [0, 1]", ("layer",)),
    "g": (-_BELOW_ONE, _BELOW_ONE, "-1 < g < 1", ("layer",)),
    "legendre": (-_HUGE, _HUGE, "a finite number", ("layer", "term")),
    "planck": (0, _HUGE, "a radiance from 0 to 1e100", ("boundary",)),
    "depths": (0, _HUGE, "an optical depth below the top", ("depth",)),
    "mu0": (-1, 1, "the cosine of the sun's zenith angle, in [-1, 1]", ()),
    "beam": (0, _HUGE, "a flux from 0 to 1e100", ()),
    "floor": (0, 1, "an albedo in [0, 1]", ()),
    "floor_planck": (0, _HUGE, "a radiance from 0 to 1e100", ()),
}
# Rounding that each layer adds to a sum of thicknesses, in units of eps. A depth that near the
# floor is the floor.
_SUM_ROUNDING = 2


class ColumnInput:
    """The arguments, broadcast to the leading axes `shape` and to a number of `layers`."""

    def __init__(self, **given: Any) -> None:
        left_out = [name for name in ("legendre", "depths") if given[name] is None]
        given |= {name: 0.0 for name in ("g", "planck") if given[name] is None}
        arrays = {name: _checked(name, Z) for name, Z in given.items() if name not in left_out}
        if "legendre" in arrays:
            if arrays.pop("g").any():
                raise ValueError("g and legendre are both given; expected one phase function")
            _check_series(arrays["legendre"])
        leading = {name: Z.shape[: Z.ndim - len(_ARGUMENTS[name][3])] for name, Z in arrays.items()}
        counts = {
            name: (Z.shape[len(leading[name])],)
            for name, Z in arrays.items()
            if "layer" in _ARGUMENTS[name][3]
        }
        (self.layers,) = _common_shape(counts, "the numbers of layers, on the last axes,")
        self.shape = _common_shape(leading, "the leading axes, before any for the layers,")
        if not self.layers:
            raise ValueError(
                "tau has no layers; expected at least one, which may have no thickness"
            )
        if (found := arrays["planck"].shape[-1]) != self.layers + 1 and np.ndim(given["planck"]):
            raise ValueError(
                f"planck has the length {found} on its last axis; expected {self.layers + 1}, "
                f"one for each boundary of the {self.layers} layers"
            )
        lengths = {"layer": self.layers, "boundary": self.layers + 1}
        self._arrays = {}
        for name, Z in arrays.items():
            own = zip(_ARGUMENTS[name][3], Z.shape[len(leading[name]) :], strict=True)
            last = (lengths.get(axis, length) for axis, length in own)
            self._arrays[name] = np.broadcast_to(Z, (*(self.shape or (1,)), *last))
        #: The number of depths in the result, and of layers once they are cut at those depths.
        self.depths = arrays["depths"].shape[-1] if "depths" in arrays else self.layers + 1
        self.pieces = self.layers + self.depths * ("depths" in arrays)

    def batch(self, rows: slice) -> tuple[Columns, Any]:
        """These rows of the flattened leading axes, and which boundaries are the wanted depths."""
        flat = np.arange(*rows.indices(math.prod(self.shape)))
        index = np.unravel_index(flat, self.shape or (1,))
        got = {name: Z[index].astype(float, copy=False) for name, Z in self._arrays.items()}
        tau, c, planck = got["tau"], got["c"], got["planck"]
        if (phase := got.get("g")) is None:
            phase = got["legendre"]
            phase[..., 0] = 1
        planck = np.stack([planck[:, :-1], planck[:, 1:]], axis=-1)
        wanted = np.tile(np.arange(self.depths), (len(flat), 1))
        if "depths" in got:
            layers, ends, wanted = _cuts(tau, *self._places(tau, got["depths"], index))
            tau, c, phase, planck = (
                Z[np.arange(len(Z))[:, None], layers] for Z in (tau, c, phase, planck)
            )
            fractions = ends / np.where(tau > 0, tau, 1)[..., None]
            planck = (1 - fractions) * planck[..., :1] + fractions * planck[..., 1:]
            tau = ends[..., 1] - ends[..., 0]
        flux = got["beam"] * got["mu0"].clip(0)
        mu0 = np.where(flux > 0, np.maximum(got["mu0"], MIN_COSINE), 1)
        return Columns(tau, c, phase, mu0, flux, got["floor"], got["floor_planck"], planck), wanted

    def _places(self, tau: Array, depths: Array, index: Any) -> tuple[Any, Array]:
        """The layer of each depth, and its distance below that layer's top."""
        edges = np.pad(tau.cumsum(axis=1), [(0, 0), (1, 0)])
        # The user's sum may have been rounded otherwise, or in single precision.
        types = [
            Z.dtype for Z in (self._arrays["tau"], self._arrays["depths"]) if Z.dtype.kind == "f"
        ]
        eps = max([EPS, *(float(np.finfo(each).eps) for each in types)])
        total, slack = edges[:, -1:], _SUM_ROUNDING * self.layers
        for row, k in np.argwhere(depths > total * (1 + slack * eps))[:1]:
            place = [axis[row] for axis in index][: len(self.shape)]
            raise ValueError(
                f"depths is {depths[row, k]:.9g}{_where([*place, k], ('depth',))}; expected at "
                f"most the column's whole thickness, which is {total[row, 0]:.9g}"
            )
        on_edge = (depths[:, :, None] == edges[:, None]).any(axis=2)
        on_floor = (depths >= total) | ((depths >= total * (1 - slack * EPS)) & ~on_edge)
        layers = (depths[:, :, None] > edges[:, None, 1:-1]).sum(axis=2)
        layers[on_floor] = self.layers - 1
        own, top, bottom = (np.take_along_axis(Z, layers, 1) for Z in (tau, edges, edges[:, 1:]))
        return layers, np.where(on_floor | (depths >= bottom), own, (depths - top).clip(0, own))


def _cuts(tau: Array, layers: Any, offsets: Array) -> tuple[Any, Array, Any]:
    """The pieces into which depths, as `layers` and `offsets` in those, cut each column.

    Each piece has its layer, and the offsets of its two ends. Last is the boundary of each depth.
    """
    count = tau.shape[1]
    layers, offsets = np.c_[np.tile(np.arange(count), (len(tau), 1)), layers], np.c_[tau, offsets]
    order = np.lexsort((offsets, layers), axis=1)
    layers, ends = (np.take_along_axis(Z, order, 1) for Z in (layers, offsets))
    starts = np.pad(np.where(np.diff(layers) == 0, ends[:, :-1], 0), [(0, 0), (1, 0)])
    return layers, np.stack([starts, ends], axis=-1), np.argsort(order, axis=1)[:, count:] + 1


def _checked(name: str, value: Any) -> Array:
    """The argument as an array that has all its last axes, and values in their range."""
    low, high, expected, axes = _ARGUMENTS[name]
    try:
        array = np.asarray(value)
    except ValueError:  # `real_array` says what is wrong
        array = np.asarray(None)
    if array.dtype.kind not in "iuf" or np.ma.is_masked(value):
        array = real_array(value, name)
    if array.size and not low <= float(array.min()) <= float(array.max()) <= high:
        _refuse(name, array, lambda Z: (low <= Z) & (high >= Z), expected)
    return array.reshape((1,) * (len(axes) - array.ndim) + array.shape)


def _check_series(beta: Array) -> None:
    """Require the βₗ of phase functions."""
    if not beta.shape[-1]:
        raise ValueError("legendre has no terms; expected the βₗ of Σ βₗ Pₗ, from l = 0")
    if not beta.size:
        return
    leading, bounds = tuple(range(beta.ndim - 1)), 2.0 * np.arange(beta.shape[-1]) + 1

    def is_valid(Z: Array) -> Any:
        return np.where(bounds > 1, np.abs(Z) < bounds, np.abs(Z - 1) <= NORMALISATION_TOLERANCE)

    if not (is_valid(beta.min(axis=leading)) & is_valid(beta.max(axis=leading))).all():
        _refuse("legendre", beta, is_valid, "the βₗ of Σ βₗ Pₗ, with β₀ = 1 and |βₗ| < 2l + 1")
    if beta.shape[-1] > 1:
        # Moments show in the most forward phase function and in a symmetric one, such as a gas's.
        # Mixtures of the two can look like moments by chance.
        first = beta[..., 1]
        least, most = (np.unravel_index(k, first.shape) for k in (first.argmin(), first.argmax()))
        for row in {most, least if first[least] == 0 else most}:
            warn_of_moments(np.trim_zeros(beta[row].astype(float), "b"))


def _refuse(name: str, array: Array, is_valid: Callable[[Array], Any], expected: str) -> None:
    """Raise a ValueError that names the first entry which is not valid."""
    index = np.unravel_index(np.argmin(is_valid(array.astype(float))), array.shape)
    raise ValueError(
        f"{name} is {array[index]}{_where(index, _ARGUMENTS[name][3])}; expected {expected}"
    )


def _where(index: Any, axes: tuple[str, ...]) -> str:
    """An index in words, such as " at layer 3 and wavelength 17"."""
    count = max(len(index) - len(axes), 0)
    words = [f"{axis} {k}" for axis, k in zip(axes[::-1], index[::-1], strict=False)]
    if count:
        place = ", ".join(map(str, index[:count]))
        words.append(f"wavelength {place}" if count == 1 else f"leading index ({place})")
    return f" at {', '.join(words)} (counting from 0)" if words else ""


def _common_shape(shapes: Mapping[str, tuple[int, ...]], what: str) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(
            f"{name} {shape}" for name, shape in shapes.items() if math.prod(shape) != 1
        )
        raise ValueError(f"{what} do not broadcast: {listed}") from None
