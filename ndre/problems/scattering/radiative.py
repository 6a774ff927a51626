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

# Floats of memory for each node: the factors of A, D, S and Q, and the quadrature's work space.
_NUMBERS_PER_STATE = 20.0


@register
class Transport(Problem):
    """A transport problem. For α = 0, X(cτ) is the scattering function of a slab of thickness τ.

    Attributes
    ----------
    nodes, weights : ndarray
        The direction cosines and their quadrature weights.
    c, alpha : float
        The albedo of single scattering, and the angular shift.

    Examples
    --------
    `transport` makes one. For c = 0.5, Chandrasekhar's H(1) is 1.251260:

    >>> import ndre
    >>> problem = ndre.problems.transport(32, 0.5, 0, extra_nodes=[1])
    >>> X = ndre.steady_state(problem).X[0]
    >>> print(f"{problem.h_function(X)[-1]:.6f}")
    1.251260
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
        """The fraction that is reflected of a beam from each direction."""
        require_shape(X.shape, self.shape, "X")
        return (X @ self.weights) / (2 * self.nodes)

    def spherical_albedo(self, X: LowRank) -> Any:
        """The fraction that is reflected of isotropic light, which is wᵀ X w."""
        require_shape(X.shape, self.shape, "X")
        return (self.weights @ (X @ self.weights)).item()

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

    Examples
    --------
    For c = 0.8, τ = 2, μ = 0.5 and μ₀ = 1, van de Hulst's table has the reflection 0.28616:

    >>> import ndre
    >>> problem = ndre.problems.transport(32, 0.8, 0, extra_nodes=[0.5, 1])
    >>> X = ndre.solve(problem, (0, 0.8 * 2)).X[-1]
    >>> print(f"{problem.reflection(X)[-2, -1]:.5f}")
    0.28616
    """
    n, c, alpha = whole_number(n, "n"), real_number(c, "c"), real_number(alpha, "alpha")
    if not 0 < c <= 1:
        raise ValueError(f"c is {c}; expected 0 < c ≤ 1")
    if not 0 <= alpha < 1:
        raise ValueError(f"alpha is {alpha}; expected 0 ≤ alpha < 1")
    require_memory(_NUMBERS_PER_STATE * n, f"the transport problem with n = {n}")
    extra = _checked_cosines(extra_nodes, "extra_nodes").ravel()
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


def _checked_cosines(value: Any, name: str) -> Array:
    mu = real_array(value, name)
    if ((mu <= 0) | (mu > 1)).any():
        raise ValueError(f"{name} runs from {mu.min()} to {mu.max()}; expected cosines in (0, 1]")
    return mu
