"""What an estimate from the residual is given: a solution and an equation at some times."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ndre.accuracy.scales import SolutionPath
from ndre.linalg.checks import Array


class Projector(NamedTuple):
    """One side's basis V, and the solves that its method has at hand.

    The solves only weigh a residual. If they are rough, so is the estimate, but it is not small.

    Attributes
    ----------
    coordinates : callable
        The coefficients of the projection of a block of states onto V.
    solve_mass : callable
        R ↦ M⁻¹R.
    resolvent : callable
        (R, σ, times) ↦ about (M⁻¹A - centre + σ)⁻¹R. R has equally many columns for each array
        of times, and A is that of those times.
    centre : float
        A - centre and D + centre give the same equation. It is chosen so that neither grows.
    rates : ndarray or None
        The only σ to ask for, in geometric progression, where each has to be factorised.
    plain : bool
        V only selects and scales states, so that each entry of Y is one of X.
    """

    V: Array
    coordinates: Callable[[Array], Array]
    solve_mass: Callable[[Array], Array]
    resolvent: Callable[[Array, float, list[Array]], Array]
    centre: float = 0.0
    rates: Array | None = None
    plain: bool = False

    @property
    def is_full(self) -> bool:
        return self.V.shape[0] == self.V.shape[1]

    def projected(self, R: Array) -> Array:
        """The coefficients of the projection of M⁻¹R."""
        return self.coordinates(self.solve_mass(R))

    def outside(self, Z: Array) -> Array:
        """Z less its projection. That is taken twice, since slow modes magnify its rounding."""
        Z = Z - self.V @ self.coordinates(Z)
        Z -= self.V @ self.coordinates(Z)
        return Z


class Sampled(NamedTuple):
    """A path at the times at which its residual is taken, and what errors are relative to there."""

    path: SolutionPath
    times: Array
    values: list[Array]
    scales: Array

    @classmethod
    def of(cls, path: SolutionPath, times: Array, outputs: Array) -> Sampled:
        """At these times, and at those of the outputs at which X has not died away."""
        outputs = outputs[(outputs > 0) & (outputs <= path.flow.duration)]
        strict = outputs[~path.decayed(outputs)] if len(outputs) else outputs
        times = np.union1d(times, strict)
        own = np.isin(times, strict) | (path.norm.gain is not None)
        return cls(path, times, path.values(times), path.scales(times, own))
