"""The first-return matrix Ψ of a fluid queue, which is the steady state of its equation.

The terms of that equation are the blocks of a Markov chain's generator, [[-A, Q], [S, -D]]. A small
chain is solved without subtractions, so that the least probability keeps its digits. A large one
goes to a projection, after a shift of the Hamiltonian's zero eigenvalue.
"""

import math

import numpy as np
import scipy.sparse as sp

from ndre.accuracy import verdict
from ndre.accuracy.scales import LEAST_ESTIMATE, UNDERFLOW, Norm
from ndre.answer import Answer, Solve
from ndre.linalg.checks import EPS, Array
from ndre.linalg.lowrank import LowRank
from ndre.linalg.machine import threads_for
from ndre.linalg.markov import first_return
from ndre.linalg.operators import Operator
from ndre.linalg.updated import SparsePlusLowRank
from ndre.logs import logger
from ndre.problem import Problem, left_operator, right_operator
from ndre.steady.evidence import evidence_of_root
from ndre.task import Record, Task, as_columns

#: Largest number of states for which Ψ is computed entry by entry, which takes some seconds.
MAX_ENTRYWISE_STATES = 1024
# Relative difference that rounding leaves between the sum of a row's rates and its diagonal entry.
_ROW_SUM_ROUNDING = 64 * EPS
# Ratios of the Cayley shift to the fastest rate in two runs. They differ so that the runs have no
# rounding error in common.
_SHIFT_RATIOS = 2.0, 3.0
# Relative residual of a null vector from sparse elimination.
_NULL_VECTOR_RESIDUAL = 1e-12
# Ratio of the shifted eigenvalue to the slowest rate of the other side, to be well clear of 0.
_SHIFT_OVER_SLOWEST_RATE = 10.0


def by_entries(task: Task) -> Answer | None:
    """Ψ with a small relative error in every entry; None if the chain is too large."""
    problem = task.problem
    if (chain := _as_chain(problem)) is None:
        return None
    logger.info(
        "route: doubling without subtractions, for a queue of %d states", sum(problem.shape)
    )
    (n, p), records = problem.shape, list[Record]()
    with threads_for(max(n, p)):
        Psi, again = (first_return(*chain, n, ratio) for ratio in _SHIFT_RATIOS)
    error = max(float(np.max(np.abs(Psi - again) / (Psi + UNDERFLOW))), LEAST_ESTIMATE)
    task.report(records, step=1, dimension=max(n, p), error_estimate=error)
    X = LowRank.from_core(np.eye(n), Psi, np.eye(p), orthonormal=True)
    answer = Answer(
        [X], error_estimate=error, errors=np.array([error]), history=as_columns(records)
    )
    answer.evidence = evidence_of_root(problem, X, math.inf, Norm())
    answer.stats.update(method="doubling without subtractions", path="dense", dimension=max(n, p))
    if not error <= verdict.FLOOR_SLACK * task.rtol:
        answer.refuse(verdict.out_of_reach(task.rtol, error))
    return answer


def _as_chain(queue: Problem) -> tuple[Array, Array] | None:
    """The rates between states, and of loss; None if too large, or if the terms were replaced."""
    terms = queue.A, queue.Q, queue.S, queue.D
    explicit = all(isinstance(Z, np.ndarray | LowRank) or sp.issparse(Z) for Z in terms)
    if sum(queue.shape) > MAX_ENTRYWISE_STATES or queue.has_mass or not explicit:
        return None
    A, Q, S, D = (Z if isinstance(Z, np.ndarray) else Z.toarray() for Z in terms)
    jumps = np.block([[-A, Q], [S, -D]])
    leaving = -jumps.diagonal()
    np.fill_diagonal(jumps, 0)
    if (loss := queue.extras().get("loss")) is None:
        loss = np.zeros(len(jumps))
    if jumps.min() < 0 or len(loss) != len(jumps):
        return None
    balanced = np.abs(jumps.sum(axis=1) + loss - leaving) <= _ROW_SUM_ROUNDING * leaving
    return (jumps, loss) if balanced.all() else None


def with_shift(task: Task, rest: Solve) -> Answer | None:
    """Solve the shifted equation; None unless the chain's null vectors are known."""
    if (problem := _shifted(task.problem)) is None:
        return None
    logger.info("reduction: the zero eigenvalue of the queue's generator is shifted away")
    answer = rest(task.replace(problem=problem))
    answer.stats["shifted"] = True
    return answer


def _shifted(queue: Problem) -> Problem | None:
    """An equation with the same Ψ, from the generator's null vectors: ones, and the flows π|r|.

    Under a light or a heavy load D or A is singular to rounding, so that those vectors cannot be
    found by solves, as `critical` finds them.
    """
    (n, p), flows = queue.shape, queue.extras().get("_flows")
    A, D, S, Q = queue.A, queue.D, queue.S, queue.Q
    if flows is None or len(flows) != n + p or queue.has_mass:
        return None
    if not (sp.issparse(A) and sp.issparse(D)):
        return None
    up, down, u, v = np.ones((n, 1)), np.ones((p, 1)), flows[:n, None], flows[n:, None]
    equations = (A, up, Q @ down), (D, down, S @ up), (A.T, u, S.T @ v), (D.T, v, Q.T @ u)
    for Z, x, image in equations:
        if np.abs(Z @ x - image).max() > _NULL_VECTOR_RESIDUAL * (abs(Z) @ x).max() + UNDERFLOW:
            return None  # the terms have been replaced
    if u.sum() <= v.sum():  # the level always returns, so that Ψ 1 = 1
        F, G = Q.left, Q.right
        c = G.T @ down
        c *= _shift_for(left_operator(queue)) / (c.T @ c)
        return queue.derived(D=SparsePlusLowRank(D, down, G @ c), Q=LowRank(F + up @ c.T, G))
    w = up * (_shift_for(right_operator(queue).T) / u.sum())  # uᵀΨ = vᵀ
    return queue.derived(A=SparsePlusLowRank(A, w, u), Q=Q + LowRank(w, v))


def _shift_for(A: Operator) -> float:
    """The new place of the zero eigenvalue. A's slowest rate is 1 / the longest mean stay."""
    return _SHIFT_OVER_SLOWEST_RATE / A.solver()(np.ones((A.shape[0], 1))).max()
