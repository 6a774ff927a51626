"""Iterative refinement, x ← x + solve(b - A x), for solvers that may fall short of rounding.

A solve is judged by its componentwise backward error ``max |b - A x| / (|A||x| + |b|)``, which
does not depend on units (Oettli and Prager, 1964), or by the normwise one where that stalls.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from ndre.linalg.checks import EPS, TINY, Array
from ndre.linalg.operators import Solver

# The rounding of a row's product is of this size, so that no solver can do better.
_SOLVED = 32 * EPS
# A solve whose normwise error stalls above this would put errors of its own into X.
_ACCEPTED = 1e-13
# Enough for a solver that gains one digit a time.
_MOST_STEPS = 20


class InaccurateSolve(ArithmeticError):
    """Refinement stalled at this backward `error`."""

    def __init__(self, error: float) -> None:
        super().__init__(f"a backward error of {error:.1e}")
        self.error = error


@dataclasses.dataclass(frozen=True)
class Refined:
    """A solver for A that is backward stable, or raises InaccurateSolve.

    `product` is X ↦ A X, and `bound` is X ↦ |A| X.
    """

    solve: Solver
    product: Callable[[Array], Array]
    bound: Callable[[Array], Array]

    def __call__(self, B: Array) -> Array:
        if not B.size:
            return B
        X, previous = self._scaled_solve(B), np.inf
        for _ in range(_MOST_STEPS):
            R, scale = B - self.product(X), self.bound(np.abs(X)) + np.abs(B) + TINY
            if (np.abs(R) <= _SOLVED * scale).all():
                return X
            error = float((np.abs(R).max(axis=0) / scale.max(axis=0)).max())
            if not error < previous / 2:
                break
            X, previous = X + self._scaled_solve(R), error
        if not error <= _ACCEPTED:
            raise InaccurateSolve(error)
        return X

    def _scaled_solve(self, B: Array) -> Array:
        """Columns of one size keep an iterative solver's absolute tolerance from mattering."""
        peaks = np.abs(B).max(axis=0)
        peaks[peaks == 0] = 1
        return self.solve(B / peaks) * peaks


def probe(n: int) -> Array:
    """A seeded column on which to try a solver."""
    return np.random.default_rng(0).standard_normal((n, 1))
