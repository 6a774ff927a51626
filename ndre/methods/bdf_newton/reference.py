"""The error of BDF-Newton's time steps, against the exact flow on bases that span its path."""

import numpy as np
import scipy.linalg as la

from ndre.accuracy import verdict
from ndre.accuracy.scales import Norm, SolutionPath
from ndre.accuracy.time_error import stepping_errors
from ndre.integrators.base import Flow
from ndre.integrators.doubling import Doubling
from ndre.integrators.small import SmallProblem
from ndre.linalg.checks import Array
from ndre.linalg.lowrank import LowRank
from ndre.problem import Problem
from ndre.task import Task

# Relative size below which a direction of X is left out of the bases. The errors of the time steps
# are far larger.
_NEGLIGIBLE_DIRECTION = 1e-9


class Reference:
    """Bases that span the path so far. The exact flow on them shows time errors and poles."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.V, self.W = (np.zeros((size, 0)) for size in problem.shape)
        self.include(problem.Q.truncate())
        self.include(problem.X0.truncate())

    def include(self, X: LowRank) -> None:
        """Enlarge the bases to span the columns and the rows of X."""
        if size := X.norm():
            self.V, self.W = _widened(self.V, X.left / size), _widened(self.W, X.T.left / size)

    def verdict(self, task: Task, outputs: list[LowRank], inner_error: float) -> verdict.Verdict:
        """The error of the time steps in `outputs`, plus the relative error of the inner solves."""
        exact = SolutionPath(self.flow(task.duration), task.times, Norm())
        stepping = stepping_errors(exact, [self.V.T @ (X @ self.W) for X in outputs])
        return verdict.report(exact, stepping + exact.uniform(inner_error))

    def flow(self, duration: float) -> Flow:
        """The exact flow of the equation projected onto the bases. It may raise BlowUpError."""
        problem, V, W = self.problem, self.V, self.W
        A, D = V.T @ (problem.A @ V), W.T @ (problem.D @ W)
        Q, X0 = ((V.T @ Z.left, W.T @ Z.right) for Z in (problem.Q, problem.X0))
        return Doubling().integrate(
            SmallProblem.from_factors(A, D, W.T @ (problem.S @ V), Q, X0), duration
        )


def _widened(V: Array, Z: Array) -> Array:
    """The orthonormal V, with further columns for the part of Z outside it."""
    for _ in range(2):
        Z = Z - V @ (V.T @ Z)
    U, sigma, _ = la.svd(Z, full_matrices=False)
    return np.hstack([V, U[:, sigma > _NEGLIGIBLE_DIRECTION]])
