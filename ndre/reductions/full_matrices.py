"""The whole equation as a small one: full matrices, with the mass matrices solved for."""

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

# About 60 matrices of order n + p are alive at once in a doubling of 30 levels.
_MATRICES = 60


def dense_numbers(n: int, p: int, outputs: int = 1) -> float:
    """The float64s that the dense method holds at once."""
    return _MATRICES * (n + p) ** 2 + 2.0 * outputs * n * p


def has_room(task: Task) -> bool:
    return FLOAT_BYTES * dense_numbers(*task.problem.shape, len(task.times)) <= memory_limit()


def require_room(task: Task) -> None:
    n, p = task.problem.shape
    what = f"the dense method at n = {n}, p = {p}"
    require_memory(dense_numbers(n, p, len(task.times)), what, "use the default method")


def in_full(problem: Problem) -> SmallProblem:
    """The equation with full matrices, and with its mass matrices solved for."""
    left, right = problem.sides()
    S: Array | Factors = problem.S
    if not isinstance(S, np.ndarray):
        S = (problem.S.left, problem.S.right) if isinstance(S, LowRank) else problem.S.toarray()
    A, D = left.operator.toarray(), right.operator.toarray().T
    Q, X0 = (left.forcing, right.forcing), (left.initial, right.initial)
    return SmallProblem.from_factors(A, D, S, Q, X0, claimed_structure(problem))


def perturbed_in_full(problem: Problem, small: SmallProblem, changed: Perturbation) -> SmallProblem:
    """Solving with a mass matrix rounds too, by as much as its last bits are worth."""
    if problem.has_mass:
        masses = {name: Z.copy() for name in "MN" if (Z := getattr(problem, name)) is not None}
        for mass in masses.values():
            mass.data = changed(mass.data)
        small = dataclasses.replace(in_full(problem.derived(**masses)), extended=small.extended)
    return small.perturbed(changed)


def full_projectors(problem: Problem, small: SmallProblem) -> tuple[Projector, Projector]:
    """For the dense method, whose bases are identities."""
    solvers = [mass_solver(side.operator) for side in problem.sides()] if problem.has_mass else []

    def projector(right: bool) -> Projector:
        def resolvent(R: Array, rate: float, times: list[Array]) -> Array:
            frozen = small.at(times[-1][-1])
            return shifted_solve(frozen.D.T if right else frozen.A, rate, R)

        solve_mass = solvers[right] if solvers else np.asarray
        return Projector(
            np.eye(small.Y0.shape[right]), np.asarray, solve_mass, resolvent, selects_states=True
        )

    left = projector(False)
    return left, left if problem.symmetric else projector(True)
