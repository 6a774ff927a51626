"""A plant and its cost as a user gives them: by a StateSpace, or with parts that vary in time."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from ndre.accuracy.scales import Gain
from ndre.coefficients.checks import coefficient, mass_matrix
from ndre.coefficients.expansion import Span, evaluated, known_breaks
from ndre.coefficients.functions import Samples, Varying, is_function
from ndre.coefficients.portable import portable
from ndre.linalg.checks import Array, real_matrix
from ndre.linalg.lowrank import LowRank
from ndre.linalg.sums import weighted_sum
from ndre.problem import Problem
from ndre.problems.control import weights
from ndre.problems.control.equation import DESCRIPTOR


@dataclasses.dataclass(frozen=True)
class Specification:
    """The arguments of `regulator`. `D` is the feedthrough in y = C x + D u."""

    A: Any
    B: Any
    C: Any
    Q: Any
    R: Any
    N: Any
    E: Any
    terminal: Any
    D: Array | None = None

    @property
    def varying(self) -> list[str]:
        """The names of the parts that depend on t."""
        return [name for name, value in vars(self).items() if is_function(value)]

    def unpacked(self) -> Specification:
        """With the matrices of a StateSpace, whose outputs are weighed if nothing else is."""
        system = self.A
        if not hasattr(system, "dt"):
            if self.B is None:
                raise ValueError("B is missing; expected A and B, or a StateSpace alone")
            return self
        kind = type(system).__name__
        if system.dt:
            raise ValueError(
                f"A is a discrete-time {kind}, with dt = {system.dt}; expected continuous time"
            )
        if not all(hasattr(system, name) for name in "ABCD"):
            raise ValueError(f"A is a {kind}; expected a StateSpace, from control.ss or .to_ss()")
        if self.B is not None:
            raise ValueError("B is given beside a StateSpace; give the weights as Q= and R=")
        plain = dataclasses.replace(self, A=system.A, B=system.B)
        if self.C is not None or self.Q is not None:
            return plain
        return dataclasses.replace(plain, C=system.C, D=real_matrix(system.D, "D"))


class Parts:
    """B and the weights, checked, at any time."""

    def __init__(self, given: Specification, span: tuple[float, float]) -> None:
        self.span, t = span, span[1]
        self._breaks: dict[str, Array] = {}
        weights.require_one(given.C, given.Q)
        for name in {"E", "terminal"} & set(given.varying):
            raise ValueError(f"{name} is a function; expected a constant matrix")
        self.given = given
        self._constant: dict[str, Any] = {}
        self.n = n = self._at("A", t, coefficient).shape[0]
        #: A checked copy, or the user's function.
        self.A = self._constant.get("A", given.A)
        self.m = self._at("B", t, lambda Z, name: weights.thin(Z, n, name, 0)).shape[1]
        self.E = mass_matrix(given.E, n, "E")

    def __reduce__(self) -> tuple[Any, ...]:
        given = self.given
        functions = {k: portable(getattr(given, k), k, *self.span) for k in given.varying}
        return Parts, (dataclasses.replace(given, **functions), self.span)

    def _at(self, name: str, t: float, check: Callable[[Any, str], Any]) -> Any:
        if is_function(value := getattr(self.given, name)):
            return evaluated(value, t, name, check)
        if name not in self._constant:
            self._constant[name] = check(value, name)
        return self._constant[name]

    def B(self, t: float) -> Array:
        return self._at("B", t, self._like_b)

    def _like_b(self, value: Any, name: str) -> Array:
        return weights.cross_term(value, (self.n, self.m), name)

    def C(self, t: float) -> Array:
        def check(value: Any, name: str) -> Array:
            # Samples of a vector come back as a column.
            column = np.shape(value) == (self.n, 1) and is_function(self.given.C)
            return weights.thin(value.T if column else value, self.n, name, 1)

        return self._at("C", t, check)

    def R(self, t: float) -> Array:
        if (D := self.given.D) is None:
            return self._at("R", t, lambda Z, name: weights.input_weight(Z, self.m, name))

        def total(value: Any, name: str) -> Array:
            R = real_matrix(1.0 if value is None else value, name)
            R = R.item() * np.eye(self.m) if R.size == 1 else R
            return weights.input_weight(
                R + D.T @ D if R.shape == (self.m,) * 2 else R, self.m, name
            )

        return self._at("R", t, total)

    def N(self, t: float) -> Array | None:
        N = None if self.given.N is None else self._at("N", t, self._like_b)
        if (D := self.given.D) is None or not D.any():
            return N
        return self.C(t).T @ D + (0 if N is None else N)

    def gain(self, t: float, X: LowRank) -> Array:
        """R⁻¹ (BᵀX E + Nᵀ)."""
        K, N = self.B(t).T @ X, self.N(t)
        K = K if self.E is None else K @ self.E
        return np.linalg.solve(self.R(t), K if N is None else K + N.T)

    def equation(self, t: float) -> Problem:
        """The Riccati equation in the plant's own time, to be solved back from the end, t."""
        given, n = self.given, self.n
        D = _terms(self.A)
        A = [(weight, _transposed(Z)) for weight, Z in D]
        if self.N(t) is not None:
            A.append((-1, self._of("BRN", lambda t: self._cross(t).T, t)))
            D.append((-1, self._of("BRN", self._cross, t)))
        S = self._of("BR", lambda t: _square(weights.over_root(self.B(t), self.R(t))), t)
        Q = self._of("CQ" if self.N(t) is None else "CQRN", self._source, t)
        X0 = weights.quadratic(0 if given.terminal is None else given.terminal, n, "terminal")
        mass = None if self.E is None else self.E.T
        problem = Problem(self.summed(A), self.summed(D), S, Q, X0.matrix(), mass, self.E)
        return problem.derived(_if_singular=DESCRIPTOR)

    def judged_gain(self) -> Gain:
        """The gain as the solver judges it, in the time to go."""
        varying, E = set(self.given.varying), self.E

        def in_time_to_go(names: str, function: Callable[[float], Any]) -> Callable[[float], Any]:
            if varying & set(names):
                return functools.cache(lambda t: function(max(self.span[1] - t, self.span[0])))
            value = function(self.span[1])
            return lambda t: value

        def over_R(Z: Array | None, t: float) -> Array | float:
            return 0.0 if Z is None else np.linalg.solve(self.R(t), Z.T).T

        crossed = "" if self.N(self.span[1]) is None else "CNR"
        return Gain(
            in_time_to_go("BR", lambda t: over_R(self.B(t), t)),
            np.asarray if E is None else E.T.__matmul__,
            in_time_to_go(crossed, lambda t: over_R(self.N(t), t)),
        )

    def closed_loop(self, gain: Callable[[float], Array], pieces: Array) -> Varying:
        """B K - A, as a Problem's first coefficient. K is smooth between these times."""
        feedback = (-1, lambda t: LowRank(self.B(t), gain(t).T))
        terms = [(_minus(f), Z) for f, Z in [*_terms(self.A), feedback]]
        return Varying(terms, np.r_[pieces, self.jumps("ABRN")])

    def summed(self, terms: list[tuple[Any, Any]]) -> Any:
        if any(callable(weight) or is_function(Z) for weight, Z in terms):
            return Varying(terms, self.given.A.jumps if isinstance(self.given.A, Varying) else ())
        factors, matrices = zip(*terms, strict=True)
        return matrices[0] if factors == (1,) else weighted_sum(np.array(factors), matrices)

    def jumps(self, names: str) -> Array:
        """The times at which a function of these parts may not be smooth."""
        for name in set(names) - self._breaks.keys():
            span = Span(*self.span, np.empty(0))
            self._breaks[name] = known_breaks(getattr(self.given, name), name, span)
        return np.concatenate([self._breaks[name] for name in names])

    def _of(self, names: str, function: Callable[[float], Any], t: float) -> Any:
        """A term made of these parts: a Varying with their jumps, or its constant value."""
        if set(names) & set(self.given.varying):
            return Varying([(1, function)], self.jumps(names))
        return function(t)

    def _cross(self, t: float) -> LowRank:
        N = self.N(t)
        assert N is not None
        return LowRank(self.B(t), np.linalg.solve(self.R(t), N.T).T)

    def _source(self, t: float) -> Any:
        """N R⁻¹Nᵀ - Q."""
        if self.given.Q is None:
            Q = _square(self.C(t).T)
        elif is_function(self.given.Q):
            Q = self._at("Q", t, lambda Z, name: weights.symmetric(Z, self.n, name))
        else:
            Q = self._at("Q", t, lambda Z, name: weights.quadratic(Z, self.n, name).matrix())
        if (N := self.N(t)) is None:
            return -Q
        Z = weights.over_root(N, self.R(t))
        if sp.issparse(Q):
            Q = weights.quadratic(Q, self.n, "Q").matrix()
        return weighted_sum(np.array([1, -1]), [_square(Z), Q])


def _square(Z: Array) -> LowRank:
    return LowRank(Z, Z)


def _terms(A: Any) -> list[tuple[Any, Any]]:
    return list(A.terms) if isinstance(A, Varying) else [(1, A)]


def _minus(weight: Any) -> Any:
    return (lambda t: -weight(t)) if callable(weight) else -weight


def _transposed(Z: Any) -> Any:
    if isinstance(Z, Samples):
        return Z._replace(values=[value.T for value in Z.values])
    return (lambda t: coefficient(Z(t), "A").T) if is_function(Z) else Z.T
