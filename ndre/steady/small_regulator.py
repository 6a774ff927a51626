"""A regulator's steady state with full matrices, quickly, if the plant is well conditioned.

A guess from `cayley` is corrected by Newton's method, and the last correction is its error. On any
doubt the problem is left to the general route, which rescales it, looks at its modes, and can say
what is wrong.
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
from ndre.problem import Problem, claimed_structure
from ndre.reductions.full_matrices import full_projectors, in_full, perturbed_in_full, require_room
from ndre.steady.cayley import Guess, cayley_guess
from ndre.steady.equilibrium import Equilibrium
from ndre.steady.newton import newton
from ndre.task import Record, Reduction, Task, as_columns
from ndre.trajectory import Lifted

# Order above which a bound on rounding is seldom sharp enough, and exact residuals cost little.
_LARGEST_BOUNDED_ORDER = 32
# Largest relative correction of the guess. The closed loop is proved stable at the guess only, and
# a larger correction would spoil that proof.
_LARGEST_CORRECTION = 1e-5


class _Root(NamedTuple):
    """Y, its estimated error, and the part of that which is rounding."""

    Y: Array
    error: float
    rounding: float


def small_regulator_root(task: Task) -> Answer | None:
    """The limit from zero, proved to stabilise; None for other equations, or if in doubt."""
    # A regulator's equation may have been written out term by term, with no flags.
    problem = task.problem if task.problem.pole_free else task.problem.recognised()
    if not (problem.symmetric and claimed_structure(problem).has_one_stable_root):
        return None
    logger.info("route: doubling of the Cayley transform, for a regulator's steady state")
    require_room(task)
    with threads_for(n := problem.shape[0]):
        small, root = in_full(problem), None
        if (guess := cayley_guess(small)) is not None and task.norm(guess.Y):
            root = _with_rounding_bounded(task, small, guess)
            root = root or _with_rounding_measured(task, problem, small, guess)
    if guess is None or root is None or (error := max(root.error, LEAST_ESTIMATE)) > task.rtol:
        logger.info("that route needs a well-conditioned plant whose growing modes the cost sees")
        return None
    records: list[Record] = []
    task.report(records, step=1, dimension=n, error_estimate=error)
    flow = Equilibrium(small, root.Y, guess.decay)
    lifted = Lifted.on(np.eye(n), np.eye(n), flow, rounding=root.rounding)
    path = SolutionPath(flow, task.times, task.norm)
    result = Verdict(True, "", error, np.array([error]))
    answer = lifted.answer(
        path, result, full_projectors(problem, small), history=as_columns(records)
    )
    answer.stats.update(method="doubling of the Cayley transform", path="dense")
    answer.stats.update(doublings=guess.doublings, restarts=0, stable=True)
    answer.reductions = Reduction.SHORTCUT
    return answer


def _relative(task: Task, Y: Array, change: Array) -> float:
    """The relative size of a change of Y, in X or in the gain that is made of it."""
    of_X, gain = task.norm(change) / task.norm(Y), task.norm.gain
    return of_X if gain is None else max(of_X, gain.error(task.duration, Y, change))


def _with_rounding_bounded(task: Task, small: SmallProblem, guess: Guess) -> _Root | None:
    """One correction in double precision, if a bound on its rounding is within the tolerance."""
    if len(Y := guess.Y) > _LARGEST_BOUNDED_ORDER or task.problem.has_mass:
        return None
    correction, bound = guess.correct(_residual_and_bound(small, Y))
    moved, floor = (_relative(task, Y, Z) for Z in (correction, bound))
    if not moved + floor <= min(task.rtol, _LARGEST_CORRECTION):
        return None
    return _Root(Y + correction, moved + floor, floor)


def _residual_and_bound(small: SmallProblem, Y: Array) -> Array:
    """The residual, and a diagonal matrix that is above its rounding in the semidefinite order.

    Lyapunov's equation keeps that order, so that one solve with it cannot be small by luck.
    """
    (A, L, R, F, G), size = _factors(small), abs(Y)
    AY, YR, units = A @ Y, Y @ R, np.sqrt(size.diagonal() + TINY)
    terms = abs(A) @ size + abs(F) @ abs(G.T) + (size @ abs(L)) @ abs(YR.T)
    bound = np.diag(EPS * units * np.hypot.reduce((terms + terms.T) / units, axis=1))
    return np.array([small.Q - AY - AY.T + (Y @ L) @ YR.T, bound])


def _with_rounding_measured(
    task: Task, problem: Problem, small: SmallProblem, guess: Guess
) -> _Root | None:
    """Corrections from exact residuals, and how far the data's last bits move the root."""
    perturbed = perturbed_in_full(problem, small, random_perturbation(0))
    floor = _relative(task, guess.Y, guess.correct(_change_of_residual(small, perturbed, guess.Y)))
    if not rounding.is_negligible(floor, task.rtol):
        return None
    for step in newton(guess.Y, lambda Y: guess.correct(_exact_residual(small, Y))):
        if not task.norm(step.H) <= _LARGEST_CORRECTION * task.norm(step.Y):
            break
        if (error := floor + _relative(task, step.Y, step.H)) <= task.rtol:
            return _Root(step.Y, error, floor)
    return None


def _factors(small: SmallProblem) -> tuple[Array, ...]:
    """A, and the factors of S = L Rᵀ and of Q = F Gᵀ."""
    assert small.Q_factors is not None
    return small.A, *(small.S_factors or (small.S, np.eye(len(small.S)))), *small.Q_factors


def _exact_residual(small: SmallProblem, Y: Array) -> Array:
    """The residual in double-double arithmetic, since its terms cancel."""
    (A, L, R, F, G), exact = _factors(small), DoubleDouble(Y)
    YL = exact @ L
    YR = -YL if np.array_equal(L, -R) else exact @ R
    total = (
        block([[DoubleDouble(F), DoubleDouble(-2 * A), YL]])
        @ block([[DoubleDouble(G), exact, YR]]).T
    )
    return rounded(total + total.T) / 2


def _change_of_residual(small: SmallProblem, perturbed: SmallProblem, Y: Array) -> Array:
    """What the perturbation of the terms adds to the residual, to first order."""
    _, L, R, F, G = ours = _factors(small)
    dA, dL, dR, dF, dG = (new - old for new, old in zip(_factors(perturbed), ours, strict=True))
    half = dF @ G.T + F @ dG.T + (Y @ dL) @ (Y @ R).T + (Y @ L) @ (Y @ dR).T - 2 * dA @ Y
    return (half + half.T) / 2
