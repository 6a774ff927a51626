"""The steady state of a singular M-matrix equation, by shifting ℋ's zero eigenvalue.

At or near the critical case (transport at c = 1, a queue with no drift) that eigenvalue is
double, and rounding moves the solution by √eps. Moving it away by a rank-one change of ℋ keeps
the minimal solution and restores full accuracy (Guo, Iannazzo and Meini, SIMAX 29, 2007).
"""

from typing import Any

import numpy as np
import scipy.linalg as la

from ndre.errors import SingularError
from ndre.linalg.checks import EPS, Array
from ndre.linalg.composite import Updated, as_operator
from ndre.linalg.diagonal import DiagonalPlusLowRank
from ndre.linalg.lowrank import LowRank
from ndre.problem import Problem


def shifted(problem: Problem) -> Problem | None:
    """An equation with the same steady state and a regular ℋ, or None if there is no need."""
    if problem.has_mass or problem.symmetric or not problem.Q.rank:
        return None
    try:
        null = _null_vectors(problem)
    except SingularError:
        return None
    if null is None:
        return None
    v1, v2, u1, u2 = null
    F, G = problem.Q.left, problem.Q.right
    # In the recurrent case X v1 = v2; in the transient case u2ᵀ X = u1ᵀ.
    if u1 @ v1 >= u2 @ v2:
        Dt, F = _shift(problem.D.T, v1, v2, G, F, as_operator(problem.D, "D"))
        return problem.derived(D=Dt.T, Q=LowRank.from_core(F, None, G))
    A, G = _shift(problem.A, u2, u1, F, G, as_operator(problem.A, "A").T)
    return problem.derived(A=A, Q=LowRank.from_core(F, None, G))


def _null_vectors(problem: Problem) -> tuple[Array, Array, Array, Array] | None:
    """Nonnegative v and u with ℒ v = 0 and uᵀ ℒ = 0 for ℒ = [[D, -S], [-Q, A]], if there are any.

    ℒ is singular exactly when the small matrix Gᵀ D⁻¹ S A⁻¹ F has the eigenvalue 1.
    """
    A, D = as_operator(problem.A, "A"), as_operator(problem.D, "D")
    F, G = problem.Q.left, problem.Q.right
    if not (_z_signs(problem.A) and _z_signs(problem.D)):
        return None
    AF, DG = A.solver()(F), D.T.solver()(G)
    C = DG.T @ (problem.S @ AF)
    if not np.isfinite(C).all():
        return None
    values, left, right = la.eig(C, left=True)
    k = np.argmax(values.real)
    if abs(values[k] - 1) > 256 * EPS:
        return None
    v2, u1 = (Z @ z[:, k].real for Z, z in ((AF, right), (DG, left)))
    v2, u1 = (z / z[np.argmax(np.abs(z))] for z in (v2, u1))
    v1 = D.solver()(problem.S @ v2[:, None])[:, 0]
    u2 = A.T.solver()(problem.S.T @ u1[:, None])[:, 0]
    if any(z.min() < -1e-10 * z.max() for z in (v1, v2, u1, u2)):
        return None
    return v1, v2, u1, u2


def _z_signs(A: Any) -> bool:
    """A cheap look at the signs, which spares most problems the factorisations."""
    operator = as_operator(A, "A")
    if not operator.has_solve:
        return False
    if isinstance(A, DiagonalPlusLowRank):
        return bool((A.d > 0).all())
    return bool((A > 0).sum() == (A.diagonal() > 0).sum() == A.shape[0])


def _shift(Dt: Any, v1: Array, v2: Array, G: Array, F: Array, D: Any) -> tuple[Any, Array]:
    """Dᵀ and F of ℋ + η v (G c)ᵀ. A direction in the range of G leaves the rank of Q as it is."""
    slowest = np.linalg.norm(v1) / np.linalg.norm(D.solver()(v1[:, None]))
    c = G.T @ v1
    c *= slowest / (2 * c @ c)
    U, V = (G @ c)[:, None], v1[:, None]
    if isinstance(Dt, DiagonalPlusLowRank):
        Dt = DiagonalPlusLowRank(Dt.d, np.hstack([Dt.U, U]), np.hstack([Dt.V, V]))
    else:
        Dt = Dt + U @ V.T if isinstance(Dt, np.ndarray) else Updated(as_operator(Dt, "D"), U, V)
    return Dt, F + np.outer(v2, c)
