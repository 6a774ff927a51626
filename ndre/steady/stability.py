"""The modes of ``M x' = -A x`` that do not decay.

Eigenvalues here are those of the system matrix -M⁻¹A, as in control theory, so that a positive real
part means growth. A small system's come from LAPACK, and a large one's from `find_modes`.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numpy as np

from ndre.krylov.rational import RationalKrylov
from ndre.linalg.checks import EPS, Array
from ndre.linalg.composite import Factorised
from ndre.linalg.explicit import SparseOperator
from ndre.linalg.lowrank import LowRank
from ndre.linalg.operators import Operator
from ndre.linalg.updated import with_update
from ndre.problem import Problem, left_operator, right_operator
from ndre.reductions.balancing import scaling_of
from ndre.reductions.units import Scaling
from ndre.spectrum.criterion import Criterion
from ndre.spectrum.eigenvectors import orthonormal_eigenspace
from ndre.spectrum.modes import find_modes

# Order up to which computing all the eigenvalues costs less than a search.
_LARGEST_SMALL_ORDER = 200
# Order up to which all the eigenvalues stand in for a search that cannot finish. They take a
# second.
_LARGEST_FALLBACK_ORDER = 1000
# Order up to which all the eigenvalues stand in for a search if a stabilising root depends on the
# outcome, which is worth ten seconds.
_LARGEST_THOROUGH_ORDER = 2500
# Real part / the fastest rate below which an eigenvalue counts as on the imaginary axis.
_ON_THE_AXIS = 100 * EPS
# Distance / the fastest rate beyond which LAPACK tells the eigenvectors of two eigenvalues apart.
_LEAST_SEPARATION = 1e-6
# Number of eigenvalues that a message lists.
_MOST_LISTED = 3


class Eigenvalue(complex):
    """An eigenvalue that prints well. One that is not real stands for its conjugate too."""

    def __str__(self) -> str:
        real = f"{self.real:+.4g}" if self.real else "0"
        return f"{real} ± {self.imag:.4g}i" if self.imag else real


class Stability(NamedTuple):
    """What is known of a system's eigenvalues.

    Attributes
    ----------
    eigenvalues : list of complex
        Those on or to the right of the imaginary axis, the rightmost first, without conjugates.
    complete : bool
        There are no others.
    """

    eigenvalues: list[Eigenvalue]
    complete: bool

    @property
    def stable(self) -> bool | None:
        """None if no such eigenvalue was found, but one could have gone unseen."""
        return False if self.eigenvalues else self.complete or None

    @property
    def poles(self) -> list[Eigenvalue]:
        """The former name of `eigenvalues`."""
        return self.eigenvalues

    def __str__(self) -> str:
        if not (values := self.eigenvalues):
            return "stable" if self.complete else "not shown to be stable, nor to be unstable"
        listed = ", ".join(map(str, values[:_MOST_LISTED]))
        if len(values) > _MOST_LISTED:
            listed += " and more"
        return f"unstable, with {'eigenvalues' if len(values) > 1 else 'an eigenvalue'} at {listed}"


class LinearSystem:
    """The system ``M x' = -A x``. Its vectors are in the balanced units of `scaling`.

    If it is `thorough`, it spends more time to make its list of eigenvalues complete.
    """

    def __init__(self, problem: Problem, A: Operator, M: Any, thorough: bool = False) -> None:
        self.problem, self.A, self.M, self.n = problem, A, M, A.shape[0]
        self.thorough = thorough

    @functools.cached_property
    def scaling(self) -> Scaling:
        return scaling_of(self.A, self.M, self.problem._factorise)

    @functools.cached_property
    def operator(self) -> Factorised:
        """M⁻¹A."""
        M = None if self.M is None else self.scaling.of_mass(self.M)
        return Factorised(self.problem.over_mass(self.scaling.of_operator(self.A), M))

    @functools.cached_property
    def stability(self) -> Stability:
        if self._searched is not None:
            return self._searched
        values = np.linalg.eigvals(self.A.toarray() if self.M is None else self.operator.toarray())
        return Stability(_not_decaying(values, np.abs(values).max()), True)

    @functools.cached_property
    def _searched(self) -> Stability | None:
        """The result of a proof or of a search; None where all the eigenvalues are computed."""
        if self.n <= _LARGEST_SMALL_ORDER:
            return None
        mass = None if self.M is None else SparseOperator(self.M, self.problem._factorise)
        if self.A.has_definite_form() and (mass is None or mass.is_definite()):
            return Stability([], True)
        fallback = self.n <= (_LARGEST_THOROUGH_ORDER if self.thorough else _LARGEST_FALLBACK_ORDER)
        criterion = Criterion(for_stability=True)
        modes = find_modes(self.operator, criterion, RationalKrylov(), cayley_steps=not fallback)
        complete = modes.exhaustive and not modes.undecided
        if fallback and not complete:
            return None
        return Stability(_not_decaying(modes.values, self.operator.radius()), complete)

    def eigenvectors(self, value: complex, width: int, seed: int) -> Array | None:
        """Up to `width` orthonormal eigenvectors, or None. The seed changes their rounding."""
        found = orthonormal_eigenspace(self.operator, -value, width, seed)
        return None if found is None else found.vectors

    def simple_eigenvectors(self) -> dict[Eigenvalue, Array]:
        """Unit eigenvectors of the simple eigenvalues that do not decay, if the system is small."""
        if self._searched is not None or not self.stability.eigenvalues:
            return {}
        values, vectors = np.linalg.eig(self.operator.toarray())
        apart, result = _LEAST_SEPARATION * np.abs(values).max(), {}
        for value in self.stability.eigenvalues:
            if len(near := np.flatnonzero(np.abs(values + value) <= apart)) == 1:
                result[value] = vectors[:, near]
        return result


def _not_decaying(values: Array, fastest: float) -> list[Eigenvalue]:
    """The system's eigenvalues that do not decay, from those of M⁻¹A, which have the other sign."""
    noise = _ON_THE_AXIS * fastest
    real, imag = (np.where(np.abs(z) <= noise, 0, z) for z in (-values.real, np.abs(values.imag)))
    found = {Eigenvalue(x, y) for x, y in zip(real, imag, strict=True) if x >= 0}
    return sorted(found, key=lambda value: (-value.real, value.imag))


def with_feedback(problem: Problem, X: LowRank) -> Operator:
    """A - M X S."""
    S = problem.S
    U, V = (X @ S.left, S.right) if isinstance(S, LowRank) else (X.left, S.T @ X.right)
    return with_update(left_operator(problem), -(U if problem.M is None else problem.M @ U), V)


def closed_loop(problem: Problem, X: LowRank, thorough: bool = False) -> Stability:
    """The stability of A - X S and of D - S X together."""
    sides = [(problem, X)]
    if not problem.symmetric:
        mass = None if problem.N is None else problem.N.T
        sides.append((problem.derived(A=right_operator(problem), S=problem.S.T, M=mass), X.T))
    found = [LinearSystem(p, with_feedback(p, Z), p.M, thorough).stability for p, Z in sides]
    values = sorted({z for side in found for z in side.eigenvalues}, key=lambda z: -z.real)
    return Stability(values, all(side.complete for side in found))
