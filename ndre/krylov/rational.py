"""Rational Arnoldi: an orthonormal basis of span{F, (A + s₁)⁻¹F, (A + s₂)⁻¹(A + s₁)⁻¹F, …}.

The space is Ruhe's (Linear Algebra and its Applications 58, 1984). `shifts` chooses the sⱼ.
"""

import dataclasses
import math

import numpy as np

from ndre.errors import SingularError
from ndre.krylov.basis import Basis, Space
from ndre.krylov.shifts import ShiftChooser
from ndre.linalg.checks import EPS, TINY, Array
from ndre.linalg.composite import Factorised
from ndre.linalg.operators import Operator, Solver, times
from ndre.registry import register

# A rate below this share of the fastest is lost in the rounding of A.
_SLOWEST_RATE = 1e-14
# The first shift stays a hundred times above that, so that a singular A can be factorised with it.
_FIRST_SHIFT = 1e-12
# A column's Arnoldi residual is rounding below this share of its image under A.
_RESIDUAL_NOISE = 1e3 * EPS
# A solve with a shift this far above the slowest rate would cancel three of that mode's digits.
_LARGE_SHIFT = 1e3
# The small problem's k³ rivals the basis's n k when k² is this many times n.
_SMALL_PROBLEM_WEIGHT = 16
# A factorised shift is used again if it leaves at most this share of the residual. The share grows
# with the logarithm of a factorisation's cost, since each further solve multiplies it. The cap lets
# one real shift serve a decade to either side: (10 - 1)/(10 + 1).
_REUSE_FROM, _REUSE_SLOPE, _REUSE_CAP = 0.1, 0.25, 0.82
# A shift that costs this many block solves will serve a wide range, so it keeps this factor away
# from the spectrum's upper end.
_DEAR, _FROM_EDGE = 8, 4
# A shift that has met an eigenvalue moves by this share of itself and of the fastest rate. The
# first is no round number, so that it does not meet the next one of an evenly spaced spectrum.
_NUDGE, _LEAST_NUDGE = 1.0137, 1e-9


@register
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
    def __init__(self, operator: Operator, start: Array, horizon: float) -> None:
        self._kept = operator if isinstance(operator, Factorised) else Factorised(operator)
        super().__init__(self._kept)
        self.continue_from(start)
        self._fastest = operator.radius()
        self._slowest = max(1 / horizon, _SLOWEST_RATE * self._fastest) or 1.0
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
        sizes = np.linalg.norm(T, axis=0) + EPS * self._fastest + TINY
        U, sigma, _ = np.linalg.svd(self.arnoldi_residual(np.diag(1 / sizes)), full_matrices=False)
        self._width = min(self._width, int(np.count_nonzero(sigma > _RESIDUAL_NOISE)))
        return U[:, : self._width]

    def _solve_and_append(self, shift: complex) -> int:
        X, before = self._solver(shift)(self._front), self.size
        self.solves += X.shape[1]
        if self._chooser is not None and abs(shift) > _LARGE_SHIFT * self._chooser.lowest:
            # X is then close to front/shift, and orthogonalising would cancel the digits of the
            # slow modes. A X = front - shift·X spans the same space without that loss.
            X = times(self.operator, X)
        added = len(self.append(np.hstack([X.real, X.imag]) if shift.imag else X))
        self._used += ([shift, shift.conjugate()] * added)[:added]
        self._front = self.V[:, max(before, self.size - self._width) :]
        return added

    def _next_shift(self) -> complex:
        if self.steps == 1:
            # The slowest modes may be faint in F, and only a small shift brings them out.
            return complex(max(self._slowest, _FIRST_SHIFT * self._fastest))
        if self._chooser is None or self.steps >= 2 * self._chosen_at:
            ritz = np.linalg.eigvals(self.projected()[self.invariant :, self.invariant :])
            self._chooser = ShiftChooser(ritz, self._used, self._slowest, self._fastest)
            self._chosen_at = self.steps
        shift = self._affordable(self._chooser.best(), self._chooser)
        self._chooser.take(shift, self._width)
        return shift

    def _affordable(self, wanted: complex, chooser: ShiftChooser) -> complex:
        """The wanted shift, or a factorised one if the columns that it saves are not worth it."""
        dearness = 1 + self.size**2 / (_SMALL_PROBLEM_WEIGHT * self.n)
        cost = self.operator.factor_cost / self._width / dearness
        if not (cost > 1 and self._kept.solvers):
            return wanted
        nearest = complex(min(self._kept.solvers, key=lambda s: chooser.distance(wanted, s)))
        reach = min(_REUSE_CAP, _REUSE_SLOPE * math.log(cost) + _REUSE_FROM)
        if chooser.distance(wanted, nearest) < reach:
            return nearest
        if cost > _DEAR and not wanted.imag:
            return complex(min(wanted.real, max(self._fastest / _FROM_EDGE, chooser.lowest)))
        return wanted

    def _solver(self, shift: complex) -> Solver:
        shift = shift if shift.imag else shift.real
        self.factorisations += shift not in self._kept.solvers
        try:
            return self._kept.solver(shift)
        except SingularError:  # the shift met an unstable eigenvalue
            return self._kept.solver(_NUDGE * shift + _LEAST_NUDGE * self._fastest)
