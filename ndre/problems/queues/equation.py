"""Markov-modulated fluid queues.

With the generator's rows divided by their |rates|, and split into rising and falling states, the
first-return matrix is the minimal solution of ``T₊₋ + T₊₊ Ψ + Ψ T₋₋ + Ψ T₋₊ Ψ = 0``.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ndre.accuracy import verdict
from ndre.accuracy.scales import LEAST_ESTIMATE, UNDERFLOW, Norm
from ndre.answer import Answer
from ndre.linalg.checks import EPS, Array
from ndre.linalg.lowrank import LowRank
from ndre.linalg.machine import threads_for
from ndre.linalg.markov import first_return
from ndre.linalg.operators import Operator
from ndre.linalg.updated import SparsePlusLowRank
from ndre.problem import Problem, left_operator, right_operator
from ndre.problems.queues.chains import Chain, stationary
from ndre.registry import register
from ndre.steady.evidence import evidence_of_root
from ndre.task import Reduction

#: Largest number of states for which Ψ is computed entry by entry, which takes some seconds.
MOST_BY_ENTRIES = 1024
# Relative rounding between the sum of a row's rates and its diagonal entry.
_SUM_ROUNDING = 64 * EPS
# Two runs with these margins on the fastest rate have no rounding error in common.
_MARGINS = 2.0, 3.0
# A null vector from sparse elimination is right to this.
_NULL_ROUNDING = 1e-12
# The zero eigenvalue is moved this far beyond the slowest rate of the other side.
_BEYOND_SLOWEST = 10.0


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
    """

    up_states: Array
    down_states: Array
    loss: Any = None
    #: π|r| for those states, where the chain is large, sparse and irreducible.
    _flows: Any = None

    def _limit(self, general: Callable[[Problem], Answer], rtol: float, callback: Any) -> Answer:
        if (found := self._as_chain()) is not None:
            return self._by_entries(*found, rtol, callback)
        if (shifted := self._shifted()) is None:
            return general(self)
        (solution := general(shifted)).stats["shifted"] = True
        solution.reductions |= Reduction.SHORTCUT
        return solution

    def _shifted(self) -> Problem | None:
        """An equation with the same Ψ, from the null vectors 1 and π|r| of the chain.

        Under a light or a heavy load D or A is singular to rounding, so that they cannot be
        found as `critical` finds them.
        """
        n, p = self.shape
        if self._flows is None or len(self._flows) != n + p or self.has_mass:
            return None
        if not all(map(sp.issparse, (self.A, self.D))):
            return None
        up, down, F, G = np.ones((n, 1)), np.ones((p, 1)), self.Q.left, self.Q.right
        u, v = self._flows[:n, None], self._flows[n:, None]
        for Z, x, other in (
            *((self.A, up, self.Q @ down), (self.D, down, self.S @ up)),
            *((self.A.T, u, self.S.T @ v), (self.D.T, v, self.Q.T @ u)),
        ):
            if np.abs(Z @ x - other).max() > _NULL_ROUNDING * (abs(Z) @ x).max() + UNDERFLOW:
                return None  # the terms have been replaced
        if u.sum() <= v.sum():  # Ψ 1 = 1
            c = G.T @ down
            c *= _slowest(left_operator(self)) / (c.T @ c)
            D = SparsePlusLowRank(self.D, down, G @ c)
            return self.derived(D=D, Q=LowRank(F + up @ c.T, G))
        w = up * (_slowest(right_operator(self).T) / u.sum())  # uᵀΨ = vᵀ
        return self.derived(A=SparsePlusLowRank(self.A, w, u), Q=self.Q + LowRank(w, v))

    def _by_entries(self, jumps: Array, loss: Array, rtol: float, callback: Any) -> Answer:
        with threads_for(max(self.shape)):
            Psi, again = (first_return(jumps, loss, self.shape[0], each) for each in _MARGINS)
        error = max(float(np.max(np.abs(Psi - again) / (Psi + UNDERFLOW))), LEAST_ESTIMATE)
        X = LowRank.from_core(np.eye(len(Psi)), Psi, np.eye(Psi.shape[1]), orthonormal=True)
        solution = Answer([X], error_estimate=error, errors=np.array([error]))
        solution.evidence = evidence_of_root(self, X, np.inf, Norm())
        solution.reductions = Reduction.SHORTCUT
        row = {"step": 1, "dimension": max(self.shape), "error_estimate": error}
        solution.history = {key: np.array([value]) for key, value in row.items()}
        if callback is not None:
            callback(row)
        solution.stats = {"method": "doubling without subtractions", "path": "dense"}
        solution.stats.update(dimension=max(self.shape), shifted=False)
        if not error <= verdict.FLOOR_SLACK * rtol:
            solution.refuse(verdict.out_of_reach(rtol, error))
        return solution

    def _as_chain(self) -> tuple[Array, Array] | None:
        """The rates between states and the loss, unless it is too large or no longer a queue."""
        terms = self.A, self.Q, self.S, self.D
        explicit = all(isinstance(Z, np.ndarray | LowRank) or sp.issparse(Z) for Z in terms)
        if sum(self.shape) > MOST_BY_ENTRIES or self.has_mass or not explicit:
            return None
        A, Q, S, D = (Z if isinstance(Z, np.ndarray) else Z.toarray() for Z in terms)
        jumps = np.block([[-A, Q], [S, -D]])
        leaving = -jumps.diagonal()
        np.fill_diagonal(jumps, 0)
        loss = np.zeros(len(jumps)) if self.loss is None else self.loss
        if jumps.min() < 0 or len(loss) != len(jumps):
            return None
        balanced = np.abs(jumps.sum(axis=1) + loss - leaving) <= _SUM_ROUNDING * leaving
        return (jumps, loss) if balanced.all() else None


def _slowest(A: Operator) -> float:
    """A rate to which the shift can go, from the longest mean stay."""
    return _BEYOND_SLOWEST / A.solver()(np.ones((A.shape[0], 1))).max()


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
    if L.shape[0] <= MOST_BY_ENTRIES:  # factors of lower rank would round the small entries away
        entered = np.unique(Q.nonzero()[1])
        Q = LowRank(Q[:, entered].toarray(), np.eye(len(down))[:, entered])
    L = L if chain.sparse else L.toarray()
    problem = FluidQueue(-L[:n, :n], -L[n:, n:], L[n:, :n], Q)
    problem.up_states, problem.down_states, problem.loss = up, down, loss
    large = L.shape[0] > MOST_BY_ENTRIES and chain.sparse and not loss.any()
    if large and connected_components(jumps, connection="strong")[0] == 1:
        problem._flows = stationary(jumps)
    return problem
