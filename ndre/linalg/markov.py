"""Markov chains without subtractions, so that the smallest probability keeps its digits.

A chain is given by its `jumps`, the rates between different states, and by each state's `loss`, the
rate at which it is left for good. The diagonal is never formed by a difference (Grassmann, Taksar
and Heyman, 1985).
"""

import numpy as np

from ndre.errors import ConvergenceError
from ndre.linalg.checks import Array

# Relative growth of Ψ's entries at which doubling has converged. It is far below rounding, so that
# a slow transition, whose effect still doubles with each step, is not missed.
_DOUBLING_RTOL = 1e-32
# Largest number of doublings. 2²²⁰⁰ exceeds the ratio of any two floats.
_MOST_DOUBLINGS = 2200
# Probability below which an entry is set to zero, since its products would be subnormal and slow.
_FLUSH_TO_ZERO = 1e-300
# Mean number of jumps in one step of uniformisation. A larger mean needs more Poisson terms.
_MEAN_JUMPS_PER_STEP = 0.5
# Number of terms of the Poisson series, which reach rounding at `_MEAN_JUMPS_PER_STEP`.
_POISSON_TERMS = 18


def absorbed(jumps: Array, loss: Array, B: Array) -> Array:
    """(-T)⁻¹B for B ≥ 0 and the sub-generator T with the given `jumps` and `loss`.

    It eliminates the first half of the states, recursively. The diagonal of `jumps` is ignored.
    """
    if len(B) == 1:
        return B / loss[0]
    k = len(B) // 2
    onward, back, m = jumps[:k, k:], jumps[k:, :k], len(B) - k
    X = absorbed(jumps[:k, :k], loss[:k] + onward.sum(axis=1), np.c_[onward, loss[:k], B[:k]])
    Y = back @ X
    later = absorbed(jumps[k:, k:] + Y[:, :m], loss[k:] + Y[:, m], B[k:] + Y[:, m + 1 :])
    return np.vstack([X[:, m + 1 :] + X[:, :m] @ later, later])


def stationary(jumps: Array) -> Array:
    """The stationary vector of an irreducible chain, by censoring half its states recursively."""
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
    """The first-return matrix Ψ of a fluid queue whose first n states rise.

    The rates are per unit of level. The method is doubling, from a Cayley transform whose shift is
    `margin` times the fastest rate (Xue, Xu and Li, 2012; Nguyen and Poloni, 2015). Each row of
    `rising` and of `falling` has the probabilities of leaving a strip of levels upwards, downwards,
    or by being lost. Two strips make one of twice the height.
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
        next_rising, next_falling = rising[:, :n] @ upper, falling[:, down] @ lower
        converged = (next_rising[:, down] <= _DOUBLING_RTOL * H + _FLUSH_TO_ZERO).all()
        next_rising[:, n:] += rising[:, n:]
        next_falling[:, :n] += G
        next_falling[:, -1] += falling[:, -1]
        # Normalise the rows, since an error in a row's sum would double with every step.
        rising, falling = (
            np.where(Z < _FLUSH_TO_ZERO, 0, Z / Z.sum(1)[:, None])
            for Z in (next_rising, next_falling)
        )
        if converged or not np.isfinite(rising).all():
            break
    if not converged:
        raise ConvergenceError("the queue's rates span more than double precision can hold")
    return rising[:, down]


def survival(jumps: Array, loss: Array, times: Array) -> Array:
    """The probability of not yet being lost: a row for each time, a column for each start."""
    leaving, n = jumps.sum(axis=1) + loss, len(loss)
    rate = 2 * leaving.max()
    step, h = np.c_[jumps + np.diag(rate - leaving), loss] / rate, _MEAN_JUMPS_PER_STEP / rate

    def within_a_step(Z: Array, means: Array | float) -> Array:
        """Z advanced by uniformisation, over times with `means` jumps on average.

        The last row of Z is the absorbing state "lost".
        """
        term = total = Z * np.exp(-means)
        for count in range(1, _POISSON_TERMS):
            term = np.vstack([step @ term, term[-1:]]) * (means / count)
            total = total + term
        return total

    # Each time is a remainder plus a whole number of steps h, which are taken by squaring P.
    remainders = np.fmod(times, h)
    alive = within_a_step(np.outer(np.r_[np.ones(n), 0], np.ones(len(times))), rate * remainders)[
        :n
    ]
    counts, P = (
        np.round((times - remainders) / h),
        within_a_step(np.eye(n + 1), _MEAN_JUMPS_PER_STEP),
    )
    while counts.any() and P[:n, :n].any():
        odd = counts % 2 == 1
        alive[:, odd], counts = P[:n, :n] @ alive[:, odd], counts // 2
        # A diagonal entry near 1 has lost the digits of the probability of leaving, so it is
        # recomputed from the rest of its row.
        staying = P.diagonal().copy()
        np.fill_diagonal(P, 0)
        np.fill_diagonal(P, np.where(staying > 1 / 2, 1 - P.sum(axis=1), staying))
        P = P @ (P / P.sum(axis=1, keepdims=True))
        P[P < _FLUSH_TO_ZERO] = 0
    alive[:, counts > 0] = 0
    return alive.T
