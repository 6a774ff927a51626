"""The stationary level of a fluid queue with a floor at zero (Ramaswami, 1999).

Let φ = π₊ ∘ r₊ be the rate at which fluid comes in, and h the time that a unit of level takes. Then

    P(level > x) = φ exp(K x) (h₊ + Ψ h₋),      K = -A + Ψ S.

Scaled by φ and transposed, K is the generator of a transient Markov chain whose clock is the level.
It is the chain of the ladder heights (the record highs) of the time-reversed queue, and is called
the ladder chain here. It is killed at the rate at which the queue leaves zero. That form has no
subtractions. It is used unless too many rising states matter, and then exp(K x) is projected.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ndre.accuracy.scales import UNDERFLOW
from ndre.linalg import markov
from ndre.linalg.checks import EPS, Array, real_array
from ndre.linalg.lowrank import LowRank
from ndre.linalg.machine import threads_for
from ndre.linalg.operators import Operator
from ndre.linalg.updated import SparsePlusLowRank
from ndre.problem import Problem
from ndre.problems.queues.chains import Chain
from ndre.problems.queues.equation import queue_of
from ndre.solving import solve, steady_state
from ndre.steady.queues import MAX_ENTRYWISE_STATES

# Drift / the total flow in and out, below which the drift is only rounding.
_DRIFT_TOLERANCE = 16 * EPS
# A rising state's flow / the largest such flow, below which a large queue leaves that state out.
_NEGLIGIBLE_FLOW_RATIO = 1e-60
# Largest number of remaining states for which squaring a full matrix takes only seconds.
_MAX_LIKELY_STATES = 1500
# Tightest tolerance for a tail that is found by projection. With its slowest decay taken out, it
# gathers rounding over the whole range of levels.
_TIGHTEST_TAIL_RTOL = 1e-7
# Number of steps of inverse iteration, enough to find the slowest decay and take it out.
_INVERSE_ITERATION_STEPS = 30


class _Distribution(NamedTuple):
    """P(level > x), P(level = 0) and the mean level. `tail` takes finite, increasing x ≥ 0."""

    tail: Callable[[Array], Array]
    empty: float
    mean: float


@dataclasses.dataclass(frozen=True, eq=False)
class QueueLevel:
    """What `queue_level` computes.

    Attributes
    ----------
    empty, mean : float
        P(level = 0), and the mean level.
    Psi : LowRank
        The first-return matrix, as from `fluid_queue`. ``Psi.toarray()`` has its entries.

    Examples
    --------
    For this on-off source, P(level > x) = (2/3) exp(-x):

    >>> import ndre
    >>> level = ndre.problems.queue_level([[-2, 2], [1, -1]], [1, -1])
    >>> print(*(f"{p:.6f}" for p in level.tail([0, 1])))
    0.666667 0.245253
    """

    empty: float
    mean: float
    Psi: LowRank
    _tail: Callable[[Array], Array] = dataclasses.field(repr=False)

    def tail(self, x: Any) -> Any:
        """P(level > x), for a number or an array."""
        infinite = np.asarray(x) == math.inf
        x = real_array(np.where(infinite, 0, x), "x")
        levels, where = np.unique(np.maximum(x, 0), return_inverse=True)
        probabilities = self._tail(levels)[where].reshape(x.shape) if x.size else x
        return np.where(infinite, 0, np.where(x < 0, 1, np.clip(probabilities, 0, 1)))[()]


def queue_level(generator: Any, rates: Any, rtol: float = 1e-10) -> QueueLevel:
    """The level of a fluid queue in the long run. The arguments are those of `fluid_queue`.

    Raises
    ------
    ValueError
        If the queue is unstable, or its chain has several closed classes.

    Examples
    --------
    This queue fills for a third of the time, and drains as fast. It is empty with probability 1/3,
    and its mean level is 2/3:

    >>> import ndre
    >>> level = ndre.problems.queue_level([[-2, 2], [1, -1]], [1, -1])
    >>> print(f"{level.empty:.6f} {level.mean:.6f}")
    0.333333 0.666667
    """
    chain = Chain.of(generator, rates)
    pi, up, down = chain.stationary(), chain.up, chain.down
    flows = pi * chain.rates
    if (drift := math.fsum(flows)) >= -_DRIFT_TOLERANCE * np.abs(flows).sum():
        raise ValueError(
            f"rates has the mean {drift:.3g} in the long run, so the queue is unstable and its "
            "level has no stationary law; expected a mean below zero"
        )
    Psi = steady_state(queue_of(chain), rtol).X[0] if len(up) else LowRank.zeros(0, len(down))
    if not (flows[up] > UNDERFLOW).any():
        return QueueLevel(1.0, 0.0, Psi, np.zeros_like)
    likely = np.flatnonzero(flows[up] > _NEGLIGIBLE_FLOW_RATIO * flows[up].max())
    with threads_for(len(likely)):
        if len(up) + len(down) <= MAX_ENTRYWISE_STATES:
            distribution = _entrywise(chain, flows, Psi.toarray())
        elif len(likely) <= _MAX_LIKELY_STATES:
            distribution = _entrywise_on_likely_states(chain, flows, Psi, likely)
        else:
            distribution = _by_projection(chain, flows, Psi, rtol)
    return QueueLevel(distribution.empty, distribution.mean, Psi, distribution.tail)


def _entrywise(chain: Chain, flows: Array, Psi: Array) -> _Distribution:
    """The distribution of a small queue, with a small relative error in every probability.

    `flows` is π ∘ rates, for every state.
    """
    jumps, _, time = chain.per_level
    n = len(Psi)
    L, phi = jumps.toarray(), flows[chain.up]
    # The chain of the falling states in which the level reaches new lows, and so reaches zero.
    sinking = L[n:, n:] + L[n:, :n] @ Psi
    np.fill_diagonal(sinking, 0)
    recurrent, at_zero = flows[chain.down] < 0, np.zeros(len(sinking))
    lows = Chain(sp.csr_array(sinking[np.ix_(recurrent, recurrent)]), rates=at_zero, sparse=False)
    at_zero[recurrent] = lows.stationary() * -math.fsum(flows)
    kept = phi > UNDERFLOW
    weights, phi = (phi * (time[:n] + Psi @ time[n:]))[kept], phi[kept]
    K = (L[:n, :n] + Psi @ L[n:, :n])[np.ix_(kept, kept)]
    np.fill_diagonal(K, 0)
    ladder = K.T * phi / phi[:, None]
    loss = (at_zero @ L[n:, :n])[kept] / phi
    mean = weights @ markov.absorbed(ladder, loss, np.ones((len(phi), 1)))[:, 0]
    tail = functools.partial(_entrywise_tail, ladder, loss, weights)
    return _Distribution(tail, float(at_zero @ time[n:]), mean)


def _entrywise_on_likely_states(
    chain: Chain, flows: Array, Psi: LowRank, kept: Array
) -> _Distribution:
    """The distribution of a large queue, from the ladder chain on the rising states in `kept`.

    Probabilities that span many decades make K too far from normal for a projection.
    """
    jumps, _, time = chain.per_level
    n = Psi.shape[0]
    phi, entering = flows[chain.up][kept], jumps[n:, kept].T @ Psi.right
    K = jumps[kept][:, kept].toarray() + np.maximum(Psi.left[kept] @ entering.T, 0)
    ladder = K.T * phi / phi[:, None]
    loss = np.maximum(jumps[kept].sum(axis=1) - ladder.sum(axis=1), 0)
    np.fill_diagonal(ladder, 0)
    weights = phi * (time[:n] + Psi @ time[n:])[kept]
    mean = weights @ markov.absorbed(ladder, loss, np.ones((len(phi), 1)))[:, 0]
    tail = functools.partial(_entrywise_tail, ladder, loss, weights)
    return _Distribution(tail, 1 - weights.sum(), mean)


def _entrywise_tail(ladder: Array, loss: Array, weights: Array, x: Array) -> Array:
    """P(level > x), from the probabilities that the ladder chain survives up to x."""
    with threads_for(len(loss)):
        return markov.survival(ladder, loss, x) @ weights


def _by_projection(chain: Chain, flows: Array, Psi: LowRank, rtol: float) -> _Distribution:
    """The distribution of a large queue with many likely states, with an error in norm.

    φ exp(K x) solves a linear Riccati equation of one column. Unlike exp(K x) h, it is large only
    in the states that count, so that an error in norm will do.
    """
    jumps, loss, time = chain.per_level
    n = Psi.shape[0]
    A = sp.diags_array((jumps.sum(axis=1) + loss)[:n]) - jumps[:n, :n]
    left, right = Psi.factors(EPS)
    minus_Kt = SparsePlusLowRank(A, -left, jumps[n:, :n].T @ right).T
    inflow, v = flows[chain.up].sum(), time[:n] + Psi @ time[n:]
    phi, v = flows[chain.up, None] / inflow, v * inflow
    solve_K, z = minus_Kt.solver(), phi
    for _ in range(_INVERSE_ITERATION_STEPS):
        z = solve_K(z / z.sum())
    decay, loose = 1 / float(z.sum()), max(rtol, _TIGHTEST_TAIL_RTOL)
    tail = functools.partial(_tail_by_projection, minus_Kt, decay, phi, v, loose)
    return _Distribution(tail, 1 - (v @ phi).item(), (v @ solve_K(phi)).item())


def _tail_by_projection(
    minus_Kt: Operator, decay: float, phi: Array, v: Array, rtol: float, x: Array
) -> Array:
    """P(level > x) = φ exp(K x) v, solved for with its slowest decay exp(-decay x) taken out."""
    probabilities = np.zeros(len(x))
    in_range = decay * x < -math.log(UNDERFLOW)
    if (last := x[in_range].max(initial=0)) == 0:
        return in_range * (v @ phi)
    found = solve(Problem(minus_Kt, -decay, 0, 0, phi), (0, last), x[in_range], rtol=rtol).X
    probabilities[in_range] = [(v @ X).item() for X in found] * np.exp(-decay * x[in_range])
    return probabilities
