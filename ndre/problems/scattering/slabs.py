"""What a scattering slab reflects and transmits, in terms of directions and optical thickness."""

import dataclasses
import math
from typing import Any

import numpy as np

from ndre.linalg.checks import EPS, Array, real_array, real_number, tolerance, whole_number
from ndre.problems.scattering.albedo import profile_of
from ndre.problems.scattering.light import Light, SlabProblem, find_critical_thickness, solve_slab
from ndre.problems.scattering.phase import coefficients, fourier_mode
from ndre.problems.scattering.refinement import refined, rule_sequence
from ndre.problems.scattering.rules import Rule
from ndre.problems.scattering.stacks import SlabMedium, Stack

# Distance below zero at which rounding can leave the cosine of a computed right angle.
_COSINE_ROUNDING = 2 * EPS


@dataclasses.dataclass(frozen=True, eq=False)
class Slab:
    """What `slab` computes. The common axes of c, g and `floor` come first, and then those of τ.

    Attributes
    ----------
    mu : ndarray, shape (m,)
    reflection, transmission : ndarray, shape (m, m)
        A beam of flux πF from μⱼ leaves towards μᵢ with the diffuse intensity μⱼ F R(μᵢ, μⱼ), and
        reaches the floor with μⱼ F T(μᵢ, μⱼ). An array of azimuths adds its axes before these two.
        R(0, 0) is infinite.
    plane_albedo, plane_transmission : ndarray, shape (m,)
        The fractions of each beam that are reflected, and that reach the floor, directly or not.
    spherical_albedo, spherical_transmission : float
        The fractions of isotropic light that are reflected, and that reach the floor.
    error_estimate : float
        The largest estimated error of any of these numbers, relative to that number.

    Examples
    --------
    A slab that does not absorb reflects whatever it does not transmit:

    >>> import ndre
    >>> light = ndre.problems.slab(1, 2, mu=[0.5, 1])
    >>> light.reflection.shape
    (2, 2)
    >>> print(f"{light.spherical_albedo + light.spherical_transmission:.6f}")
    1.000000
    """

    mu: Array
    reflection: Array
    plane_albedo: Array
    spherical_albedo: Any
    transmission: Any = None
    plane_transmission: Any = None
    spherical_transmission: Any = None
    error_estimate: float = math.nan


def slab(
    c: Any,
    tau: Any,
    mu: Any = (),
    n: int | None = None,
    rtol: float = 1e-11,
    *,
    g: Any = 0.0,
    legendre: Any = None,
    floor: Any = 0.0,
    azimuth: Any = None,
) -> Slab:
    """The light that a plane slab reflects and transmits.

    Parameters
    ----------
    c : float, array_like or callable
        The albedo of single scattering, from 0 up. A function takes the optical depth below the
        top, and may have jumps.
    tau : float or array_like
        Optical thicknesses, in any order; inf is a half-space.
    mu : array_like
        Direction cosines in [0, 1].
    n : int, optional
        Fixes the Gauss–Legendre nodes, which are half the streams. `rtol` and the estimate then
        leave out the error of the quadrature.
    rtol : float
        The relative error to aim for, in every number of the result.
    g : float or array_like
        The asymmetry of a Henyey–Greenstein phase function. It broadcasts with c and `floor`.
    legendre : array_like, optional
        In place of g, the βₗ of the phase function Σ βₗ Pₗ(cos Θ), with β₀ = 1. They include the
        factor 2l + 1; moments that seem to lack it get a `UsageWarning`.
    floor : float or array_like
        The albedo of a Lambert surface below.
    azimuth : float or array_like, optional
        In radians from the beam's own, so that 0 is forwards. By default, the mean over all.

    Raises
    ------
    BlowUpError
        Beyond the critical thickness, which is its `time`. It is a ValueError too.
    ConvergenceError
        If `rtol` is out of reach. The message says what can be reached.

    Examples
    --------
    For c = 0.8, τ = 2, μ = 0.5 and μ₀ = 1, van de Hulst's table has the reflection 0.28616:

    >>> import ndre
    >>> light = ndre.problems.slab(0.8, 2, mu=[0.5, 1])
    >>> print(f"{light.reflection[0, 1]:.5f}")
    0.28616
    """
    mu = checked_cosines(mu).ravel()
    depths, shape = _thicknesses(tau)
    n, rtol = nodes_and_tolerance(n, rtol)
    floors, asymmetries = real_array(floor, "floor"), real_array(g, "g")
    if not (floors.size and 0 <= floors.min() <= floors.max() <= 1):
        raise ValueError(f"floor is {floor}; expected an albedo in [0, 1]")
    if not asymmetries.size:
        raise ValueError("g is empty; expected -1 < g < 1")
    series = {each: coefficients(each, legendre) for each in asymmetries.flat}
    angles = None if azimuth is None else real_array(azimuth, "azimuth")
    albedos: Any
    if not callable(c):
        albedos = _albedos(c)
    elif math.inf in depths:
        raise ValueError("tau is inf; expected a finite thickness for an albedo that varies")
    else:
        albedos = np.array({depth: profile_of(c, depth, rtol) for depth in set(depths) if depth})
    try:
        media = np.broadcast(albedos, asymmetries, floors)
    except ValueError:
        shapes = f"{albedos.shape}, {asymmetries.shape} and {floors.shape}"
        raise ValueError(
            f"c, g and floor have the shapes {shapes}, which do not broadcast"
        ) from None
    shape, azimuths = media.shape + shape, None if angles is None else angles.ravel()
    problems = [
        SlabProblem(each, depths, mu, series[g], floor, azimuths) for each, g, floor in media
    ]
    lights, errors = zip(*(solve_slab(problem, n, rtol) for problem in problems), strict=True)
    light = Light(*map(np.array, zip(*lights, strict=True)))  # with the albedo as a first axis
    matrix_shape = (*shape, *(() if angles is None else angles.shape), len(mu), len(mu))
    R, T = (np.moveaxis(Z, -1, 2).reshape(matrix_shape) for Z in light[:2])
    # A cosine of zero was replaced by a tiny one, which leaves R(0, 0) huge but finite.
    R[(R > 1 / EPS) & np.outer(mu == 0, mu == 0)] = math.inf
    return Slab(
        mu=mu,
        reflection=R,
        plane_albedo=light.plane_albedo.reshape(*shape, len(mu)),
        spherical_albedo=light.spherical_albedo.reshape(shape)[()],
        transmission=T,
        plane_transmission=light.plane_transmission.reshape(*shape, len(mu)),
        spherical_transmission=light.spherical_transmission.reshape(shape)[()],
        error_estimate=max(errors),
    )


def critical_thickness(c: Any, *, g: float = 0.0, legendre: Any = None, rtol: float = 1e-10) -> Any:
    """The whole thickness, in mean free paths, at which a bare slab sustains itself.

    `c` is the number of particles that leave a collision, or an array of them. For c ≤ 1 the
    result is inf. The other arguments are those of `slab`.

    Examples
    --------
    For c = 1.4, Sood, Forster and Parsons give the half-thickness 0.73660355:

    >>> import ndre
    >>> print(f"{ndre.problems.critical_thickness(1.4) / 2:.6f}")
    0.736604
    """
    c, beta, rtol = _albedos(c), coefficients(g, legendre), tolerance(rtol)
    found = [
        find_critical_thickness(each, beta, 0.0, None, rtol) if each > 1 else math.inf
        for each in c.flat
    ]
    return np.reshape(found, c.shape)[()]


def h_function(c: float, mu: Any, n: int | None = None, rtol: float = 1e-11) -> Any:
    """Chandrasekhar's H(μ) for isotropic scattering with albedo c, at cosines in [0, 1].

    `n` and `rtol` are those of `slab`.

    Examples
    --------
    Without absorption, the tabulated H(1) is 2.9078105:

    >>> import ndre
    >>> print(f"{ndre.problems.h_function(1, 1):.7f}")
    2.9078105
    """
    if not 0 <= (c := real_number(c, "c")) <= 1:
        raise ValueError(f"c is {c}; expected 0 ≤ c ≤ 1")
    mu, beta = checked_cosines(mu), np.ones(1)

    def values(rule: Rule, tol: float) -> tuple[Any]:
        mode = fourier_mode(0, beta, rule, np.empty(0))
        (half_space,) = SlabMedium(mode, c, tol).stacks(Stack.floor(mode, 0), [math.inf])
        H = 1 + 2 * rule.nodes * (half_space.R @ rule.weights)
        # H's integral equation gives its value at any cosine from those at the nodes.
        terms = zip(rule.nodes, c / 2 * rule.weights * rule.nodes * H, strict=True)
        return (1 / (math.sqrt(1 - c) + sum(weight / (mu + node) for node, weight in terms)),)

    def distance(new: tuple[Array], old: tuple[Array]) -> float:
        return float(np.max(np.abs(new[0] / old[0] - 1), initial=0))

    n, rtol = nodes_and_tolerance(n, rtol)
    (H,), _ = refined(values, distance, rule_sequence(1, n), 1, rtol)
    return np.where(mu == 0, 1.0, H)[()]


def checked_cosines(value: Any) -> Array:
    mu = real_array(value, "mu")
    if ((mu < -_COSINE_ROUNDING) | (mu > 1)).any():
        raise ValueError(f"mu runs from {mu.min()} to {mu.max()}; expected cosines in [0, 1]")
    return np.maximum(mu, 0)


def _albedos(value: Any) -> Array:
    if ((c := real_array(value, "c")) < 0).any() or not c.size:
        raise ValueError(f"c is {value}; expected albedos of zero or more")
    return c


def _thicknesses(tau: Any) -> tuple[list[float], tuple[int, ...]]:
    """The checked optical thicknesses as a flat list, which may hold inf, and their shape."""
    given = np.asarray(tau)
    infinite = given == math.inf
    depths = real_array(np.where(infinite, 0, given) if infinite.any() else given, "tau")
    if (depths < 0).any() or not depths.size:
        raise ValueError(f"tau is {tau}; expected optical thicknesses of zero or more")
    return np.where(infinite, math.inf, depths).ravel().tolist(), given.shape


def nodes_and_tolerance(n: Any, rtol: Any) -> tuple[int | None, float]:
    rtol = tolerance(rtol)
    return None if n is None else whole_number(n, "n"), rtol
