"""The modes of ``M x' = -A x`` that do not decay. Their *poles* are the eigenvalues of -M⁻¹A.

A small system's come from all its eigenvalues. A large one's are located by a survey, and made
exact by inverse iteration.
"""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la

from ndre.errors import SingularError
from ndre.krylov.block import BlockKrylov
from ndre.krylov.rational import RationalKrylov
from ndre.linalg.checks import EPS, Array
from ndre.linalg.composite import Factorised
from ndre.linalg.explicit import SparseOperator
from ndre.linalg.lowrank import LowRank
from ndre.linalg.operators import Operator, times
from ndre.linalg.updated import with_update
from ndre.problem import Problem, left_operator, right_operator
from ndre.reductions.balancing import scaling_of
from ndre.reductions.units import Scaling
from ndre.spectrum.search import BUDGET, CREDIBLE, locate

# Up to the first order, all eigenvalues cost less than a survey. They stand in for one that cannot
# finish up to the second, where they take a second, or if it is worth ten, up to the third.
_SMALL, _STAND_IN, _THOROUGH = 200, 1000, 2500
# Real part / the fastest rate below which an eigenvalue counts as on the imaginary axis.
_ON_AXIS = 100 * EPS
# Residual / the fastest rate below which an eigenvector is exact to rounding.
_EXACT = 1e3 * EPS
# Relative offset of a shift, which then treats alike two eigenvalues that differ by rounding.
_OFFSET = 1e4 * EPS
# Number of rounds of inverse iteration, each with a better shift; and of steps in a round.
_ROUNDS, _STEPS = 4, 6
# Each pole that is made exact costs factorisations.
_MOST_EXACT = 32
# Random vectors of an eigenspace that are this near to dependent are so but for rounding.
_INDEPENDENT = 1e-3
# The poles that a message names.
_MOST_NAMED = 3


class Pole(complex):
    """An eigenvalue of the system. One that is not real stands for its conjugate too."""

    def __str__(self) -> str:
        real = f"{self.real:+.4g}" if self.real else "0"
        return f"{real} ± {self.imag:.4g}i" if self.imag else real


class Stability(NamedTuple):
    """What is known of a system's poles.

    Attributes
    ----------
    poles : list of complex
        Those on or to the right of the imaginary axis, the rightmost first, without conjugates.
    complete : bool
        There are no others.
    """

    poles: list[Pole]
    complete: bool

    @property
    def stable(self) -> bool | None:
        """None if no such pole was found, but one could have gone unseen."""
        return False if self.poles else self.complete or None

    def __str__(self) -> str:
        if not self.poles:
            return "stable" if self.complete else "not shown to be stable, nor to be unstable"
        named = ", ".join(map(str, self.poles[:_MOST_NAMED]))
        more = " and more" * (len(self.poles) > _MOST_NAMED)
        return f"unstable, with {'poles' if len(self.poles) > 1 else 'a pole'} at {named}{more}"


class Dynamics:
    """The system with these A and M. Its vectors are in the balanced units of `scaling`."""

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
    def _matrix(self) -> Array:
        return self.A.toarray() if self.M is None else self.operator.toarray()

    @functools.cached_property
    def _surveyed(self) -> Stability | None:
        """None where all the eigenvalues are computed."""
        if self.n <= _SMALL:
            return None
        mass = None if self.M is None else SparseOperator(self.M, self.problem._factorise)
        if self.A.is_definite() and (mass is None or mass.is_definite()):
            return Stability([], True)
        stand_in = self.n <= (_THOROUGH if self.thorough else _STAND_IN)
        found = self._survey(persist=not stand_in)
        return None if stand_in and not found.complete else found

    @functools.cached_property
    def stability(self) -> Stability:
        if self._surveyed is not None:
            return self._surveyed
        values = np.linalg.eigvals(self._matrix)
        return Stability(_lasting(values, np.abs(values).max()), True)

    def _survey(self, persist: bool) -> Stability:
        operator = self.operator
        space = RationalKrylov() if operator.has_solve else BlockKrylov()
        found = locate(space, "A", operator, math.inf, BUDGET, persist=persist)
        (values, _, residuals, complete), noise = found.ritz, _EXACT * operator.radius()
        doubtful = (values.real <= residuals + noise) & (values.imag >= 0)
        doubtful &= residuals <= CREDIBLE * np.abs(values) + noise
        kept = []
        for rank, i in enumerate(sorted(np.flatnonzero(doubtful), key=lambda i: values[i].real)):
            refine = complete or values[i].real < -noise
            exact = self.eigenspace(-values[i]) if refine and rank < _MOST_EXACT else None
            if exact is not None:
                kept.append(-exact.pole)
            elif not residuals[i] or 2 * residuals[i] < -values[i].real:
                kept.append(values[i])
            else:
                complete = False
        return Stability(_lasting(np.array(kept, complex), operator.radius()), complete)

    def eigenspace(self, pole: complex, width: int = 1, seed: int = 0) -> Eigenspace | None:
        """Up to `width` eigenvectors for the pole nearest to this one, or None if in doubt.

        Each seed gives them other rounding errors.
        """
        # Not the survey's own vector: a feedback made from that would hide a double pole from it.
        operator, rng = self.operator, np.random.default_rng([seed, 1])
        fastest = max(operator.radius(), abs(pole)) or 1.0
        value: Any = -pole if pole.imag else -pole.real
        X = rng.standard_normal((self.n, width)).astype(np.result_type(value))
        for turn in range(_ROUNDS if operator.has_solve else 0):
            try:
                solve = operator.solver_once(_OFFSET * fastest * (1 + rng.random()) - value)
                for _ in range(_STEPS):
                    X = solve(X / np.abs(X).max(axis=0))
            except SingularError:
                return None
            if not np.isfinite(X).all():
                return None
            X /= np.linalg.norm(X, axis=0)
            AX = times(operator, X)
            previous, value = value, X[:, 0].conj() @ AX[:, 0]
            exact = np.linalg.norm(AX - value * X, axis=0).max() <= _EXACT * fastest
            # A shift that was off leaves more than rounding, even where the residual hides it.
            if exact and (turn or abs(value - previous) <= _OFFSET * fastest):
                _, sigma, Zt = la.svd(X, full_matrices=False)
                kept = sigma > _INDEPENDENT
                return Eigenspace(-complex(value), X @ (Zt[kept].conj().T / sigma[kept]))
        return None

    def rough_vectors(self) -> dict[Pole, Array]:
        """Unit eigenvectors of those poles that are simple, where they come cheaply."""
        if self._surveyed is not None or not self.stability.poles:
            return {}
        values, vectors = np.linalg.eig(self.operator.toarray())
        apart, result = _INDEPENDENT**2 * np.abs(values).max(), {}
        for pole in self.stability.poles:
            if len(near := np.flatnonzero(np.abs(values + pole) <= apart)) == 1:
                result[pole] = vectors[:, near]
        return result


class Eigenspace(NamedTuple):
    """A pole, and orthonormal eigenvectors for it."""

    pole: complex
    vectors: Array


def _lasting(values: Array, fastest: float) -> list[Pole]:
    """The poles that do not decay, from eigenvalues of M⁻¹A."""
    noise = _ON_AXIS * fastest
    real, imag = (np.where(np.abs(z) <= noise, 0, z) for z in (-values.real, np.abs(values.imag)))
    poles = {Pole(x, y) for x, y in zip(real, imag, strict=True) if x >= 0}
    return sorted(poles, key=lambda pole: (-pole.real, pole.imag))


def with_feedback(problem: Problem, X: LowRank) -> Operator:
    """A - M X S."""
    S = problem.S
    U, V = (X @ S.left, S.right) if isinstance(S, LowRank) else (X.left, S.T @ X.right)
    return with_update(left_operator(problem), -(U if problem.M is None else problem.M @ U), V)


def closed_loop(problem: Problem, X: LowRank, thorough: bool = False) -> Stability:
    """The poles of A - X S and of D - S X."""
    sides = [(problem, X)]
    if not problem.symmetric:
        mass = None if problem.N is None else problem.N.T
        sides.append((problem.derived(A=right_operator(problem), S=problem.S.T, M=mass), X.T))
    found = [Dynamics(p, with_feedback(p, Z), p.M, thorough).stability for p, Z in sides]
    poles = sorted({pole for side in found for pole in side.poles}, key=lambda pole: -pole.real)
    return Stability(poles, all(side.complete for side in found))
