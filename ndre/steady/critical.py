"""The steady state of a singular M-matrix equation, by shifting ℋ's zero eigenvalue.

At or near the critical case (transport at c = 1, a queue with no drift) that eigenvalue is
double, and rounding moves the solution by √eps. Moving it away by a rank-one change of ℋ keeps
the minimal solution and restores full accuracy (Guo, Iannazzo and Meini, SIMAX 29, 2007).
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from ndre.answer import Answer, Solve
from ndre.errors import SingularError
from ndre.linalg.checks import EPS, Array
from ndre.linalg.lowrank import LowRank
from ndre.linalg.operators import Operator
from ndre.linalg.user_operators import as_operator
from ndre.logs import logger
from ndre.problem import Problem, left_operator, right_operator
from ndre.task import Task

# Distance from 1 within which the eigenvalue in `_null_vectors` counts as 1. It allows for the
# rounding of the sums that give it.
_SINGULARITY_TOLERANCE = 256 * EPS
# Negative entry of a null vector / its largest entry that is put down to rounding.
_NEGATIVE_NOISE = 1e-10


class _NullVectors(NamedTuple):
    """Nonnegative v and u with ℒ v = 0 and uᵀ ℒ = 0 for ℒ = [[D, -S], [-Q, A]], in two parts."""

    v1: Array
    v2: Array
    u1: Array
    u2: Array


def with_shift(task: Task, rest: Solve) -> Answer | None:
    """Solve the shifted equation; None unless this one is a singular M-matrix equation."""
    if (problem := shifted(task.problem)) is None:
        return None
    logger.info("reduction: the equation is critical, so its zero eigenvalue is shifted away")
    answer = rest(task.replace(problem=problem, unshifted=task.problem))
    answer.stats["shifted"] = True
    return answer


def shifted(problem: Problem) -> Problem | None:
    """An equation with the same steady state and a nonsingular ℋ, or None if there is no need."""
    if problem.has_mass or problem.symmetric or not problem.Q.rank:
        return None
    if not all(_has_m_matrix_signs(as_operator(Z, "A")) for Z in (problem.A, problem.D)):
        return None
    A, Dt = left_operator(problem), right_operator(problem)
    try:
        null = _null_vectors(problem, A, Dt)
    except SingularError:
        return None
    if null is None:
        return None
    v1, v2, u1, u2 = null
    F, G = problem.Q.left, problem.Q.right
    # In the recurrent case X v1 = v2; in the transient case u2ᵀ X = u1ᵀ.
    if u1 @ v1 >= u2 @ v2:
        Dt, F = _shift(Dt, v1, v2, G, F)
        return problem.derived(D=Dt.T, Q=LowRank.from_core(F, None, G))
    A, G = _shift(A, u2, u1, F, G)
    return problem.derived(A=A, Q=LowRank.from_core(F, None, G))


def _null_vectors(problem: Problem, A: Operator, Dt: Operator) -> _NullVectors | None:
    """The null vectors of ℒ; None unless it is singular and they are nonnegative.

    With Q = F Gᵀ, ℒ is singular exactly when the small matrix Gᵀ D⁻¹ S A⁻¹ F has the eigenvalue 1.
    """
    AF, DG = A.solver()(problem.Q.left), Dt.solver()(problem.Q.right)
    C = DG.T @ (problem.S @ AF)
    if not np.isfinite(C).all():
        return None
    values, left, right = la.eig(C, left=True)
    k = np.argmax(values.real)
    if abs(values[k] - 1) > _SINGULARITY_TOLERANCE:
        return None
    v2, u1 = (Z @ z[:, k].real for Z, z in ((AF, right), (DG, left)))
    v2, u1 = (z / z[np.argmax(np.abs(z))] for z in (v2, u1))
    v1 = Dt.T.solver()(problem.S @ v2[:, None])[:, 0]
    u2 = A.T.solver()(problem.S.T @ u1[:, None])[:, 0]
    if any(z.min() < -_NEGATIVE_NOISE * z.max() for z in (v1, v2, u1, u2)):
        return None
    return _NullVectors(v1, v2, u1, u2)


def _has_m_matrix_signs(A: Operator) -> bool:
    """Whether just the diagonal is positive. This saves most problems the factorisations."""
    if (entries := A.as_entries()) is None:
        return False
    matrix = entries.matrix
    return bool((matrix > 0).sum() == (matrix.diagonal() > 0).sum() == A.shape[0])


def _shift(Dt: Operator, v1: Array, v2: Array, G: Array, F: Array) -> tuple[Operator, Array]:
    """The new Dᵀ and F after the rank-one change ℋ + v (G c)ᵀ.

    It moves the zero eigenvalue to half of D's slowest rate. A direction G c in the range of G
    leaves the rank of Q as it is.
    """
    slowest = np.linalg.norm(v1) / np.linalg.norm(Dt.T.solver()(v1[:, None]))
    c = G.T @ v1
    c *= slowest / (2 * c @ c)
    return Dt.plus_low_rank((G @ c)[:, None], v1[:, None]), F + np.outer(v2, c)
