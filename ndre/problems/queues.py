"""Markov-modulated fluid queues.

With the generator's rows divided by their |rates|, and split into rising and falling states, the
first-return matrix is the minimal solution of ``T₊₋ + T₊₊ Ψ + Ψ T₋₋ + Ψ T₋₊ Ψ = 0``.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import spsolve

from ndre.linalg.checks import Array, explicit_matrix, real_array
from ndre.problem import Problem
from ndre.registry import register

# Rates that were kept in single precision leave a row's sum off by this share of them.
_ROW_SUM_TOLERANCE = 1e-6


@register
class FluidQueue(Problem):
    """A fluid queue, whose steady state is the first-return matrix Ψ.

    Attributes
    ----------
    up_states, down_states : ndarray of int
        The states that Ψ's rows and columns stand for, in the generator's order.
    """

    up_states: Array
    down_states: Array


def fluid_queue(generator: Any, rates: Any) -> FluidQueue:
    """The level changes at ``rates[i]`` while a Markov chain is in state i.

    Ψ[i, j] is the probability that the level, starting in the i-th rising state, first returns
    to its start in the j-th falling state. X(t) is the same for paths that rise by less than t.

    Parameters
    ----------
    generator : array_like or sparse matrix, shape (m, m)
        Transition rates: not negative off the diagonal, with rows that sum to zero.
    rates : array_like, shape (m,)
        Of any sign, zero included, in any order.
    """
    given = explicit_matrix(generator, "generator")
    T, rates = _generator(sp.csr_array(given)), real_array(rates, "rates")
    if rates.size != T.shape[0] or rates.size != max(rates.shape, default=1):
        raise ValueError(f"rates has shape {rates.shape}; expected ({T.shape[0]},), one per state")
    rates = rates.ravel()
    up, down = np.flatnonzero(rates > 0), np.flatnonzero(rates < 0)
    if not (len(up) and len(down)):
        raise ValueError("rates has one sign only; expected a positive and a negative rate")
    moving, n = np.concatenate([up, down]), len(up)
    L = sp.csr_array(sp.diags_array(1 / np.abs(rates[moving])) @ _censored(T, moving))
    L = L if sp.issparse(given) else L.toarray()
    problem = FluidQueue(-L[:n, :n], -L[n:, n:], L[n:, :n], L[:n, n:])
    problem.up_states, problem.down_states = up, down
    return problem


def _generator(T: Any) -> Any:
    """Check the rates, and make the rows sum to zero exactly: Ψ can be that sensitive."""
    if T.shape[0] != T.shape[1]:
        raise ValueError(f"generator has shape {T.shape}; expected a square matrix")
    jumps = sp.csr_array(T - sp.diags_array(T.diagonal()))
    jumps.eliminate_zeros()
    if (jumps.data < 0).any():
        raise ValueError("generator has a negative entry off its diagonal; expected rates ≥ 0")
    leaving = jumps.sum(axis=1)
    sums = leaving + T.diagonal()
    if len(bad := np.flatnonzero(np.abs(sums) > _ROW_SUM_TOLERANCE * leaving)):
        raise ValueError(f"generator's row {bad[0]} sums to {sums[bad[0]]:.3g}; expected zero")
    return sp.csr_array(jumps - sp.diags_array(leaving))


def _censored(T: Any, moving: Array) -> Any:
    """The generator of the chain as seen only in the `moving` states."""
    # A still state that never leads back to a moving one just loses probability.
    returns = np.isfinite(dijkstra(abs(T).T, indices=moving, min_only=True, unweighted=True))
    still = np.setdiff1d(np.flatnonzero(returns), moving)
    seen = T[moving][:, moving]
    if not len(still):
        return seen
    exits = spsolve(sp.csc_array(-T[still][:, still]), sp.csc_array(T[still][:, moving]))
    return seen + T[moving][:, still] @ sp.csr_array(exits.reshape(len(still), len(moving)))
