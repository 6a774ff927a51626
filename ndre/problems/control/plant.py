"""A linear plant with a quadratic cost, and the terms of its Riccati equation.

For E x' = A x + B u and the cost ∫ xᵀQ x + 2 xᵀN u + uᵀR u, the equation in the time to go is

    Eᵀ X' E = ÃᵀX E + EᵀX Ã - EᵀX B R⁻¹Bᵀ X E + Q̃,      Ã = A - B R⁻¹Nᵀ,      Q̃ = Q - N R⁻¹Nᵀ.

Ã and Q̃ are called reduced: they state the same problem without a cross term N.

Every front end in this folder states its question as a `Plant`, and solves that with
`horizon.solve_plant`. None forms these terms itself.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ndre.coefficients.checks import coefficient, mass_matrix
from ndre.coefficients.expansion import Span, evaluated, known_breaks
from ndre.coefficients.functions import Samples, Varying, is_function
from ndre.coefficients.picklable import picklable
from ndre.linalg.checks import Array
from ndre.linalg.lowrank import LowRank
from ndre.linalg.sums import weighted_sum
from ndre.linalg.updated import with_update
from ndre.linalg.user_operators import as_operator, entries_of
from ndre.problems.control import weights
from ndre.problems.control.feedback import GainFormula
from ndre.problems.control.weights import FactoredWeight


class Plant:
    """The checked matrices of a plant and its cost, each constant or a function of t.

    A constant is checked and copied once, here. A function's value is checked at each call.
    Where a method takes `names`, those are the matrices' letters, as in "BRN".

    Parameters
    ----------
    A, B, C, Q, R, N, E, terminal
        As the user gives them to `regulator`.
    D : ndarray, optional
        The feedthrough of the outputs y = C x + D u, for a constant C. The cost then has ‖y‖²,
        so that `R` includes DᵀD, and `N` includes CᵀD.
    horizon : (float, float), optional
        The start and the end of the plant's own time. Without it, a function is refused.
    check_A : bool
        False for an A that `coefficient` has returned, which saves a copy.

    Attributes
    ----------
    n, m : int
        The numbers of states and of inputs.
    A : matrix, operator or function of t
    E : sparse matrix or None
    state_weight : FactoredWeight or None
        Q or CᵀC, unless it varies.
    terminal : FactoredWeight
    has_cross_term : bool
    """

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
        check_A: bool = True,
    ) -> None:
        weights.require_c_or_q(C, Q)
        self.horizon = horizon
        self._D = D
        self._functions: dict[str, Any] = {}
        self._constants: dict[str, Any] = {}
        self._jumps: dict[str, Array] = {}
        if horizon is not None:
            for name, value in (("E", E), ("terminal", terminal)):
                if is_function(value):
                    raise ValueError(f"{name} is a function; expected a constant matrix")
            given = {"A": A, "B": B, "C": C, "Q": Q, "R": R, "N": N}
            self._functions = {name: f for name, f in given.items() if is_function(f)}

        # A LinearOperator is checked when it is read, since its real form may not be picklable.
        check_now = check_A and not isinstance(A, LinearOperator)
        self._store("A", A, coefficient if check_now else lambda A, name: A)
        first_A = self._at("A", self._end, coefficient) if self.varies("A") else self.A
        self.n = n = first_A.shape[0]
        self._store("B", B, self._check_any_B)
        self.m = self._at("B", self._end, self._check_any_B).shape[1]
        self._store("C", C, lambda C, name: None if C is None else weights.constant_outputs(C, n))
        self._store("R", R, self._check_R)
        self.E = mass_matrix(E, n, "E")
        self.state_weight = None if self.varies("CQ") else self._factored_state_weight(Q)
        self.terminal = weights.factored(0 if terminal is None else terminal, n, "terminal")
        self.has_cross_term = N is not None or (D is not None and bool(D.any()))
        if self.has_cross_term:
            self._store("N", 0 if N is None else N, self._check_N)
            self.N(self._end)  # so that a function's error is not reported as one of Ã
        self._constant_reduced_weight = self._reduced_weight_if_constant()

    def __getstate__(self) -> dict[str, Any]:
        """The attributes, with a fit in place of each function that cannot be pickled."""
        if self.horizon is None:
            return vars(self)
        functions = {name: picklable(f, name, *self.horizon) for name, f in self._functions.items()}
        return vars(self) | {"_functions": functions, "_jumps": {}}

    # The matrices at a time

    @property
    def A(self) -> Any:
        if "A" in self._functions:
            return self._functions["A"]
        A = self._constants["A"]
        return coefficient(A, "A") if isinstance(A, LinearOperator) else A

    def B(self, t: float) -> Array:
        return self._at("B", t, self._check_n_by_m)

    def C(self, t: float) -> Array | None:
        """None if the weight on the states was given as Q."""
        return self._at("C", t, self._check_varying_C)

    def R(self, t: float) -> Array:
        return self._at("R", t, self._check_R)

    def N(self, t: float) -> Array | None:
        return self._at("N", t, self._check_N) if self.has_cross_term else None

    def gain(self, t: float, X: LowRank) -> Array:
        """The optimal gain K at time t, from the equation's solution X at that time."""
        return GainFormula(self.B(t), self.R(t), self.N(t), self.E).gain(X)

    def varies(self, names: str = "ABCQRN") -> bool:
        """Whether any of the named matrices is a function of t."""
        return not self._functions.keys().isdisjoint(names)

    def jumps(self, names: str) -> Array:
        """The times at which an expression in the named matrices may jump or have a kink."""
        assert self.horizon is not None
        span = Span(*self.horizon, np.empty(0))
        for name in set(names) - self._jumps.keys():
            self._jumps[name] = known_breaks(self._functions.get(name), name, span)
        return np.concatenate([self._jumps[name] for name in names])

    # The Riccati equation

    def riccati_terms(self, overwrite_A: bool = False) -> dict[str, Any]:
        """The equation's terms, by the names of `Problem`'s arguments.

        A constant plant's equation is in the time to go. A varying plant's is in its own time, to
        be solved back from the end, so that its A, D, S and Q have the opposite signs.

        `overwrite_A` saves a copy of a full A, and leaves the plant's own A invalid.
        """
        in_own_time = self.varies()

        def S(t: float) -> LowRank:
            L = weights.times_inverse_root(self.B(t), self.R(t))
            return LowRank(L if in_own_time else -L, L)

        def Q(t: float) -> Any:
            return -self._reduced_weight(t) if in_own_time else self._reduced_weight(t)

        if self.varies("ABRN" if self.has_cross_term else "A"):
            A, D = self._varying_reduced_A()
        else:
            reduced = self._constant_reduced_A(overwrite_A)
            A, D = (reduced.T, reduced) if in_own_time else _negated_pair(reduced)
        return {
            "A": A,
            "D": D,
            "S": self._term("BR", S),
            "Q": self._term("CQRN" if self.has_cross_term else "CQ", Q),
            "X0": self.terminal.matrix(),
            "M": None if self.E is None else sp.csr_array(self.E.T),
            "N": self.E,
        }

    @property
    def pole_free(self) -> bool:
        """Whether Q̃ and the terminal weight are known to be semidefinite, so that X has no pole."""
        reduced = self._constant_reduced_weight
        return reduced is not None and reduced.semidefinite and self.terminal.semidefinite

    def _term(self, names: str, function: Callable[[float], Any]) -> Any:
        """A function of the named matrices, as a Varying with their jumps or as a constant."""
        if self.varies(names):
            return Varying([(1, function)], self.jumps(names))
        return function(self._end)

    def _cross_factor(self, t: float) -> Array:
        """Z with Z Zᵀ = N R⁻¹Nᵀ."""
        return weights.times_inverse_root(self._at("N", t, self._check_N), self.R(t))

    def _cross_feedback(self, t: float) -> LowRank:
        """B R⁻¹Nᵀ."""
        L = weights.times_inverse_root(self.B(t), self.R(t))
        return LowRank.from_core(L, None, self._cross_factor(t))

    def _constant_reduced_A(self, overwrite_A: bool) -> Any:
        """Ã. If it is a full matrix, the caller may overwrite it."""
        A = self.A
        if isinstance(A, np.ndarray) and not overwrite_A:
            A = A.copy(order="K")
        elif (entries := entries_of(A)) is not None:
            A = _add_low_rank(entries.matrix, entries.U, entries.V)
        if not self.has_cross_term:
            return A
        cross = self._cross_feedback(self._end)
        return _add_low_rank(A, -cross.V, cross.W)

    def _varying_reduced_A(self) -> tuple[Varying, Varying]:
        """Ãᵀ and Ã, with the terms of a Varying A kept apart, since they are faster to fit."""
        terms = summands(self.A)
        transposes = [(weight, _transposed(matrix)) for weight, matrix in terms]
        if self.has_cross_term:
            terms.append((-1, self._term("BRN", self._cross_feedback)))
            transposes.append((-1, self._term("BRN", lambda t: self._cross_feedback(t).T)))
        jumps = self.A.jumps if isinstance(self.A, Varying) else ()
        return Varying(transposes, jumps), Varying(terms, jumps)

    def _reduced_weight_if_constant(self) -> FactoredWeight | None:
        """Q̃ in factors that show whether it is semidefinite, or None if it varies."""
        if self.state_weight is None or not self.has_cross_term:
            return self.state_weight
        return None if self.varies("RN") else self.state_weight.minus(self._cross_factor(self._end))

    def _reduced_weight(self, t: float) -> Any:
        """Q̃ at time t."""
        if self._constant_reduced_weight is not None:
            return self._constant_reduced_weight.matrix()
        if self.state_weight is not None:
            Q = self.state_weight.matrix()
        elif (C := self.C(t)) is not None:
            Q = LowRank(C.T, C.T)
        else:
            Q = self._at("Q", t, lambda Q, name: weights.symmetric_weight(Q, self.n, name))
        if not self.has_cross_term:
            return Q
        Z = self._cross_factor(t)
        if sp.issparse(Q):  # the sum would be an operator, which a Problem's Q may not be
            Q = weights.factored(Q, self.n, "Q").matrix()
        return weighted_sum(np.array([-1, 1]), [LowRank(Z, Z), Q])

    # Storing and checking

    @property
    def _end(self) -> float:
        """A time at which every function can be called."""
        return 0.0 if self.horizon is None else self.horizon[1]

    def _store(self, name: str, value: Any, check: Callable[[Any, str], Any]) -> None:
        if name not in self._functions:
            self._constants[name] = check(value, name)

    def _at(self, name: str, t: float, check: Callable[[Any, str], Any]) -> Any:
        """The stored constant of this name, or its function's checked value at t."""
        if name in self._constants:
            return self._constants[name]
        return evaluated(self._functions[name], t, name, check)

    def _factored_state_weight(self, Q: Any) -> FactoredWeight:
        if Q is None:
            return FactoredWeight.of_outputs(self._constants["C"])
        return weights.factored(Q, self.n, "Q")

    def _check_any_B(self, value: Any, name: str) -> Array:
        """B with any number of columns, for as long as m is not known."""
        return weights.thin_matrix(value, self.n, name, state_axis=0)

    def _check_n_by_m(self, value: Any, name: str) -> Array:
        return weights.shaped_like_b(value, (self.n, self.m), name)

    def _check_varying_C(self, value: Any, name: str) -> Array:
        is_column = np.shape(value) == (self.n, 1)  # as samples of a vector come back
        return weights.thin_matrix(value.T if is_column else value, self.n, name, state_axis=1)

    def _check_R(self, value: Any, name: str) -> Array:
        return weights.input_weight(value, self.m, name, self._D)

    def _check_N(self, value: Any, name: str) -> Array:
        N = self._check_n_by_m(value, name)
        if self._D is None or not self._D.any():
            return N
        return self._constants["C"].T @ self._D + N


def summands(A: Any) -> list[tuple[Any, Any]]:
    """The (weight, matrix) pairs of a Varying. Anything else is one pair, with weight 1."""
    return list(A.terms) if isinstance(A, Varying) else [(1, A)]


def _transposed(A: Any) -> Any:
    """The transpose of a matrix, of samples or of a function of t."""
    if isinstance(A, Samples):
        return A._replace(values=[value.T for value in A.values])
    return (lambda t: coefficient(A(t), "A").T) if is_function(A) else A.T


def _add_low_rank(A: Any, U: Array, V: Array) -> Any:
    """A + U Vᵀ. A full A is overwritten."""
    if isinstance(A, np.ndarray):
        return np.add(A, U @ V.T, out=A)
    return with_update(as_operator(A, "A"), U, V)


def _negated_pair(A: Any) -> tuple[Any, Any]:
    """-Aᵀ and -A. A full A is overwritten."""
    if isinstance(A, np.ndarray):
        return -A.T, np.negative(A, out=A)
    try:
        return coefficient(-A.T, "A"), coefficient(-A, "A")
    except NotImplementedError:
        raise ValueError("A is a LinearOperator without rmatvec; its transpose is needed") from None
