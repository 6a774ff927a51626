"""The residual of a projected solution at some times, in the forms that estimates take from it."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from ndre.accuracy.growth import Growth
from ndre.accuracy.outside_bases import SUMS_PER_BAND, Outside, ResidualSide
from ndre.accuracy.sampled import Sampled
from ndre.accuracy.scales import Norm, SolutionPath
from ndre.krylov.subspace import Subspace
from ndre.linalg.checks import EPS, TINY, Array
from ndre.linalg.lowrank import frobenius
from ndre.linalg.threads import parallel_map
from ndre.methods.projection.galerkin import Bases, Subspaces
from ndre.residuals import RESIDUAL_NOISE

# Number of random combinations of columns from which a norm is estimated.
_SKETCH_COLUMNS = 2
# Ratio between the frequencies at which a residual is sampled. It is smooth on that scale.
_FREQUENCY_RATIO = 4.0


class SampledResidual:
    """The part of the residual that leaves each basis, (A V - V T) Y on the left.

    `full_norm` takes X's rows and columns to the user's units, and `outputs` are the times at which
    an error is relative to X's own norm.

    Attributes
    ----------
    times, values, scales
        The times, with Y and the norm to which an error is relative at each.
    growth : Growth
    sides : list of ResidualSide
        One for each basis.
    """

    def __init__(
        self, bases: Bases, full_norm: Norm, path: SolutionPath, pair: Subspaces, outputs: Array
    ) -> None:
        self.bases, self.path, self.pair, self.problem = bases, path, pair, path.flow.problem
        at = Sampled.of(
            path, path.samples if self.problem.varies else path.thinned_samples, outputs
        )
        _, self.times, self.values, self.scales = at
        self.growth = Growth.of(path, bases.stable)
        self.projectors, terms = bases.projectors(pair, self.growth.centre), bases.terms(self.times)
        rights = (False, True)[: len(bases.bases)]
        self.sides = [
            ResidualSide(self.projectors, terms, at, full_norm, right) for right in rights
        ]

    def outside(self, samples: Sequence[int] = (0, 0)) -> list[Outside]:
        """Each side's error in the modes that decay. `samples` has the number of sums to keep."""
        seed = self.bases.dimension if self.problem.varies else 0
        return parallel_map(
            lambda side, count: side.outside(seed, max(count, SUMS_PER_BAND), keep=count > 0),
            self.sides,
            samples[: len(self.sides)],
        )

    def norms(self, rounding_counts: bool) -> list[float]:
        """The norm at each time, of both sides together. See `along` for `rounding_counts`."""
        sides = [self.along(side, None, rounding_counts) for side in self.sides]
        return [math.hypot(left, right) for left, right in zip(sides[0], sides[-1], strict=True)]

    def along(self, side: ResidualSide, Z: Array | None, rounding_counts: bool) -> list[float]:
        """The norm at each time of one side's residual, times the other side's directions Z.

        No basis can lower a residual that is only rounding. It is zero unless `rounding_counts`.
        """
        count = side.values[0].shape[1] if Z is None else Z.shape[1]
        mix = np.random.default_rng(0).standard_normal((count, _SKETCH_COLUMNS))
        mix /= math.sqrt(_SKETCH_COLUMNS)
        mix, sizes = mix if Z is None else Z @ mix, []
        for j, Y in enumerate(side.values):
            noise = RESIDUAL_NOISE * self.problem.rate * frobenius(Y if Z is None else Y @ mix)
            size = frobenius(side.arnoldi_residual(j, Y @ mix))
            sizes.append(size if size > noise else noise * rounding_counts)
        return sizes

    def relative(self, error: float, index: int = -1) -> float:
        """An absolute error at one time as a relative one, if it is spread out as Y is."""
        size = frobenius(self.values[index])
        return error / size * self.path.norm(self.values[index]) / self.scales[index] if size else 0

    @functools.cached_property
    def ritz_values(self) -> list[Array]:
        """The eigenvalues of each side's projected operator."""
        return [np.linalg.eigvals(subspace.T) for subspace in self.pair[: len(self.sides)]]

    @functools.cached_property
    def source_sizes(self) -> tuple[list[float], list[float]]:
        """For each side, the norm of Q's factor, and a bound on its part along an undamped mode.

        That mode lies outside the basis. The two factors are first scaled to equal norms.
        """
        assert self.problem.Q_factors is not None
        F, G = self.problem.Q_factors
        root_F, root_G = (np.sqrt(np.linalg.norm(Z, axis=0) + TINY) for Z in (F, G))
        ratio = root_G / root_F
        factors = F * ratio, G / ratio
        sides = zip(self.sides, self.pair, factors, strict=False)
        return [frobenius(Z) for Z in factors], [_undamped_component(*side) for side in sides]


def _undamped_component(side: ResidualSide, subspace: Subspace, F: Array) -> float:
    """A bound on |yᵀF| for the unit left eigenvectors y of undamped modes outside the basis.

    For the eigenvalue iω it is the residual of the projected solution of (A - iω) x = F.
    """
    T, rng = subspace.T, np.random.default_rng(0)
    rates = np.linalg.svd(T, compute_uv=False)
    low, high = max(rates[-1], EPS * rates[0]) / _FREQUENCY_RATIO**2, rates[0] * _FREQUENCY_RATIO
    if not low:
        return 0.0
    X = np.zeros((len(T), _SKETCH_COLUMNS), complex)
    for frequency in np.geomspace(low, high, math.ceil(math.log(high / low, _FREQUENCY_RATIO))):
        mix = rng.standard_normal((F.shape[1], _SKETCH_COLUMNS))
        X += np.linalg.solve(T - 1j * frequency * np.eye(len(T)), F @ mix)
    size = frobenius(side.arnoldi_residual(-1, np.hstack([X.real, X.imag])))
    noise = RESIDUAL_NOISE * rates[0] * np.linalg.norm(X)
    return size / math.sqrt(_SKETCH_COLUMNS) if size > noise else 0.0
