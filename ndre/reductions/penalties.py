"""Drop the states that a huge diagonal entry holds at zero, as a penalty on a boundary does.

Such an entry would set ‖A‖, and with it every shift and every level of rounding.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ndre.accuracy.sampled import Projector
from ndre.accuracy.scales import PEAK_FRACTION
from ndre.answer import Answer, Solve
from ndre.coefficients.expansion import Expansion
from ndre.linalg.balance import row_sizes
from ndre.linalg.checks import TINY, Array
from ndre.linalg.lowrank import LowRank
from ndre.linalg.operators import Operator
from ndre.logs import logger
from ndre.problem import left_operator, right_operator
from ndre.reductions.units import Scaling, Units
from ndre.task import Task

# Least ratio of a penalty to every other rate, and to the rest of its own row and column.
_GAP = 1e6


class Penalties(NamedTuple):
    """The selection of the other states, and the operators from which they were selected."""

    units: Units
    operators: tuple[Operator, Operator]

    def restore(self, answer: Answer, task: Task) -> None:
        """Bring back the answer to `task`, which had all the states."""
        self.units.restore(answer)
        for j in np.flatnonzero(task.times[: len(answer.X)] == 0):
            answer.X[j] = task.problem.X0
        if (evidence := answer.evidence) is not None and evidence.compression is None:
            left, right = map(_with_penalty, evidence.projectors, self.units, self.operators)
            same = evidence.projectors[0] is evidence.projectors[1] and task.problem.symmetric
            answer.evidence = evidence._replace(projectors=(left, left if same else right))


def without_penalties(task: Task, rest: Solve) -> Answer | None:
    """Solve without the states that penalties hold; None if there are no such states."""
    if (penalties := find_penalties(task)) is None:
        return None
    reduced = penalties.units.apply(task)
    logger.info(
        "reduction: without the states that penalties hold, X is %d×%d", *reduced.problem.shape
    )
    penalties.restore(answer := rest(reduced), task)
    return answer


def find_penalties(task: Task) -> Penalties | None:
    """None if there are none."""
    problem, equation = task.problem, task.equation
    operators = left_operator(problem), right_operator(problem)
    scalings = []
    for i, A in enumerate(operators[: 2 - problem.symmetric]):
        term = None if equation is None else (equation.A, equation.Dt)[i]
        held = _held(task, A, term, right=bool(i))
        kept = slice(None) if held is None else np.flatnonzero(~held)
        followers = _followers(task, A, held, bool(i)) if held is not None else None
        scalings.append(Scaling(A.shape[0], kept, followers=followers))
    if all(scaling.trivial for scaling in scalings):
        return None
    return Penalties(Units(scalings[0], scalings[-1]), operators)


def _diagonal(A: Operator) -> Array | None:
    if (form := A.as_diagonal()) is not None:
        return form.d
    return None if (entries := A.as_entries()) is None else entries.matrix.diagonal()


def _held(task: Task, A: Operator, term: Expansion | None, right: bool) -> Any:
    """Which states are, or None."""
    if (diagonal := _diagonal(A)) is None or not diagonal.max() > _GAP * abs(diagonal).min():
        return None
    mass = task.problem.N if right else task.problem.M
    rates = diagonal if mass is None else diagonal / (abs(mass.diagonal()) + TINY)
    for held in _beyond_gaps(np.maximum(abs(rates), max(1 / task.duration, TINY))):
        if _can_be_dropped(held, task, A, term, right):
            return held
    return None


def _can_be_dropped(
    held: Any, task: Task, A: Operator, term: Expansion | None, right: bool
) -> bool:
    problem, diagonal = task.problem, _diagonal(A)
    assert diagonal is not None
    mass, least = problem.N if right else problem.M, diagonal[held]
    if term is not None:
        parts = [d[held] for d in map(_diagonal, term.parts) if d is not None]
        least = (term.profile.at_nodes() @ np.array(parts)).min(axis=0)
    entries = A.as_entries()
    assert entries is not None
    sizes, U, V = abs(entries.matrix), abs(entries.U), abs(entries.V)
    others = ~held * 1.0
    couplings = sizes @ others + U @ (V.T @ others) + sizes.T @ others + V @ (U.T @ others)
    slow = np.maximum(abs(diagonal[~held]).max(), 1 / task.duration)
    if not (least > _GAP * np.maximum(couplings[held], slow if mass is None else 0)).all():
        return False
    Q, S, X0 = (Z.T if right else Z for Z in (problem.Q, problem.S, problem.X0))
    # A source or a feedback that is as large as the penalty gives these states a part in X.
    driven, started = (row_sizes(Z.left * np.linalg.norm(Z.right, axis=0)) for Z in (Q, X0))
    seen = row_sizes(S.right) if isinstance(S, LowRank) else abs(S).sum(axis=0)
    largest = driven[~held].max() * min(task.duration, _GAP / (slow or 1.0))
    faint = (driven[held] / least).max() <= PEAK_FRACTION * task.rtol * max(
        largest, started[~held].max()
    )
    unseen = (seen[held] * couplings[held] / least).max() <= task.rtol * seen[~held].max()
    return bool(faint and (unseen or _followers(task, A, held, right) is not None))


def _followers(task: Task, A: Operator, held: Any, right: bool) -> Any:
    """What the other states make of the held ones, where that is a constant matrix.

    It is tiny, but an input that acts through the penalty multiplies it by that.
    """
    problem, entries = task.problem, A.as_entries()
    assert entries is not None
    if task.equation is not None or not isinstance(problem.S, LowRank) or entries.U[held].any():
        return None
    mass = (None if problem.N is None else problem.N.T) if right else problem.M
    if mass is not None and (abs(mass) @ ~held)[held].any():
        return None
    matrix = sp.csr_array(entries.matrix)
    weights = np.divide(-1, matrix.diagonal(), out=np.zeros(len(held)), where=held)
    return sp.diags_array(weights) @ matrix[:, np.flatnonzero(~held)]


def _beyond_gaps(rates: Array) -> Iterator[Any]:
    """The rates above each wide gap that leaves at least half of them below it."""
    exponents = np.frexp(rates)[1]
    present = np.flatnonzero(np.bincount(exponents - exponents.min())) + exponents.min()
    for gap in np.flatnonzero(np.diff(present) > math.log2(_GAP)):
        if 2 * (held := exponents > present[gap]).sum() <= len(rates):
            yield held


def _with_penalty(projector: Projector, scaling: Scaling, A: Operator) -> Projector:
    """A residual in such a row moves that state by little, and through it the others."""
    if isinstance(scaling.kept, slice):
        return projector
    held = np.setdiff1d(np.arange(scaling.n), scaling.kept)
    diagonal = _diagonal(A)
    assert diagonal is not None
    penalties = diagonal[held, None]

    def resolvent(R: Array, rate: float, times: list[Array]) -> Array:
        E = np.zeros_like(R)
        E[held] = R[held] / penalties
        rest = R - projector.solve_mass(A @ E)
        rest[held] = 0
        return E + projector.resolvent(rest, rate, times)

    return projector._replace(resolvent=resolvent)
