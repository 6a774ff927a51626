"""The Gauss–Legendre rule on [0, 1], in O(n).

The nodes are s = sin²(θ/2) at the zeros of Pₙ(cos θ). Away from the ends, Stieltjes's series
(Szegő, Orthogonal Polynomials, section 8.21) gives, with ν = n + 1/2,

    Pₙ(cos θ) ∝ |F| cos ψ / √sin θ,      ψ = νθ - π/4 + arg F,      F = Σ hₘ zᵐ,
    z = (1 - i cot θ)/2,      h₀ = 1,      hₘ = hₘ₋₁ (m - 1/2)² / (m (ν + m)).

The k-th zero has ψ = (k - 1/2)π, and its weight is π sin θ / 2ψ'. Near the ends that series
diverges too early, and the polynomial's own series in s is summed with more digits.
"""

import decimal
import math

import numpy as np

from ndre.linalg.checks import EPS, Array

# Number of nodes at each end beyond which Stieltjes's series reaches rounding before it diverges.
_END_NODES = 8
# Decimal digits with which the series in s is summed. It cancels up to eleven at the end nodes.
_END_DIGITS = 40
# Largest number of terms of the series in s. With too few, the end nodes would lose digits.
_END_TERMS = 60
# Newton steps for an end node. Its first guess has three digits, and each step doubles them.
_END_NEWTON_STEPS = 4
# Newton steps for an inner node, whose first guess has eight digits.
_INNER_NEWTON_STEPS = 2
# Ratio of the last to the first index in a batch of inner nodes. A batch shares one number of
# terms, and later batches need fewer.
_BATCH_RATIO = 8


def gauss_legendre(n: int) -> tuple[Array, Array]:
    """The decreasing nodes and the weights of the rule with n points."""
    half = (n + 1) // 2
    parts = [_end_nodes(n, min(half, _END_NODES))]
    done = _END_NODES
    while done < half:
        parts.append(_inner_nodes(n, np.arange(done, min(half, _BATCH_RATIO * done)) + 1))
        done *= _BATCH_RATIO
    s, w = (np.concatenate(part) for part in zip(*parts, strict=True))
    return np.r_[1 - s[: n // 2], s[::-1]], np.r_[w[: n // 2], w[::-1]]


def _approximate_angles(n: int, k: Array) -> tuple[Array, Array]:
    """The k-th zeros θ of Pₙ(cos θ), to leading order (cos(νθ - π/4) = 0) and to the next."""
    leading = (k - 1 / 4) * (math.pi / (n + 0.5))
    return leading, leading + 1 / (8 * (n + 0.5) ** 2 * np.tan(leading))


def _inner_nodes(n: int, k: Array) -> tuple[Array, Array]:
    """The k-th nodes and their weights, by Newton's method on Stieltjes's series."""
    leading, theta = _approximate_angles(n, k)
    nu = n + 0.5
    h = [1.0]
    while h[-1] > EPS / 2 * (2 * math.sin(leading[0])) ** (len(h) - 1):
        h.append(h[-1] * (len(h) - 0.5) ** 2 / (len(h) * (nu + len(h))))
    series = np.array(h[::-1])
    for _ in range(_INNER_NEWTON_STEPS):
        z = (1 - 1j / np.tan(theta)) / 2
        F = np.polyval(series, z)
        slope = nu + (np.polyval(np.polyder(series), z) / F).real / (2 * np.sin(theta) ** 2)
        theta -= (nu * (theta - leading) + np.angle(F)) / slope
    return np.sin(theta / 2) ** 2, math.pi / 2 * np.sin(theta) / slope


def _end_nodes(n: int, count: int) -> tuple[Array, Array]:
    """The `count` nodes nearest to zero, and their weights.

    They come from Newton's method on Pₙ(1 - 2s) = Σ cₘ sᵐ, cₘ₊₁ = -cₘ (n - m)(n + m + 1)/(m + 1)².
    """
    _, theta = _approximate_angles(n, np.arange(count) + 1)
    nodes = np.sin(theta / 2) ** 2
    weights = np.empty(count)
    with decimal.localcontext(decimal.Context(prec=_END_DIGITS)):
        series = [decimal.Decimal(1)]
        for m in range(min(n, _END_TERMS)):
            series.append(-series[-1] * ((n - m) * (n + m + 1)) / (m + 1) ** 2)
        for k, guess in enumerate(nodes.tolist()):
            s = decimal.Decimal(guess)
            for _ in range(_END_NEWTON_STEPS):
                value = slope = decimal.Decimal(0)
                for c in reversed(series):
                    value, slope = value * s + c, slope * s + value
                s -= value / slope
            nodes[k], weights[k] = s, 1 / (s * (1 - s) * slope**2)
    return nodes, weights
