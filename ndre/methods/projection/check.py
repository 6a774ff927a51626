"""What one check of a projection has found. It is all that the policy sees."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple, Self

from ndre.accuracy.scales import Distances, Errors, SolutionPath
from ndre.errors import SolverError
from ndre.methods.projection.galerkin import Subspaces
from ndre.methods.projection.trend import Trend
from ndre.task import Record


class Projected(NamedTuple):
    """A small equation's solution, the subspaces of its coordinates, and their number of steps."""

    path: SolutionPath
    pair: Subspaces
    steps: int

    def distances_from(self, older: Projected) -> Distances:
        """The distances from a solution on smaller bases."""
        return self.path.distances_from(
            lambda times: self.pair.carry(older.pair, older.path.values(times))
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Check:
    """The estimates of one check, with the trends of those before it.

    Attributes
    ----------
    steps, dimension : int
        The size of the larger basis, in blocks and in columns.
    complete : bool
        The bases are invariant or full, so that they cannot grow.
    inexact : bool
        The bases were made with inexact solves, or with products in place of solves.
    failures : tuple of SolverError
        Why the small equation had no solution, at this check and at those just before it. If there
        are any, the fields below are those of the last check that had a solution.
    solution : Projected or None
    error : float
        What is compared with rtol: the estimated error, or for the paper's test the residual.
    errors : Errors or None
        The estimate in detail, where every part of it has been made.
    conclusive : bool
        False if the residual has passed, but the error that goes with it takes one more check.
    sides_lacking_modes : tuple of int
        The sides, 0 for A and 1 for D, that have newly found modes which their bases lack.
    trend : Trend
        The history of the part of the error that larger bases can still lower.
    changes : Trend
        The history of the distance from each solution to the next, against the steps of the former.
        With varying coefficients, that of the error outside the bases, against their steps.
    rounding : Errors or None
        The measured effect of rounding, if it was measured.
    limited_by_rounding : bool
        Rounding accounts for the error, so that larger bases would not lower it.
    wants_more_digits : bool
        The measured rounding is near rtol or above, and double-double arithmetic is affordable.
    only_decayed_outputs_miss : bool
        The error is within rtol, except at outputs at which X has decayed far below its peak.
    record : dict
        The row for the history.
    """

    steps: int = 0
    dimension: int = 0
    complete: bool = False
    inexact: bool = False
    failures: tuple[SolverError, ...] = ()
    solution: Projected | None = None
    error: float = math.inf
    errors: Errors | None = None
    conclusive: bool = True
    sides_lacking_modes: tuple[int, ...] = ()
    trend: Trend = Trend()
    changes: Trend = Trend()
    rounding: Errors | None = None
    limited_by_rounding: bool = False
    wants_more_digits: bool = False
    only_decayed_outputs_miss: bool = False
    record: Record = dataclasses.field(default_factory=dict)

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def after_failure(self, error: SolverError) -> Self:
        """The next check, if its small equation fails."""
        return self.replace(failures=(*self.failures, error), record={})
