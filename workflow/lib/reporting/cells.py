"""The run files behind a table or figure."""

import functools
import math
from pathlib import Path
from typing import Any

import numpy as np

from ndre.io.hdf5 import load_solution
from ndre.linalg.checks import Array
from ndre.linalg.lowrank import LowRank
from ndre.solution import Solution

_load = functools.lru_cache(maxsize=8)(load_solution)


def distance(X: LowRank, exact: LowRank) -> float:
    """The relative Frobenius distance, or the absolute one from a zero matrix."""
    return (X - exact).norm() / (exact.norm() or 1.0)


class Cell:
    """One method at one size of one experiment. A number that does not exist is NaN."""

    def __init__(
        self,
        planned: Any,
        base: Path,
        metadata: dict[str, dict[str, Any]],
        published: dict[str, str],
        entry: dict[str, Any],
    ) -> None:
        """`planned` is the plan's cell, `published` the paper's, and `entry` its experiment's."""
        self.kind, self.note, self.given = entry.get("problem"), planned.note, planned.given
        #: All of the problem's parameters, of which `parameters` has the swept ones.
        self.arguments = {**entry.get("parameters", {}), **planned.parameters}
        self.experiment, self.n, self.method = planned.experiment, planned.n, planned.method
        self.label, self.parameters = planned.label, planned.parameters
        self.settings, self.published = planned.settings, published
        self.path = planned.run and base / planned.run[0]
        self.reference_path = planned.reference and base / planned.reference[0]
        self.metadata = metadata[planned.run[0]] if planned.run else {}

    @property
    def solution(self) -> Solution:
        if not self.path:
            return Solution(np.empty(0), [], [], "not_run", "left out by the config")
        return _load(self.path)

    @property
    def reference(self) -> Solution | None:
        """The reference run, if it reached its tolerance or came close."""
        if not self.reference_path:
            return None
        solution = _load(self.reference_path)
        close = solution.status == "not_converged" and solution.error_estimate <= 1e-9
        return solution if solution.X and (solution.status == "converged" or close) else None

    @functools.cached_property
    def status(self) -> str:
        return self.solution.status

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    @property
    def variant(self) -> str:
        """The swept settings, as a suffix for a name."""
        return "".join(f", {key} = {value:g}" for key, value in self.settings.items())

    def number(self, key: str) -> float:
        """A number from the run's metadata or stats."""
        return float(
            self.metadata[key] if key in self.metadata else self.solution.stats.get(key, math.nan)
        )

    @property
    def times(self) -> Array:
        return self.metadata.get("wall_seconds", np.array([math.nan]))

    @property
    def seconds(self) -> float:
        return float(np.median(self.times))

    def pairs(self) -> list[tuple[LowRank, LowRank]]:
        """X and the reference's X at each output time, if both reach the end."""
        ours, exact = self.solution, self.reference
        if exact is None or len(ours.X) != len(exact.X):
            return []
        return list(zip(ours.X, exact.X, strict=True))

    @functools.cached_property
    def error(self) -> float:
        """At the final time."""
        return distance(*pairs[-1]) if (pairs := self.pairs()) else math.nan

    @property
    def worst_absolute_error(self) -> float:
        """In the 2-norm, over the output times: what the nonlocal bound is about."""
        gaps = [X - exact for X, exact in self.pairs()]
        return max((gap.singular_values()[0] for gap in gaps if gap.rank), default=math.nan)

    def first_entry(self) -> Array:
        return np.array([X[0, 0] for X in self.solution.X])


def grouped(cells: list[Cell], attribute: str) -> dict[Any, list[Cell]]:
    """The cells by one of their attributes, in order of appearance."""
    groups: dict[Any, list[Cell]] = {}
    for cell in cells:
        groups.setdefault(getattr(cell, attribute), []).append(cell)
    return groups
