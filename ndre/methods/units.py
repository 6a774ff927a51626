"""The equation on the states that it reaches, in units in which they are of one size.

With ``X = P Y Pᵣᵀ`` for scaled selections P and Pᵣ, Y solves an equation of the same form. Errors
are still measured on X.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ndre.accuracy.scales import Norm
from ndre.linalg.checks import Array
from ndre.linalg.explicit import scaled_rows, submatrix
from ndre.linalg.lowrank import LowRank
from ndre.linalg.operators import Operator
from ndre.methods.base import Lifted, Task
from ndre.problem import Problem, left_operator, right_operator
from ndre.solution import Solution


class Scaling(NamedTuple):
    """One side's kept states, and the factors of those states and of their equations."""

    n: int
    kept: Array | slice
    states: Array | None = None
    equations: Array | None = None

    @property
    def trivial(self) -> bool:
        return isinstance(self.kept, slice) and self.states is None

    def of_equations(self, Z: Array) -> Array:
        return scaled_rows(Z, self.kept, self.equations)

    def of_states(self, Z: Array) -> Array:
        return scaled_rows(Z, self.kept, None if self.states is None else 1 / self.states)

    def of_duals(self, Z: Array) -> Array:
        """Pᵀ Z, for vectors that act on states."""
        return scaled_rows(Z, self.kept, self.states)

    def restore(self, V: Array) -> Array:
        """P V."""
        Z = np.zeros((self.n, V.shape[1]))
        Z[self.kept] = V if self.states is None else self.states[:, None] * V
        return Z

    def of_operator(self, A: Operator) -> Operator:
        return A if self.trivial else A.in_units(self.kept, self.equations, self.states)

    def of_mass(self, M: Any) -> Any:
        return submatrix(M, self.kept, self.kept, self.equations, self.states)


class Units(NamedTuple):
    """The scalings of X's rows and of its columns."""

    left: Scaling
    right: Scaling

    def apply(self, task: Task) -> Task:
        """The task in these units."""
        norm = Norm(self.left.states, self.right.states)
        if task.equation is None:
            return dataclasses.replace(task, problem=self.of_problem(task.problem), norm=norm)
        equation = task.equation.in_units(self)
        return dataclasses.replace(task, problem=equation.constant, norm=norm, equation=equation)

    def of_feedback(self, S: Any) -> Any:
        left, right = self
        if isinstance(S, LowRank):
            return LowRank.from_core(right.of_duals(S.V), S.Y, left.of_duals(S.W))
        return submatrix(S, right.kept, left.kept, right.states, left.states)

    def of_source(self, Q: LowRank) -> LowRank:
        left, right = self
        return LowRank.from_core(left.of_equations(Q.left), None, right.of_equations(Q.right))

    def of_problem(self, p: Problem) -> Problem:
        left, right = self
        A = left.of_operator(left_operator(p))
        Dt = A if p.symmetric else right.of_operator(right_operator(p))
        return p.derived(
            A=A,
            D=Dt.T,
            S=self.of_feedback(p.S),
            Q=self.of_source(p.Q),
            X0=LowRank.from_core(left.of_states(p.X0.left), None, right.of_states(p.X0.right)),
            M=None if p.M is None else left.of_mass(p.M),
            N=None if p.N is None else sp.csr_array(right.of_mass(p.N.T).T),
        )

    def restore(self, solution: Solution) -> None:
        """Bring a solution of that task back to the user's states and units."""
        if not isinstance(inner := solution.trajectory, Lifted):
            return
        V = self.left.restore(inner.V)
        W = V if self.left is self.right and inner.V is inner.W else self.right.restore(inner.W)
        plain = self.left.states is None and self.right.states is None
        Lifted.on(V, W, inner.flow, orthonormal=plain, rounding=inner.rounding).take_over(solution)
