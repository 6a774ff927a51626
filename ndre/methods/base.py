"""What a method is given, and what it has to do."""

import abc
from collections.abc import Callable
from typing import Any

from ndre.answer import Answer
from ndre.errors import UnsuitableError
from ndre.integrators.base import Integrator
from ndre.problem import Problem
from ndre.registry import Role
from ndre.task import Task


class Method(abc.ABC):
    """A way to solve a Problem."""

    _role = Role.METHOD

    @property
    def balances(self) -> bool:
        """It may be given the problem in better units, and measures errors by `Task.norm`."""
        return False

    @property
    def factorises(self) -> bool:
        """It solves with A and D, so that balancing may do so too."""
        return True

    def preview(self, problem: Problem) -> None:  # noqa: B027
        """Say, before any work, what can be seen to be out of its reach."""

    def shortcut(self, task: Task) -> Answer | None:
        """A steady state that needs no change of units and no look at the plant, if it has one."""
        return None

    def require_varying(self) -> None:
        """Raise unless it can solve a task that has an `equation`."""
        raise UnsuitableError(
            f"{type(self).__name__} needs constant coefficients; use the default method, "
            "or Projection(RationalKrylov(), Radau())"
        )

    @abc.abstractmethod
    def run(self, task: Task) -> Answer:
        """Return the best answer even if it has failed, or raise a SolverError if there is none."""


def require_kind(value: Any, kind: type, name: str, example: str) -> None:
    """Check one of a method's parts."""
    if not isinstance(value, kind):
        raise ValueError(f"{name} is {value!r}; expected something like {example}")


def best_attempt(task: Task, integrator: Integrator, run: Callable[[Integrator], Answer]) -> Answer:
    """Run with ever more accurate forms of the integrator, until one meets rtol."""
    for attempt in integrator.attempts(task.rtol):
        if (solution := run(attempt)).error_estimate <= task.rtol:
            break
    return solution
