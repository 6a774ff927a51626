"""The tolerance of iterative solves, which a caller sets without passing it through operators."""

import contextlib
import contextvars
import dataclasses
from collections.abc import Iterator


@dataclasses.dataclass
class SolveTolerance:
    """The relative residual that an iterative solve may leave.

    `used` becomes True once a solve has run with a `relative_residual` above zero.
    """

    relative_residual: float = 0.0
    used: bool = False

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        """Apply the tolerance to all solves in the block, even those inside other operators."""
        token = _current.set(self)
        try:
            yield
        finally:
            _current.reset(token)


_current: contextvars.ContextVar[SolveTolerance | None] = contextvars.ContextVar(
    "solve_tolerance", default=None
)


def current_solve_tolerance() -> SolveTolerance:
    """The tolerance now applied. Without one it is zero, which asks for a solve to rounding."""
    return _current.get() or SolveTolerance()
