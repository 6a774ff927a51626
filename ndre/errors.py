"""The ways in which a solve or a file can fail."""

import inspect
import warnings
from typing import Any


class SolverError(RuntimeError):
    """A solve gave no answer that can be trusted. `solution` is what it reached, if anything.

    Examples
    --------
    It is the base class of `BlowUpError` and `ConvergenceError`.

    >>> import ndre
    >>> try:
    ...     ndre.solve(ndre.Problem(A=0, D=0, S=1, Q=1), (0, 2))  # x = tan t
    ... except ndre.SolverError as error:
    ...     print(type(error).__name__)
    BlowUpError
    """

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution


class ConvergenceError(SolverError):
    """The tolerance was not met, or a steady state does not exist.

    Examples
    --------
    >>> import ndre
    >>> try:
    ...     ndre.steady_state(ndre.Problem(A=0, D=0, S=0, Q=1))  # x = t has no limit
    ... except ndre.ConvergenceError:
    ...     print("no steady state")
    no steady state
    """


class BlowUpError(SolverError):
    """The solution has a pole, or leaves the floating-point range, at `time`.

    Examples
    --------
    The solution of x' = x² + 1 from zero is tan t, which has a pole at π/2.

    >>> import ndre
    >>> try:
    ...     ndre.solve(ndre.Problem(A=0, D=0, S=1, Q=1), (0, 2))
    ... except ndre.BlowUpError as error:
    ...     print(f"{error.time:.4f}")
    1.5708
    """

    def __init__(self, message: str, time: float = float("nan"), solution: Any = None) -> None:
        super().__init__(message, solution)
        self.time = time


class RoundingFailure(ConvergenceError):
    """Doubling has failed in a way that more digits may cure."""


class Overflow(BlowUpError):
    """The solution leaves the floating-point range, although it has no pole."""


class Supercritical(BlowUpError, ValueError):
    """A slab is thicker than its critical thickness, which is `time`."""


class StabilityWarning(UserWarning):
    """A gain for an infinite horizon does not stabilise, or could not be shown to.

    Examples
    --------
    The cost does not see the unstable first state, so the optimal gain leaves it unstable.

    >>> import warnings
    >>> import ndre
    >>> problem = ndre.problems.lqr([[1, 0], [0, -1]], [1, 1], C=[0, 1])
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always")
    ...     solution = ndre.steady_state(problem)
    >>> print(caught[0].category.__name__)
    StabilityWarning
    """


class AccuracyWarning(UserWarning):
    """Rounding keeps a value from meeting the tolerance.

    Examples
    --------
    The cost sees only x₁ + x₂, which almost cancels in this initial state.

    >>> import warnings
    >>> import ndre
    >>> control = ndre.problems.regulator([[-1, 0], [0, -1]], [1, 1], C=[1, 1])
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always")
    ...     cost = control.cost([1, -1 + 1e-7])
    >>> print(caught[0].category.__name__)
    AccuracyWarning
    """


class UsageWarning(UserWarning):
    """The input is valid, but is probably not what was meant, or will be very slow.

    Examples
    --------
    The file has a variable R, which is not taken as the weight unless that is asked for.

    >>> import warnings
    >>> import numpy as np
    >>> import ndre
    >>> np.savez("plant.npz", A=[[-1.0]], B=[[1.0]], C=[[1.0]], R=[[0.1]])
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always")
    ...     problem = ndre.read_problem("plant.npz", lqr=True)
    >>> print(caught[0].category.__name__)
    UsageWarning
    """


class BadValue(ValueError):
    """A function of t has failed, or gave a wrong value. The message names it, and the time."""


class ComplexEntries(ValueError):
    """A matrix or a number is complex where a real one is needed."""


class ComplexValue(BadValue):
    """A function of t gave a complex value. `solve` then begins again, in the real form."""


class SingularError(ValueError):
    """A matrix that has to be solved with is singular."""


class InexactError(SingularError):
    """A user's solver cannot solve accurately with a matrix, as happens near an eigenvalue."""


class UnsuitableError(ValueError):
    """The chosen method cannot be used on this problem.

    Examples
    --------
    >>> import ndre
    >>> problem = ndre.Problem(A=1, D=1, S=0, Q=2)
    >>> try:
    ...     ndre.steady_state(problem, method=ndre.Dense(ndre.BDF(1, 0.1)))
    ... except ndre.UnsuitableError:
    ...     print("fixed steps reach no steady state")
    fixed steps reach no steady state
    """


class TooNoisy(ConvergenceError, UnsuitableError):
    """The noise in a coefficient's values changes X by more than the tolerance."""


class TooLargeError(ValueError, MemoryError):
    """A request needs more memory than the machine has.

    Examples
    --------
    >>> import numpy as np
    >>> import ndre
    >>> X = ndre.LowRank(np.ones(2_000_000), np.ones(2_000_000))
    >>> try:
    ...     X.toarray()
    ... except ndre.TooLargeError as error:
    ...     print(error)
    a full 2000000×2000000 matrix would need 32,000.0 GB of memory, ...
    """


class FileFormatError(ValueError):
    """A file cannot be read as what it should hold.

    Examples
    --------
    >>> import pathlib
    >>> import ndre
    >>> _ = pathlib.Path("notes.h5").write_text("not a result")
    >>> try:
    ...     ndre.load_solution("notes.h5")
    ... except ndre.FileFormatError as error:
    ...     print(error)
    notes.h5 is not HDF5; expected a file that ndre.save wrote
    """


class UnknownPart(ValueError):
    """A saved solution needs an integrator that is not registered."""


def warn_caller(message: str, category: type[Warning]) -> None:
    """Warn at the line that called into this package, however deep the cause lies."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("ndre."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
