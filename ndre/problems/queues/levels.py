"""The stationary level of a fluid queue with a floor at zero (Ramaswami, 1999).

Let φ = π₊ ∘ r₊ be the rate at which fluid comes in, and h the time that a unit of level takes. Then

    P(level > x) = φ exp(K x) (h₊ + Ψ h₋),      K = -A + Ψ S.

Scaled by φ and transposed, K is a chain that is lost at the rate at which the queue leaves zero.
That form has no subtractions. It is used unless the rising states that matter are too many.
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
from ndre.steady.queues import MOST_BY_ENTRIES

# Drift / the flow in and out, below which it is only rounding.
_NO_DRIFT = 16 * EPS
# Fraction of the flow below which a large queue's rising states are left out.
_UNLIKELY = 1e-60
# Largest number of remaining states for which squaring a full matrix takes only seconds.
_MOST_LIKELY = 1500
# With its slowest decay taken out, a tail gathers rounding over the whole range of levels.
_TIGHTEST_TAIL = 1e-7
# Number of steps of inverse iteration, enough to find the slowest decay and take it out.
_INVERSE_STEPS = 30


class _Law(NamedTuple):
    """`tail` takes increasing levels that are finite and not negative."""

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
    """

    empty: float
    mean: float
    Psi: LowRank
    _tail: Callable[[Array], Array] = dataclasses.field(repr=False)

    def tail(self, x: Any) -> Any:
        """P(level > x), for a number or an array."""
        endless = np.asarray(x) == math.inf
        x = real_array(np.where(endless, 0, x), "x")
        levels, where = np.unique(np.maximum(x, 0), return_inverse=True)
        chances = self._tail(levels)[where].reshape(x.shape) if x.size else x
        return np.where(endless, 0, np.where(x < 0, 1, np.clip(chances, 0, 1)))[()]


def queue_level(generator: Any, rates: Any, rtol: float = 1e-10) -> QueueLevel:
    """The level of a fluid queue in the long run. The arguments are those of `fluid_queue`.

    Raises
    ------
    ValueError
        If the queue is unstable, or its chain has several closed classes.
    """
    chain = Chain.of(generator, rates)
    pi, up, down = chain.stationary(), chain.up, chain.down
    flows = pi * chain.rates
    if (drift := math.fsum(flows)) >= -_NO_DRIFT * np.abs(flows).sum():
        raise ValueError(
            f"rates has the mean {drift:.3g} in the long run, so the queue is unstable and its "
            "level has no stationary law; expected a mean below zero"
        )
    Psi = steady_state(queue_of(chain), rtol).X[0] if len(up) else LowRank.zeros(0, len(down))
    if not (flows[up] > UNDERFLOW).any():
        return QueueLevel(1.0, 0.0, Psi, np.zeros_like)
    likely = np.flatnonzero(flows[up] > _UNLIKELY * flows[up].max())
    with threads_for(len(likely)):
        if len(up) + len(down) <= MOST_BY_ENTRIES:
            law = _by_entries(chain, flows, Psi.toarray())
        elif len(likely) <= _MOST_LIKELY:
            law = _on_likely_states(chain, flows, Psi, likely)
        else:
            law = _in_norm(chain, flows, Psi, rtol)
    return QueueLevel(law.empty, law.mean, Psi, law.tail)


def _by_entries(chain: Chain, flows: Array, Psi: Array) -> _Law:
    (jumps, _, time), n = chain.per_level, len(Psi)
    L, phi = jumps.toarray(), flows[chain.up]
    # The falling states as the level sinks to new lows, and so as it reaches zero.
    sinking = L[n:, n:] + L[n:, :n] @ Psi
    np.fill_diagonal(sinking, 0)
    recurrent, at_zero = flows[chain.down] < 0, np.zeros(len(sinking))
    at_zero[recurrent] = Chain(
        sp.csr_array(sinking[np.ix_(recurrent, recurrent)]), at_zero, False
    ).stationary() * -math.fsum(flows)
    kept = phi > UNDERFLOW
    weights, phi = (phi * (time[:n] + Psi @ time[n:]))[kept], phi[kept]
    K = (L[:n, :n] + Psi @ L[n:, :n])[np.ix_(kept, kept)]
    np.fill_diagonal(K, 0)
    ladder = K.T * phi / phi[:, None], (at_zero @ L[n:, :n])[kept] / phi
    mean = weights @ markov.absorbed(*ladder, np.ones((len(phi), 1)))[:, 0]
    return _Law(
        functools.partial(_tail_by_entries, *ladder, weights), float(at_zero @ time[n:]), mean
    )


def _on_likely_states(chain: Chain, flows: Array, Psi: LowRank, kept: Array) -> _Law:
    """Probabilities that span many decades make K too far from normal for a projection."""
    (jumps, _, time), n = chain.per_level, Psi.shape[0]
    phi, entering = flows[chain.up][kept], jumps[n:, kept].T @ Psi.right
    K = jumps[kept][:, kept].toarray() + np.maximum(Psi.left[kept] @ entering.T, 0)
    ladder = K.T * phi / phi[:, None]
    loss = np.maximum(jumps[kept].sum(axis=1) - ladder.sum(axis=1), 0)
    np.fill_diagonal(ladder, 0)
    weights = phi * (time[:n] + Psi @ time[n:])[kept]
    mean = weights @ markov.absorbed(ladder, loss, np.ones((len(phi), 1)))[:, 0]
    return _Law(functools.partial(_tail_by_entries, ladder, loss, weights), 1 - weights.sum(), mean)


def _tail_by_entries(ladder: Array, loss: Array, weights: Array, x: Array) -> Array:
    with threads_for(len(loss)):
        return markov.survival(ladder, loss, x) @ weights


def _in_norm(chain: Chain, flows: Array, Psi: LowRank, rtol: float) -> _Law:
    """φ exp(K x) is a linear Riccati equation of one column, solved without its slowest decay.

    Unlike exp(K x) h, it is large only in the states that count, so that an error in norm will do.
    """
    (jumps, loss, time), n = chain.per_level, Psi.shape[0]
    A = sp.diags_array((jumps.sum(axis=1) + loss)[:n]) - jumps[:n, :n]
    left, right = Psi.factors(EPS)
    minus_Kt = SparsePlusLowRank(A, -left, jumps[n:, :n].T @ right).T
    inflow, v = flows[chain.up].sum(), time[:n] + Psi @ time[n:]
    phi, v = flows[chain.up, None] / inflow, v * inflow
    solve_K, z = minus_Kt.solver(), phi
    for _ in range(_INVERSE_STEPS):
        z = solve_K(z / z.sum())
    decay, loose = 1 / float(z.sum()), max(rtol, _TIGHTEST_TAIL)
    tail = functools.partial(_tail_in_norm, minus_Kt, decay, phi, v, loose)
    return _Law(tail, 1 - (v @ phi).item(), (v @ solve_K(phi)).item())


def _tail_in_norm(
    minus_Kt: Operator, decay: float, phi: Array, v: Array, rtol: float, x: Array
) -> Array:
    chances, seen = np.zeros(len(x)), decay * x < -math.log(UNDERFLOW)
    if (last := x[seen].max(initial=0)) == 0:
        return seen * (v @ phi)
    found = solve(Problem(minus_Kt, -decay, 0, 0, phi), (0, last), x[seen], rtol=rtol).X
    chances[seen] = [(v @ X).item() for X in found] * np.exp(-decay * x[seen])
    return chances
