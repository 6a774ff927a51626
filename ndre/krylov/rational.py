"""Rational Arnoldi: an orthonormal basis of span{F, (A + s₁)⁻¹F, (A + s₂)⁻¹(A + s₁)⁻¹F, …}.

The space is Ruhe's (Linear Algebra and its Applications 58, 1984). `shifts` chooses the sⱼ.
By partial fractions, solves at several shifts from one block span what they would in turn. Such a
*batch* can be solved side by side, and takes one pass over the basis.
"""

import dataclasses
import math

import numpy as np

from ndre.errors import SingularError
from ndre.krylov.basis import Basis, Space
from ndre.krylov.shifts import PRODUCT, ShiftChooser, mild_growth
from ndre.linalg.checks import EPS, TINY, Array
from ndre.linalg.composite import Factorised
from ndre.linalg.operators import Operator, Solver, times
from ndre.linalg.threads import parallel_map
from ndre.registry import register

# Rate / the fastest rate below which it is lost in the rounding of A.
_SLOWEST_RATE = 1e-14
# The first shift stays a hundred times above that, so that a singular A can be factorised with it.
_FIRST_SHIFT = 1e-12
# Rounding of a column's Arnoldi residual, relative to its product with A.
_RESIDUAL_NOISE = 1e3 * EPS
# A solve with a shift this far above the slowest rate would cancel three of that mode's digits.
_LARGE_SHIFT = 1e3
# Value of k²/n at which the small problem's k³ operations rival the basis's n k.
_SMALL_PROBLEM_WEIGHT = 16
# Favouring large shifts by this power lowers a steady state's residual and its rounding floor by
# about a digit, and spares a varying equation columns. Elsewhere it only adds steps.
_FAST_BIAS = 0.25
# Number of columns for which a pass over the basis costs about the same as for one.
_BATCH_COLUMNS = 16
# More solves from one block than this would be too alike.
_BATCH_SHIFTS = 6
# Least relative norm of a batched block after orthogonalising. Less would cost over two digits.
_LEAST_NEW = 1e-2
# The first steps carry most of the solution, and so have to keep every digit.
_SINGLE_STEPS = 4
# Factor on a shift that has met an eigenvalue, and an offset relative to the fastest rate. The
# factor is no round number, so that it misses the next eigenvalue of an evenly spaced spectrum.
_NUDGE, _LEAST_NUDGE = 1.0137, 1e-9


@register
@dataclasses.dataclass(frozen=True)
class RationalKrylov(Space):
    """The span of F, (A + s₁)⁻¹F, (A + s₂)⁻¹(A + s₁)⁻¹F, …, in at most `max_steps` blocks.

    It chooses its own shifts, real or in conjugate pairs; the basis is always real. A may be
    singular. Where factorising is dear, a shift is used again in place of a nearby new one,
    and products with A may stand in for the largest.
    """

    max_steps: int = 2000
    shareable = True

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
        self.favours_fast = horizon == math.inf
        self._forget_shifts()

    def _forget_shifts(self) -> None:
        self._used: list[complex] = []
        self._waiting: list[complex] = []
        self._chooser: ShiftChooser | None = None
        self._most_shifts = _BATCH_SHIFTS

    def restart(self, invariant: Array, start: Array) -> None:
        self._forget_shifts()
        super().restart(invariant, start)

    def expected_steps(self, rtol: float) -> float:
        """Zolotarev's count, for a real spectrum as wide as that of the Ritz values.

        A mode that is 1/rtol times faster than the slowest adds nothing that counts.
        """
        spread = self._fastest / (np.abs(self._ritz_values()).min(initial=math.inf) + self._slowest)
        return 2 * math.log(4 * min(max(spread, 1), 1 / rtol)) * math.log(4 / rtol) / math.pi**2

    def _ritz_values(self) -> Array:
        return np.linalg.eigvals(self.projected()[self.invariant :, self.invariant :])

    def seed(self, block: Array) -> None:
        self._width = len(self.append(block))
        self._front = self.V[:, self.size - self._width :]

    def extend(self, remaining: int) -> None:
        if self._front.shape[1] < self._width:
            self._front = self._escaping()
        if not self._width:  # nothing leads out of the space
            return
        if not self._append_batch(self._next_batch(remaining)):
            # Before the space is called invariant, look at what A really carries out of it.
            self.append(self._escaping())
        if not self._waiting:
            self._chooser = None

    def _escaping(self) -> Array:
        """The directions in which A leads out of the space, above the level of rounding."""
        T = self.projected()
        sizes = np.linalg.norm(T, axis=0) + EPS * self._fastest + TINY
        U, sigma, _ = np.linalg.svd(self.arnoldi_residual(np.diag(1 / sizes)), full_matrices=False)
        self._width = min(self._width, int(np.count_nonzero(sigma > _RESIDUAL_NOISE)))
        return U[:, : self._width]

    def _next_batch(self, remaining: int) -> list[complex]:
        if self.steps == 1:
            # The slowest modes may be faint in F, and only a small shift brings them out.
            return [complex(max(self._slowest, _FIRST_SHIFT * self._fastest))]
        if self._chooser is None:
            self._chooser = self._plan(remaining)
        most = min(self._most_shifts, max(_BATCH_COLUMNS // self._width, 1), remaining)
        batch = self._chooser.apart(self._waiting, 1 if self.steps < _SINGLE_STEPS else most)
        for shift in batch:
            self._waiting.remove(shift)
        return batch

    def _plan(self, remaining: int) -> ShiftChooser:
        """Choose shifts until the space has doubled, by when the Ritz values are out of date."""
        rates, bias = (self._slowest, self._fastest), _FAST_BIAS if self.favours_fast else 0.0
        chooser = ShiftChooser(ritz := self._ritz_values(), self._used, *rates, bias)
        growth = mild_growth(ritz, self._slowest)
        near = growth and growth + self._slowest / 2
        for shift in [s for s in self._kept.solvers if 0 < s.real < near]:
            del self._kept.solvers[shift]  # among growing modes, it would mislead the audit too
        dearness = 1 + self.size**2 / (_SMALL_PROBLEM_WEIGHT * self.n)
        cost, at_hand = self.operator.factor_cost / self._width / dearness, [*self._kept.solvers]
        count, may_spare = min(remaining, self.steps), self.solve_tolerance.relative_residual > 0
        self._waiting = chooser.plan(count, self._width, at_hand, cost, may_spare)
        self.spared |= PRODUCT in self._waiting
        return chooser

    def _append_batch(self, shifts: list[complex]) -> bool:
        """Append the first shift's block, and the others for as long as each is clearly new."""
        distinct = list(dict.fromkeys(shifts))
        chains = parallel_map(
            self._blocks, distinct, map(shifts.count, distinct), self._solvers(distinct)
        )
        blocks = [chains[distinct.index(shift)].pop(0) for shift in shifts]
        self.solves += self._front.shape[1] * sum(shift != PRODUCT for shift in shifts)
        before, widths = self.size, [block.shape[1] for block in blocks]
        added = _accepted(self._append(np.hstack(blocks)), widths)
        for shift, count in zip(shifts, added, strict=False):
            self._used += ([shift, shift.conjugate()] * count)[:count]
        self._waiting[:0] = refused = shifts[len(added) :]
        self._most_shifts = len(added) if refused else min(self._most_shifts + 1, _BATCH_SHIFTS)
        self.size, self.steps = before + sum(added), self.steps + len(added) - 1
        self._front = self.V[:, max(before, self.size - self._width) :]
        return self.size > before

    def _blocks(self, shift: complex, count: int, solve: Solver) -> list[Array]:
        """The front, solved with once, twice and so on."""
        blocks: list[Array] = []
        X = self._front
        for _ in range(count):
            with self.solve_tolerance.applied():
                X = solve(X / (np.abs(X).max(axis=0) + TINY) if blocks else X)
            if self._chooser is not None and abs(shift) > _LARGE_SHIFT * self._chooser.lowest:
                # X is then close to front/shift, and orthogonalising would cancel the digits of
                # the slow modes. A X = front - shift·X spans the same space without that loss.
                X = times(self.operator, X)
            blocks.append(np.hstack([X.real, X.imag]) if shift.imag else X)
        return blocks

    def _solvers(self, shifts: list[complex]) -> list[Solver]:
        # s (A + s)⁻¹ tends to I, and `_blocks` then multiplies by A.
        found: dict[complex, Solver] = {PRODUCT: np.asarray, **self._kept.solvers}
        wanted = [shift if shift.imag else shift.real for shift in shifts if shift not in found]
        for shift, (moved, solver) in zip(
            wanted, parallel_map(self._factorised, wanted), strict=True
        ):
            self._kept.keep(moved, solver)
            found[shift] = solver
        self.factorisations += len(wanted)
        return [found[shift] for shift in shifts]

    def _factorised(self, shift: complex) -> tuple[complex, Solver]:
        try:
            return shift, self._kept.base.solver(shift)
        except SingularError:  # the shift met an unstable eigenvalue
            shift = _NUDGE * shift + _LEAST_NUDGE * self._fastest
        try:
            return shift, self._kept.base.solver(shift)
        except SingularError:  # far from normal, A + s is singular to rounding over a whole region
            shift += 2 * self._fastest
            return shift, self._kept.base.solver(shift)


def _accepted(new: dict[int, float], widths: list[int]) -> list[int]:
    """How many columns each of a batch's leading blocks adds, given the share that is `new`."""
    added = [sum(j in new for j in range(widths[0]))]
    for width in widths[1:] if added[0] == widths[0] else ():
        if min(new.get(sum(added) + j, 0.0) for j in range(width)) < _LEAST_NEW:
            break
        added.append(width)
    return added
