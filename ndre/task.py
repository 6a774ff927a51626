"""What a route or a method is asked to solve."""

from __future__ import annotations

import dataclasses
import enum
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from ndre.accuracy.scales import Norm
from ndre.accuracy.user_equation import UserEquation
from ndre.coefficients.sampled import Terms
from ndre.fitted import FittedEquation
from ndre.linalg.checks import Array
from ndre.problem import Problem

if TYPE_CHECKING:
    from ndre.methods.base import Method

#: One row of a solve's history.
Record: TypeAlias = dict[str, float]


class Reduction(enum.Flag):
    """The ways in which an equation is replaced by an easier one.

    If an answer fails the final check, the solve is repeated with fewer of them.
    """

    NONE = 0
    #: States are rescaled, and those that nothing drives are dropped.
    UNITS = enum.auto()
    #: States that a huge diagonal entry forces to zero are dropped.
    PENALTIES = enum.auto()
    #: Polynomials stand for the states of a diagonal-plus-low-rank coefficient.
    COMPRESSION = enum.auto()
    #: Terms that are symmetric to rounding are taken to be symmetric.
    SYMMETRY = enum.auto()
    #: A function of t is fitted to an accuracy relative to its nearby peak, not to its own value.
    LOOSE_FIT = enum.auto()
    #: A steady state comes from a shifted equation, or from an algorithm for a special case.
    SHORTCUT = enum.auto()
    #: The default method projects a problem that the dense method could afford.
    PROJECTION = enum.auto()
    ALL = UNITS | PENALTIES | COMPRESSION | SYMMETRY | LOOSE_FIT | SHORTCUT | PROJECTION


@dataclasses.dataclass(frozen=True)
class Task:
    """A request to solve `problem` on [0, duration], with output at the increasing `times`.

    Attributes
    ----------
    duration : float
        An infinite one asks for a steady state.
    norm : Norm
        Measures X in the user's units, whatever reductions have been made.
    equation : FittedEquation or None
        The coefficients, if they vary. `problem` then holds only their typical values.
    method : Method or None
        The method that the user named. None leaves the choice to the table of routes.
    stabilising : bool
        The steady state has to be the stabilising root, and not the limit of X(t) from zero.
    allowed : Reduction
        The reductions that may be made.
    dense_fallback : bool
        The dense method can take over, so a projection should stop if it needs most of the space.
    more_digits : bool
        Solve small equations in double-double arithmetic from the start, as far as is affordable.
    unshifted : Problem or None
        If `problem` comes from the shift in `steady.critical`, the problem before that shift.
    """

    problem: Problem
    duration: float
    times: Array
    rtol: float
    callback: Callable[[Record], Any] | None = None
    norm: Norm = Norm()
    equation: FittedEquation | None = None
    method: Method | None = None
    stabilising: bool = False
    allowed: Reduction = Reduction.ALL
    dense_fallback: bool = False
    more_digits: bool = False
    unshifted: Problem | None = None

    @property
    def steady(self) -> bool:
        return self.duration == math.inf

    @property
    def controls_error(self) -> bool:
        """Whether the method aims at an error in `norm`. The paper's methods aim at a residual."""
        return self.method is None or self.method.balances

    def replace(self, **changes: Any) -> Task:
        return dataclasses.replace(self, **changes)

    def terms(self, times: Array) -> Terms:
        """The coefficients at the given times."""
        if self.equation is not None:
            return self.equation.at(times)
        return UserEquation(self.problem, self.problem).at(times)

    def report(self, records: list[Record], **record: float) -> None:
        """Add a row to the history in `records`, and show it to the callback."""
        records.append(record)
        if self.callback is not None:
            self.callback(dict(record))


def as_columns(records: list[Record]) -> dict[str, Array]:
    """Turn the rows of a history into columns."""
    keys = dict.fromkeys(key for record in records for key in record)
    return {key: np.array([record.get(key, math.nan) for record in records]) for key in keys}
