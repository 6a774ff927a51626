"""What the check on the way out needs of answers that did not come from a projection."""

import numpy as np
import scipy.linalg as la

from ndre.accuracy.check import Evidence
from ndre.accuracy.correction import response
from ndre.accuracy.given import Given
from ndre.accuracy.inside import Reprojection
from ndre.accuracy.sampled import Frame
from ndre.accuracy.scales import Norm, Path
from ndre.integrators.small import SmallProblem
from ndre.linalg.checks import Array
from ndre.linalg.composite import Factorised, mass_solver
from ndre.linalg.lowrank import LowRank
from ndre.problem import Problem, Side
from ndre.steady.newton import Equilibrium


def evidence_of_root(problem: Problem, X: LowRank, decay: float, norm: Norm) -> Evidence:
    """For a steady state that was put together from parts. `decay` is its slowest rate."""

    def frame(side: Side, V: Array) -> Frame:
        operator = Factorised(side.operator) if side.operator.has_solve else None

        def respond(R: Array, rate: float, times: list[Array]) -> Array:
            return response(operator, R, rate)

        return Frame(V, V.T.__matmul__, mass_solver(side.operator), respond)

    (V, L), (W, R) = (la.qr(Z, mode="economic") for Z in (X.V, X.W))
    (left, right), times = problem.sides(), np.array([np.inf])
    frames = frame(left, V), frame(right, W)
    terms = Reprojection(frames, problem).parts(Given(problem, problem).at(times))
    A, D, S, Q = (term.parts[0].value for term in terms)
    flow = Equilibrium(SmallProblem(A, D, S, Q, 0 * Q), L @ X.Y @ R.T, decay)
    return Evidence(Path(flow, times, norm.on(V, W)), frames)
