"""Drop the states that a *penalty* forces to zero.

A penalty is a huge diagonal entry of A or D, as is used to impose a boundary condition. It would
set ‖A‖, and with it every shift and the size of every rounding error.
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
_LEAST_PENALTY_RATIO = 1e6


class Penalties(NamedTuple):
    """The selection of the states without a penalty, and the full operators A and Dᵀ."""

    units: Units
    operators: tuple[Operator, Operator]

    def restore(self, answer: Answer, task: Task) -> None:
        """Map the reduced answer back, in place, to one for `task`, which has all the states."""
        self.units.restore(answer)
        for j in np.flatnonzero(task.times[: len(answer.X)] == 0):
            answer.X[j] = task.problem.X0
        if (evidence := answer.evidence) is not None and evidence.compression is None:
            left, right = map(_with_penalty, evidence.projectors, self.units, self.operators)
            same = evidence.projectors[0] is evidence.projectors[1] and task.problem.symmetric
            answer.evidence = evidence._replace(projectors=(left, left if same else right))


def without_penalties(task: Task, rest: Solve) -> Answer | None:
    """Solve without the penalised states; None if there are none."""
    if (penalties := find_penalties(task)) is None:
        return None
    reduced = penalties.units.apply(task)
    logger.info("reduction: without the penalised states, X is %d×%d", *reduced.problem.shape)
    penalties.restore(answer := rest(reduced), task)
    return answer


def find_penalties(task: Task) -> Penalties | None:
    """The penalties of both sides that can be dropped, or None if there are none."""
    problem, equation = task.problem, task.equation
    operators = left_operator(problem), right_operator(problem)
    scalings = []
    for i, A in enumerate(operators[: 2 - problem.symmetric]):
        term = None if equation is None else (equation.A, equation.Dt)[i]
        penalised = _penalised_states(task, A, term, right=bool(i))
        kept = slice(None) if penalised is None else np.flatnonzero(~penalised)
        dropped = None if penalised is None else _dropped_from_kept(task, A, penalised, bool(i))
        scalings.append(Scaling(A.shape[0], kept, dropped_from_kept=dropped))
    if all(scaling.trivial for scaling in scalings):
        return None
    return Penalties(Units(scalings[0], scalings[-1]), operators)


def _diagonal(A: Operator) -> Array | None:
    if (form := A.as_diagonal()) is not None:
        return form.d
    return None if (entries := A.as_entries()) is None else entries.matrix.diagonal()


def _penalised_states(task: Task, A: Operator, term: Expansion | None, right: bool) -> Any:
    """A mask of the states of one side that can be dropped, or None.

    A is that side's operator, and `term` its expansion if it varies.
    """
    diagonal = _diagonal(A)
    if diagonal is None or not diagonal.max() > _LEAST_PENALTY_RATIO * abs(diagonal).min():
        return None
    mass = task.problem.N if right else task.problem.M
    rates = diagonal if mass is None else diagonal / (abs(mass.diagonal()) + TINY)
    for penalised in _above_gaps(np.maximum(abs(rates), max(1 / task.duration, TINY))):
        if _can_be_dropped(penalised, task, A, term, right):
            return penalised
    return None


def _can_be_dropped(
    penalised: Any, task: Task, A: Operator, term: Expansion | None, right: bool
) -> bool:
    """Whether the states have penalties at all times, and dropping them keeps X within rtol."""
    problem, diagonal = task.problem, _diagonal(A)
    assert diagonal is not None
    mass, penalties = problem.N if right else problem.M, diagonal[penalised]
    if term is not None:
        parts = [d[penalised] for d in map(_diagonal, term.parts) if d is not None]
        penalties = (term.profile.at_nodes() @ np.array(parts)).min(axis=0)
    entries = A.as_entries()
    assert entries is not None
    sizes, U, V = abs(entries.matrix), abs(entries.U), abs(entries.V)
    others = ~penalised * 1.0
    couplings = sizes @ others + U @ (V.T @ others) + sizes.T @ others + V @ (U.T @ others)
    other_rate = np.maximum(abs(diagonal[~penalised]).max(), 1 / task.duration)
    competing = np.maximum(couplings[penalised], other_rate if mass is None else 0)
    if not (penalties > _LEAST_PENALTY_RATIO * competing).all():
        return False
    Q, S, X0 = (Z.T if right else Z for Z in (problem.Q, problem.S, problem.X0))
    # A source or a feedback that is as large as the penalty gives these states a part in X.
    driven, started = (row_sizes(Z.left * np.linalg.norm(Z.right, axis=0)) for Z in (Q, X0))
    seen = row_sizes(S.right) if isinstance(S, LowRank) else abs(S).sum(axis=0)
    longest_time = min(task.duration, _LEAST_PENALTY_RATIO / (other_rate or 1.0))
    size_of_X = max(driven[~penalised].max() * longest_time, started[~penalised].max())
    negligible = (driven[penalised] / penalties).max() <= PEAK_FRACTION * task.rtol * size_of_X
    fed_back = (seen[penalised] * couplings[penalised] / penalties).max()
    unseen = fed_back <= task.rtol * seen[~penalised].max()
    if not negligible:
        return False
    return bool(unseen or _dropped_from_kept(task, A, penalised, right) is not None)


def _dropped_from_kept(task: Task, A: Operator, penalised: Any, right: bool) -> Any:
    """The matrix that gives the penalised states from the others; None unless it is constant.

    Its entries are tiny, but an input that acts through the penalty multiplies them by the penalty.
    """
    problem, entries = task.problem, A.as_entries()
    assert entries is not None
    if task.equation is not None or not isinstance(problem.S, LowRank):
        return None
    if entries.U[penalised].any():
        return None
    mass = (None if problem.N is None else problem.N.T) if right else problem.M
    if mass is not None and (abs(mass) @ ~penalised)[penalised].any():
        return None
    matrix = sp.csr_array(entries.matrix)
    weights = np.divide(-1, matrix.diagonal(), out=np.zeros(len(penalised)), where=penalised)
    return sp.diags_array(weights) @ matrix[:, np.flatnonzero(~penalised)]


def _above_gaps(rates: Array) -> Iterator[Any]:
    """A mask of the rates above each wide gap that leaves at least half of them below it."""
    exponents = np.frexp(rates)[1]
    present = np.flatnonzero(np.bincount(exponents - exponents.min())) + exponents.min()
    for gap in np.flatnonzero(np.diff(present) > math.log2(_LEAST_PENALTY_RATIO)):
        if 2 * (penalised := exponents > present[gap]).sum() <= len(rates):
            yield penalised


def _with_penalty(projector: Projector, scaling: Scaling, A: Operator) -> Projector:
    """The projector with a resolvent that knows the penalties.

    A residual in a penalised row moves that state by little, and through it the others.
    """
    if isinstance(scaling.kept, slice):
        return projector
    penalised = np.setdiff1d(np.arange(scaling.n), scaling.kept)
    diagonal = _diagonal(A)
    assert diagonal is not None
    penalties = diagonal[penalised, None]

    def resolvent(R: Array, rate: float, windows: list[Array]) -> Array:
        E = np.zeros_like(R)
        E[penalised] = R[penalised] / penalties
        rest = R - projector.solve_mass(A @ E)
        rest[penalised] = 0
        return E + projector.resolvent(rest, rate, windows)

    return projector._replace(resolvent=resolvent)
