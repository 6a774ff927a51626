"""What a projection needs in order to solve its small equations and estimate their errors."""

import abc
import dataclasses
from typing import Any, Generic, NamedTuple, TypeVar

from ndre.accuracy.sampled import Projector
from ndre.accuracy.scales import SolutionPath
from ndre.accuracy.verdict import Verdict
from ndre.integrators.base import Integrator
from ndre.integrators.small import SmallProblem
from ndre.krylov.loop import Cause
from ndre.methods.projection.check import Check
from ndre.methods.projection.galerkin import Bases, Subspaces
from ndre.task import Task

_Bases = TypeVar("_Bases", bound=Bases, covariant=True)


class Outcome(NamedTuple):
    """The path that is returned, its verdict, and the projectors if it gets the final check."""

    path: SolutionPath
    verdict: Verdict
    projectors: tuple[Projector, Projector] | None


@dataclasses.dataclass(frozen=True)
class Estimator(abc.ABC, Generic[_Bases]):
    """Makes a Check of each small equation, and says when the next is best made.

    It has no state: all that it knows of earlier checks is in the previous Check. Each subclass has
    its own subclass of Check for that.
    """

    task: Task
    bases: _Bases
    integrator: Integrator

    #: What is compared with rtol, for messages.
    quantity = "error"
    #: Whether passing that comparison means that the error is within rtol.
    bounds_error = True
    #: Number of successive bases on which the small equation may fail. The first few can be too
    #: small for it to have a solution.
    most_failures = 6

    @abc.abstractmethod
    def empty_check(self) -> Check:
        """A Check with no solution, which stands for the previous one at a start or restart."""

    @abc.abstractmethod
    def estimate(self, small: SmallProblem, pair: Subspaces, previous: Any) -> Check:
        """Solve the small equation, and estimate the error. It may raise a SolverError."""

    @abc.abstractmethod
    def next_steps(self, check: Any) -> float:
        """The number of steps at which the next check is best made."""

    @abc.abstractmethod
    def outcome(self, check: Any, cause: Cause | None) -> Outcome:
        """Judge the last solution. `cause` says why the loop stopped, if it did not accept it."""

    def first_steps(self) -> float:
        """The number of steps before which a check is not worth making. A few have been taken."""
        return 0.0

    def wants_rotation(self, previous: Any) -> bool:
        """Whether the next check should rotate the bases; see `Basis.subspace`."""
        return False

    def grow(self, steps: int, previous: Any) -> None:
        self.bases.grow_to(steps)
