"""The equation projected onto a pair of bases."""

from typing import NamedTuple

import numpy as np

from ndre.integrators.base import SmallProblem
from ndre.krylov.basis import Basis, Space, View
from ndre.linalg.checks import Array
from ndre.linalg.lowrank import LowRank, frobenius
from ndre.problem import Problem


class Frame(NamedTuple):
    """The coordinates of one projected problem."""

    left: View
    right: View

    def carry(self, old: "Frame", values: list[Array]) -> list[Array]:
        """Matrices of an earlier frame, in this one's coordinates."""
        Ev, Ew = self.left.embedding(old.left), self.right.embedding(old.right)
        if self.left.rotation is not None or old.left.rotation is not None:
            return [Ev @ Y @ Ew.T for Y in values]
        padded = np.zeros((len(values), len(Ev), len(Ew)))
        padded[:, : Ev.shape[1], : Ew.shape[1]] = values
        return list(padded)


class Galerkin:
    """Bases for (A, F) and (Dᵀ, G), with X0's factors in their first blocks."""

    def __init__(self, problem: Problem, space: Space, horizon: float) -> None:
        self.problem = problem
        self.sides = problem.sides()
        self.bases = [
            space.begin(side.name, side.operator, side.start, horizon)
            for side in self.sides[: 1 if problem.symmetric else 2]
        ]
        self.left, self.right = self.bases[0], self.bases[-1]

    @property
    def complete(self) -> bool:
        return all(basis.complete for basis in self.bases)

    @property
    def steps(self) -> int:
        return max(basis.steps for basis in self.bases)

    @property
    def dimension(self) -> int:
        return max(basis.size for basis in self.bases)

    def grow_to(self, steps: int) -> None:
        for basis in self.bases:
            basis.grow_to(steps)

    def work(self) -> dict[str, int]:
        """Counts for a solution's stats."""
        return {
            "steps": self.steps,
            "solves": sum(basis.solves for basis in self.bases),
            "factorisations": sum(basis.factorisations for basis in self.bases),
        }

    def project(self, graded: bool = False) -> tuple[SmallProblem, Frame]:
        """The small equation, in graded coordinates if asked (see `Basis.view`)."""
        views = [basis.view(graded) for basis in self.bases]
        left, right, problem = views[0], views[-1], self.problem

        def term(F: Array, G: Array) -> Array:
            Y = left.coordinates(F) @ right.coordinates(G).T
            return (Y + Y.T) / 2 if problem.symmetric else Y

        factors = None
        if isinstance(problem.S, LowRank):
            L, R = right.V.T @ problem.S.left, left.V.T @ problem.S.right
            S, factors = L @ R.T, (L, R) if 2 * L.shape[1] < min(len(L), len(R)) else None
        else:
            S = right.V.T @ (problem.S @ left.V)
        Q = term(self.sides[0].forcing, self.sides[1].forcing)
        Y0 = term(self.sides[0].initial, self.sides[1].initial)
        flags = problem.symmetric, problem.pole_free
        return SmallProblem(left.T, right.T.T, S, Q, Y0, *flags, factors), Frame(left, right)

    def cheap_residual(self, Y: Array) -> float:
        """The paper's Theorem 3.1, in the Frobenius norm: what A and Dᵀ carry out of the bases."""
        return float(np.hypot(leak(self.left, Y), leak(self.right, Y.T)))


def leak(basis: Basis, Y: Array) -> float:
    """‖(A V - V T) Y‖, from the last block alone where the others contribute nothing."""
    if basis.complete:
        return 0.0
    if basis.hessenberg:
        return frobenius(basis.subdiagonal() @ Y[basis.last_block :])
    return frobenius(basis.leak(Y))
