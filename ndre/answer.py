"""What a route or a method hands back. Only `ndre.methods.conclusion` makes a Solution of it."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from ndre.accuracy.final_check import Evidence
from ndre.errors import BlowUpError
from ndre.linalg.checks import Array
from ndre.linalg.lowrank import LowRank
from ndre.solution import Solution
from ndre.task import Reduction, Task


@dataclasses.dataclass(eq=False)
class Answer:
    """X at the output times, with the method's own estimate. Most fields are those of a Solution.

    Attributes
    ----------
    failed : bool
        The method itself knows that it has missed the tolerance, for the reason in `message`.
    gain_error : float
        The relative error of the feedback gain, if the task's norm has a `Gain`.
    evidence : Evidence or None
        What the final check needs. None if the method does not control its error, like the paper's.
    reductions : Reduction
        The reductions that the answer rests on.
    blow_up : BlowUpError or None
        The pole or overflow that the method met.
    reached : float
        With a blow-up, the elapsed time up to which `X` and `trajectory` are valid.
    needs_full_space : bool
        A projection stopped without an answer, because X is not of low rank.
    needs_more_digits : bool
        There is no answer, and rounding in the small equation may be the cause.
    """

    X: list[LowRank] = dataclasses.field(default_factory=list)
    X_dot: list[LowRank] = dataclasses.field(default_factory=list)
    failed: bool = False
    message: str = ""
    error_estimate: float = math.nan
    errors: Array = dataclasses.field(default_factory=lambda: np.empty(0))
    history: dict[str, Array] = dataclasses.field(default_factory=dict)
    stats: dict[str, Any] = dataclasses.field(default_factory=dict)
    trajectory: Callable[[float], LowRank] | None = None
    gain_error: float = 0.0
    evidence: Evidence | None = None
    reductions: Reduction = Reduction.NONE
    blow_up: BlowUpError | None = None
    reached: float = 0.0
    needs_full_space: bool = False
    needs_more_digits: bool = False

    @classmethod
    def of(cls, result: Answer | Solution) -> Answer:
        """The result as an Answer. A user's own method may return a Solution."""
        if isinstance(result, Answer):
            return result
        shared = {field.name for field in dataclasses.fields(cls)} & vars(result).keys()
        return cls(failed=not result.converged, **{key: vars(result)[key] for key in shared})

    def refuse(self, reason: str) -> Answer:
        """Mark the answer as failed, and return it."""
        self.failed, self.message = True, reason
        return self


#: Solves a task. A failure or a blow-up is recorded in the Answer, and is not raised.
Solve: TypeAlias = Callable[[Task], Answer]
