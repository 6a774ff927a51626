"""The equation as the user gave it, before any reduction."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from ndre.coefficients.checks import VARYING_TERMS, term_check
from ndre.coefficients.expansion import Expansion, evaluated
from ndre.coefficients.functions import Varying, is_function
from ndre.coefficients.sampled import Term, Terms
from ndre.linalg.checks import Array, real_number
from ndre.linalg.compress import as_lowrank
from ndre.linalg.user_operators import as_operator
from ndre.problem import Problem

# Least width of a step that is sampled, in units of the last place of t. In a narrower one, a
# rounded time could fall on the wrong side of a jump.
_LEAST_STEP_ULPS = 1e4


@dataclasses.dataclass(frozen=True)
class UserEquation:
    """The user's `problem` in the time elapsed since `start`. `sign` is -1 if t runs backwards.

    `constant` is the problem frozen at one time. It supplies the shape, X0, the mass matrices and
    the terms that do not vary.
    """

    problem: Problem
    constant: Problem
    start: float = 0.0
    sign: float = 1.0

    @property
    def calls_matrices(self) -> bool:
        """Whether each time brings new matrices, and not only new weights."""
        terms = (getattr(self.problem, name) for name in VARYING_TERMS)
        matrices = (Z for term in terms if isinstance(term, Varying) for _, Z in term.terms)
        return any(is_function(Z) and not isinstance(Z, Expansion) for Z in matrices)

    def fresh_times(self, ends: Array, rng: np.random.Generator) -> Array:
        """A random time in each of the steps between `ends`, except in those that are too short."""
        starts, widths = ends[:-1], np.diff(ends)
        ulps = np.spacing(np.abs(self.start + self.sign * ends[1:]))
        times = starts + widths * rng.uniform(0.1, 0.9, len(widths))
        # Round them on the user's clock, so that the functions and their fits get the same times.
        times = np.abs((self.start + self.sign * times) - self.start)
        return times[widths > _LEAST_STEP_ULPS * ulps]

    def at(self, times: Array) -> Terms:
        """The terms at the given elapsed times, from new calls of the user's functions."""
        D, S, Q = (self._term(name, times) for name in "DSQ")
        A = D.T if self.problem._A_from_D else self._term("A", times)
        return Terms(
            Term(A.weights, [as_operator(Z, "A") for Z in A.parts]),
            Term(D.weights, [as_operator(Z, "D").T for Z in D.parts]),
            S,
            Term(Q.weights, [as_lowrank(Z, "Q") for Z in Q.parts]),
        )

    def _term(self, name: str, times: Array) -> Term:
        """One term at the times. A function that returns matrices gives a part for each time."""
        term, value = getattr(self.problem, name), getattr(self.constant, name)
        if not isinstance(term, Varying):
            return Term(np.full((len(times), 1), self.sign), [value])
        clock, check = (self.start + self.sign * times).tolist(), term_check(name, value.shape)
        columns: list[Array] = []
        parts: list[Any] = []
        for weight, matrix in term.terms:
            weights = np.array([_weight_at(weight, t, name) for t in clock])[:, None] * self.sign
            if isinstance(matrix, Expansion):
                columns.append(weights * matrix.profile(np.array(clock)))
                parts += [check(part, name) for part in matrix.parts]
            elif is_function(matrix):
                columns.append(np.diag(weights[:, 0]))
                parts += [evaluated(matrix, t, name, check) for t in clock]
            else:
                columns.append(weights)
                parts.append(check(matrix, name))
        return Term(np.hstack(columns), parts)


def _weight_at(weight: Any, t: float, name: str) -> float:
    if not callable(weight):
        return float(weight)
    return float(evaluated(weight, t, f"a weight of {name}", real_number))
