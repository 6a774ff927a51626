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
# Working digits for the series in s, which cancels up to eleven at those nodes; and its terms.
_DIGITS, _END_TERMS = 40, 60
# The first guess has three digits at the ends, and eight inside. Newton's method doubles them.
_END_STEPS, _INNER_STEPS = 4, 2
# Ratio by which each range of nodes is longer than all before it. Later ones need fewer terms.
_STRETCH = 8


def gauss_legendre(n: int) -> tuple[Array, Array]:
    """The decreasing nodes and the weights of the rule with n points."""
    half = (n + 1) // 2
    parts, done = [_near_the_end(n, min(half, _END_NODES))], _END_NODES
    while done < half:
        parts.append(_inside(n, np.arange(done, min(half, _STRETCH * done)) + 1))
        done *= _STRETCH
    s, w = (np.concatenate(part) for part in zip(*parts, strict=True))
    return np.r_[1 - s[: n // 2], s[::-1]], np.r_[w[: n // 2], w[::-1]]


def _angles(n: int, k: Array) -> tuple[Array, Array]:
    """The zeros of cos(νθ - π/4), and those of Pₙ to the next order."""
    plain = (k - 1 / 4) * (math.pi / (n + 0.5))
    return plain, plain + 1 / (8 * (n + 0.5) ** 2 * np.tan(plain))


def _inside(n: int, k: Array) -> tuple[Array, Array]:
    (plain, theta), nu, h = _angles(n, k), n + 0.5, [1.0]
    while h[-1] > EPS / 2 * (2 * math.sin(plain[0])) ** (len(h) - 1):
        h.append(h[-1] * (len(h) - 0.5) ** 2 / (len(h) * (nu + len(h))))
    series = np.array(h[::-1])
    for _ in range(_INNER_STEPS):
        z = (1 - 1j / np.tan(theta)) / 2
        F = np.polyval(series, z)
        slope = nu + (np.polyval(np.polyder(series), z) / F).real / (2 * np.sin(theta) ** 2)
        theta -= (nu * (theta - plain) + np.angle(F)) / slope
    return np.sin(theta / 2) ** 2, math.pi / 2 * np.sin(theta) / slope


def _near_the_end(n: int, count: int) -> tuple[Array, Array]:
    """Newton's method on Pₙ(1 - 2s) = Σ cₘ sᵐ, with cₘ₊₁ = -cₘ (n - m)(n + m + 1)/(m + 1)²."""
    nodes, weights = np.sin(_angles(n, np.arange(count) + 1)[1] / 2) ** 2, np.empty(count)
    with decimal.localcontext(decimal.Context(prec=_DIGITS)):
        series = [decimal.Decimal(1)]
        for m in range(min(n, _END_TERMS)):
            series.append(-series[-1] * ((n - m) * (n + m + 1)) / (m + 1) ** 2)
        for k, guess in enumerate(nodes.tolist()):
            s = decimal.Decimal(guess)
            for _ in range(_END_STEPS):
                value = slope = decimal.Decimal(0)
                for c in reversed(series):
                    value, slope = value * s + c, slope * s + value
                s -= value / slope
            nodes[k], weights[k] = s, 1 / (s * (1 - s) * slope**2)
    return nodes, weights
