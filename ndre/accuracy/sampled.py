"""The inputs of an estimate from the residual: each side's basis, and Y at some times."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ndre.accuracy.scales import SolutionPath
from ndre.linalg.checks import Array


class Projector(NamedTuple):
    """One side's basis V, with the projection onto it and the solves that a method has at hand.

    The solves only turn a residual into an error. If they are inaccurate, so is the estimate, but
    it does not become small.

    Attributes
    ----------
    coordinates : callable
        Z ↦ the coefficients of the projection of Z's columns onto V.
    solve_mass : callable
        R ↦ M⁻¹R.
    resolvent : callable
        (R, σ, windows) ↦ about (M⁻¹A - centre + σ)⁻¹R. `windows` is a list of arrays of times.
        R has a block of columns for each, all of one width, and a varying A is taken at its times.
    centre : float
        The shift c in A - c and D + c, which give the same equation. See `Growth.centre`.
    rates : ndarray or None
        The only σ to ask for, in geometric progression, if each costs a factorisation.
    selects_states : bool
        V only selects and scales states, so that each entry of Y is a multiple of one of X.
    """

    V: Array
    coordinates: Callable[[Array], Array]
    solve_mass: Callable[[Array], Array]
    resolvent: Callable[[Array, float, list[Array]], Array]
    centre: float = 0.0
    rates: Array | None = None
    selects_states: bool = False

    @property
    def is_full(self) -> bool:
        return self.V.shape[0] == self.V.shape[1]

    def projected(self, R: Array) -> Array:
        """The coefficients of the projection of M⁻¹R."""
        return self.coordinates(self.solve_mass(R))

    def outside(self, Z: Array) -> Array:
        """The part of Z outside V. It projects twice, since slow modes magnify the rounding."""
        Z = Z - self.V @ self.coordinates(Z)
        Z -= self.V @ self.coordinates(Z)
        return Z


class Sampled(NamedTuple):
    """The times at which a residual is taken, with Y and the scale of the error at each."""

    path: SolutionPath
    times: Array
    values: list[Array]
    scales: Array

    @classmethod
    def of(cls, path: SolutionPath, times: Array, outputs: Array) -> Sampled:
        """Sample at `times`, and at those `outputs` at which X has not decayed."""
        outputs = outputs[(outputs > 0) & (outputs <= path.flow.duration)]
        undecayed = outputs[~path.decayed(outputs)] if len(outputs) else outputs
        times = np.union1d(times, undecayed)
        own = np.isin(times, undecayed) | (path.norm.gain is not None)
        return cls(path, times, path.values(times), path.scales(times, own))
