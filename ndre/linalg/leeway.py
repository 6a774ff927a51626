"""How inexact an iterative solve may be, which its caller decides from outside any operator."""

import contextlib
import contextvars
import dataclasses
from collections.abc import Iterator


@dataclasses.dataclass
class Leeway:
    """The share of a right-hand side that an iterative solve may leave, and whether one has."""

    share: float = 0.0
    taken: bool = False

    @contextlib.contextmanager
    def granted(self) -> Iterator[None]:
        """Let the solves within take it, however deep in other operators they are."""
        token = _leeway.set(self)
        try:
            yield
        finally:
            _leeway.reset(token)


_leeway: contextvars.ContextVar[Leeway | None] = contextvars.ContextVar("leeway", default=None)


def current_leeway() -> Leeway:
    """The one that has been granted, or else none."""
    return _leeway.get() or Leeway()
