"""How inexact an iterative solve may be, which its caller decides from outside any operator."""

import contextlib
import contextvars
import dataclasses
from collections.abc import Iterator


@dataclasses.dataclass
class SolveTolerance:
    """The relative residual that an iterative solve may leave, and whether one has `used` that."""

    relative_residual: float = 0.0
    used: bool = False

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        """Hold for the solves in this block, however deep inside other operators they are."""
        token = _current.set(self)
        try:
            yield
        finally:
            _current.reset(token)


_current: contextvars.ContextVar[SolveTolerance | None] = contextvars.ContextVar(
    "solve_tolerance", default=None
)


def current_solve_tolerance() -> SolveTolerance:
    """The one that has been applied, or else zero, which asks for a solve to rounding."""
    return _current.get() or SolveTolerance()
