"""A linear plant with a quadratic cost, and the terms of its Riccati equation.

For E x' = A x + B u and the cost ∫ xᵀQ x + 2 xᵀN u + uᵀR u, the equation in the time to go is

    Eᵀ X' E = ÃᵀX E + EᵀX Ã - EᵀX B R⁻¹Bᵀ X E + Q̃,      Ã = A - B R⁻¹Nᵀ,      Q̃ = Q - N R⁻¹Nᵀ.

Ã and Q̃ are called reduced: they state the same problem without a cross term N. Where R is
indefinite, the same equation gives the saddle point of a zero-sum game.

Every front end in this folder states its question as a `Plant`. The equation needs an E that is
constant and invertible; `regular` turns any other plant into such a one.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ndre.coefficients.checks import real_coefficient, real_mass_matrix
from ndre.coefficients.expansion import evaluated
from ndre.coefficients.functions import Varying, is_function
from ndre.errors import BadValue
from ndre.linalg.checks import Array
from ndre.linalg.lowrank import LowRank
from ndre.linalg.sums import weighted_sum
from ndre.linalg.user_operators import entries_of
from ndre.problems.control import weights
from ndre.problems.control.feedback import GainFormula
from ndre.problems.control.matrices import (
    Matrices,
    add_low_rank,
    negated_pair,
    quadratic_form,
    scaled,
    summands,
    transposed,
)
from ndre.problems.control.weights import FactoredWeight, InputWeight


class Plant:
    """The checked matrices of a plant and its cost, each constant or a function of t.

    Parameters
    ----------
    A, B, C, Q, R, N, E, terminal
        As the user gives them to `regulator`.
    D : ndarray, optional
        The feedthrough of the outputs y = C x + D u, for a constant C. The cost then has ‖y‖²,
        so that `R` includes DᵀD, and `N` includes CᵀD.
    horizon : (float, float), optional
        The start and the end of the plant's own time. Without it, a function is refused.
    forwards : bool
        X equals `terminal` at the start of the horizon and is solved forwards, as for a filter.
    check_A : bool
        False for an A that `real_coefficient` has returned, which saves a copy.

    Attributes
    ----------
    n, m : int
        The numbers of states and of inputs.
    matrices : Matrices
    state_weight : FactoredWeight or None
        Q or CᵀC, unless it varies.
    terminal : FactoredWeight
    has_cross_term : bool
    """

    #: False for a game, whose equation has a block of rows for each player.
    symmetric = True
    #: The inputs of each player.
    input_groups: Sequence[slice] = (slice(None),)

    def __init__(
        self,
        A: Any,
        B: Any,
        *,
        C: Any = None,
        Q: Any = None,
        R: Any = None,
        N: Any = None,
        E: Any = None,
        terminal: Any = None,
        D: Array | None = None,
        horizon: tuple[float, float] | None = None,
        forwards: bool = False,
        check_A: bool = True,
    ) -> None:
        weights.require_c_or_q(C, Q)
        if is_function(terminal):
            raise ValueError("terminal is a function; expected a constant matrix")
        self.horizon, self.forwards, self.D = horizon, forwards, D
        self.matrices = matrices = Matrices(horizon)
        # A LinearOperator is checked when it is read, since its real form may not be picklable.
        checked = is_function(A) or (check_A and not isinstance(A, LinearOperator))
        matrices.add("A", A, real_coefficient if checked else lambda A, name: A)
        self.n = n = self.A_at(matrices.end).shape[0]
        first_B = (
            evaluated(B, matrices.end, "B", self._check_any_B)
            if horizon and is_function(B)
            else None
        )
        matrices.add("B", B, self._check_any_B if first_B is None else self._check_n_by_m)
        self.m = (matrices["B"] if first_B is None else first_B).shape[1]
        matrices.add("C", C, self._check_varying_C if is_function(C) else self._check_constant_C)
        matrices.add("R", R, self._check_R)
        matrices.add("E", E, self._check_E)
        if is_function(Q):
            matrices.add("Q", Q, self._check_Q)
        self.state_weight = None if self.varies("CQ") else self._factored_state_weight(Q)
        self.terminal = weights.factored(0 if terminal is None else terminal, n, "terminal")
        self.has_cross_term = N is not None or (D is not None and bool(D.any()))
        if self.has_cross_term:
            matrices.add("N", 0 if N is None else N, self._check_N)
            self.N(matrices.end)  # so that a function's error is not reported as one of Ã

    # The matrices at a time

    @property
    def A(self) -> Any:
        """A matrix, an operator or a function of t."""
        A = self.matrices["A"]
        return real_coefficient(A, "A") if isinstance(A, LinearOperator) else A

    @property
    def E(self) -> Any:
        """A sparse matrix, a function of t, or None."""
        return self.matrices["E"]

    def A_at(self, t: float) -> Any:
        return self.matrices.at("A", t) if self.varies("A") else self.A

    def B(self, t: float) -> Array:
        return self.matrices.at("B", t)

    def C(self, t: float) -> Array | None:
        """None if the weight on the states was given as Q."""
        return self.matrices.at("C", t)

    def R(self, t: float) -> Array:
        return self.matrices.at("R", t)

    def N(self, t: float) -> Array | None:
        return self.matrices.at("N", t) if self.has_cross_term else None

    def Q(self, t: float) -> Any:
        """The weight on the states, as a matrix or a LowRank."""
        if self.state_weight is not None:
            return self.state_weight.matrix()
        C = self.C(t)
        return self.matrices.at("Q", t) if C is None else LowRank(C.T, C.T)

    def B_over_R(self, t: float) -> Array:
        return self.over_R(t, self.B(t))

    def over_R(self, t: float, B: Array) -> Array:
        """B R⁻¹, for any B."""
        return np.linalg.solve(self.R(t), B.T).T

    def N_over_R(self, t: float) -> Array | float:
        """N R⁻¹, or a plain 0."""
        return 0.0 if (N := self.N(t)) is None else np.linalg.solve(self.R(t), N.T).T

    def times_mass(self, t: float, x: Array) -> Array:
        """E x."""
        return x if self.E is None else self.matrices.at("E", t) @ x

    def running_cost(self, t: float, x: Array, u: Array) -> float:
        """xᵀQ x + 2 xᵀN u + uᵀR u, for columns x and u."""
        cross = 0.0 if (N := self.N(t)) is None else 2 * N.T @ x
        return quadratic_form(self.Q(t), x) + float((u.T @ (cross + self.R(t) @ u)).item())

    def gain(self, t: float, X: LowRank) -> Array:
        """The optimal gain K at time t, from the equation's solution X at that time."""
        return GainFormula(self.B(t), self.R(t), self.N(t), self.E).gain(X)

    def varies(self, names: str = "ABCQRNE") -> bool:
        """Whether any of the matrices with these letters is a function of t."""
        return self.matrices.varies(names)

    def own_time(self, elapsed: float) -> float:
        """The plant's time when X has been followed for so long from `terminal`."""
        start, end = self.horizon or (0.0, 0.0)
        return min(start + elapsed, end) if self.forwards else max(end - elapsed, start)

    @property
    def is_saddle(self) -> bool:
        """Whether R has a negative eigenvalue, so that some inputs maximise the cost."""
        return bool((self._final_input_weight.signs < 0).any())

    def input_weight(self, t: float) -> InputWeight:
        """R in factors. It has to be nonsingular, and so to keep the signs of its eigenvalues."""
        if not self.varies("R"):
            return self._final_input_weight
        found = evaluated(self.R, t, "R", InputWeight.of)
        if found.signs.sum() != self._final_input_weight.signs.sum():
            raise BadValue(
                f"R is singular between t = {t:.9g} and {self.matrices.end:.9g}, where an "
                "eigenvalue changes its sign; expected a weight on every input"
            )
        return found

    @functools.cached_property
    def _final_input_weight(self) -> InputWeight:
        end = self.matrices.end
        return InputWeight.of(self.R(end), f"R at t = {end:.9g}" if self.varies("R") else "R")

    # The Riccati equation

    def riccati_terms(self, overwrite_A: bool = False) -> dict[str, Any]:
        """The equation's terms, by the names of `Problem`'s arguments.

        A constant plant's equation is in the time since X was `terminal`. A varying plant's is in
        its own time. If that is solved back from the end, A, D, S and Q have the opposite signs.

        `overwrite_A` saves a copy of a full A, and leaves the plant's own A invalid.
        """
        sign, term = -1 if self.varies() and not self.forwards else 1, self.matrices.term
        self.input_weight(self.matrices.end)  # so that R's error is not reported as one of S

        def S(t: float) -> LowRank:
            R = self.input_weight(t)
            L = R.times_inverse_root(self.B(t))
            return LowRank.from_core(L * (-sign * R.signs), None, L)

        def Q(t: float) -> Any:
            return self._reduced_weight(t) if sign > 0 else -self._reduced_weight(t)

        if self.varies("ABRN" if self.has_cross_term else "A"):
            D = scaled(self._varying_reduced_A(), -sign)
            A = transposed(D)
        else:
            reduced = self._constant_reduced_A(overwrite_A)
            A, D = negated_pair(reduced) if sign > 0 else (reduced.T, reduced)
        return {
            "A": A,
            "D": D,
            "S": term("BR", S),
            "Q": term("CQRN" if self.has_cross_term else "CQ", Q),
            "X0": self.terminal.matrix(),
            "M": None if self.E is None else sp.csr_array(self.E.T),
            "N": self.E,
        }

    def reduced_A(self) -> Any:
        """Ã, as a constant or a Varying."""
        if self.varies("ABRN" if self.has_cross_term else "A"):
            return self._varying_reduced_A()
        return self._constant_reduced_A(overwrite_A=False)

    @property
    def has_semidefinite_cost(self) -> bool:
        """Whether Q̃ and the terminal weight are known to be positive semidefinite."""
        reduced = self._constant_reduced_weight
        return reduced is not None and reduced.semidefinite and self.terminal.semidefinite

    @property
    def pole_free(self) -> bool:
        """Whether the signs of the weights rule out a pole of X."""
        return self.has_semidefinite_cost and not self.is_saddle

    def _cross_factor(self, t: float) -> tuple[Array, Array]:
        """Z and signs J with Z J Zᵀ = N R⁻¹Nᵀ."""
        R = self.input_weight(t)
        return R.times_inverse_root(self.matrices.at("N", t)), R.signs

    def _cross_feedback(self, t: float) -> LowRank:
        """B R⁻¹Nᵀ."""
        Z, signs = self._cross_factor(t)
        return LowRank.from_core(
            self.input_weight(t).times_inverse_root(self.B(t)), None, Z * signs
        )

    def _constant_reduced_A(self, overwrite_A: bool) -> Any:
        """Ã. If it is a full matrix, the caller may overwrite it."""
        A = self.A
        if isinstance(A, np.ndarray) and not overwrite_A:
            A = A.copy(order="K")
        elif (entries := entries_of(A)) is not None:
            A = add_low_rank(entries.matrix, entries.U, entries.V)
        if not self.has_cross_term:
            return A
        cross = self._cross_feedback(self.matrices.end)
        return add_low_rank(A, -cross.V, cross.W)

    def _varying_reduced_A(self) -> Varying:
        """Ã, with the terms of a Varying A kept apart, since they are faster to fit."""
        terms = summands(self.A)
        if self.has_cross_term:
            terms.append((-1, self.matrices.term("BRN", self._cross_feedback)))
        return Varying(terms, self.A.jumps if isinstance(self.A, Varying) else ())

    @functools.cached_property
    def _constant_reduced_weight(self) -> FactoredWeight | None:
        """Q̃ in factors that show whether it is semidefinite, or None if it varies."""
        if self.state_weight is None or not self.has_cross_term:
            return self.state_weight
        if self.varies("RN"):
            return None
        return self.state_weight.minus(*self._cross_factor(self.matrices.end))

    def _reduced_weight(self, t: float) -> Any:
        """Q̃ at time t."""
        if self._constant_reduced_weight is not None:
            return self._constant_reduced_weight.matrix()
        Q = self.Q(t)
        if not self.has_cross_term:
            return Q
        Z, signs = self._cross_factor(t)
        if sp.issparse(Q):  # the sum would be an operator, which a Problem's Q may not be
            Q = weights.factored(Q, self.n, "Q").matrix()
        return weighted_sum(np.array([-1, 1]), [LowRank(Z * signs, Z), Q])

    # The checks

    def _factored_state_weight(self, Q: Any) -> FactoredWeight:
        if Q is None:
            return FactoredWeight.of_outputs(self.matrices["C"])
        return weights.factored(Q, self.n, "Q")

    def _check_any_B(self, value: Any, name: str) -> Array:
        """B with any number of columns, for as long as m is not known. A plain 0 has one."""
        if np.isscalar(value) and value == 0:
            return np.zeros((self.n, 1))
        return weights.thin_matrix(value, self.n, name, state_axis=0)

    def _check_n_by_m(self, value: Any, name: str) -> Array:
        return weights.shaped_like_b(value, (self.n, self.m), name)

    def _check_constant_C(self, value: Any, name: str) -> Array | None:
        return None if value is None else weights.constant_outputs(value, self.n)

    def _check_varying_C(self, value: Any, name: str) -> Array:
        return weights.varying_outputs(value, self.n, name)

    def _check_E(self, value: Any, name: str) -> Any:
        return real_mass_matrix(value, self.n, name)

    def _check_Q(self, value: Any, name: str) -> Any:
        return weights.symmetric_weight(value, self.n, name)

    def _check_R(self, value: Any, name: str) -> Array:
        return weights.input_weight(value, self.m, name, self.D)

    def _check_N(self, value: Any, name: str) -> Array:
        N = self._check_n_by_m(value, name)
        return N if self.D is None or not self.D.any() else self.matrices["C"].T @ self.D + N
