"""Markov-modulated fluid queues.

With the generator's rows divided by their |rates|, and split into rising and falling states, the
first-return matrix is the minimal solution of ``T₊₋ + T₊₊ Ψ + Ψ T₋₋ + Ψ T₋₊ Ψ = 0``.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ndre.linalg.checks import Array
from ndre.linalg.lowrank import LowRank
from ndre.problem import Problem
from ndre.problems.queues.chains import Chain, stationary
from ndre.registry import register
from ndre.steady.queues import MAX_ENTRYWISE_STATES


@register
class FluidQueue(Problem):
    """A fluid queue, whose steady state is the first-return matrix Ψ.

    Attributes
    ----------
    up_states, down_states : ndarray of int
        The states that Ψ's rows and columns stand for, in the generator's order.
    loss : ndarray or None
        For those states in turn, the rate per unit of level at which the chain is caught for good
        in states where the level stands still.

    Examples
    --------
    >>> import ndre
    >>> queue = ndre.problems.fluid_queue([[-2, 1, 1], [1, -2, 1], [1, 1, -2]], [-3, 1, -1])
    >>> print(queue.up_states, queue.down_states, queue.shape)
    [1] [0 2] (1, 2)
    """

    _is_queue = True
    _needs_real = True
    up_states: Array
    down_states: Array
    loss: Any = None
    #: π|r| for those states, where the chain is large, sparse and irreducible.
    _flows: Any = None


def fluid_queue(generator: Any, rates: Any) -> FluidQueue:
    """The level changes at ``rates[i]`` while a Markov chain is in state i.

    Ψ[i, j] is the probability that the level, starting in the i-th rising state, first returns
    to its start in the j-th falling state. X(t) is the same for paths that rise by less than t.
    Up to 1024 states, `steady_state` gives every entry of Ψ with a small relative error.

    Parameters
    ----------
    generator : array_like or sparse matrix, shape (m, m)
        Transition rates: not negative off the diagonal, with rows that sum to zero. Where they do
        so only to their printed digits, the diagonal is rebuilt, with a warning.
    rates : array_like of shape (m,), or a diagonal matrix
        Of any sign, zero included, in any order. One that is zero but for rounding counts as zero.

    Examples
    --------
    The level rises for a mean time of 1, and falls for 1/2, so it returns with probability 1/2.

    >>> import ndre
    >>> queue = ndre.problems.fluid_queue([[-1, 1], [2, -2]], [1, -1])
    >>> print(f"{ndre.steady_state(queue).X[0][0, 0]:.6f}")
    0.500000
    """
    return queue_of(Chain.of(generator, rates))


def queue_of(chain: Chain) -> FluidQueue:
    """The equation of a checked chain."""
    up, down, n = chain.up, chain.down, len(chain.up)
    if not (len(up) and len(down)):
        raise ValueError("rates has one sign only; expected a positive and a negative rate")
    jumps, loss, _ = chain.per_level
    L = sp.csr_array(jumps - sp.diags_array(jumps.sum(axis=1) + loss))
    Q = L[:n, n:]
    if (
        L.shape[0] <= MAX_ENTRYWISE_STATES
    ):  # factors of lower rank would round the small entries away
        entered = np.unique(Q.nonzero()[1])
        Q = LowRank(Q[:, entered].toarray(), np.eye(len(down))[:, entered])
    L = L if chain.sparse else L.toarray()
    problem = FluidQueue(-L[:n, :n], -L[n:, n:], L[n:, :n], Q)
    problem.up_states, problem.down_states, problem.loss = up, down, loss
    large = L.shape[0] > MAX_ENTRYWISE_STATES and chain.sparse and not loss.any()
    if large and connected_components(jumps, connection="strong")[0] == 1:
        problem._flows = stationary(jumps)
    return problem
