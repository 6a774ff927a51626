"""A steady state, the paper's (1.2), from a good guess Y by Newton's method:

    (A - Y S) H + H (D - S Y) = Q - A Y - Y D + Y S Y,    Y ← Y + H.

The left side is factorised once, at the guess.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from ndre.accuracy.scales import Errors, SolutionPath
from ndre.integrators.base import Flow
from ndre.integrators.doubling.sequence import NEGLIGIBLE
from ndre.integrators.small import SmallProblem
from ndre.linalg.checks import Array
from ndre.linalg.doubledouble import DoubleDouble, rounded
from ndre.linalg.lowrank import frobenius
from ndre.linalg.sylvester import schur_solver, triangular_solve
from ndre.task import Task

# A guess that Newton's method moves by more than this may belong to another root.
_NEAR = 1e-2
# The slowest mode has decayed to rounding after -log(eps) of its own time scales.
_TIME_SCALES = 36
# Rate / the fastest rate below which a Schur form no longer resolves a mode.
_SLOWEST = 1e-8
# Relative change that is only rounding; and the number of steps that reach it, at two digits each.
_CONVERGED, _MOST_STEPS = 1e-15, 8
# Least factor by which each correction has to shrink, or else the solves are too inaccurate.
_LEAST_GAIN = 4


class Equilibrium(Flow):
    """A flow of which only the limit is known."""

    is_reference = True

    def __init__(self, problem: SmallProblem, Y: Array, decay: float) -> None:
        super().__init__(problem, math.inf)
        self.Y, self.settling_time = Y, _TIME_SCALES / decay

    def values(self, times: Array) -> list[Array]:
        return [self.Y] * len(times)


def stable_equilibrium(problem: SmallProblem, Y: Array) -> Equilibrium | None:
    """A symmetric equation's stabilising solution near Y, or None if in doubt.

    It costs a third of doubling.
    """
    T, Z = la.schur(problem.A - Y @ problem.S)
    decay = 2 * np.diag(T).min()
    if not decay > _SLOWEST * problem.rate:
        return None
    flipped, previous = np.ascontiguousarray(T[::-1, ::-1].T), 1.0
    for _ in range(_MOST_STEPS):
        # T H + H Tᵀ = C has upper triangular factors once the columns are reversed.
        H = triangular_solve(T, flipped, (Z.T @ problem.rhs(Y) @ Z)[:, ::-1])[:, ::-1]
        H = Z @ H @ Z.T
        Y = Y + (H + H.T) / 2
        change = frobenius(H) / (frobenius(Y) or 1.0)
        if not change < _NEAR * previous:
            return None
        if change * change / previous < _CONVERGED:
            return Equilibrium(problem, Y, decay)
        previous = change
    return None


def polished(problem: SmallProblem, Y: Array) -> Equilibrium | None:
    """The attracting root near Y to its last bits, or None if in doubt.

    The residuals are taken in double-double arithmetic, so the solves need only a digit or two.
    """
    A, D = problem.A - Y @ problem.S, problem.D - problem.S @ Y
    decay = np.linalg.eigvals(A).real.min() + np.linalg.eigvals(D).real.min()
    if not decay > 0:
        return None
    exact = dataclasses.replace(problem, extended=True).in_working_precision()
    solve, root, previous = schur_solver(A, D), DoubleDouble(Y), _NEAR
    while True:
        H = solve(rounded(exact.rhs(root)))
        root += (H + H.T) / 2 if problem.symmetric else H
        change = frobenius(H) / (frobenius(Y) or 1.0)
        if change <= NEGLIGIBLE:
            return Equilibrium(problem, rounded(root), decay)
        if not change < previous:
            return None
        previous = change / _LEAST_GAIN


class Measured(NamedTuple):
    """A flow, what rounding costs it, and whether that is down to the data's last bits."""

    path: SolutionPath
    rounding: Errors
    inherent: bool


def corrected(task: Task, path: SolutionPath, perturbed: SmallProblem) -> Measured | None:
    """The steady state after Newton's method, and how far the data's last bits move it."""
    ours = polished(path.flow.problem, path.values(task.times)[0])
    other = None if ours is None else polished(perturbed, ours.Y)
    if ours is None or other is None:
        return None
    ours.counts, ours.doublings = path.flow.counts, path.flow.doublings
    path = SolutionPath(ours, task.times, task.norm)
    return Measured(path, path.errors(path.distances_from(other.values)), inherent=True)
