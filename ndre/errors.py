"""The ways in which a solve or a file can fail."""

import inspect
import warnings
from typing import Any


class SolverError(RuntimeError):
    """A solve gave no answer that can be trusted. `solution` is what it reached, if anything."""

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution


class ConvergenceError(SolverError):
    """The tolerance was not met, or a steady state does not exist."""


class BlowUpError(SolverError):
    """The solution has a pole, or leaves the floating-point range, at `time`."""

    def __init__(self, message: str, time: float = float("nan"), solution: Any = None) -> None:
        super().__init__(message, solution)
        self.time = time


class Overflow(BlowUpError):
    """The solution leaves the floating-point range, although it has no pole."""


class Supercritical(BlowUpError, ValueError):
    """A slab is thicker than its critical thickness, which is `time`."""


class GaveUp(ConvergenceError):
    """The work ran out, which more digits would not change."""


class StabilityWarning(UserWarning):
    """A gain for an infinite horizon does not stabilise, or could not be shown to."""


class AccuracyWarning(UserWarning):
    """Rounding keeps a value from meeting the tolerance."""


class UsageWarning(UserWarning):
    """The input is valid, but is probably not what was meant, or will be very slow."""


class SingularError(ValueError):
    """A matrix that has to be solved with is singular."""


class InexactError(SingularError):
    """A user's solver cannot solve accurately with a matrix, as happens near an eigenvalue."""


class UnsuitableError(ValueError):
    """The chosen method cannot be used on this problem."""


class TooNoisy(ConvergenceError, UnsuitableError):
    """The noise in a coefficient's values changes X by more than the tolerance."""


class TooLargeError(ValueError, MemoryError):
    """A request needs more memory than the machine has."""


class FileFormatError(ValueError):
    """A file cannot be read as what it should hold."""


class UnknownPart(ValueError):
    """A saved solution needs an integrator that is not registered."""


def warn_caller(message: str, category: type[Warning]) -> None:
    """Warn at the line that called into this package, however deep the cause lies."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("ndre."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
