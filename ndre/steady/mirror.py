"""The stabilising root of a large regulator, as a sum X = X₁ + X₂ of two terms of low rank.

X₁ = W Y Wᵀ is the root for Q = 0 on the invariant subspace M⁻¹A W = W T of the growing modes that
the cost hardly sees. Its Y solves the small Bernoulli equation

    T Y + Y Tᵀ + Y (WᵀB)(WᵀB)ᵀ Y = 0,

and its feedback mirrors their poles in the imaginary axis. X₂ then solves the equation with
A - M X₁ S in place of A and the same Q, and is its limit from zero.
"""

import math

import numpy as np
import scipy.linalg as la

from ndre.accuracy import verdict
from ndre.accuracy.check import Evidence
from ndre.answer import Answer, Solve
from ndre.errors import ConvergenceError
from ndre.linalg.checks import Array
from ndre.linalg.lowrank import LowRank, frobenius
from ndre.problem import Problem
from ndre.reductions.units import Scaling, Units
from ndre.steady.evidence import evidence_of_root
from ndre.steady.hautus import WIDEST, Plant
from ndre.steady.schur import by_schur
from ndre.steady.stability import with_feedback
from ndre.task import Task

# A round takes one link of a Jordan chain, and all that one survey shows.
_MOST_ROUNDS = 8
# A vector this near to the span of the others would not be exact after orthogonalising.
_INDEPENDENT = 1e-6


def mirrored(task: Task, solve: Solve, units: Scaling) -> Answer:
    """The sum. X₁'s error is measured by finding it twice, with other rounding errors.

    `units` balance the plant.
    """
    problem, rtol = task.problem, task.rtol
    try:
        (first, rest), (again, other_rest) = (_mirror(problem, rtol, seed) for seed in (0, 1))
    except ConvergenceError as failure:
        return Answer().refuse(str(failure))
    if not (solution := solve(task.replace(problem=rest))).X:
        return Answer().refuse(solution.message)
    X = first + solution.X[0]
    size = X.norm() or 1.0
    moved = (first - again).norm() / size
    # Much of that can be made up for by X₂.
    if (
        moved > rtol
        and not solution.failed
        and not (other := solve(task.replace(problem=other_rest))).failed
    ):
        moved = (X - again - other.X[0]).norm() / size
    error = solution.error_estimate * solution.X[0].norm() / size + moved
    solution.X, solution.error_estimate, solution.errors = [X], error, np.array([error])
    solution.stats["mirrored"], solution.trajectory = first.rank, None
    solution.evidence = _evidence(task, X, units)
    if not solution.failed and not error <= verdict.FLOOR_SLACK * rtol:
        solution.refuse(verdict.out_of_reach(rtol, error))
    return solution


def _evidence(task: Task, X: LowRank, units: Scaling) -> Evidence:
    """On bases that are orthonormal in balanced units, as others would round small states away."""
    scaled = Units(units, units).apply(task)
    X = LowRank.from_core(units.of_states(X.V), X.Y, units.of_states(X.W))
    path, projectors, _ = evidence_of_root(scaled.problem, X, math.inf, scaled.norm)
    left, right = (
        units.of_projector(projector, units.restore(projector.V)) for projector in projectors
    )
    return Evidence(path, (left, right))


def _mirror(problem: Problem, rtol: float, seed: int) -> tuple[LowRank, Problem]:
    """X₁, and the equation for X₂."""
    total = LowRank.zeros(*problem.shape)
    for _ in range(_MOST_ROUNDS):
        plant = Plant.of(problem, thorough=True)
        if plant is None or not (W := _faint_subspace(plant, seed)).size:
            break
        T, scaling = W.T @ (plant.left.operator @ W), plant.left.scaling
        Y, W = _bernoulli(T, W.T @ scaling.of_duals(plant.B), rtol), scaling.restore(W)
        A = with_feedback(problem, step := LowRank.from_core(W, Y, W))
        total, problem = total + step, problem.derived(A=A, D=A.T)
    return total, problem


def _faint_subspace(plant: Plant, seed: int) -> Array:
    """An orthonormal real basis."""
    parts, width = [np.empty((plant.left.n, 0))], min(plant.B.shape[1], WIDEST)
    for pole in plant.faint():
        if (found := plant.left.eigenspace(pole, width, seed)) is not None:
            parts += [found.vectors.real, found.vectors.imag]
    if not (W := np.hstack(parts)).size:
        return W
    Q, R, _ = la.qr(W, mode="economic", pivoting=True)
    return Q[:, : np.count_nonzero(np.abs(np.diag(R)) > _INDEPENDENT)]


def _bernoulli(T: Array, B: Array, rtol: float) -> Array:
    unit = frobenius(T) ** 0.5 / (frobenius(B) or 1.0)  # with Q = 0, no balancing finds it
    small = Problem(T, T.T, LowRank(-unit * B, unit * B), 0).derived(symmetric=True)
    return unit**2 * by_schur(Task(small, math.inf, np.array([math.inf]), rtol)).X[0].toarray()
