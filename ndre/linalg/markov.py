"""Markov chains without subtractions, so that the smallest probability keeps its digits.

A chain is given by its `jumps`, the rates between different states, and by each state's `loss`, the
rate at which it is left for good. The diagonal is never formed by a difference (Grassmann, Taksar
and Heyman, 1985).
"""

import numpy as np

from ndre.errors import ConvergenceError
from ndre.linalg.checks import Array

# Relative growth of the entries at which doubling ends. It is far below rounding, so that no slow
# leak can hide behind it.
_SETTLED = 1e-32
# Largest number of doublings, which spans every ratio of two floats.
_MOST_DOUBLINGS = 2200
# Smaller entries are dropped, as products of them are subnormal and slow.
_FLUSHED = 1e-300
# Mean number of jumps in a step; and the terms of Poisson's series that then reach rounding.
_MEAN_JUMPS, _POISSON_TERMS = 0.5, 18


def absorbed(jumps: Array, loss: Array, B: Array) -> Array:
    """(-T)⁻¹B for the sub-generator T and B ≥ 0. The diagonal of `jumps` is ignored."""
    if len(B) == 1:
        return B / loss[0]
    k = len(B) // 2
    onward, back, m = jumps[:k, k:], jumps[k:, :k], len(B) - k
    X = absorbed(jumps[:k, :k], loss[:k] + onward.sum(axis=1), np.c_[onward, loss[:k], B[:k]])
    Y = back @ X
    later = absorbed(jumps[k:, k:] + Y[:, :m], loss[k:] + Y[:, m], B[k:] + Y[:, m + 1 :])
    return np.vstack([X[:, m + 1 :] + X[:, :m] @ later, later])


def stationary(jumps: Array) -> Array:
    """The stationary vector of an irreducible chain, by watching ever fewer of its states."""
    if len(jumps) == 1:
        return np.ones(1)
    k = len(jumps) // 2
    onward = jumps[:k, k:]
    times = absorbed(jumps[:k, :k], onward.sum(axis=1), np.eye(k))
    visits = jumps[k:, :k] @ times
    later = stationary(jumps[k:, k:] + visits @ onward)
    whole = np.r_[later @ visits, later]
    return whole / whole.sum()


def first_return(jumps: Array, loss: Array, n: int, margin: float) -> Array:
    """Ψ of a fluid queue whose first n states rise, from its rates per unit of level.

    It is doubling from a Cayley transform whose shift is `margin` times the fastest rate (Xue, Xu
    and Li, 2012; Nguyen and Poloni, 2015). Each row of `rising` and of `falling` says how a strip
    of levels is left: upwards, downwards, or not at all. Two strips make one of twice the height.
    """
    leaving = jumps.sum(axis=1) + loss
    shift = margin * leaving.max() or 1.0
    P = absorbed(jumps, loss + shift, np.c_[jumps + np.diag(shift - leaving), 2 * loss])
    rising, falling, down = P[:n], P[n:], slice(n, -1)
    for _ in range(_MOST_DOUBLINGS):
        H, G = rising[:, down], falling[:, :n]
        # The ways out for a path that enters the upper strip, and for one that enters the lower.
        exits = np.c_[rising[:, :n], H @ falling[:, n:]]
        exits[:, -1] += rising[:, -1]
        upper = absorbed(H @ G, exits.sum(axis=1), exits)
        lower = G @ upper
        lower[:, n:] += falling[:, n:]
        gain, rest = rising[:, :n] @ upper, falling[:, down] @ lower
        settled = (gain[:, down] <= _SETTLED * H + _FLUSHED).all()
        gain[:, n:] += rising[:, n:]
        rest[:, :n] += G
        rest[:, -1] += falling[:, -1]
        # An error in a row's sum would double with every step.
        rising, falling = (np.where(Z < _FLUSHED, 0, Z / Z.sum(1)[:, None]) for Z in (gain, rest))
        if settled or not np.isfinite(rising).all():
            break
    if not settled:
        raise ConvergenceError("the queue's rates span more than double precision can hold")
    return rising[:, down]


def survival(jumps: Array, loss: Array, times: Array) -> Array:
    """For each time, by rows, the chance that the chain is not yet lost from each state."""
    leaving, n = jumps.sum(axis=1) + loss, len(loss)
    rate = 2 * leaving.max()
    step, h = np.c_[jumps + np.diag(rate - leaving), loss] / rate, _MEAN_JUMPS / rate

    def within_a_step(Z: Array, means: Array | float) -> Array:
        """Uniformisation. Z's last row stands for the lost, who stay so."""
        term = total = Z * np.exp(-means)
        for count in range(1, _POISSON_TERMS):
            total = total + (term := np.vstack([step @ term, term[-1:]]) * (means / count))
        return total

    left = np.fmod(times, h)
    alive = within_a_step(np.outer(np.r_[np.ones(n), 0], np.ones(len(times))), rate * left)[:n]
    counts, P = np.round((times - left) / h), within_a_step(np.eye(n + 1), _MEAN_JUMPS)
    while counts.any() and P[:n, :n].any():
        odd = counts % 2 == 1
        alive[:, odd], counts = P[:n, :n] @ alive[:, odd], counts // 2
        # A diagonal near 1 has lost the digits of what leaves, which the other entries still have.
        staying = P.diagonal().copy()
        np.fill_diagonal(P, 0)
        np.fill_diagonal(P, np.where(staying > 1 / 2, 1 - P.sum(axis=1), staying))
        P = P @ (P / P.sum(axis=1, keepdims=True))
        P[P < _FLUSHED] = 0
    alive[:, counts > 0] = 0
    return alive.T
