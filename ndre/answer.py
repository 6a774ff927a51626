"""What a method hands back. Only `ndre.methods.conclusion` makes a Solution of it."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ndre.accuracy.check import Evidence
from ndre.linalg.checks import Array
from ndre.linalg.lowrank import LowRank
from ndre.solution import Solution
from ndre.task import Reduction


@dataclasses.dataclass(eq=False)
class Answer:
    """X at the output times, with the method's own estimate. The fields are a Solution's.

    Attributes
    ----------
    failed : bool
        The method itself knows that it has missed, for the reason in `message`.
    gain_error : float
        The relative error of a front end's gain, if one was asked for.
    evidence : Evidence or None
        None from a method that promises no error, such as the paper's with their residuals.
    reductions : Reduction
        Those that it rests on.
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

    @classmethod
    def of(cls, result: Answer | Solution) -> Answer:
        """A user's own method may return a Solution."""
        if isinstance(result, Answer):
            return result
        shared = {field.name for field in dataclasses.fields(cls)} & vars(result).keys()
        return cls(failed=not result.converged, **{key: vars(result)[key] for key in shared})

    def refuse(self, reason: str) -> Answer:
        """Mark it as failed."""
        self.failed, self.message = True, reason
        return self
