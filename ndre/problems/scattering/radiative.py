"""The Riccati equation of transport theory: the paper's (5.1) to (5.4)."""

from typing import Any

import numpy as np

from ndre.linalg.checks import Array, real_array, real_number, require_shape, whole_number
from ndre.linalg.diagonal import DiagonalPlusLowRank
from ndre.linalg.lowrank import LowRank
from ndre.linalg.machine import require_memory
from ndre.problem import Problem
from ndre.problems.scattering.quadrature import gauss_legendre
from ndre.registry import register

# The factors of A, D, S and Q, and the work space of the quadrature.
_NUMBERS_PER_STATE = 20.0


@register
class Transport(Problem):
    """A transport problem. For α = 0, X(cτ) is the scattering function of a slab of thickness τ.

    Attributes
    ----------
    nodes, weights : ndarray
        The direction cosines and their quadrature weights.
    c, alpha : float
    """

    nodes: Array
    weights: Array
    c: float
    alpha: float

    def reflection(self, X: LowRank) -> LowRank:
        """The reflection function ``R[i, j] = X[i, j] / (4 μᵢ μⱼ)``."""
        require_shape(X.shape, self.shape, "X")
        scale = 2 * self.nodes[:, None]
        return LowRank.from_core(X.V / scale, X.Y, X.W / scale)

    def plane_albedo(self, X: LowRank) -> Array:
        """The reflected share of a beam from each direction."""
        require_shape(X.shape, self.shape, "X")
        return (X @ self.weights) / (2 * self.nodes)

    def spherical_albedo(self, X: LowRank) -> float:
        """The reflected share of isotropic light, which is wᵀ X w."""
        require_shape(X.shape, self.shape, "X")
        return float(self.weights @ (X @ self.weights))

    def h_function(self, X: LowRank) -> Array:
        """``e + X q``: at the steady state, Chandrasekhar's H at each direction."""
        require_shape(X.shape, self.shape, "X")
        return 1 + X @ (self.weights / (2 * self.nodes))


@register
def transport(n: int, c: float, alpha: float, extra_nodes: Any = ()) -> Transport:
    """``X' = (e + X q)(e + Xᵀq)ᵀ - ΔX - XΓ`` on n Gauss–Legendre nodes μ of [0, 1].

    Δ = diag(1 / (cμ(1 + α))), Γ = diag(1 / (cμ(1 - α))) and q = w / (2μ). The nodes decrease.

    Parameters
    ----------
    n : int
    c : float
        The albedo of single scattering, in (0, 1].
    alpha : float
        The angular shift, in [0, 1).
    extra_nodes : array_like
        Further directions in (0, 1]. They come last, with weight zero, and change nothing else.
    """
    n, c, alpha = whole_number(n, "n"), real_number(c, "c"), real_number(alpha, "alpha")
    if not 0 < c <= 1:
        raise ValueError(f"c is {c}; expected 0 < c ≤ 1")
    if not 0 <= alpha < 1:
        raise ValueError(f"alpha is {alpha}; expected 0 ≤ alpha < 1")
    require_memory(_NUMBERS_PER_STATE * n, f"the transport problem with n = {n}")
    extra = directions(extra_nodes, "extra_nodes").ravel()
    nodes, weights = gauss_legendre(n)
    nodes, weights = np.append(nodes, extra), np.append(weights, np.zeros(len(extra)))
    e, q = np.ones(len(nodes)), weights / (2 * nodes)
    problem = Transport(
        DiagonalPlusLowRank(1 / (c * (1 + alpha) * nodes), -e, q),
        DiagonalPlusLowRank(1 / (c * (1 - alpha) * nodes), -q, e),
        LowRank(q, q),
        LowRank(e, e),
    )
    problem.nodes, problem.weights, problem.c, problem.alpha = nodes, weights, c, alpha
    return problem


def directions(value: Any, name: str) -> Array:
    """Check direction cosines."""
    mu = real_array(value, name)
    if ((mu <= 0) | (mu > 1)).any():
        raise ValueError(f"{name} runs from {mu.min()} to {mu.max()}; expected cosines in (0, 1]")
    return mu
