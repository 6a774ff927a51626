"""A problem with varying coefficients on one interval, with each term fitted as Σ φₖ(t) Aₖ."""

from __future__ import annotations

import dataclasses
import functools

import numpy as np

from ndre.coefficients.expansion import Expansion
from ndre.coefficients.piecewise import Piecewise, joined
from ndre.coefficients.sampled import Term, Terms
from ndre.coefficients.structure import Structure
from ndre.linalg.checks import Array
from ndre.linalg.sums import operator_sum, sum_as_lowrank, weighted_sum
from ndre.problem import Problem

# Largest relative random change of the weights in a term's typical value, so that no two of its
# parts cancel exactly.
_WEIGHT_PERTURBATION = 0.01


@dataclasses.dataclass(frozen=True, eq=False)
class FittedEquation:
    """The terms A, Dᵀ, S and Q as expansions in the elapsed time.

    The parts of A and of Dᵀ are Operators, and those of Q are LowRanks. `constant` is a Problem
    with the same X0, M and N, and with terms of typical size and pattern. It stands for the
    equation where a constant one is needed, as in choosing units.
    """

    A: Expansion
    Dt: Expansion
    S: Expansion
    Q: Expansion
    constant: Problem

    @classmethod
    def assembled(
        cls, A: Expansion, Dt: Expansion, S: Expansion, Q: Expansion, rest: Problem, symmetric: bool
    ) -> FittedEquation:
        """The equation with these terms, and with X0, M and N from `rest`."""
        typical = {
            name: sum_as_lowrank(weighted_sum(_typical_weights(term), term.parts), name)
            for name, term in (("S", S), ("Q", Q))
        }
        left = operator_sum(_typical_weights(A), A.parts)
        right = left if symmetric else operator_sum(_typical_weights(Dt), Dt.parts)
        constant = rest.derived(A=left, D=right.T, **typical, symmetric=symmetric, pole_free=False)
        return cls(A, A if symmetric else Dt, S, Q, constant)

    @property
    def shape(self) -> tuple[int, int]:
        return self.constant.shape

    @property
    def structure(self) -> Structure:
        return Structure.from_flags(self.constant.symmetric, False)

    @functools.cached_property
    def profile(self) -> Piecewise:
        """The functions φₖ of all four terms together."""
        return joined([term.profile for term in (self.A, self.Dt, self.S, self.Q)])

    def at(self, times: Array) -> Terms:
        """The terms at the given elapsed times."""
        return Terms(*(Term.fitted(term, times) for term in (self.A, self.Dt, self.S, self.Q)))


def _typical_weights(term: Expansion) -> Array:
    """A weight for each part: the peak of |φₖ|, with the sign of φₖ's mean."""
    values = term.profile.at_nodes()
    size = _WEIGHT_PERTURBATION if len(term.parts) > 1 else 0.0
    perturbation = 1 + size * np.random.default_rng(0).random(len(term.parts))
    return np.where(values.sum(axis=0) < 0, -1, 1) * np.abs(values).max(axis=0) * perturbation
