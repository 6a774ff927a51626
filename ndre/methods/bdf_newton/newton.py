"""Newton's method for one BDF step X = C + τ f(X): the paper's (4.2) to (4.5).

With 𝒜 = A + I/2τ and 𝒟 = D + I/2τ, each iteration solves the Sylvester equation

    (𝒜 - X S) X₊ + X₊ (𝒟 - S X) = Q + C/τ - X S X.
"""

from __future__ import annotations

import dataclasses
import math
from typing import TYPE_CHECKING

from ndre.errors import ConvergenceError
from ndre.linalg.checks import Array
from ndre.linalg.lowrank import LowRank
from ndre.linalg.operators import Operator
from ndre.methods.bdf_newton.inner import solve_sylvester
from ndre.problem import Problem, left_operator, right_operator
from ndre.task import Record

if TYPE_CHECKING:
    from ndre.methods.bdf_newton import BDFNewton

# Truncation tolerance of X / that of a right-hand side, so that the latter's error does not show in
# X.
_RHS_TRUNCATION_RATIO = 10
# Relative change of X in the last iteration above which Newton's method has found no root at all.
_DIVERGED_CHANGE = 1e-3


@dataclasses.dataclass
class Work:
    """Counts of iterations, and of the solves that ended above their tolerance, for `stats`."""

    inner_solves_short: int = 0
    newton_solves_short: int = 0
    newton_steps: int = 0
    inner_iterations: int = 0


class Newton:
    """Solves the equations X = C + τ f(X) of one run.

    Attributes
    ----------
    work : Work
    record : dict
        The last solve's entries for the history.
    accumulated_error : float
        A bound on the absolute error that all the inexact solves so far have added to X.
    untruncated : LowRank
        The last solution before its truncation.
    """

    def __init__(self, method: BDFNewton, problem: Problem) -> None:
        self.method, self.problem = method, problem
        self.operators = left_operator(problem), right_operator(problem)
        self.shifted: dict[float, list[Operator]] = {}
        self.work = Work()
        self.record: Record = {}
        self.accumulated_error = 0.0
        self.untruncated = problem.X0

    def solve(self, C: LowRank, tau: float, X: LowRank, offset: float) -> LowRank:
        """The root, from the guess X. The time `offset` from `bdf_step` is not needed."""
        method, known = self.method, C / tau + self.problem.Q
        if tau not in self.shifted:
            self.shifted[tau] = [operator.plus_identity(0.5 / tau) for operator in self.operators]
        A, Dt = self.shifted[tau]
        for iteration in range(1, method.max_newton + 1):  # noqa: B007
            XS, SX = _product(X, self.problem.S), _product(X.T, self.problem.S.T)
            rhs = (known - XS @ X).truncate(method.truncation / _RHS_TRUNCATION_RATIO)
            closed_loops = A.plus_low_rank(-XS.left, XS.right), Dt.plus_low_rank(-SX.left, SX.right)
            inner = solve_sylvester(
                *closed_loops, rhs, X, method.space, method.inner_tol, method.max_inner
            )
            self.work.newton_steps += 1
            self.work.inner_iterations += inner.iterations
            self.work.inner_solves_short += inner.residual > method.inner_tol
            X, old = inner.X.truncate(method.truncation), X
            change = (X - old).norm() / (X.norm() or 1.0)
            if change < method.newton_tol or not inner.residual < math.inf:
                break
        if not (change < _DIVERGED_CHANGE and inner.residual < 1):
            raise ConvergenceError("Newton's method found no solution of a BDF step")
        self.work.newton_solves_short += change >= method.newton_tol
        # The step's operator is at least the identity, so the residual bounds the error.
        self.accumulated_error += tau * inner.residual * rhs.norm() + change**2 * X.norm()
        self.untruncated = inner.X
        self.record = {"newton_steps": iteration, "change": change, "residual": inner.residual}
        return X


def _product(X: LowRank, S: Array | LowRank) -> LowRank:
    """X S, with the thinner of the two pairs of factors."""
    if isinstance(S, LowRank) and S.rank <= X.rank:
        return LowRank.from_core(X @ S.left, None, S.right)
    return LowRank.from_core(X.left, None, S.T @ X.right)
