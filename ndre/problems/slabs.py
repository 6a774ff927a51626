"""Reflection by an isotropically scattering slab, in terms of directions and optical thickness."""

import dataclasses
import math
from typing import Any

import numpy as np

from ndre.linalg.checks import Array, real_array
from ndre.linalg.lowrank import LowRank
from ndre.problems.radiative import Transport, directions, transport
from ndre.solving import solve, steady_state


@dataclasses.dataclass(frozen=True, eq=False)
class Slab:
    """What `slab` computes. With several thicknesses, each array has one more, leading, axis.

    Attributes
    ----------
    mu : ndarray, shape (m,)
    reflection : ndarray, shape (m, m)
        R(μᵢ, μⱼ). A beam of flux πF from μⱼ is reflected with intensity μⱼ F R(μᵢ, μⱼ).
    plane_albedo : ndarray, shape (m,)
    spherical_albedo : float
    """

    mu: Array
    reflection: Array
    plane_albedo: Array
    spherical_albedo: Any


def slab(c: float, tau: Any, mu: Any = (), n: int = 64, rtol: float = 1e-11) -> Slab:
    """The reflection by a slab over a black floor.

    Parameters
    ----------
    c : float
        The albedo of single scattering, in (0, 1].
    tau : float or sequence of float
        Optical thicknesses, in any order; inf is a half-space. One solve serves all finite ones.
    mu : array_like
        Direction cosines in (0, 1].
    n : int
        Quadrature nodes, which is half the number of streams.
    rtol : float
        The tolerance of the solve. It does not cover the error of the quadrature.
    """
    mu = directions(mu, "mu").ravel()
    thickness = np.asarray(tau)
    endless = thickness == math.inf
    depths = real_array(
        np.where(endless, 0, thickness) if endless.any() else thickness, "tau"
    ).ravel()
    if (depths < 0).any() or not depths.size:
        raise ValueError(f"tau is {tau}; expected optical thicknesses of zero or more")
    problem = transport(n, c, 0.0, mu)
    X = _scattering(problem, depths, endless.ravel(), rtol)
    extra, shape = slice(len(problem.nodes) - len(mu), None), thickness.shape
    return Slab(
        mu,
        np.reshape([problem.reflection(Z)[extra, extra] for Z in X], (*shape, len(mu), len(mu))),
        np.reshape([problem.plane_albedo(Z)[extra] for Z in X], (*shape, len(mu))),
        np.reshape([problem.spherical_albedo(Z) for Z in X], shape)[()],
    )


def _scattering(problem: Transport, depths: Array, endless: Array, rtol: float) -> list[LowRank]:
    X = {0.0: LowRank.zeros(*problem.shape)}
    if len(finite := np.unique(depths[depths > 0])):
        times = problem.c * finite
        X.update(zip(finite, solve(problem, (0, times[-1]), times, rtol=rtol).X, strict=True))
    if endless.any():
        X[math.inf] = steady_state(problem, rtol).X[0]
    return [X[depth] for depth in np.where(endless, math.inf, depths)]


def h_function(c: float, mu: Any, n: int = 512, rtol: float = 1e-11) -> Any:
    """Chandrasekhar's H(μ) for isotropic scattering with albedo c, at cosines in [0, 1]."""
    mu = real_array(mu, "mu")
    inside = directions(mu[mu != 0], "mu")
    problem = transport(n, c, 0.0, inside)
    H = np.ones(mu.shape)
    H[mu != 0] = problem.h_function(steady_state(problem, rtol).X[0])[int(n) :]
    return H[()]
