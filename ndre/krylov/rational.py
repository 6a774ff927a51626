"""Rational Arnoldi with adaptive shifts."""

import dataclasses
import math

import numpy as np

from ndre.errors import SingularError
from ndre.krylov.basis import Basis, Space
from ndre.krylov.shifts import ShiftChooser
from ndre.linalg.checks import EPS, Array
from ndre.linalg.composite import Factorised
from ndre.linalg.operators import Operator, Solver


@dataclasses.dataclass(frozen=True)
class RationalKrylov(Space):
    """The span of F, (A + s₁)⁻¹F, (A + s₂)⁻¹(A + s₁)⁻¹F, …, in at most `max_steps` blocks.

    It chooses its own shifts, real or in conjugate pairs; the basis is always real. A may be
    singular. Where factorising is dear, a shift is used again in place of a nearby new one.
    """

    max_steps: int = 2000

    def basis(self, operator: Operator, start: Array, horizon: float = math.inf) -> Basis:
        if not operator.has_solve:
            raise SingularError("a LinearOperator has no solve")
        return _RationalBasis(operator, start, horizon)


class _RationalBasis(Basis):
    hessenberg = False

    def __init__(self, operator: Operator, start: Array, horizon: float) -> None:
        self._kept = operator if isinstance(operator, Factorised) else Factorised(operator)
        super().__init__(self._kept)
        self.continue_from(start)
        self._fastest = operator.radius()
        self._slowest = max(1 / horizon, 1e-14 * self._fastest) or 1.0
        self._used: list[complex] = []
        self._chooser: ShiftChooser | None = None
        self._chosen_at = 0

    def restart(self, invariant: Array, start: Array) -> None:
        self._used, self._chooser = [], None
        super().restart(invariant, start)

    def seed(self, block: Array) -> None:
        self._width = len(self.append(block))
        self._front = self.V[:, self.size - self._width :]

    def extend(self, remaining: int) -> None:
        if self._front.shape[1] < self._width:
            self._front = self._escaping()
        if not self._width:  # nothing leads out of the space
            return
        if not self._solve_and_append(self._next_shift()):
            # Before the space is called invariant, look at what A really carries out of it.
            self.append(self._escaping())
        if remaining == 1:
            self._chooser = None

    def _escaping(self) -> Array:
        """The directions in which A leads out of the space, above the level of rounding."""
        T = self.projected()
        sizes = np.linalg.norm(T, axis=0) + EPS * self._fastest + 1e-300
        U, sigma, _ = np.linalg.svd(self.arnoldi_residual(np.diag(1 / sizes)), full_matrices=False)
        self._width = min(self._width, int(np.count_nonzero(sigma > 1e3 * EPS)))
        return U[:, : self._width]

    def _solve_and_append(self, shift: complex) -> int:
        X, before = self._solver(shift)(self._front), self.size
        self.solves += X.shape[1]
        if self._chooser is not None and abs(shift) > 1e3 * self._chooser.lowest:
            # X is then close to front/shift, and orthogonalising would cancel the digits of the
            # slow modes. A X = front - shift·X spans the same space without that loss.
            X = self._apply(X)
        added = len(self.append(np.hstack([X.real, X.imag]) if shift.imag else X))
        self._used += ([shift, shift.conjugate()] * added)[:added]
        self._front = self.V[:, max(before, self.size - self._width) :]
        return added

    def _apply(self, X: Array) -> Array:
        if np.iscomplexobj(X):
            return self.operator @ X.real + 1j * (self.operator @ X.imag)
        return self.operator @ X

    def _next_shift(self) -> complex:
        if self.steps == 1:
            # The slowest modes may be faint in F, and only a small shift brings them out.
            return complex(max(self._slowest, 1e-12 * self._fastest))
        if self._chooser is None or self.steps >= 2 * self._chosen_at:
            ritz = np.linalg.eigvals(self.projected()[self.invariant :, self.invariant :])
            self._chooser = ShiftChooser(ritz, self._used, self._slowest, self._fastest)
            self._chosen_at = self.steps
        chooser = self._chooser
        shift = chooser.best()
        # A fresh shift saves columns, which are dear once the small problem's k³ rivals n.
        cost = self.operator.factor_cost / self._width / (1 + self.size**2 / (16 * self.n))
        if cost > 1 and self._kept.solvers:
            nearest = complex(min(self._kept.solvers, key=lambda s: chooser.distance(shift, s)))
            if chooser.distance(shift, nearest) < min(0.82, 0.25 * math.log(cost) + 0.1):
                shift = nearest
            elif cost > 8 and not shift.imag:  # it has to serve a wide range, so not from the edge
                shift = complex(min(shift.real, max(self._fastest / 4, chooser.lowest)))
        chooser.take(shift, self._width)
        return shift

    def _solver(self, shift: complex) -> Solver:
        shift = shift if shift.imag else shift.real
        self.factorisations += shift not in self._kept.solvers
        try:
            return self._kept.solver(shift)
        except SingularError:  # the shift met an unstable eigenvalue
            return self._kept.solver(1.0137 * shift + 1e-9 * self._fastest)
