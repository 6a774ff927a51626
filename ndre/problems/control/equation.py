"""The linear-quadratic regulator's equation, in the time to go:

    Eᵀ X' E = AᵀX E + EᵀX A - (EᵀX B + N) R⁻¹ (EᵀX B + N)ᵀ + Q.

It is the equation without N for the plant A - B R⁻¹Nᵀ and the weight Q - N R⁻¹Nᵀ.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from ndre.coefficients.checks import coefficient, mass_matrix
from ndre.linalg.checks import Array, require_shape
from ndre.linalg.foreign import as_operator, written_out
from ndre.linalg.lowrank import LowRank
from ndre.linalg.sparse_solver import SparseSolver
from ndre.linalg.updated import with_update
from ndre.problem import Problem
from ndre.problems.control import call_warnings, weights
from ndre.registry import register
from ndre.steady.stability import Stability, closed_loop

DESCRIPTOR = (
    "E is singular, which makes this a descriptor system, and those are not supported; "
    "eliminate the algebraic equations first"
)


@register
class LQR(Problem):
    """An LQR problem. Its `A`, `D`, `M`, `N` and `Q` are in the convention of `Problem`.

    Attributes
    ----------
    B, R : ndarray
    C : ndarray or None
        As it was given; or a factor of the weight Q = CᵀC, unless that is indefinite.
    cross : ndarray or None
        The cross term, which `lqr` calls N.
    """

    symmetric = True
    pole_free = True
    _regulates = True
    _if_singular = DESCRIPTOR
    B: Array
    R: Array
    C: Any = None
    cross: Any = None

    def gain(self, X: LowRank | Array) -> Array:
        """``K = R⁻¹ (BᵀX E + Nᵀ)``; the optimal input is u = -K x."""
        require_shape(X.shape, self.shape, "X")
        return self._with_cross(self._with_mass(np.linalg.solve(self.R, self.B.T @ X)))

    def gains(self, X: Sequence[LowRank]) -> Array:
        """The gains for a solution's ``X``, with time as the first axis.

        It is faster than `gain` at each time, since those share their bases.
        """
        if not (len(X) and all(isinstance(Z, LowRank) and Z.shares_bases(X[0]) for Z in X)):
            return np.reshape([self.gain(Z) for Z in X], (len(X), *self.B.T.shape))
        require_shape(X[0].shape, self.shape, "X")
        weighted = np.linalg.solve(self.R, self.B.T @ X[0].V)
        cores, Wt = np.vstack([weighted @ Z.Y for Z in X]), X[0].W.T
        K = cores @ self._with_mass(Wt) if len(cores) > len(Wt) else self._with_mass(cores @ Wt)
        return self._with_cross(K.reshape(len(X), *self.B.T.shape))

    def stability(self, X: LowRank) -> Stability:
        """Whether the gain of X stabilises: `stable`, and the `poles` that do not decay."""
        require_shape(X.shape, self.shape, "X")
        with np.errstate(all="ignore"):
            return closed_loop(self.derived(_factorise=SparseSolver()), X)

    def review_span(self, t0: float, t1: float) -> None:
        if t1 < t0 and self.X0.rank:
            call_warnings.warn_of_backward_time(t0, t1)

    def _with_mass(self, K: Array) -> Array:
        return K if self.N is None else K @ self.N

    def _with_cross(self, K: Array) -> Array:
        return K if self.cross is None else K + np.linalg.solve(self.R, self.cross.T)


@call_warnings.watched
def lqr(
    A: Any,
    B: Any,
    C: Any = None,
    E: Any = None,
    R: Any = None,
    terminal: Any = None,
    *,
    Q: Any = None,
    N: Any = None,
) -> LQR:
    """Minimise ``∫ xᵀQ x + 2 xᵀN u + uᵀR u`` subject to ``E x' = A x + B u``, where Q = CᵀC.

    Its t is the time to go: `solve` on (0, T) gives the horizon T, and `steady_state` the infinite
    horizon. `regulator` solves it, and answers in the plant's own time.

    Parameters
    ----------
    A : array_like, sparse matrix, Operator or LinearOperator, shape (n, n)
    B, C : array_like or sparse matrix, shapes (n, m) and (q, n)
    E : array_like or sparse matrix, optional
        It has to be invertible.
    R : array_like, shape (m, m), optional
        Symmetric positive definite.
    terminal : array_like, sparse matrix or LowRank, optional
        The symmetric X(0), for a final cost (E x)ᵀ X(0) (E x).
    Q : array_like, sparse matrix or LowRank
        Symmetric, in place of C. A number for Q, R or `terminal` is that multiple of the identity.
    N : array_like, shape (n, m), optional

    Warns
    -----
    UsageWarning
        If C or E is given by position, and looks like the Q or R of another library's `lqr`.
    """
    return assembled(coefficient(A, "A"), B, C, E, R, terminal, Q, N)


def assembled(A: Any, B: Any, C: Any, E: Any, R: Any, terminal: Any, Q: Any, N: Any) -> LQR:
    """`lqr` for a checked A, which it takes over: a large full matrix is then held only twice."""
    n = A.shape[0]
    B = weights.thin(B, n, "B", 0)
    weights.require_one(C, Q)
    C = None if C is None else weights.outputs(C, n)
    R = weights.input_weight(R, B.shape[1])
    E = mass_matrix(E, n, "E")
    state = weights.Form.of_outputs(C) if Q is None else weights.quadratic(Q, n, "Q")
    final = weights.quadratic(0 if terminal is None else terminal, n, "terminal")
    extras = {"B": B, "C": state.outputs() if C is None else C, "R": R}
    L = weights.over_root(B, R)
    if (entries := written_out(A)) is not None:
        A = _plus(entries.matrix, entries.U, entries.V)
    if N is not None:
        extras["cross"] = weights.cross_term(N, B.shape)
        Z = weights.over_root(extras["cross"], R)
        A, state = _plus(A, -L, Z), state.minus(Z)
    problem = LQR.__new__(LQR)  # the terms are checked already
    problem.A, problem.D = _negated(A)
    problem.S, problem.Q, problem.X0 = LowRank(-L, L), state.matrix(), final.matrix()
    problem.M, problem.N = None if E is None else sp.csr_array(E.T), E
    problem.pole_free = state.definite and final.definite
    vars(problem).update({name: value for name, value in extras.items() if value is not None})
    return problem


def _plus(A: Any, U: Array, V: Array) -> Any:
    return A + U @ V.T if isinstance(A, np.ndarray) else with_update(as_operator(A, "A"), U, V)


def _negated(A: Any) -> tuple[Any, Any]:
    """-Aᵀ and -A."""
    if isinstance(A, np.ndarray):
        return -A.T, np.negative(A, out=A)
    try:
        return coefficient(-A.T, "A"), coefficient(-A, "A")
    except NotImplementedError:
        raise ValueError("A is a LinearOperator without rmatvec; its transpose is needed") from None
