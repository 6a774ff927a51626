"""The residual ``R = M X' N + A X N + M X D - M X S X N - Q``, measured from the factors."""

import numpy as np

from ndre.linalg.checks import EPS, require_shape
from ndre.linalg.lowrank import LowRank
from ndre.linalg.operators import complex_product
from ndre.linalg.user_operators import as_operator
from ndre.problem import Problem
from ndre.solution import Solution

#: Rounding error of a computed residual, relative to ‖A‖‖X‖.
RESIDUAL_NOISE = 10 * EPS


def residual_matrix(problem: Problem, X: LowRank, X_dot: LowRank) -> LowRank:
    """The residual R of X and its derivative `X_dot`, in factors."""
    V, Y, W = X.V, X.Y, X.W
    quadratic = -Y @ (W.T @ (problem.S @ V)) @ Y
    same_bases = X_dot.shares_bases(X)
    # A (V Y), and not (A V) Y, whose large terms would cancel and leave their rounding errors.
    AX = complex_product(as_operator(problem.A, "A"), V @ Y)
    XD = complex_product(as_operator(problem.D, "D").T, W @ Y.T)
    MV = V if problem.M is None else problem.M @ V
    NW = W if problem.N is None else problem.N.T @ W
    left = [AX + MV @ (quadratic + X_dot.Y if same_bases else quadratic), MV, -problem.Q.left]
    right = [NW, XD, problem.Q.right]
    if not same_bases:
        left.append(X_dot.left if problem.M is None else problem.M @ X_dot.left)
        right.append(X_dot.right if problem.N is None else problem.N.T @ X_dot.right)
    return LowRank.from_core(np.hstack(left), None, np.hstack(right))


def residual_scale(problem: Problem) -> float:
    """The norm that a residual is relative to.

    It is the first that is not zero of: ‖Q‖_F, the norm of the right-hand side at X0, and 1.
    """
    zero = LowRank.zeros(*problem.shape)
    return problem.Q.norm() or residual_matrix(problem, problem.X0, zero).norm() or 1.0


def residual(problem: Problem, solution: Solution) -> float:
    """The Frobenius norm of the residual at the last output time, relative to ‖Q‖_F.

    It is measured from the factors, with the derivative that the method saw, so it shows
    rounding and truncation but not the error of time steps. Where Q is zero, the scale is
    the norm of the right-hand side at X0.

    Examples
    --------
    >>> import ndre
    >>> problem = ndre.problems.transport(100, 0.5, 0.5)
    >>> print(ndre.residual(problem, ndre.steady_state(problem)) < 1e-8)
    True
    """
    if not solution.X:
        raise ValueError(f"solution holds no output time; its status is {solution.status!r}")
    problem = problem.at(solution.t[-1]) if problem.varies else problem
    require_shape(solution.X[-1].shape, problem.shape, "solution")
    R = residual_matrix(problem, solution.X[-1], solution.X_dot[-1])
    return R.norm() / residual_scale(problem)
