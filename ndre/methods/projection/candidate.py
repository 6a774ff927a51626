"""One projected solution, and how it differs from the one before."""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from ndre.accuracy.scales import Distances, Errors, SolutionPath
from ndre.methods.projection.galerkin import Subspaces


class Projected(NamedTuple):
    """A small flow, and the subspaces in whose coordinates it is."""

    path: SolutionPath
    pair: Subspaces


@dataclasses.dataclass(eq=False)
class Candidate:
    """The solution on the bases of so many steps.

    Attributes
    ----------
    previous : Projected or None
        The solution on smaller bases.
    change, next_change : float
        The relative distances to that one and to the next.
    credit : float
        The share of `change` that is taken to be this solution's error.
    value : float
        What is compared with rtol.
    merit : float
        The same without the outputs at which X dies away, by which the best is chosen.
    errors, rounding : Errors or None
        All the estimated errors after an audit, and the measured effect of rounding.
    centre : float
        The shift between A and D with which the audit took its residual.
    """

    path: SolutionPath
    pair: Subspaces
    steps: int
    previous: Projected | None = None
    change: float = math.inf
    next_change: float = math.inf
    credit: float = 1.0
    value: float = math.inf
    merit: float = math.inf
    errors: Errors | None = None
    rounding: Errors | None = None
    centre: float = 0.0

    @property
    def estimate(self) -> float:
        """The error as far as it is known."""
        return self.change * self.credit if self.errors is None else self.errors.worst

    @property
    def projected(self) -> Projected:
        return Projected(self.path, self.pair)

    def distances_from(self, old: Projected) -> Distances:
        """The distances from a solution on smaller bases."""
        return self.path.distances_from(
            lambda times: self.pair.carry(old.pair, old.path.values(times))
        )

    def distance(self, old: Projected, times: np.ndarray, own: np.ndarray) -> float:
        """The largest relative one of them; see `SolutionPath.scales` for `own`."""
        return float(np.max(self.distances_from(old)(times) / self.path.scales(times, own)))

    def changes(self, rtol: float) -> Errors:
        """The errors that the change from the previous solution suggests, at every output."""
        if self.previous is None:
            return self.path.uniform(math.inf)
        return (
            self.path.errors(self.distances_from(self.previous), rtol / self.credit) * self.credit
        )
