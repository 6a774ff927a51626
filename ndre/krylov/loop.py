"""The one loop that grows bases: grow, solve and estimate, decide.

A projection of the Riccati equation, the Sylvester solves of BDF-Newton and the search for modes
all run in it. Each supplies an `Iteration`, whose policy looks at the latest check and returns one
of the four decisions. Only the loop acts on that decision.
"""

import abc
import dataclasses
import enum
import logging
from typing import Any, Generic, TypeAlias, TypeVar

from ndre.logs import logger

_Check = TypeVar("_Check")


@dataclasses.dataclass(frozen=True)
class Accept:
    """The latest solution meets the tolerance."""

    reason: str


@dataclasses.dataclass(frozen=True)
class Grow:
    """Enlarge the bases to a total of `steps` blocks, and check again."""

    steps: float
    reason: str


@dataclasses.dataclass(frozen=True)
class Restart:
    """Apply a `remedy`, after which earlier solutions no longer compare, and check again."""

    remedy: enum.Enum
    reason: str


class Cause(enum.Enum):
    """Why a loop ends short of its tolerance."""

    #: Rounding errors have stopped all progress.
    ROUNDING = enum.auto()
    #: The bases have reached their largest size.
    SIZE = enum.auto()
    #: The bases are heading for the full space, where a dense method is cheaper.
    FULL_SPACE = enum.auto()
    #: The small equation has no solution, as at a blow-up.
    FAILURE = enum.auto()


@dataclasses.dataclass(frozen=True)
class Stop:
    """End without meeting the tolerance."""

    cause: Cause
    reason: str


Decision: TypeAlias = Accept | Grow | Restart | Stop


class Iteration(abc.ABC, Generic[_Check]):
    """A way to grow, to solve and to estimate, and the policy that goes with it."""

    #: What the log calls it, and the level at which its decisions are logged.
    name: str
    log_level = logging.DEBUG

    @abc.abstractmethod
    def grow(self, steps: float, previous: _Check | None) -> None:
        """Enlarge the bases to this total of steps. The last check may give the directions."""

    @abc.abstractmethod
    def check(self, previous: _Check | None) -> _Check:
        """Solve on the bases as they stand, and return that with the estimates of its error."""

    @abc.abstractmethod
    def decide(self, check: _Check) -> Decision:
        """The policy. It changes neither the bases nor the iteration."""

    def restart(self, remedy: Any, check: _Check) -> None:
        """Apply a remedy. Only an iteration whose policy asks for restarts needs this."""
        raise NotImplementedError


def iterate(iteration: Iteration[_Check], first_steps: float) -> tuple[_Check, Accept | Stop]:
    """Run until the policy accepts or stops, and return the last check with that decision."""
    previous: _Check | None = None
    iteration.grow(first_steps, previous)
    while True:
        check = iteration.check(previous)
        decision = iteration.decide(check)
        verb = type(decision).__name__.lower()
        logger.log(iteration.log_level, "%s: %s, as %s", iteration.name, verb, decision.reason)
        match decision:
            case Grow(steps):
                previous = check
                iteration.grow(steps, previous)
            case Restart(remedy):
                previous = None
                iteration.restart(remedy, check)
            case _:
                return check, decision
