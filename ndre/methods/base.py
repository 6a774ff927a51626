"""The base class of methods, and the one place where they are run."""

import abc
from collections.abc import Callable
from typing import Any

import numpy as np

from ndre.answer import Answer
from ndre.errors import BlowUpError, ConvergenceError, RoundingFailure, UnsuitableError
from ndre.integrators.base import Integrator
from ndre.logs import logger
from ndre.problem import Problem
from ndre.registry import Role, as_text
from ndre.task import Task


class Method(abc.ABC):
    """A way to solve a Problem. A subclass needs `run`.

    Examples
    --------
    A method that counts the tasks which it hands on to the dense method:

    >>> import ndre
    >>> class Counted(ndre.Method):
    ...     runs = 0
    ...     def run(self, task):
    ...         self.runs += 1
    ...         return ndre.Dense().run(task)
    >>> method = Counted()
    >>> sol = ndre.solve(ndre.Problem(0, 0, -1, 1), (0, 1), method=method)  # x = tanh t
    >>> print(f"{sol.X[0][0, 0]:.6f}", method.runs)
    0.761594 1
    """

    _role = Role.METHOD

    @property
    def balances(self) -> bool:
        """Whether it controls the error in `Task.norm`, and so may be given a rescaled problem."""
        return False

    @property
    def factorises(self) -> bool:
        """Whether it solves with A and D, so that the choice of units may do so too."""
        return True

    def preview(self, problem: Problem) -> None:  # noqa: B027
        """Before any work, warn of or refuse a problem that is plainly out of its reach."""

    def shortcut(self, task: Task) -> Answer | None:
        """A hook for subclasses: a steady state by a quicker way than `run`, or None."""
        return None

    def require_varying(self) -> None:
        """Raise `UnsuitableError` unless it can solve with coefficients that vary in time."""
        raise UnsuitableError(
            f"{type(self).__name__} needs constant coefficients; use the default method, "
            "or Projection(RationalKrylov(), Radau())"
        )

    def _for_varying(self) -> "Method":
        """The method without those options that mean nothing for varying coefficients."""
        return self

    @abc.abstractmethod
    def run(self, task: Task) -> Answer:
        """Return the best answer even if it has failed, or raise a SolverError if there is none."""


def run_method(method: Method, task: Task) -> Answer:
    """Run a method, and record in the answer any SolverError that it raises."""
    logger.info("method: %s", name := as_text(method))
    try:
        answer = Answer.of((task.steady and method.shortcut(task)) or method.run(task))
    except BlowUpError as error:
        answer = Answer(blow_up=error).refuse(f"X(t) {error}")
    except ConvergenceError as error:
        answer = Answer.of(error.solution or Answer()).refuse(str(error))
        answer.needs_more_digits = isinstance(error, RoundingFailure)
    if not all(np.isfinite(X.Y).all() for X in answer.X):
        answer.refuse("X(t) overflows")
    answer.stats.setdefault("method", name)
    return answer


def require_kind(value: Any, kind: type, name: str, example: str) -> None:
    """Refuse an argument, such as one of a method's parts, that is not an instance of `kind`."""
    if not isinstance(value, kind):
        raise ValueError(f"{name} is {value!r}; expected something like {example}")


def best_attempt(task: Task, integrator: Integrator, run: Callable[[Integrator], Answer]) -> Answer:
    """Call `run` with ever more accurate forms of the integrator, until its answer meets rtol."""
    for attempt in integrator.attempts(task.rtol):
        if (answer := run(attempt)).error_estimate <= task.rtol:
            break
    return answer
