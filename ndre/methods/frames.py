"""What the check on the way out needs of answers that did not come from a projection."""

import numpy as np
import scipy.linalg as la

from ndre.accuracy.check import Evidence
from ndre.accuracy.correction import response, shifted_solve
from ndre.accuracy.given import Given
from ndre.accuracy.inside import Reprojection
from ndre.accuracy.sampled import Frame
from ndre.accuracy.scales import Norm, Path
from ndre.integrators.doubling.equilibrium import Equilibrium
from ndre.integrators.small import SmallProblem
from ndre.linalg.checks import Array
from ndre.linalg.composite import Factorised, mass_solver
from ndre.linalg.lowrank import LowRank
from ndre.problem import Problem, Side


def full_frames(problem: Problem, small: SmallProblem) -> tuple[Frame, Frame]:
    """For the dense method, whose bases are identities."""
    solvers = [mass_solver(side.operator) for side in problem.sides()] if problem.has_mass else []

    def frame(right: bool) -> Frame:
        def respond(R: Array, rate: float, times: list[Array]) -> Array:
            frozen = small.at(times[-1][-1])
            return shifted_solve(frozen.D.T if right else frozen.A, rate, R)

        solve_mass = solvers[right] if solvers else np.asarray
        return Frame(np.eye(small.Y0.shape[right]), np.asarray, solve_mass, respond, plain=True)

    left = frame(False)
    return left, left if problem.symmetric else frame(True)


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
