"""Rational Arnoldi with adaptive poles."""

import dataclasses
import math

import numpy as np

from ndre.errors import SingularError
from ndre.krylov.basis import Basis, Space
from ndre.krylov.shifts import PoleChooser
from ndre.linalg.checks import EPS, Array
from ndre.linalg.composite import Factorised
from ndre.linalg.operators import Operator, Solver


@dataclasses.dataclass(frozen=True)
class RationalKrylov(Space):
    """The span of F, (A + s₁)⁻¹F, (A + s₂)⁻¹(A + s₁)⁻¹F, …, in at most `max_steps` blocks.

    It chooses its own poles, real or in conjugate pairs; the basis is always real. A may be
    singular. Where factorising is dear, a pole is used again in place of a nearby new one.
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
        self._chooser: PoleChooser | None = None
        self._chosen_at = 0

    def restart(self, invariant: Array, start: Array) -> None:
        self._used, self._chooser = [], None
        super().restart(invariant, start)

    def _seed(self, block: Array) -> None:
        self._width = len(self._append(block))
        self._front = self.V[:, self.size - self._width :]

    def _extend(self, remaining: int) -> None:
        if self._front.shape[1] < self._width:
            self._front = self._escaping()
        if not self._width:  # nothing leads out of the space
            return
        if not self._solve_and_append(self._next_pole()):
            # Before the space is called invariant, look at what A really carries out of it.
            self._append(self._escaping())
        if remaining == 1:
            self._chooser = None

    def _escaping(self) -> Array:
        """The directions in which A leads out of the space, above the level of rounding."""
        T = self.projected()
        sizes = np.linalg.norm(T, axis=0) + EPS * self._fastest + 1e-300
        U, sigma, _ = np.linalg.svd(self.leak(np.diag(1 / sizes)), full_matrices=False)
        self._width = min(self._width, int(np.count_nonzero(sigma > 1e3 * EPS)))
        return U[:, : self._width]

    def _solve_and_append(self, pole: complex) -> int:
        X, before = self._solver(pole)(self._front), self.size
        self.solves += X.shape[1]
        if self._chooser is not None and abs(pole) > 1e3 * self._chooser.lowest:
            # X is then close to front/pole, and orthogonalising would cancel the digits of the
            # slow modes. A X = front - pole·X spans the same space without that loss.
            X = self._apply(X)
        added = len(self._append(np.hstack([X.real, X.imag]) if pole.imag else X))
        self._used += ([pole, pole.conjugate()] * added)[:added]
        self._front = self.V[:, max(before, self.size - self._width) :]
        return added

    def _apply(self, X: Array) -> Array:
        if np.iscomplexobj(X):
            return self.operator @ X.real + 1j * (self.operator @ X.imag)
        return self.operator @ X

    def _next_pole(self) -> complex:
        if self.steps == 1:
            # The slowest modes may be faint in F, and only a small pole brings them out.
            return complex(max(self._slowest, 1e-12 * self._fastest))
        if self._chooser is None or self.steps >= 2 * self._chosen_at:
            ritz = np.linalg.eigvals(self.projected()[self.invariant :, self.invariant :])
            self._chooser = PoleChooser(ritz, self._used, self._slowest, self._fastest)
            self._chosen_at = self.steps
        chooser = self._chooser
        pole = chooser.best()
        # A fresh pole saves columns, which are dear once the small problem's k³ rivals n.
        cost = self.operator.factor_cost / self._width / (1 + self.size**2 / (16 * self.n))
        if cost > 1 and self._kept.solvers:
            nearest = complex(min(self._kept.solvers, key=lambda s: chooser.distance(pole, s)))
            if chooser.distance(pole, nearest) < min(0.82, 0.25 * math.log(cost) + 0.1):
                pole = nearest
            elif cost > 8 and not pole.imag:  # it has to serve a wide range, so not from the edge
                pole = complex(min(pole.real, max(self._fastest / 4, chooser.lowest)))
        chooser.take(pole, self._width)
        return pole

    def _solver(self, pole: complex) -> Solver:
        shift = pole if pole.imag else pole.real
        self.factorisations += shift not in self._kept.solvers
        try:
            return self._kept.solver(shift)
        except SingularError:  # the pole met an unstable eigenvalue
            return self._kept.solver(1.0137 * shift + 1e-9 * self._fastest)
