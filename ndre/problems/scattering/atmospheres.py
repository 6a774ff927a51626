"""The light inside a column of layers that is lit by the sun and by its own heat."""

import dataclasses
import math
from typing import Any

import numpy as np

from ndre.accuracy.scales import UNDERFLOW
from ndre.errors import ConvergenceError, UsageWarning, warn_caller
from ndre.linalg.checks import Array, real_array
from ndre.problems.scattering.column_input import ColumnInput
from ndre.problems.scattering.columns import batches, solve_columns
from ndre.problems.scattering.slabs import checked_cosines, nodes_and_tolerance

# Number of nodes for which a batch is sized, where the rules are not yet known.
_USUAL_NODES = 32


@dataclasses.dataclass(frozen=True, eq=False)
class Atmosphere:
    """What `atmosphere` computes. The leading axes of its arguments come first in each array.

    Attributes
    ----------
    up, down : ndarray, shape (..., depths)
        The diffuse fluxes through a level surface.
    direct : ndarray, shape (..., depths)
        The beam's flux through a level surface. It has only light that was never scattered.
    intensity_up, intensity_down : ndarray, shape (..., depths, m)
        The diffuse intensities that travel up and down, at the cosines `mu`. An array of azimuths
        adds its axes after these.
    error_estimate : float
        The largest estimated error of any of these numbers, relative to that number.

    Examples
    --------
    Without absorption, the net flux is the same at every boundary:

    >>> import ndre
    >>> sky = ndre.problems.atmosphere([0.5, 2], c=1, g=[0, 0.7], mu0=0.5)
    >>> net = sky.direct + sky.down - sky.up
    >>> print(net.shape, net.max() - net.min() < 1e-8)
    (3,) True
    """

    up: Array
    down: Array
    direct: Array
    intensity_up: Array
    intensity_down: Array
    error_estimate: float


def atmosphere(
    tau: Any,
    c: Any,
    *,
    g: Any = 0.0,
    legendre: Any = None,
    mu0: Any = 1.0,
    beam: Any = 1.0,
    floor: Any = 0.0,
    planck: Any = None,
    floor_planck: Any = 0.0,
    depths: Any = None,
    mu: Any = (),
    azimuth: Any = None,
    n: int | None = None,
    rtol: float = 1e-8,
) -> Atmosphere:
    """Fluxes and intensities in plane layers over a Lambert floor.

    The last axis of `tau`, `c` and `g` is the layer, from the top. Any axes before it, such as the
    wavelength, broadcast with those of the other arguments.

    Parameters
    ----------
    tau : array_like, shape (..., layers)
        Each layer's **own** optical thickness. PythonicDISORT takes their running sum instead.
    c : array_like, shape (..., layers)
        The albedo of single scattering, in [0, 1].
    g : array_like, shape (..., layers)
        The asymmetry of a Henyey–Greenstein phase function.
    legendre : array_like, shape (..., layers, terms), optional
        In place of g, the βₗ of the phase function Σ βₗ Pₗ(cos Θ). They include the factor 2l + 1.
    mu0, beam : array_like, shape (...)
        The cosine of the sun's zenith angle, and its flux through a surface that faces it. For
        mu0 ≤ 0 there is no beam. Give ``beam=0`` for emission alone.
    floor : array_like, shape (...)
        The floor's albedo.
    planck : array_like, shape (..., layers + 1), optional
        The Planck radiance at each boundary, linear in the optical depth between them. A layer
        emits 1 - c times it.
    floor_planck : array_like, shape (...)
        The floor emits 1 - `floor` times this radiance.
    depths : array_like, shape (..., depths), optional
        Optical depths below the top, in any order. By default, all the boundaries.
    mu : array_like
        A vector of cosines in [0, 1], for the intensities.
    azimuth : float or array_like, optional
        In radians from the beam's own, so that 0 is forwards. By default, the mean over all.
    n : int, optional
        Fixes the Gauss–Legendre nodes, which are half the streams: DISORT's discrete problem with
        delta-M scaling. `rtol` and the estimate then leave out the error of the quadrature.
    rtol : float
        The relative error to aim for, in every number of the result.

    Raises
    ------
    ConvergenceError
        If not even 10 · `rtol` is in reach. The message says what can be reached.

    Examples
    --------
    Deep in a warm layer the intensity is Planck's, so that each flux is π times that:

    >>> import ndre
    >>> sky = ndre.problems.atmosphere(100, 0.5, beam=0, planck=1, depths=[50])
    >>> print(f"{sky.up[0]:.6f} {sky.down[0]:.6f}")
    3.141593 3.141593
    """
    sources = {"beam": beam, "planck": planck, "floor_planck": floor_planck}
    given = ColumnInput(
        tau=tau, c=c, g=g, legendre=legendre, mu0=mu0, floor=floor, depths=depths, **sources
    )
    mu, (n, rtol) = checked_cosines(mu).ravel(), nodes_and_tolerance(n, rtol)
    angles = np.zeros(()) if azimuth is None else real_array(azimuth, "azimuth")
    azimuths, count = None if azimuth is None else angles.ravel(), math.prod(given.shape)
    fluxes = np.empty((3, count, given.depths))
    intensities = np.empty((2, count, given.depths, len(mu), angles.size))
    size, worst = min(n or _USUAL_NODES, _USUAL_NODES) + len(mu) + 1, 0.0
    for rows in batches((count, given.pieces), size):
        columns, wanted = given.batch(rows)
        try:
            field, error = solve_columns(columns, mu, azimuths, n, rtol, wanted)
        except ConvergenceError as failure:
            raise ConvergenceError(f"{failure}{_among(rows, count)}") from None
        paths = np.pad(columns.tau.cumsum(axis=1), [(0, 0), (1, 0)]) / columns.mu0[:, None]
        direct = columns.flux[:, None] * np.exp(-np.take_along_axis(paths, wanted, 1))
        fluxes[:, rows], intensities[:, rows] = (field.up, field.down, direct), field[2:]
        worst = max(worst, error)
    if fluxes.min(initial=0) < -UNDERFLOW:
        warn_caller(
            "some fluxes are negative, since the Legendre terms in use make a phase function "
            "negative at some angles; give more terms, or a larger n",
            UsageWarning,
        )
    shape = *given.shape, given.depths
    up, down, direct = fluxes.reshape(3, *shape)
    rising, falling = intensities.reshape(2, *shape, len(mu), *angles.shape)
    return Atmosphere(up, down, direct, rising, falling, worst)


def _among(rows: slice, count: int) -> str:
    """Which columns a failure is in, if there are several."""
    return f" (among the columns {rows.start} to {min(rows.stop, count) - 1})" if count > 1 else ""
