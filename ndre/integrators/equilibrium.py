"""A symmetric equation's steady state from a good guess, by Newton's method."""

import math

import numpy as np
import scipy.linalg as la

from ndre.integrators.base import Flow, SmallProblem
from ndre.linalg.checks import Array
from ndre.linalg.lowrank import frobenius
from ndre.linalg.sylvester import triangular_solve


class Equilibrium(Flow):
    """A flow of which only the limit is known."""

    def __init__(self, problem: SmallProblem, Y: Array, decay: float) -> None:
        super().__init__(problem, math.inf)
        self.Y, self.settling_time = Y, 36 / decay

    def values(self, times: Array) -> list[Array]:
        return [self.Y] * len(times)


def stable_equilibrium(problem: SmallProblem, Y: Array) -> Equilibrium | None:
    """The stabilising solution near Y, at a third of the price of doubling; None if in doubt."""
    T, Z = la.schur(problem.A - Y @ problem.S)
    decay = 2 * np.diag(T).min()
    if not decay > 1e-8 * problem.rate:  # the Schur form would blur the slow modes
        return None
    flipped, previous = np.ascontiguousarray(T[::-1, ::-1].T), 1.0
    for _ in range(8):
        # T H + H Tᵀ = C has upper triangular factors once the columns are reversed.
        H = triangular_solve(T, flipped, (Z.T @ problem.rhs(Y) @ Z)[:, ::-1])[:, ::-1]
        H = Z @ H @ Z.T
        Y = Y + (H + H.T) / 2
        change = frobenius(H) / (frobenius(Y) or 1.0)
        if not change < 0.01 * previous:
            return None
        if change * change / previous < 1e-15:
            return Equilibrium(problem, Y, decay)
        previous = change
    return None
