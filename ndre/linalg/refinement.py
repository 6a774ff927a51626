"""Iterative refinement, x ← x + solve(b - A x), for solvers that may fall short of rounding.

A solve is judged by its componentwise backward error ``max |b - A x| / (|A||x| + |b|)``, which
does not depend on units (Oettli and Prager, 1964), or by the normwise one where that stalls.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from ndre.linalg.checks import EPS, TINY, Array
from ndre.linalg.operators import Solver

# Componentwise backward error at which refinement stops. It is the rounding error of a row's
# product, so no solver can do better.
_CONVERGED_BACKWARD_ERROR = 32 * EPS
# Largest normwise backward error that is accepted once refinement stalls. A larger one would add
# errors of its own to X.
_ACCEPTED_BACKWARD_ERROR = 1e-13
# Largest number of refinement steps, which is enough for a solver that gains one digit a step.
_MOST_STEPS = 20


class InaccurateSolve(ArithmeticError):
    """An iterative solve stalled before it was accurate. `error` is its backward error."""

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
            if (np.abs(R) <= _CONVERGED_BACKWARD_ERROR * scale).all():
                return X
            error = float((np.abs(R).max(axis=0) / scale.max(axis=0)).max())
            if not error < previous / 2:
                break
            X, previous = X + self._scaled_solve(R), error
        if not error <= _ACCEPTED_BACKWARD_ERROR:
            raise InaccurateSolve(error)
        return X

    def _scaled_solve(self, B: Array) -> Array:
        """Solve with normalised columns, so that a solver's absolute tolerance does not matter."""
        peaks = np.abs(B).max(axis=0)
        peaks[peaks == 0] = 1
        return self.solve(B / peaks) * peaks


def probe(n: int) -> Array:
    """A random n×1 column, the same on every call, on which to test a solver."""
    return np.random.default_rng(0).standard_normal((n, 1))
