"""What a route or a method is asked to solve."""

import dataclasses
import enum
import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from ndre.accuracy.scales import Norm
from ndre.accuracy.user_equation import UserEquation
from ndre.coefficients.sampled import Terms
from ndre.fitted import FittedEquation
from ndre.linalg.checks import Array
from ndre.problem import Problem

Record: TypeAlias = dict[str, float]


class Reduction(enum.Flag):
    """The ways in which an equation is replaced by an easier one."""

    NONE = 0
    #: States are rescaled, and those that nothing drives are dropped.
    UNITS = enum.auto()
    #: States that a huge diagonal entry holds at zero are dropped.
    PENALTIES = enum.auto()
    #: Polynomials stand for the states of a diagonal-plus-low-rank coefficient.
    COMPRESSION = enum.auto()
    #: Terms that are symmetric to rounding are taken to be so.
    SYMMETRY = enum.auto()
    #: A function is fitted to the rounding of its nearby peak, and not of its own value.
    LOOSE_FIT = enum.auto()
    #: A steady state comes from another equation with the same root, or by a short way.
    SHORTCUT = enum.auto()
    #: The default method projects a problem that the dense method could take.
    PROJECTION = enum.auto()
    ALL = UNITS | PENALTIES | COMPRESSION | SYMMETRY | LOOSE_FIT | SHORTCUT | PROJECTION


@dataclasses.dataclass(frozen=True)
class Task:
    """Solve `problem` on [0, duration], with output at the increasing `times`.

    An infinite duration asks for the steady state. `norm` measures X in the user's units.
    Where the coefficients vary, `equation` has them, and `problem` only their typical values.
    With `gives_way`, a projection that is heading for the full space raises NotLowRank.
    `allowed` are the reductions that a method may make.
    """

    problem: Problem
    duration: float
    times: Array
    rtol: float
    callback: Callable[[Record], Any] | None = None
    norm: Norm = Norm()
    equation: FittedEquation | None = None
    gives_way: bool = False
    allowed: Reduction = Reduction.ALL
    #: The equation from which `problem` comes by a shift of ℋ's zero eigenvalue.
    unshifted: Problem | None = None

    @property
    def steady(self) -> bool:
        return self.duration == math.inf

    def terms(self, times: Array) -> Terms:
        """The coefficients at these times."""
        if self.equation is not None:
            return self.equation.at(times)
        return UserEquation(self.problem, self.problem).at(times)

    def report(self, records: list[Record], **record: float) -> None:
        """Add a row to the history, and show it to the callback."""
        records.append(record)
        if self.callback is not None:
            self.callback(dict(record))


def as_columns(records: list[Record]) -> dict[str, Array]:
    """Turn the rows of a history into columns."""
    keys = dict.fromkeys(key for record in records for key in record)
    return {key: np.array([record.get(key, math.nan) for record in records]) for key in keys}
