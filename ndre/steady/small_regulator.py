"""The short way to a regulator's steady state with full matrices, for a plant that is not hard.

A guess is corrected by Newton's method, and the corrections are its error. Any doubt leaves the
problem to the long way, which balances it, looks at the plant, and can say what is wrong.
"""

from typing import NamedTuple

import numpy as np

from ndre.accuracy import rounding
from ndre.accuracy.scales import LEAST_ESTIMATE, SolutionPath
from ndre.accuracy.verdict import Verdict
from ndre.answer import Answer
from ndre.integrators.small import SmallProblem, random_perturbation
from ndre.linalg.checks import EPS, TINY, Array
from ndre.linalg.doubledouble import DoubleDouble, block, rounded
from ndre.linalg.machine import threads_for
from ndre.logs import logger
from ndre.problem import claimed_structure
from ndre.reductions.full_matrices import full_projectors, in_full, perturbed_in_full, require_room
from ndre.steady.cayley import Guess, cayley_guess
from ndre.steady.newton import Equilibrium
from ndre.task import Record, Reduction, Task, as_columns
from ndre.trajectory import Lifted

# Beyond this order a bound on rounding is seldom sharp enough, and exact residuals cost little.
_BOUNDED_ORDER = 32
# The closed loop is not updated, so a larger correction would spoil the proof that it is stable.
_NEAR = 1e-5
# Largest number of corrections, which is enough to reach rounding at four digits each.
_MOST_CORRECTIONS = 4


class _Root(NamedTuple):
    Y: Array
    error: float
    rounding: float


def small_regulator_root(task: Task) -> Answer | None:
    """The limit from zero, proved to stabilise, or None."""
    # A regulator's equation may have been written out term by term, with no flags.
    problem = task.problem if task.problem.pole_free else task.problem.recognised()
    if not (problem.symmetric and claimed_structure(problem).has_one_stable_root):
        return None
    logger.info("route: doubling of the Cayley transform, for a regulator's steady state")
    task, n = task.replace(problem=problem), problem.shape[0]
    require_room(task)
    with threads_for(n):
        small = in_full(problem)
        if (guess := cayley_guess(small)) is None or not task.norm(guess.Y):
            return None
        root = _bounded(task, small, guess) or _measured(task, small, guess)
    if root is None or (error := max(root.error, LEAST_ESTIMATE)) > task.rtol:
        return None
    records: list[Record] = []
    task.report(records, step=1, dimension=n, error_estimate=error)
    flow = Equilibrium(small, root.Y, guess.decay)
    lifted = Lifted.on(np.eye(n), np.eye(n), flow, rounding=root.rounding)
    path, result = (
        SolutionPath(flow, task.times, task.norm),
        Verdict(True, "", error, np.array([error])),
    )
    solution = lifted.answer(
        path, result, full_projectors(problem, small), history=as_columns(records)
    )
    solution.stats.update(method="doubling of the Cayley transform", path="dense")
    solution.stats.update(doublings=guess.doublings, restarts=0, stable=True)
    solution.reductions = Reduction.SHORTCUT
    return solution


def _relative(task: Task, Y: Array, change: Array) -> float:
    """The size of a change, in X or in the gain that is made of it."""
    of_X, gain = task.norm(change) / task.norm(Y), task.norm.gain
    return of_X if gain is None else max(of_X, gain.error(task.duration, Y, change))


def _bounded(task: Task, small: SmallProblem, guess: Guess) -> _Root | None:
    """One correction, if a bound on its rounding is within the tolerance."""
    if len(Y := guess.Y) > _BOUNDED_ORDER or task.problem.has_mass:
        return None
    step, noise = guess.correct(_rough_residual(small, Y))
    moved, floor = (_relative(task, Y, Z) for Z in (step, noise))
    return _Root(Y + step, moved + floor, floor) if moved + floor <= min(task.rtol, _NEAR) else None


def _rough_residual(small: SmallProblem, Y: Array) -> Array:
    """The residual, and a diagonal matrix that is above its rounding in the semidefinite order.

    Lyapunov's equation keeps that order, so that one solve with it cannot be small by luck.
    """
    (A, L, R, F, G), size = _factors(small), abs(Y)
    AY, YR, units = A @ Y, Y @ R, np.sqrt(size.diagonal() + TINY)
    terms = abs(A) @ size + abs(F) @ abs(G.T) + (size @ abs(L)) @ abs(YR.T)
    bound = np.diag(EPS * units * np.hypot.reduce((terms + terms.T) / units, axis=1))
    return np.array([small.Q - AY - AY.T + (Y @ L) @ YR.T, bound])


def _measured(task: Task, small: SmallProblem, guess: Guess) -> _Root | None:
    """Corrections from exact residuals, and how far the data's last bits move the root."""
    Y, size = guess.Y, task.norm(guess.Y)
    other = perturbed_in_full(task.problem, small, random_perturbation(0))
    step, noise = guess.correct(np.array([_residual(small, Y), _change(small, other, Y)]))
    floor = _relative(task, Y, noise)
    if not (rounding.is_negligible(floor, task.rtol) and task.norm(step) <= _NEAR * size):
        return None
    for _ in range(_MOST_CORRECTIONS):
        Y = Y + step
        if (error := floor + _relative(task, Y, step)) <= task.rtol:
            return _Root(Y, error, floor)
        step = guess.correct(_residual(small, Y))
    return None


def _factors(small: SmallProblem) -> tuple[Array, ...]:
    """A, and the factors of S = L Rᵀ and of Q = F Gᵀ."""
    assert small.Q_factors is not None
    return small.A, *(small.S_factors or (small.S, np.eye(len(small.S)))), *small.Q_factors


def _residual(small: SmallProblem, Y: Array) -> Array:
    """In double-double arithmetic, since its terms cancel."""
    (A, L, R, F, G), exact = _factors(small), DoubleDouble(Y)
    YL = exact @ L
    YR = -YL if np.array_equal(L, -R) else exact @ R
    total = (
        block([[DoubleDouble(F), DoubleDouble(-2 * A), YL]])
        @ block([[DoubleDouble(G), exact, YR]]).T
    )
    return rounded(total + total.T) / 2


def _change(small: SmallProblem, other: SmallProblem, Y: Array) -> Array:
    """What the other equation's slightly different terms add to the residual."""
    _, L, R, F, G = ours = _factors(small)
    dA, dL, dR, dF, dG = (new - old for new, old in zip(_factors(other), ours, strict=True))
    half = dF @ G.T + F @ dG.T + (Y @ dL) @ (Y @ R).T + (Y @ L) @ (Y @ dR).T - 2 * dA @ Y
    return (half + half.T) / 2
