"""The four terms of the equation at a few times, for estimates from the residual."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ndre.coefficients.expansion import Expansion
from ndre.linalg.checks import Array


class Term(NamedTuple):
    """A coefficient at some times: the j-th value is ``Σ weights[j, k] · parts[k]``."""

    weights: Array
    parts: list[Any]

    @classmethod
    def constant(cls, matrix: Any, count: int) -> Term:
        """A constant matrix at `count` times."""
        return cls(np.ones((count, 1)), [matrix])

    @classmethod
    def fitted(cls, expansion: Expansion, times: Array) -> Term:
        """An expansion at the given times."""
        return cls(expansion.profile(times), expansion.parts)

    @property
    def T(self) -> Term:
        return Term(self.weights, [part.T for part in self.parts])

    def product(self, j: int, Z: Array) -> Array:
        """The j-th value times Z."""
        pairs = zip(self.weights[j], self.parts, strict=True)
        zero = np.zeros((self.parts[0].shape[0], Z.shape[1]))
        return sum((weight * (part @ Z) for weight, part in pairs if weight), zero)


class Terms(NamedTuple):
    """A, Dᵀ, S and Q at some times. The parts of A and Dᵀ are Operators, and of Q LowRanks."""

    A: Term
    Dt: Term
    S: Term
    Q: Term

    @property
    def T(self) -> Terms:
        """The terms of the equation for Xᵀ."""
        return Terms(self.Dt, self.A, self.S.T, self.Q.T)
