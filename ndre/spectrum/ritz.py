"""A Krylov space that shows every mode which grows or rings, however weakly it is driven.

The space is grown from a random vector v. If y is a unit left eigenvector of A for λ, then |yᵀv| is
at most the residual ρ(λ) of the projected solution of (A - λ) x = v. As yᵀv is a standard normal
number, an eigenvalue is most unlikely wherever ρ is small. The space grows until ρ is small on the
boundary of the region of growth and ringing. What lies inside is then among its Ritz values.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ndre.errors import SingularError
from ndre.krylov.basis import Basis
from ndre.krylov.loop import Accept, Cause, Decision, Grow, Iteration, Stop, iterate
from ndre.linalg.checks import Array
from ndre.linalg.composite import Factorised
from ndre.linalg.lowrank import frobenius
from ndre.spectrum.criterion import EIGENVALUE_ROUNDING, RINGING_RATIO, Criterion, grows_or_rings

#: Residual / the Ritz value above which that value may be no eigenvalue at all.
CREDIBLE_RESIDUAL = 0.1
# The accepted chance of overlooking a real eigenvalue. For a complex pair it is the square.
_CHANCE_OF_A_MISS = 1e-3
# Number of Arnoldi steps before the first check, which is enough for most operators.
_FIRST_STEPS = 14
# Factor by which the number of steps grows from one check to the next.
_STEP_GROWTH = 1.4
# Highest frequency on the boundary / the fastest rate. It exceeds one, as that rate is an estimate.
_HIGHEST_FREQUENCY = 4
# Number of frequencies on the boundary. Over sixteen decades, neighbours are a quarter apart.
_FREQUENCIES = 160
# Largest number of Cayley steps, enough for a mode whose growth rate is a hundredth of its
# frequency.
_MOST_CAYLEY_STEPS = 3000
# Largest number of shifts for the Cayley steps, which take one for each decade of frequencies.
_MOST_CAYLEY_SHIFTS = 5
# Growth of the vector's norm under the Cayley steps that shows a growing mode.
_SUSPICIOUS_GROWTH = 10.0
# Growth of the vector's norm at which the Cayley steps end, since the growing part then dominates.
_DOMINANT_GROWTH = 1e4


class RitzPairs(NamedTuple):
    """Approximate eigenvalues and eigenvectors from a Krylov space.

    Attributes
    ----------
    coordinates : ndarray
        The eigenvectors, in `basis`.
    exhaustive : bool
        Every mode that grows or rings is among them.
    solves : int
        The number of solves that it took.
    """

    basis: Basis
    values: Array
    coordinates: Array
    residuals: Array
    exhaustive: bool
    solves: int


def ritz_pairs(
    basis: Basis, operator: Factorised, v: Array, criterion: Criterion, most_columns: int
) -> RitzPairs:
    """Grow a basis that starts from v until it is exhaustive, or has `most_columns`."""
    return iterate(_Arnoldi(basis, operator, v, criterion, most_columns), _FIRST_STEPS)[0]


@dataclasses.dataclass(frozen=True)
class _Arnoldi(Iteration[RitzPairs]):
    """The growth of the space, with the test on ρ that the module's docstring describes."""

    basis: Basis
    operator: Factorised
    v: Array
    criterion: Criterion
    most_columns: int
    name = "search for modes"

    def grow(self, steps: float, previous: RitzPairs | None) -> None:
        self.basis.grow_to(math.ceil(steps))

    def check(self, previous: RitzPairs | None) -> RitzPairs:
        basis, subspace, fastest = self.basis, self.basis.subspace(), self.operator.radius()
        values, vectors = np.linalg.eig(subspace.T)
        values = values.astype(complex)
        if basis.complete:
            return RitzPairs(basis, values, vectors, np.zeros(len(values)), True, basis.solves)
        # The residuals of all vectors of the space are multiples of one vector.
        residual = basis.arnoldi_residual(np.eye(basis.size))
        largest = residual[:, np.argmax(np.einsum("ij,ij->j", residual, residual))]
        multiples = (largest @ residual) @ vectors / (np.linalg.norm(largest) or 1.0)
        multiples[np.abs(multiples) <= EIGENVALUE_ROUNDING * fastest] = 0
        weights = multiples * np.linalg.lstsq(vectors, subspace.coordinates(self.v)[:, 0], 0)[0]
        rho = np.abs((weights / (self._boundary(values)[:, None] - values)).sum(axis=1))
        exhaustive = bool(rho.max() <= _CHANCE_OF_A_MISS)
        return RitzPairs(basis, values, vectors, np.abs(multiples), exhaustive, basis.solves)

    def _boundary(self, values: Array) -> Array:
        """Points on the boundary of the region, among them those nearest to the Ritz values."""
        slowest = self.criterion.resolution(self.operator)
        highest = _HIGHEST_FREQUENCY * max(self.operator.radius(), slowest, np.abs(values).max())
        frequencies = np.r_[0, np.geomspace(slowest, highest, _FREQUENCIES), np.abs(values.imag)]
        return frequencies * (1 / RINGING_RATIO + 1j) - slowest + self.criterion.cutoff

    def decide(self, check: RitzPairs) -> Decision:
        if check.exhaustive:
            return Accept("no mode that grows or rings can be missing")
        if self.basis.size >= self.most_columns:
            return Stop(Cause.SIZE, "too many modes grow or ring")
        return Grow(_STEP_GROWTH * self.basis.steps, "a mode could still be missing")


def with_growing_modes(
    first: RitzPairs,
    find: Callable[[Array], RitzPairs],
    operator: Factorised,
    v: Array,
    criterion: Criterion,
) -> RitzPairs:
    """Seek growing modes among more ringing ones than the `first` space, from v, could resolve.

    Cayley steps raise a growing mode in v above the rest, and `find` then starts again from that.
    """
    resolution = criterion.resolution(operator)
    ringing = first.values[grows_or_rings(first.values, resolution)]
    grown, solves = _after_cayley_steps(operator, v, ringing, criterion.horizon)
    if not frobenius(grown) > _SUSPICIOUS_GROWTH * frobenius(v):
        return first._replace(solves=first.solves + solves)
    second = find(grown / frobenius(grown) * len(v) ** 0.5)
    # The steps favour the modes near their shifts, which need not be those that grow fastest. So
    # the first space's growing modes are kept, where the second lacks them.
    distances = np.abs(first.values[:, None] - second.values) + second.residuals
    kept = distances.min(axis=1) > first.residuals + EIGENVALUE_ROUNDING * operator.radius()
    kept &= first.residuals <= CREDIBLE_RESIDUAL * np.abs(first.values)
    kept &= criterion.grows(first.values, resolution)
    vectors, basis = first.basis.V @ first.coordinates[:, kept], second.basis
    added = len(basis.append(np.hstack([vectors.real, vectors.imag])))
    return RitzPairs(
        basis,
        np.r_[second.values, first.values[kept]],
        np.hstack([np.pad(second.coordinates, ((0, added), (0, 0))), basis.V.T @ vectors]),
        np.r_[second.residuals, first.residuals[kept]],
        exhaustive=False,
        solves=first.solves + solves + second.solves,
    )


def _after_cayley_steps(
    operator: Factorised, v: Array, ringing: Array, horizon: float
) -> tuple[Array, int]:
    """v after many steps (A - s)(A + s)⁻¹ with shifts s among the ringing modes, and their number.

    Such a step keeps the size of an undamped mode. For a frequency ω, it changes any other by about
    as much as the equation does in a time 1/ω.
    """
    if not len(ringing):
        return v, 0
    low, high = np.abs(ringing).min(), np.abs(ringing).max()
    shifts = np.geomspace(low, high, min(2 + int(math.log10(high / low)), _MOST_CAYLEY_SHIFTS))
    try:
        solvers = [(s, operator.solver_once(s)) for s in shifts]
    except SingularError:
        return v, 0
    limit, count = _DOMINANT_GROWTH * frobenius(v), 0
    while count < min(_MOST_CAYLEY_STEPS, len(shifts) * high * horizon) and frobenius(v) < limit:
        for shift, solve in solvers:
            v = v - 2 * shift * solve(v)
        count += len(shifts)
    return v, count
