"""The linear-quadratic regulator's equation as a `Problem`, in the time to go:

    Eᵀ X' E = AᵀX E + EᵀX A - (EᵀX B + N) R⁻¹ (EᵀX B + N)ᵀ + Q.

`Plant` forms its terms.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ndre.coefficients.checks import real_coefficient
from ndre.coefficients.functions import is_function
from ndre.linalg.checks import Array, refuse_complex, require_shape
from ndre.linalg.lowrank import LowRank
from ndre.linalg.sparse_solver import SparseSolver
from ndre.problem import Problem
from ndre.problems.control import call_warnings
from ndre.problems.control.feedback import GainFormula
from ndre.problems.control.plant import Plant
from ndre.registry import register
from ndre.steady.stability import Stability, closed_loop

_SINGULAR_E_MESSAGE = (
    "E is singular, which makes this a descriptor system; problems.regulator and problems.kalman "
    "take those in which the singularity comes from zero rows and zero columns of E alone"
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

    Examples
    --------
    `lqr` makes one. For x' = x + u and the cost ∫ x² + u², the gain is 1 + √2:

    >>> import ndre
    >>> problem = ndre.problems.lqr(1, 1, Q=1)
    >>> X = ndre.steady_state(problem).X[0]
    >>> print(f"{problem.gain(X)[0, 0]:.6f}", problem.stability(X).stable)
    2.414214 True
    """

    symmetric = True
    pole_free = True
    _regulates = True
    _needs_real = True
    _if_singular = _SINGULAR_E_MESSAGE
    B: Array
    R: Array
    C: Any = None
    cross: Any = None

    def gain(self, X: LowRank | Array) -> Array:
        """``K = R⁻¹ (BᵀX E + Nᵀ)``; the optimal input is u = -K x."""
        self._require_solution(X)
        return self._gain_formula().gain(X)

    def gains(self, X: Sequence[LowRank]) -> Array:
        """The gains for a solution's ``X``, with time as the first axis.

        It is faster than calling `gain` at each time, since a solution's X share their bases.
        """
        if not (len(X) and all(isinstance(Z, LowRank) and Z.shares_bases(X[0]) for Z in X)):
            return np.reshape([self.gain(Z) for Z in X], (len(X), *self.B.T.shape))
        self._require_solution(X[0])
        return self._gain_formula().gains_on_shared_bases(X)

    def stability(self, X: LowRank) -> Stability:
        """Whether the gain of X stabilises: `stable`, and in `poles` the eigenvalues of the
        closed loop that do not decay."""
        self._require_solution(X)
        with np.errstate(all="ignore"):
            return closed_loop(self.derived(_factorise=SparseSolver()), X)

    def review_span(self, t0: float, t1: float) -> None:
        """Warn of a backward interval from a terminal cost, since t is already the time to go."""
        if t1 < t0 and self.X0.rank:
            call_warnings.warn_of_backward_time(t0, t1)

    def _require_solution(self, X: LowRank | Array) -> None:
        require_shape(refuse_complex(X, "X").shape, self.shape, "X")

    def _gain_formula(self) -> GainFormula:
        return GainFormula(B=self.B, R=self.R, N=self.cross, E=self.N)


@call_warnings.warns_of_positional_weights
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
        Symmetric and nonsingular. If it is indefinite, X is the value of a zero-sum game.
    terminal : array_like, sparse matrix or LowRank, optional
        The symmetric X(0), for a final cost (E x)ᵀ X(0) (E x).
    Q : array_like, sparse matrix or LowRank
        Symmetric, in place of C. A number for Q, R or `terminal` is that multiple of the identity.
    N : array_like, shape (n, m), optional

    Warns
    -----
    UsageWarning
        If C or E is given by position, and looks like the Q or R of another library's `lqr`.

    Examples
    --------
    The double integrator with a cost on its position has the gain (1, √2). A horizon of 20 is
    long enough to reach it:

    >>> import ndre
    >>> problem = ndre.problems.lqr([[0, 1], [0, 0]], [0, 1], C=[1, 0])
    >>> X = ndre.solve(problem, (0, 20)).X[-1]
    >>> print(*(f"{k:.6f}" for k in problem.gain(X)[0]))
    1.000000 1.414214
    """
    return assembled(real_coefficient(A, "A"), B, C, E, R, terminal, Q, N)


def assembled(A: Any, B: Any, C: Any, E: Any, R: Any, terminal: Any, Q: Any, N: Any) -> LQR:
    """`lqr` for a checked A, which it overwrites: a large full matrix is then held only twice."""
    for name, value in {"B": B, "C": C, "Q": Q, "R": R, "N": N, "E": E}.items():
        if is_function(value):
            raise ValueError(f"{name} is a function; expected a constant, or problems.regulator")
    plant = Plant(A, B, C=C, Q=Q, R=R, N=N, E=E, terminal=terminal, check_A=False)
    return _as_lqr(plant, overwrite_A=True)


def riccati_equation(plant: Plant) -> Problem:
    """A constant plant's LQR in the time to go, or a varying plant's Problem in its own time."""
    if plant.varies() or not plant.symmetric:
        problem = Problem(**plant.riccati_terms())
        flags = {"_needs_real": True, "_A_from_D": plant.symmetric and problem.is_varying("D")}
        return problem.derived(_if_singular=_SINGULAR_E_MESSAGE, **flags)
    return _as_lqr(plant)


def _as_lqr(plant: Plant, overwrite_A: bool = False) -> LQR:
    """The equation of a constant plant, with the matrices that are saved beside it."""
    problem = LQR.__new__(LQR)  # the constructor would check and copy the terms again
    vars(problem).update(plant.riccati_terms(overwrite_A), pole_free=plant.pole_free)
    if (C := plant.C(0)) is None:
        assert plant.state_weight is not None
        C = plant.state_weight.outputs()
    extras = {"B": plant.B(0), "C": C, "R": plant.R(0), "cross": plant.N(0)}
    vars(problem).update({name: value for name, value in extras.items() if value is not None})
    return problem
