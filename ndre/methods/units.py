"""The equation on the states that it reaches, in units in which they are of one size.

With ``X = P Y Pᵣᵀ`` for scaled selections P and Pᵣ, Y solves an equation of the same form. Errors
are still measured on X.
"""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from ndre.accuracy.scales import Norm
from ndre.linalg import balance
from ndre.linalg.checks import Array
from ndre.linalg.composite import as_operator
from ndre.linalg.compress import equilibration
from ndre.linalg.diagonal import DiagonalPlusLowRank
from ndre.linalg.lowrank import LowRank, frobenius
from ndre.methods.base import Lifted, Task, Trajectory
from ndre.problem import Problem
from ndre.solution import Solution

# A mass matrix's diagonal may span this ratio, as it does on a graded mesh, and be left as it is.
_MASS_SPREAD = 1e4
# Up to this order a LinearOperator that shows bad units is formed, to balance it by its entries.
_LARGEST_FORMED = 2000


class Scaling(NamedTuple):
    """One side's kept states, and the factors of those states and of their equations."""

    n: int
    kept: Array | slice
    states: Array | None = None
    equations: Array | None = None

    @property
    def trivial(self) -> bool:
        return isinstance(self.kept, slice) and self.states is None

    def _times(self, Z: Array, factor: Array | None) -> Array:
        return Z[self.kept] if factor is None else Z[self.kept] * factor[:, None]

    def of_equations(self, Z: Array) -> Array:
        return self._times(Z, self.equations)

    def of_states(self, Z: Array) -> Array:
        return self._times(Z, None if self.states is None else 1 / self.states)

    def of_duals(self, Z: Array) -> Array:
        """Pᵀ Z, for vectors that act on states."""
        return self._times(Z, self.states)

    def restore(self, V: Array) -> Array:
        """P V."""
        Z = np.zeros((self.n, V.shape[1]))
        Z[self.kept] = V if self.states is None else self.states[:, None] * V
        return Z

    def matrix(self, A: Any) -> Any:
        """A coefficient or a mass matrix that acts on this side's states."""
        if A is None or self.trivial:
            return A
        if isinstance(A, DiagonalPlusLowRank):
            U, V = self.of_equations(A.U), self.of_duals(A.V)
            ones = np.ones((self.n, 1))
            return DiagonalPlusLowRank(
                A.d[self.kept] * (self.of_equations(ones) * self.of_duals(ones))[:, 0], U, V
            )
        if isinstance(A, LinearOperator):
            rows, columns = (sp.diags_array(d) for d in (self.equations, self.states))
            return aslinearoperator(rows) @ A @ aslinearoperator(columns)
        return _block(A, self.kept, self.kept, self.equations, self.states)


class Units(NamedTuple):
    """The scalings of X's rows and of its columns."""

    left: Scaling
    right: Scaling

    def apply(self, task: Task) -> Task:
        """The task in these units."""
        (left, right), p = self, task.problem
        if isinstance(p.S, LowRank):
            S = LowRank.from_core(right.of_duals(p.S.V), p.S.Y, left.of_duals(p.S.W))
        else:
            S = _block(p.S, right.kept, left.kept, right.states, left.states)
        A, M = left.matrix(p.A), left.matrix(p.M)
        D = p.D if right.trivial else right.matrix(p.D.T).T
        problem = p.derived(
            A=A,
            D=A.T if p.symmetric else D,
            S=S,
            Q=LowRank.from_core(left.of_equations(p.Q.left), None, right.of_equations(p.Q.right)),
            X0=LowRank.from_core(left.of_states(p.X0.left), None, right.of_states(p.X0.right)),
            M=M,
            N=None if p.N is None else sp.csr_array(right.matrix(p.N.T).T),
        )
        return dataclasses.replace(task, problem=problem, norm=Norm(left.states, right.states))

    def restore(self, solution: Solution) -> None:
        """Bring a solution of that task back to the user's states and units."""
        if not isinstance(inner := solution.trajectory, Trajectory):
            return
        start = inner.lift(inner.flow.problem.Y0)
        V = self.left.restore(start.V)
        W = V if self.left is self.right and start.V is start.W else self.right.restore(start.W)
        plain = self.left.states is None and self.right.states is None
        solution.trajectory = lifted = Lifted(V, W, inner.flow, orthonormal=plain)
        times = solution.t[: len(solution.X)]
        solution.X, solution.X_dot = lifted.outputs(times, [X.Y for X in solution.X])


def choose_units(problem: Problem, horizon: float, factorise: bool) -> Units | None:
    """Better units than the user's, or None if those are good enough.

    Without `factorise`, only the entries are looked at.
    """
    F, G = (np.hstack(Z) for Z in _factors(problem))
    if not (F.any() and G.any()):
        return None
    S, p = problem.S, problem
    ports = (S.right, S.left) if isinstance(S, LowRank) else (S.T @ G, S @ F)
    setting = _Setting(horizon, factorise, _bound(S) * (_bound(p.Q) + _bound(p.X0) / horizon))
    left = right = _scaling(p.A, p.M, F, ports[0], setting)
    if not p.symmetric:
        right = _scaling(p.D.T, None if p.N is None else p.N.T, G, ports[1], setting)
    return None if left.trivial and right.trivial else Units(left, right)


class _Setting(NamedTuple):
    """What both sides share. `loop` is about ‖S‖‖Q‖ in the user's units."""

    horizon: float
    factorise: bool
    loop: float


def _bound(Z: Any) -> float:
    if isinstance(Z, LowRank):
        return frobenius(Z.V) * frobenius(Z.Y) * frobenius(Z.W)
    return frobenius(Z.data if sp.issparse(Z) else Z)


def _factors(problem: Problem) -> tuple[list[Array], list[Array]]:
    """What drives each side's equations. X0 does so through the mass matrix."""
    Z1, Z2 = problem.X0.left, problem.X0.right
    return (
        [problem.Q.left, Z1 if problem.M is None else problem.M @ Z1],
        [problem.Q.right, Z2 if problem.N is None else problem.N.T @ Z2],
    )


def _scaling(A: Any, M: Any, driven: Array, seen: Array, setting: _Setting) -> Scaling:
    n = A.shape[0]
    if isinstance(A, DiagonalPlusLowRank) and M is None:
        return _for_diagonal(A, driven, seen)
    if isinstance(A, LinearOperator) and M is None:
        return _for_products(A, driven, seen, setting)
    if not (sp.issparse(A) or isinstance(A, np.ndarray)):
        return Scaling(n, slice(None))
    A = sp.csr_array(A)
    kept = _reached(abs(A) if M is None else abs(A) + abs(M), driven)
    A, driven, seen = _block(A, kept, kept), driven[kept], seen[kept]
    states = equations = np.ones(A.shape[0])
    if M is not None:
        states, equations = _mass_scales(A, M := _block(sp.csr_array(M), kept, kept))
        A, M = (balance.rescaled(Z, equations, states) for Z in (A, M))
    graph, x = balance.Graph(A, M, setting.horizon), np.zeros(len(states))
    if graph.lopsided(x):
        x = graph.swept(x)
    if setting.factorise and (levelled := graph.levelled(x)) is not None:
        x = graph.swept(levelled)
    if x.any() or np.ptp(states):
        # Only ratios within a component matter to A. No state is made smaller than the user's.
        labels = graph.components("weak")
        tops = np.full(labels.max() + 1, -np.inf)
        np.maximum.at(tops, labels, x + np.log(states))
        x -= tops[labels]
    if setting.factorise and driven.any() and seen.any():
        ports, d = (driven * equations[:, None], seen * states[:, None]), np.exp(x)[:, None]
        growth = frobenius(ports[0] / d) / frobenius(driven)
        growth *= frobenius(ports[1] * d) / frobenius(seen)
        # The other side can hide as large a factor as this one has shown, or its mass matrix.
        x = graph.by_loop(x, *ports, setting.loop * max(growth, growth**2))
    if not (x.any() or np.ptp(states) or np.ptp(equations)):
        return Scaling(n, kept)
    return Scaling(n, kept, states * np.exp(x), equations / np.exp(x))


def _reached(couplings: Any, forcing: Array) -> Array | slice:
    """Rounding could excite the other states, and one that is unstable would then take over."""
    if (driven := forcing.any(axis=1)).all():
        return slice(None)
    couplings.eliminate_zeros()
    steps = dijkstra(couplings.T, indices=np.flatnonzero(driven), min_only=True, unweighted=True)
    return _selection(np.isfinite(steps))


def _selection(kept: Any) -> Array | slice:
    return slice(None) if kept.all() else np.flatnonzero(kept)


def _mass_scales(A: Any, M: Any) -> tuple[Array, Array]:
    """Scales for states and equations that bring M's diagonal to one, if it is far from even.

    The equations take all of that, unless sharing it with the states is more symmetric.
    """
    diagonal = np.abs(M.diagonal())
    if not diagonal.all():
        diagonal = 1 / np.multiply(*equilibration(M))
    ones = np.ones(len(diagonal))
    if diagonal.max() <= _MASS_SPREAD * diagonal.min():
        return ones, ones / diagonal.mean()

    def asymmetry(scales: tuple[Array, Array]) -> float:
        return sum(balance.asymmetry(balance.rescaled(Z, scales[1], scales[0])) for Z in (A, M))

    return min((ones, 1 / diagonal), (diagonal**-0.5,) * 2, key=asymmetry)


def _for_diagonal(A: DiagonalPlusLowRank, driven: Array, seen: Array) -> Scaling:
    """The low-rank part couples the states as the forcing and the feedback do."""
    size = np.abs(A.d)
    typical = np.median(size[:: 1 + len(size) // 1000]) or size.max() or 1.0
    response, d = typical / (size + typical), np.ones(())
    # The columns change their relative sizes with the scales, so one round may not do.
    for _ in range(3):
        u = balance.row_sizes(A.U, driven, weight=response / d)
        step = balance.by_ports(u, balance.row_sizes(A.V, seen, weight=response * d))
        if not step.any():
            break
        d = d * np.exp(step)
    kept = slice(None) if u.all() else _selection(A.U.any(axis=1) | driven.any(axis=1))
    return Scaling(len(size), kept, *((d[kept], 1 / d[kept]) if d.ndim else ()))


def _for_products(A: LinearOperator, driven: Array, seen: Array, setting: _Setting) -> Scaling:
    n = A.shape[0]
    try:
        A.matvec(np.zeros(n))  # this is D's rmatvec on the right side
        A.rmatvec(np.zeros(n))
    except NotImplementedError:
        return Scaling(n, slice(None))
    x = balance.by_probes(lambda Z: A @ Z, lambda Z: A.T @ Z, n)
    u, v = balance.row_sizes(driven), balance.row_sizes(seen)
    if n <= _LARGEST_FORMED and (x is not None or balance.by_ports(u, v).any()):
        matrix = as_operator(A, "A").toarray()
        found = _scaling(matrix, None, driven, seen, setting._replace(factorise=True))
        if isinstance(found.kept, slice):
            return found
    if x is None:
        return Scaling(n, slice(None))
    return Scaling(n, slice(None), np.exp(x - x.max()), np.exp(x.max() - x))


def _block(
    A: Any, rows: Any, columns: Any, left: Array | None = None, right: Array | None = None
) -> Any:
    """The given rows and columns of an array or a sparse matrix, scaled."""
    if not (isinstance(rows, slice) and isinstance(columns, slice)):
        A = (sp.csr_array(A) if sp.issparse(A) else A)[rows][:, columns]
    if left is None and right is None:
        return A
    left, right = (
        np.ones(n) if d is None else d for d, n in zip((left, right), A.shape, strict=True)
    )
    return balance.rescaled(A, left, right)
