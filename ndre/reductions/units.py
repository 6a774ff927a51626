"""A change of units, and the removal of states, as a map of the equation and of its answer.

With ``X = P Y Pᵣᵀ``, where P and Pᵣ select states and scale them, Y solves an equation of the same
form. Errors are still measured on X. `balancing` and `penalties` choose P and Pᵣ.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ndre.accuracy.compressed import Embedding
from ndre.accuracy.sampled import Projector
from ndre.accuracy.scales import Norm
from ndre.answer import Answer
from ndre.fitted import FittedEquation
from ndre.linalg.checks import Array
from ndre.linalg.explicit import scaled_rows, submatrix
from ndre.linalg.lowrank import LowRank
from ndre.linalg.operators import Operator
from ndre.problem import Problem, left_operator, right_operator
from ndre.task import Task
from ndre.trajectory import Lifted, ZeroTrajectory


class Scaling(NamedTuple):
    """One side's P: the states that are kept, and their scales.

    Attributes
    ----------
    n : int
        The number of states before any are dropped.
    kept : ndarray or slice
        The indices of the kept states, or ``slice(None)`` for all.
    states, equations : ndarray or None
        A kept state is `states` times the new one, and its equation is multiplied by `equations`.
    dropped_from_kept : sparse matrix or None
        Gives the dropped states from the kept ones. With None they are zero.
    """

    n: int
    kept: Array | slice
    states: Array | None = None
    equations: Array | None = None
    dropped_from_kept: Any = None

    @property
    def trivial(self) -> bool:
        """Whether P is the identity."""
        return isinstance(self.kept, slice) and self.states is None

    def of_equations(self, Z: Array) -> Array:
        """Columns of right-hand sides, such as Q's factor, in the new units."""
        return scaled_rows(Z, self.kept, self.equations)

    def of_states(self, Z: Array) -> Array:
        """Columns of states, such as X0's factor, in the new units."""
        return scaled_rows(Z, self.kept, None if self.states is None else 1 / self.states)

    def of_duals(self, Z: Array) -> Array:
        """Pᵀ Z, for columns that act on states, such as S's factor."""
        kept = scaled_rows(Z, self.kept, self.states)
        return kept if self.dropped_from_kept is None else kept + self.dropped_from_kept.T @ Z

    def restore(self, V: Array) -> Array:
        """P V, which is V in the user's states and units."""
        Z = np.zeros((self.n, V.shape[1]))
        Z[self.kept] = V if self.states is None else self.states[:, None] * V
        return Z if self.dropped_from_kept is None else Z + self.dropped_from_kept @ V

    def of_operator(self, A: Operator) -> Operator:
        return A if self.trivial else A.in_units(self.kept, self.equations, self.states)

    def of_mass(self, M: Any) -> Any:
        return submatrix(M, self.kept, self.kept, self.equations, self.states)

    def of_projector(self, projector: Projector, V: Array) -> Projector:
        """A projector of the new states as one of the user's, in which its basis is V.

        The resolvent treats a dropped state as one that does not decay.
        """

        def solve_mass(R: Array) -> Array:
            Z = R.copy()
            Z[self.kept] = self.restore(projector.solve_mass(self.of_equations(R)))[self.kept]
            return Z

        def resolvent(R: Array, rate: float, windows: list[Array]) -> Array:
            Z = R / rate
            solved = projector.resolvent(self.of_states(R), rate, windows)
            Z[self.kept] = self.restore(solved)[self.kept]
            return Z

        def coordinates(Z: Array) -> Array:
            return projector.coordinates(self.of_states(Z))

        return projector._replace(
            V=V, coordinates=coordinates, solve_mass=solve_mass, resolvent=resolvent
        )

    def of_embedding(self, embedding: Embedding) -> Embedding:
        """The embedding that applies a compression's P and then this one."""

        def dual(z: Array) -> Array:
            inner, result = embedding.dual(self.of_states(z[:, None])[:, 0]), np.zeros(self.n)
            result[self.kept] = inner if self.states is None else inner / self.states
            return result

        return Embedding(lambda Z: self.restore(embedding.expand(Z)), dual)


class Units(NamedTuple):
    """The scalings of X's rows and of its columns."""

    left: Scaling
    right: Scaling

    def apply(self, task: Task) -> Task:
        """The task in these units. It must not be rescaled already, as its norm is replaced."""
        assert task.norm.left is None and task.norm.right is None
        gain = task.norm.gain and task.norm.gain.on(self.left.of_duals, self.right.restore)
        norm = Norm(self.left.states, self.right.states, gain)
        if task.equation is None:
            return dataclasses.replace(task, problem=self.of_problem(task.problem), norm=norm)
        equation = self.of_equation(task.equation)
        return dataclasses.replace(task, problem=equation.constant, norm=norm, equation=equation)

    def of_feedback(self, S: Any) -> Any:
        """S in these units."""
        left, right = self
        if isinstance(S, LowRank):
            return LowRank.from_core(right.of_duals(S.V), S.Y, left.of_duals(S.W))
        return submatrix(S, right.kept, left.kept, right.states, left.states)

    def of_source(self, Q: LowRank) -> LowRank:
        """Q in these units."""
        left, right = self
        return LowRank.from_core(left.of_equations(Q.left), None, right.of_equations(Q.right))

    def of_equation(self, equation: FittedEquation) -> FittedEquation:
        A, Dt = equation.A.map(self.left.of_operator), equation.Dt.map(self.right.of_operator)
        S, Q = equation.S.map(self.of_feedback), equation.Q.map(self.of_source)
        rest = self.of_problem(equation.constant)
        return FittedEquation.assembled(A, Dt, S, Q, rest, rest.symmetric)

    def of_problem(self, problem: Problem) -> Problem:
        left, right = self
        A = left.of_operator(left_operator(problem))
        Dt = A if problem.symmetric else right.of_operator(right_operator(problem))
        return problem.derived(
            A=A,
            D=Dt.T,
            S=self.of_feedback(problem.S),
            Q=self.of_source(problem.Q),
            X0=LowRank.from_core(
                left.of_states(problem.X0.left), None, right.of_states(problem.X0.right)
            ),
            M=None if problem.M is None else left.of_mass(problem.M),
            N=None if problem.N is None else sp.csr_array(right.of_mass(problem.N.T).T),
        )

    def restored(self, X: LowRank) -> LowRank:
        """X in the user's states and units."""
        return LowRank.from_core(self.left.restore(X.V), X.Y, self.right.restore(X.W))

    def restore(self, answer: Answer) -> None:
        """Map the answer to ``apply(task)`` back to the user's states and units, in place."""
        bases = None
        if isinstance(inner := answer.trajectory, Lifted):
            V = self.left.restore(inner.V)
            W = V if self.left is self.right and inner.V is inner.W else self.right.restore(inner.W)
            orthonormal = (
                inner.orthonormal and self.left.states is None and self.right.states is None
            )
            lifted = Lifted.on(V, W, inner.flow, orthonormal=orthonormal, rounding=inner.rounding)
            lifted.replace_bases_of(answer)
            bases = V, W
        else:
            answer.X, answer.X_dot = ([*map(self.restored, X)] for X in (answer.X, answer.X_dot))
            if isinstance(inner, ZeroTrajectory):
                answer.trajectory = ZeroTrajectory((self.left.n, self.right.n), inner.duration)
            elif inner is not None:
                answer.trajectory = _Restored(self, inner)
        if (evidence := answer.evidence) is None:
            return
        if (compression := evidence.compression) is not None:
            rows, columns = map(Scaling.of_embedding, self, compression.embeddings)
            compression = compression._replace(embeddings=(rows, columns))
            answer.evidence = evidence._replace(compression=compression)
            return
        if bases is None:
            bases = (
                self.left.restore(evidence.projectors[0].V),
                self.right.restore(evidence.projectors[1].V),
            )
        left, right = map(Scaling.of_projector, self, evidence.projectors, bases)
        same = evidence.projectors[0] is evidence.projectors[1] and self.left is self.right
        answer.evidence = evidence._replace(projectors=(left, left if same else right))


@dataclasses.dataclass(frozen=True)
class _Restored:
    """A trajectory of any kind, in the user's states and units."""

    units: Units
    trajectory: Callable[[float], LowRank]

    def __call__(self, t: float) -> LowRank:
        return self.units.restored(self.trajectory(t))
