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
from ndre.krylov.shifts import PRODUCT, ShiftChooser, growth_to_exceed
from ndre.linalg.checks import EPS, TINY, Array
from ndre.linalg.composite import Factorised
from ndre.linalg.operators import Operator, Solver, complex_product
from ndre.linalg.threads import parallel_map
from ndre.registry import register

# Rate / the fastest rate below which it is lost in the rounding of A.
_MIN_RELATIVE_RATE = 1e-14
# Least first shift / the fastest rate. It is a hundred times the rounding level, so that a singular
# A can be factorised with it.
_MIN_RELATIVE_FIRST_SHIFT = 1e-12
# Rounding of a column's Arnoldi residual, relative to its product with A.
_RESIDUAL_NOISE = 1e3 * EPS
# Shift / the slowest rate above which a solve would cancel three digits of the slowest mode.
_LARGE_SHIFT_RATIO = 1e3
# Value of k²/n, for k columns, at which the small problem's k³ operations rival the basis's n k.
_SMALL_PROBLEM_BREAK_EVEN = 16
# Power of |s| by which large shifts are favoured. That lowers a steady state's residual and its
# rounding error by about a digit, and saves columns for a varying equation. Elsewhere it only adds
# steps.
_LARGE_SHIFT_BIAS = 0.25
# Number of columns for which a pass over the basis costs about the same as for one.
_BATCH_COLUMNS = 16
# Largest number of shifts in a batch. More solves from one block would be nearly dependent.
_MAX_BATCH_SHIFTS = 6
# Least relative norm of a batched block after orthogonalising. Less would cost over two digits.
_MIN_NEW_FRACTION = 1e-2
# Number of blocks before batching begins. They carry most of the solution, so need every digit.
_UNBATCHED_STEPS = 4
# Factor on a shift that has met an eigenvalue. It is not a round number, so that it misses the next
# eigenvalue of an evenly spaced spectrum.
_SHIFT_PERTURBATION_FACTOR = 1.0137
# Offset / the fastest rate that is added to such a shift, as the factor hardly moves a tiny one.
_SHIFT_PERTURBATION_OFFSET = 1e-9


@register
@dataclasses.dataclass(frozen=True)
class RationalKrylov(Space):
    """The span of F, (A + s₁)⁻¹F, (A + s₂)⁻¹(A + s₁)⁻¹F, …, in at most `max_steps` blocks.

    It chooses its own shifts, real or in conjugate pairs; the basis is always real. A may be
    singular. Where factorising is expensive, a shift is used again in place of a nearby new one,
    and products with A may stand in for the largest.

    Examples
    --------
    The equation xᵢ' = 1 - i xᵢ has the solution xᵢ = (1 - exp(-i t))/i.

    >>> import numpy as np
    >>> import ndre
    >>> rates = np.arange(1.0, 101)
    >>> problem = ndre.Problem(A=np.diag(rates), D=0, S=0, Q=np.ones(100))
    >>> method = ndre.Projection(ndre.RationalKrylov(), ndre.Doubling())
    >>> x = ndre.solve(problem, (0, 1), method=method, rtol=1e-8)(1).toarray()
    >>> print(f"{x[0, 0]:.6f} {1 - np.exp(-1):.6f}")
    0.632121 0.632121
    """

    max_steps: int = 2000
    shareable = True

    def basis(self, operator: Operator, start: Array, horizon: float = math.inf) -> Basis:
        if not operator.has_solve:
            raise SingularError("a LinearOperator has no solve")
        return _RationalBasis(operator, start, horizon)


class _RationalBasis(Basis):
    """A rational Arnoldi basis.

    Attributes
    ----------
    _cache : Factorised
        The operator, with its factorisations by shift.
    _continuation : ndarray
        The block that the next solves are applied to. It should have `_width` columns.
    _column_shifts, _planned : list of complex
        The shift of each column so far, and the shifts that are chosen but not yet used.
    _slowest, _fastest : float
        The rates between which the dynamics matter.
    """

    def __init__(self, operator: Operator, start: Array, horizon: float) -> None:
        self._cache = operator if isinstance(operator, Factorised) else Factorised(operator)
        super().__init__(self._cache)
        self.continue_from(start)
        self._fastest = operator.radius()
        self._slowest = max(1 / horizon, _MIN_RELATIVE_RATE * self._fastest) or 1.0
        self.favours_fast = horizon == math.inf
        self._forget_shifts()

    def _forget_shifts(self) -> None:
        self._column_shifts: list[complex] = []
        self._planned: list[complex] = []
        self._chooser: ShiftChooser | None = None
        self._batch_limit = _MAX_BATCH_SHIFTS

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
        self._continuation = self.V[:, self.size - self._width :]

    def extend(self, remaining: int) -> None:
        if self._continuation.shape[1] < self._width:
            self._continuation = self._residual_directions()
        if not self._width:  # nothing leads out of the space
            return
        if not self._append_batch(self._next_batch(remaining)):
            # Before the space is called invariant, look at what A really carries out of it.
            self.append(self._residual_directions())
        if not self._planned:
            self._chooser = None

    def _residual_directions(self) -> Array:
        """The directions in which A leads out of the space, above the level of rounding."""
        T = self.projected()
        sizes = np.linalg.norm(T, axis=0) + EPS * self._fastest + TINY
        U, sigma, _ = np.linalg.svd(self.arnoldi_residual(np.diag(1 / sizes)), full_matrices=False)
        self._width = min(self._width, int(np.count_nonzero(sigma > _RESIDUAL_NOISE)))
        return U[:, : self._width]

    def _next_batch(self, remaining: int) -> list[complex]:
        """The shifts of the next batch, at most `remaining`. They are taken off the plan."""
        if self.steps == 1:
            # The slowest modes may be tiny in F, and only a small shift brings them out.
            return [complex(max(self._slowest, _MIN_RELATIVE_FIRST_SHIFT * self._fastest))]
        if self._chooser is None:
            self._chooser = self._plan(remaining)
        limit = min(self._batch_limit, max(_BATCH_COLUMNS // self._width, 1), remaining)
        batch = self._chooser.batch(self._planned, 1 if self.steps < _UNBATCHED_STEPS else limit)
        for shift in batch:
            self._planned.remove(shift)
        return batch

    def _plan(self, remaining: int) -> ShiftChooser:
        """Choose shifts until the space has doubled, by when the Ritz values are out of date."""
        ritz, bias = self._ritz_values(), _LARGE_SHIFT_BIAS if self.favours_fast else 0.0
        chooser = ShiftChooser(ritz, self._column_shifts, self._slowest, self._fastest, bias)
        if growth := growth_to_exceed(ritz, self._slowest):
            # A shift among growing modes would mislead the error check too, which reuses solvers.
            limit = growth + self._slowest / 2
            for shift in [s for s in self._cache.solvers if 0 < s.real < limit]:
                del self._cache.solvers[shift]
        # A factorisation's cost in blocks, which get more expensive as the small problem grows.
        block_cost = 1 + self.size**2 / (_SMALL_PROBLEM_BREAK_EVEN * self.n)
        cost = self.operator.factor_cost / self._width / block_cost
        count, factorised = min(remaining, self.steps), list(self._cache.solvers)
        allow_products = self.solve_tolerance.relative_residual > 0
        self._planned = chooser.plan(count, self._width, factorised, cost, allow_products)
        self.spared |= PRODUCT in self._planned
        return chooser

    def _append_batch(self, shifts: list[complex]) -> bool:
        """Append the first shift's block, and the others for as long as each is clearly new.

        Shifts whose blocks are refused go back on the plan. Returns whether any column was added.
        """
        distinct = list(dict.fromkeys(shifts))
        chains = parallel_map(
            self._blocks, distinct, map(shifts.count, distinct), self._solvers(distinct)
        )
        blocks = [chains[distinct.index(shift)].pop(0) for shift in shifts]
        self.solves += self._continuation.shape[1] * sum(shift != PRODUCT for shift in shifts)
        before, widths = self.size, [block.shape[1] for block in blocks]
        added = _accepted_widths(self._append(np.hstack(blocks)), widths)
        for shift, count in zip(shifts, added, strict=False):
            self._column_shifts += ([shift, shift.conjugate()] * count)[:count]
        refused = shifts[len(added) :]
        self._planned = refused + self._planned
        if refused:
            self._batch_limit = len(added)
        else:
            self._batch_limit = min(self._batch_limit + 1, _MAX_BATCH_SHIFTS)
        self.size = before + sum(added)
        self.steps += len(added) - 1  # `grow_to` counts one more
        self._continuation = self.V[:, max(before, self.size - self._width) :]
        return self.size > before

    def _blocks(self, shift: complex, count: int, solve: Solver) -> list[Array]:
        """The real blocks from solving with the continuation block 1, 2, …, `count` times."""
        blocks: list[Array] = []
        X = self._continuation
        for _ in range(count):
            with self.solve_tolerance.applied():
                X = solve(X / (np.abs(X).max(axis=0) + TINY) if blocks else X)
            if self._chooser is not None and abs(shift) > _LARGE_SHIFT_RATIO * self._chooser.lowest:
                # X is then close to F/shift, for the block F that was solved with. Orthogonalising
                # would cancel the slow modes' digits. A X = F - shift·X spans the same space
                # without that loss.
                X = complex_product(self.operator, X)
            blocks.append(np.hstack([X.real, X.imag]) if shift.imag else X)
        return blocks

    def _solvers(self, shifts: list[complex]) -> list[Solver]:
        """A solver for each shift. Those not in the cache are factorised in parallel."""
        # s (A + s)⁻¹ tends to I, and `_blocks` then multiplies by A.
        found: dict[complex, Solver] = {PRODUCT: np.asarray, **self._cache.solvers}
        wanted = [shift if shift.imag else shift.real for shift in shifts if shift not in found]
        results = parallel_map(self._factorise, wanted)
        for shift, (actual_shift, solver) in zip(wanted, results, strict=True):
            self._cache.keep(actual_shift, solver)
            found[shift] = solver
        self.factorisations += len(wanted)
        return [found[shift] for shift in shifts]

    def _factorise(self, shift: complex) -> tuple[complex, Solver]:
        """The shift, moved if A + shift is singular, and a solver for it."""
        try:
            return shift, self._cache.base.solver(shift)
        except SingularError:  # the shift met an unstable eigenvalue
            shift = _SHIFT_PERTURBATION_FACTOR * shift + _SHIFT_PERTURBATION_OFFSET * self._fastest
        try:
            return shift, self._cache.base.solver(shift)
        except SingularError:  # far from normal, A + s is singular to rounding over a whole region
            shift += 2 * self._fastest
            return shift, self._cache.base.solver(shift)


def _accepted_widths(new: dict[int, float], widths: list[int]) -> list[int]:
    """The number of columns to keep of each leading block of a batch.

    `new` maps a column's index to the fraction of its norm that was left after orthogonalising.
    """
    added = [sum(j in new for j in range(widths[0]))]
    if added[0] < widths[0]:
        return added
    for width in widths[1:]:
        if min(new.get(sum(added) + j, 0.0) for j in range(width)) < _MIN_NEW_FRACTION:
            break
        added.append(width)
    return added
