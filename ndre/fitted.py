"""A problem with varying coefficients on one interval, each term as Σ φₖ(t) Aₖ in elapsed time."""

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

# Largest random relative change of a typical value's weights, so that no two terms cancel.
_UNEVEN = 0.01


@dataclasses.dataclass(frozen=True, eq=False)
class FittedEquation:
    """The parts of A and of Dᵀ are Operators, and those of Q are LowRanks.

    `constant` is a Problem with the same X0, M and N, and with terms of typical size and pattern.
    It stands for the equation where units are chosen.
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
        """With X0, M and N from `rest`."""
        typical = {
            name: sum_as_lowrank(weighted_sum(_typical(term), term.parts), name)
            for name, term in (("S", S), ("Q", Q))
        }
        left = operator_sum(_typical(A), A.parts)
        right = left if symmetric else operator_sum(_typical(Dt), Dt.parts)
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
        """The functions of all four terms."""
        return joined([term.profile for term in (self.A, self.Dt, self.S, self.Q)])

    def at(self, times: Array) -> Terms:
        return Terms(*(Term.fitted(term, times) for term in (self.A, self.Dt, self.S, self.Q)))


def _typical(term: Expansion) -> Array:
    """Weights of the size that each part has at its peak, with its sign on the whole."""
    values = term.profile.at_nodes()
    uneven = 1 + _UNEVEN * np.random.default_rng(0).random(len(term.parts)) * (len(term.parts) > 1)
    return np.where(values.sum(axis=0) < 0, -1, 1) * np.abs(values).max(axis=0) * uneven
