"""The stabilising root of a large regulator, as a sum X = X₁ + X₂ of two terms of low rank.

X₁ = W Y Wᵀ is the root for Q = 0 on the invariant subspace M⁻¹A W = W T of the growing modes that
the cost hardly sees. Its Y solves the small Bernoulli equation

    T Y + Y Tᵀ + Y (WᵀB) J (WᵀB)ᵀ Y = 0,      S = -B J Bᵀ,

and its feedback mirrors their eigenvalues in the imaginary axis. X₂ then solves the equation with
A - M X₁ S in place of A and the same Q, and is its limit from zero.
"""

import math

import numpy as np
import scipy.linalg as la

from ndre.accuracy import verdict
from ndre.accuracy.final_check import Evidence
from ndre.answer import Answer, Solve
from ndre.errors import ConvergenceError
from ndre.linalg.checks import Array
from ndre.linalg.lowrank import LowRank, frobenius
from ndre.logs import logger
from ndre.problem import Problem
from ndre.reductions.units import Scaling, Units
from ndre.steady.evidence import evidence_of_root
from ndre.steady.hautus import WIDEST_EIGENSPACE, HautusTest
from ndre.steady.schur import by_schur
from ndre.steady.stability import with_feedback
from ndre.task import Task

# Largest number of searches for modes to mirror. Each takes only one link of a Jordan chain.
_MOST_ROUNDS = 8
# Distance from the span of the others below which a unit eigenvector is dropped, since it would not
# be exact after orthogonalising.
_LEAST_DISTANCE = 1e-6


def mirrored(task: Task, solve: Solve, units: Scaling) -> Answer:
    """X₁ + X₂. The error of X₁ is measured by finding it twice, with other rounding errors.

    `solve` gives a limit from zero, and `units` balance the plant.
    """
    problem, rtol = task.problem, task.rtol
    try:
        (first, rest), (again, _) = (_first_term(problem, rtol, seed) for seed in (0, 1))
    except ConvergenceError as failure:
        return Answer().refuse(str(failure))
    logger.info("reduction: a first feedback, of rank %d, mirrors the growing modes", first.rank)
    if not (answer := solve(task.replace(problem=rest))).X:
        return Answer().refuse(answer.message)
    X = first + answer.X[0]
    size = X.norm() or 1.0
    moved = (first - again).norm() / size
    error = answer.error_estimate * answer.X[0].norm() / size + moved
    answer.X, answer.error_estimate, answer.errors = [X], error, np.array([error])
    answer.stats["mirrored"], answer.trajectory = first.rank, None
    answer.evidence = _evidence(task, X, units)
    if not answer.failed and not error <= verdict.FLOOR_SLACK * rtol:
        answer.refuse(verdict.out_of_reach(rtol, error))
    return answer


def _evidence(task: Task, X: LowRank, units: Scaling) -> Evidence:
    """The evidence for X, on bases orthonormal in balanced units, which keep small states."""
    scaled = Units(units, units).apply(task)
    X = LowRank.from_core(units.of_states(X.V), X.Y, units.of_states(X.W))
    path, projectors, _ = evidence_of_root(scaled.problem, X, math.inf, scaled.norm)
    left, right = (units.of_projector(side, units.restore(side.V)) for side in projectors)
    return Evidence(path, (left, right))


def _first_term(problem: Problem, rtol: float, seed: int) -> tuple[LowRank, Problem]:
    """X₁, and the equation for X₂."""
    total = LowRank.zeros(*problem.shape)
    for _ in range(_MOST_ROUNDS):
        hautus = HautusTest.of(problem, thorough=True)
        if hautus is None or not (W := _weakly_observed_subspace(hautus, seed)).size:
            break
        T, scaling = W.T @ (hautus.system.operator @ W), hautus.system.scaling
        Y = _bernoulli(T, W.T @ scaling.of_duals(hautus.B), hautus.signs, rtol)
        W = scaling.restore(W)
        A = with_feedback(problem, step := LowRank.from_core(W, Y, W))
        total, problem = total + step, problem.derived(A=A, D=A.T)
    return total, problem


def _weakly_observed_subspace(hautus: HautusTest, seed: int) -> Array:
    """An orthonormal real basis of the growing modes that the cost hardly sees."""
    parts, width = [np.empty((hautus.system.n, 0))], min(hautus.B.shape[1], WIDEST_EIGENSPACE)
    for value in hautus.weakly_observed():
        if (vectors := hautus.system.eigenvectors(value, width, seed)) is not None:
            parts += [vectors.real, vectors.imag]
    if not (W := np.hstack(parts)).size:
        return W
    Q, R, _ = la.qr(W, mode="economic", pivoting=True)
    return Q[:, : np.count_nonzero(np.abs(np.diag(R)) > _LEAST_DISTANCE)]


def _bernoulli(T: Array, B: Array, signs: Array, rtol: float) -> Array:
    """The stabilising Y of the small Bernoulli equation."""
    unit = frobenius(T) ** 0.5 / (frobenius(B) or 1.0)  # balancing cannot find it, as Q = 0
    small = Problem(T, T.T, LowRank(-unit * B * signs, unit * B), 0).derived(symmetric=True)
    if not (answer := by_schur(Task(small, math.inf, np.array([math.inf]), rtol))).X:
        raise ConvergenceError(answer.message)
    return unit**2 * answer.X[0].toarray()
