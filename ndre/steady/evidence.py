"""The evidence for the final check of a steady state that was computed without bases."""

import numpy as np
import scipy.linalg as la

from ndre.accuracy.final_check import Evidence
from ndre.accuracy.outside_bases import approximate_resolvent
from ndre.accuracy.sampled import Projector
from ndre.accuracy.scales import Norm, SolutionPath
from ndre.accuracy.user_equation import UserEquation
from ndre.accuracy.within_bases import Reprojection
from ndre.integrators.small import SmallProblem
from ndre.linalg.checks import Array
from ndre.linalg.composite import Factorised, mass_solver
from ndre.linalg.lowrank import LowRank
from ndre.problem import Problem, Side
from ndre.steady.equilibrium import Equilibrium


def evidence_of_root(problem: Problem, X: LowRank, decay: float, norm: Norm) -> Evidence:
    """The evidence for a steady state X that is known only by its factors.

    The equation is projected onto the ranges of the factors. `decay` is the closed loop's slowest
    rate, or infinity if that is not known.
    """

    def projector(side: Side, V: Array) -> Projector:
        operator = Factorised(side.operator) if side.operator.has_solve else None

        def resolvent(R: Array, rate: float, windows: list[Array]) -> Array:
            return approximate_resolvent(operator, R, rate)

        return Projector(V, V.T.__matmul__, mass_solver(side.operator), resolvent)

    (V, L), (W, R) = (la.qr(Z, mode="economic") for Z in (X.V, X.W))
    (left, right), times = problem.sides(), np.array([np.inf])
    projectors = projector(left, V), projector(right, W)
    terms = Reprojection(projectors, problem).parts(UserEquation(problem, problem).at(times))
    A, D, S, Q = (term.parts[0].value for term in terms)
    flow = Equilibrium(SmallProblem(A, D, S, Q, 0 * Q), L @ X.Y @ R.T, decay)
    return Evidence(SolutionPath(flow, times, norm.on(V, W)), projectors)
