"""What a projection does after a check: accept, grow, restart or stop.

The policy is a function of the check's numbers alone. It is the same for constant and for varying
coefficients, and for the paper's test on the residual.
"""

import dataclasses
import enum
import math
from collections.abc import Callable

from ndre.errors import BlowUpError, SolverError
from ndre.krylov.loop import Accept, Cause, Decision, Grow, Restart, Stop
from ndre.methods.projection.check import Check

#: Largest error at which a stall may be put down to rounding that has not been measured.
LARGEST_UNMEASURED_ROUNDING = 1e-6
# Number of successive bases that have to agree on the time of a blow-up.
_AGREEING_BLOW_UPS = 3
# Relative difference within which those times agree.
_BLOW_UP_TIME_TOLERANCE = 1e-5
# Basis size / n at which one check costs a tenth of a dense solve.
_COSTLY_BASIS_FRACTION = 0.4
# Basis size / n at which one check costs most of a dense solve.
_NEARLY_FULL_FRACTION = 0.75


class Remedy(enum.Enum):
    """What a restart changes."""

    #: Begin the bases again, with the newly found eigenvectors as their first columns.
    ADD_MODES = enum.auto()
    #: Begin the bases again, with solves that are accurate to rounding.
    SOLVE_EXACTLY = enum.auto()
    #: Solve the small equations in double-double arithmetic.
    MORE_DIGITS = enum.auto()


@dataclasses.dataclass(frozen=True)
class Policy:
    """The tolerance and the limits of one projection.

    Attributes
    ----------
    most_steps, most_columns : int
        The limits on the size of a basis, in blocks and in columns.
    most_failures : int
        The number of successive bases on which the small equation may fail, other than by a
        blow-up, before the failure is taken to be the problem's own.
    dense_order : int or None
        The order of the problem, if the dense method can take over.
    """

    rtol: float
    most_steps: int
    most_columns: int
    most_failures: int
    dense_order: int | None = None

    def decide(self, check: Check, next_steps: Callable[[], float]) -> Decision:
        """`next_steps` gives the size at which to check again, should the bases grow."""
        if check.failures:
            if check.complete or self._is_repeated(check.failures):
                return Stop(Cause.FAILURE, f"the small equation fails: {check.failures[-1]}")
            return self._grow(check, next_steps, "the small equation fails on these bases")
        if check.sides_lacking_modes:
            return Restart(Remedy.ADD_MODES, "the bases lack modes that grow or ring")
        met, at_floor = check.error <= self.rtol, self.is_at_floor(check)
        if (met or at_floor) and check.wants_more_digits:
            return Restart(Remedy.MORE_DIGITS, "rounding errors are near rtol or above")
        estimate = f"{check.error:.1e}" if check.error < math.inf else "not yet known"
        state = f"the estimate is {estimate} with {check.dimension} columns"
        if met and (check.conclusive or check.complete or self._is_largest(check)):
            return Accept(state)
        if not met and limited_by_inexact_solves(check):
            return Restart(Remedy.SOLVE_EXACTLY, f"{state}, and inexact solves may be the cause")
        if at_floor:
            return Stop(Cause.ROUNDING, f"{state}, and rounding errors keep it from falling")
        return self._grow(check, next_steps, state)

    def is_at_floor(self, check: Check) -> bool:
        """Whether the error is above rtol, at a floor that larger bases would not lower."""
        if check.error <= self.rtol:
            return False
        decayed_and_level = check.only_decayed_outputs_miss and check.trend.has_levelled
        return check.complete or check.limited_by_rounding or decayed_and_level

    def _grow(self, check: Check, next_steps: Callable[[], float], state: str) -> Decision:
        if self._is_largest(check):
            return Stop(Cause.SIZE, f"{state}, which is the limit")
        if self._needs_full_space(check, steps := next_steps()):
            return Stop(Cause.FULL_SPACE, f"{state}, and X is not of low rank")
        return Grow(steps, state)

    def _is_largest(self, check: Check) -> bool:
        return check.steps >= self.most_steps or check.dimension >= self.most_columns

    def _is_repeated(self, failures: tuple[SolverError, ...]) -> bool:
        """Whether enough successive bases have failed alike for the problem to be the cause."""
        times = [e.time for e in failures[-_AGREEING_BLOW_UPS:] if isinstance(e, BlowUpError)]
        if not times:
            return len(failures) >= self.most_failures
        agree = max(times) - min(times) <= _BLOW_UP_TIME_TOLERANCE * max(times)
        return len(times) == _AGREEING_BLOW_UPS and agree

    def _needs_full_space(self, check: Check, steps: float) -> bool:
        """Whether the next check is costly, and the trend meets rtol only near the full space."""
        changes = check.changes
        if self.dense_order is None or not changes.values:
            return False
        if changes.best < LARGEST_UNMEASURED_ROUNDING:  # a stall then says nothing of the rank
            return False
        fraction_per_step = check.dimension / check.steps / self.dense_order
        if steps * fraction_per_step < _COSTLY_BASIS_FRACTION:
            return False
        steps_left = _NEARLY_FULL_FRACTION / fraction_per_step - changes.sizes[-1]
        rate = max(changes.overall_rate(), changes.rate())
        return math.log(changes.values[-1] / self.rtol) > rate * steps_left


def limited_by_inexact_solves(check: Check) -> bool:
    """Whether the bases are inexact, and the error has stopped falling where that could be why."""
    trend = check.trend
    stalled = trend.has_levelled or (trend.has_stalled and trend.best < LARGEST_UNMEASURED_ROUNDING)
    return check.inexact and (stalled or check.limited_by_rounding)
