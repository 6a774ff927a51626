"""The whole equation as a SmallProblem: full matrices, multiplied through by M⁻¹ and N⁻¹."""

import dataclasses

import numpy as np

from ndre.accuracy.outside_bases import shifted_solve
from ndre.accuracy.sampled import Projector
from ndre.integrators.small import Factors, Perturbation, SmallProblem
from ndre.linalg.checks import Array
from ndre.linalg.composite import mass_solver
from ndre.linalg.lowrank import LowRank
from ndre.linalg.machine import FLOAT_BYTES, memory_limit, require_memory
from ndre.problem import Problem, claimed_structure
from ndre.task import Task

# Number of matrices of order n + p that are in memory at once in a doubling of 30 levels.
_STORED_MATRICES = 60


def dense_numbers(n: int, p: int, outputs: int = 1) -> float:
    """The number of floats that the dense method stores at once."""
    return _STORED_MATRICES * (n + p) ** 2 + 2.0 * outputs * n * p


def has_room(task: Task) -> bool:
    """Whether the dense method fits in memory."""
    return FLOAT_BYTES * dense_numbers(*task.problem.shape, len(task.times)) <= memory_limit()


def require_room(task: Task) -> None:
    """Raise `TooLargeError` unless the dense method fits in memory."""
    n, p = task.problem.shape
    what = f"the dense method at n = {n}, p = {p}"
    require_memory(dense_numbers(n, p, len(task.times)), what, "use the default method")


def in_full(problem: Problem) -> SmallProblem:
    """The equation with full matrices, and with its mass matrices inverted into the terms."""
    left, right = problem.sides()
    S: Array | Factors = problem.S
    if not isinstance(S, np.ndarray):
        S = (problem.S.left, problem.S.right) if isinstance(S, LowRank) else problem.S.toarray()
    A, D = left.operator.toarray(), right.operator.toarray().T
    Q, X0 = (left.forcing, right.forcing), (left.initial, right.initial)
    return SmallProblem.from_factors(A, D, S, Q, X0, claimed_structure(problem))


def perturbed_in_full(problem: Problem, small: SmallProblem, changed: Perturbation) -> SmallProblem:
    """`small`, which is ``in_full(problem)``, with the last bits of its data changed.

    The mass matrices are perturbed too, since solves with them have rounding errors of that size.
    """
    if problem.has_mass:
        masses = {name: Z.copy() for name in "MN" if (Z := getattr(problem, name)) is not None}
        for mass in masses.values():
            mass.data = changed(mass.data)
        small = dataclasses.replace(in_full(problem.derived(**masses)), extended=small.extended)
    return small.perturbed(changed)


def full_projectors(problem: Problem, small: SmallProblem) -> tuple[Projector, Projector]:
    """Both sides' projectors for the dense method, whose bases are identity matrices."""
    solvers = [mass_solver(side.operator) for side in problem.sides()] if problem.has_mass else []

    def projector(right: bool) -> Projector:
        def resolvent(R: Array, rate: float, windows: list[Array]) -> Array:
            frozen = small.at(windows[-1][-1])
            return shifted_solve(frozen.D.T if right else frozen.A, rate, R)

        solve_mass = solvers[right] if solvers else np.asarray
        identity = np.eye(small.Y0.shape[right])
        return Projector(identity, np.asarray, solve_mass, resolvent, selects_states=True)

    left = projector(False)
    return left, left if problem.symmetric else projector(True)
