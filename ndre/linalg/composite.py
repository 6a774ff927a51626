"""Operators made from another one: -A, A + s I, P⁻¹A P and M⁻¹A."""

from __future__ import annotations

import copy
import math
from typing import Any

import numpy as np

from ndre.errors import InexactError, SingularError
from ndre.linalg.checks import TINY, Array
from ndre.linalg.explicit import SparseOperator
from ndre.linalg.operators import Operator, Solver, Spectrum
from ndre.linalg.refinement import probe

# Number of factorisations that an operator caches. Each takes memory, and where they are expensive
# a rational basis seldom has more distinct shifts.
_KEPT_FACTORISATIONS = 8
# Matrix order up to which factorisations take little memory, so that the cache is doubled.
_SMALL_FACTORISATION_ORDER = 20_000
# Condition number above which a mass matrix counts as singular. One that is singular except for the
# rounding of its entries exceeds it.
_SINGULAR_CONDITION = 1e14


class Wrapper(Operator):
    """An operator whose solves come from the factorisations of `base`."""

    def __init__(self, base: Operator) -> None:
        self.base, self.shape, self.has_solve = base, base.shape, base.has_solve

    @property
    def factor_cost(self) -> float:  # type: ignore[override]
        return self.base.factor_cost

    @property
    def shareable(self) -> bool:  # type: ignore[override]
        return self.base.shareable

    def guarded(self) -> Operator:
        return self


class Negated(Wrapper):
    """``-base``, with (-A + s)⁻¹ = -(A - s)⁻¹."""

    def __matmul__(self, B: Array) -> Array:
        return -(self.base @ B)

    def __neg__(self) -> Operator:
        return self.base

    @property
    def T(self) -> Operator:
        return -self.base.T

    def has_definite_form(self, sign: int = 1) -> bool:
        return self.base.has_definite_form(-sign)

    def solver(self, shift: complex = 0.0) -> Solver:
        solve = self.base.solver(-shift)
        return lambda B: -solve(B)

    def solver_with_mass(self, shift: complex, M: Any) -> Solver:
        solve = self.base.solver_with_mass(-shift, M)
        return lambda B: -solve(B)


class Shifted(Wrapper):
    """``base + shift·I``, which caches its own factorisation."""

    def __init__(self, base: Operator, shift: float) -> None:
        super().__init__(base)
        self.shift = shift
        self._solve: Solver | None = None

    def __matmul__(self, B: Array) -> Array:
        return self.base @ B + self.shift * B

    @property
    def T(self) -> Shifted:
        return Shifted(self.base.T, self.shift)

    def solver(self, shift: complex = 0.0) -> Solver:
        if shift != 0:
            return self.base.solver(self.shift + shift)
        self._solve = self._solve or self.base.solver(self.shift)
        return self._solve


class Similar(Wrapper):
    """``P⁻¹ base P`` for P = diag(scales)."""

    def __init__(self, base: Operator, scales: Array) -> None:
        super().__init__(base)
        self.scales = scales.reshape(-1, 1)

    def __matmul__(self, B: Array) -> Array:
        return self.base @ (B * self.scales) / self.scales

    @property
    def T(self) -> Similar:
        return Similar(self.base.T, 1 / self.scales)

    def solver(self, shift: complex = 0.0) -> Solver:
        solve = self.base.solver(shift)
        return lambda B: solve(B * self.scales) / self.scales

    def spectrum(self) -> Spectrum:
        return self.base.spectrum()


class Pencil(Wrapper):
    """``M⁻¹ base``, through a factorisation of M, with (M⁻¹A + s)⁻¹ = (A + s M)⁻¹ M.

    `if_singular` is the message of the ValueError that a singular M raises.
    """

    def __init__(self, base: Operator, M: SparseOperator, if_singular: str) -> None:
        super().__init__(base)
        self.M = M
        try:
            self.solve_mass = M.solver()
        except InexactError:
            raise
        except SingularError:
            raise ValueError(if_singular) from None
        if is_ill_conditioned(M.matrix, self.solve_mass):
            raise ValueError(if_singular)

    def __matmul__(self, B: Array) -> Array:
        return self.solve_mass(self.base @ B)

    @property
    def T(self) -> Operator:
        raise ValueError("this method does not take mass matrices; use the default method")

    def pencil(self) -> tuple[Operator, Operator | None]:
        return self.base, self.M

    def is_definite(self) -> bool:
        return self.base.is_definite() and self.M.is_definite()

    def spectrum(self) -> Spectrum:
        return Spectrum.REAL_AND_STABLE if self.is_definite() else Spectrum.UNKNOWN

    def with_base(self, base: Operator) -> Pencil:
        """``M⁻¹ base`` for a new `base` and the same M, which is not factorised again."""
        other = copy.copy(self)
        other.base, other.has_solve = base, base.has_solve
        return other

    def solver(self, shift: complex = 0.0) -> Solver:
        solve = self.base.solver_with_mass(shift, self.M.matrix)
        return lambda B: solve(self.M @ B)


def is_ill_conditioned(matrix: Any, solve: Solver) -> bool:
    """Whether a sparse matrix is singular but for rounding.

    Two power steps estimate Skeel's condition number, which bad scaling does not raise.
    """
    signs = probe(matrix.shape[0])
    x = np.abs(solve(abs(matrix) @ signs))
    z = np.abs(solve(signs * (abs(matrix) @ x)))
    return not z.max() <= _SINGULAR_CONDITION * x.max()


def mass_solver(operator: Operator) -> Solver:
    """R ↦ M⁻¹R for an operator M⁻¹A, whose M may be the identity."""
    if not isinstance(operator, Pencil):
        return np.asarray
    return lambda R: operator.solve_mass(R) if R.size else R


class Factorised(Wrapper):
    """An operator that caches its latest factorisations, for a basis and its checks to share."""

    def __init__(self, base: Operator) -> None:
        super().__init__(base)
        self.solvers: dict[complex, Solver] = {}
        self.factorisations = 0
        self._radius: float | None = None

    def __matmul__(self, B: Array) -> Array:
        return self.base @ B

    @property
    def T(self) -> Operator:
        return self.base.T

    def pencil(self) -> tuple[Operator, Operator | None]:
        return self.base.pencil()

    def spectrum(self) -> Spectrum:
        return self.base.spectrum()

    def radius(self) -> float:
        if self._radius is None:
            self._radius = self.base.radius()
        return self._radius

    def solver(self, shift: complex = 0.0) -> Solver:
        if shift not in self.solvers:
            self.keep(shift, self.base.solver(shift))
        return self.solvers[shift]

    def keep(self, shift: complex, solver: Solver) -> None:
        """Cache a solver for ``base + shift·I``. If the cache is full, the oldest is dropped."""
        is_small = self.shape[0] <= _SMALL_FACTORISATION_ORDER
        if len(self.solvers) == _KEPT_FACTORISATIONS * (2 if is_small else 1):
            del self.solvers[next(iter(self.solvers))]
        self.solvers[shift] = solver
        self.factorisations += 1

    def solver_once(self, shift: complex) -> Solver:
        """A solver for ``base + shift·I`` that is counted, but not cached."""
        self.factorisations += 1
        return self.base.solver(shift)

    def shift_near(self, wanted: float, most: float = math.inf) -> float:
        """The cached real shift, no larger than `most`, that is nearest to `wanted` in ratio.

        Returns `wanted` itself if there is none, or if a new factorisation costs nothing.
        """
        real = [s.real for s in self.solvers if not s.imag and s.real <= most]
        if not (real and self.factor_cost):
            return wanted
        return min(real, key=lambda s: abs(math.log((abs(s) + TINY) / wanted)))
