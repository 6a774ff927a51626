"""The error that lies outside a basis, from the residual and without a second basis.

To first order the error E solves ``E' = -(A - XS) E - E (D - SX) + R``. The part of the residual R
that leaves the left basis is (I - V Vᵀ)(A X - Q). A direction on the right that decays at the rate
σ, or has only had the time 1/σ, turns it into the error (A - XS + σ)⁻¹R. The rates σ are grouped
into *bands*, and one shifted solve for each band measures E, on random sums over directions and
times. Unlike the residual's norm, that is not pessimistic on stiff problems. The right side is
treated by transposing.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from ndre.accuracy.sampled import Projector, Sampled
from ndre.accuracy.scales import Norm, weighted
from ndre.coefficients.sampled import Terms
from ndre.errors import SingularError
from ndre.integrators.small_varying import VaryingProblem
from ndre.linalg.checks import EPS, TINY, Array
from ndre.linalg.composite import Factorised
from ndre.linalg.lowrank import frobenius
from ndre.linalg.solve_tolerance import SolveTolerance
from ndre.linalg.sums import low_rank_parts

#: Ratio of the highest rate in a band to the lowest. Its one shift is off by a factor 4 at most.
BAND_RATIO = 16.0
#: Number of random sums in each band. With two, the chance of an estimate ten times too low is 1%.
SUMS_PER_BAND = 2
# Relative residual that an iterative solve may leave. A slow mode's part of R can be little larger,
# and must not be lost.
_SOLVE_TOLERANCE = 1e-5
# Number of *windows*, or groups of successive times, that are judged separately if the coefficients
# vary. A mean over the whole interval could hide an error that lasts a short time.
_WINDOWS = 8
# Number of columns that are formed at once. More would add memory and save no passes over the
# basis.
_BATCH_COLUMNS = 32


class Outside(NamedTuple):
    """The relative error outside a basis, and any columns that were kept as samples of it."""

    error: float
    samples: Array


class _Band(NamedTuple):
    """Random sums of the directions z that decay at about one rate, for each of its `windows`.

    `of_A` has the sums of Y z, and `of_Q` those of z, with a block of columns for each part of A or
    of Q, in that part's weights.
    """

    rate: float
    windows: list[int]
    of_A: Array
    of_Q: Array


class ResidualSide:
    """One side of an equation and its solution, transposed if it is the `right` one.

    `terms` are the coefficients at the times of `at`. `full_norm` takes X's rows and columns to the
    user's units.
    """

    def __init__(
        self,
        projectors: tuple[Projector, Projector],
        terms: Terms,
        at: Sampled,
        full_norm: Norm,
        right: bool,
    ) -> None:
        self.projector, self.opposite = projectors[::-1] if right else projectors
        self.terms, self.at, self.right = terms.T if right else terms, at, right
        self.values = [Y.T for Y in at.values] if right else at.values
        self.full_norm = full_norm.T if right else full_norm
        self.norm = at.path.norm.T if right else at.path.norm
        self.problem = at.path.flow.problem
        last = self.problem.at(at.times[-1])
        A, D, self.S = (last.D.T, last.A.T, last.S.T) if right else (last.A, last.D, last.S)
        Y, centre = self.values[-1], self.projector.centre
        self._closed_loop = A - Y @ self.S - centre * np.eye(len(A))
        self._opposite_loop = D - self.S @ Y + centre * np.eye(len(D))

    def arnoldi_residual(self, j: int, Y: Array) -> Array:
        """(A V - V T) Y, with the A of the j-th time and its projection T."""
        projector = self.projector
        return projector.outside(projector.solve_mass(self.terms.A.product(j, projector.V @ Y)))

    def outside(self, seed: int = 0, count: int = SUMS_PER_BAND, keep: bool = False) -> Outside:
        """The error outside this side's basis, from `count` random sums in each band and window.

        With `keep`, the error's columns are returned as well.
        """
        V, times = self.projector.V, self.at.times
        if self.projector.is_full:
            return Outside(0.0, V[:, :0])
        window_count = min(_WINDOWS, len(times)) if self.problem.varies else 1
        windows = np.array_split(np.arange(len(times)), window_count)
        rng = np.random.default_rng(seed)
        bands = self._random_sums(windows, count, rng)
        squares, samples = np.zeros(window_count), [V[:, :0]]
        batch_size = max(_BATCH_COLUMNS // (window_count * count), 1)
        for first in range(0, len(bands), batch_size):
            batch = bands[first : first + batch_size]
            residuals = self._residuals(batch, rng)
            ends = np.cumsum([band.of_A.shape[2] for band in batch])[:-1]
            errors = [
                self.projector.resolvent(R, band.rate, [times[windows[k]] for k in band.windows])
                for band, R in zip(batch, np.split(residuals, ends, axis=1), strict=True)
            ]
            for band, E in zip(batch, self._with_feedback(batch, errors), strict=True):
                blocks = np.split(weighted(self.full_norm.left, E), len(band.windows), axis=1)
                squares[band.windows] += np.square([*map(frobenius, blocks)])
                if keep:
                    samples.append(E)
        error = math.sqrt(squares.max() / count)
        return Outside(math.inf if math.isnan(error) else error, np.nan_to_num(np.hstack(samples)))

    def _directions(self) -> tuple[Array, Array, Array]:
        """The other side's closed loop as P diag(σ) Zᵀ, with a row of σ for each time or for all.

        A basis for varying coefficients is rotated so that they are nearly diagonal.
        """
        if not isinstance(problem := self.problem, VaryingProblem):
            P, sigma, Zt = np.linalg.svd(self._opposite_loop)
            return P, sigma[None], Zt.T
        diagonals = problem.diagonals("A" if self.right else "D", self.at.times)
        identity = np.eye(diagonals.shape[1])
        return identity, np.maximum(diagonals + self.projector.centre, 0), identity

    def _random_sums(
        self, windows: list[Array], count: int, rng: np.random.Generator
    ) -> list[_Band]:
        """Sort the other side's directions into bands, and form `count` sums of each a window."""
        at, (P, sigma, Z) = self.at, self._directions()
        rates = np.maximum(sigma + 1 / at.times[:, None], EPS**2 * sigma.max() + TINY)
        band_rates, bands = _banded(rates, self.projector.rates)
        in_users_units, k = weighted(self.norm.right, P), len(Z)
        A, Q = self.terms.A.weights, self.terms.Q.weights
        of_A: list[list[Array]] = []
        of_Q: list[list[Array]] = []
        for window in windows:
            mixes = np.zeros((len(window), k, len(band_rates), count))
            for mix, j in zip(mixes, window, strict=True):
                random = rng.standard_normal((len(in_users_units), count))
                mix[np.arange(k), bands[j]] = in_users_units.T @ random / at.scales[j]
            # Constant coefficients have few times, and their squared errors are added up.
            normalisation = len(window) ** -0.5 if self.problem.varies else 1.0
            mixes = normalisation * (Z @ mixes.reshape(len(window), k, -1))
            images = np.array([self.values[j] @ mix for j, mix in zip(window, mixes, strict=True)])
            for sums, weights, stack in (of_A, A, images), (of_Q, Q, mixes):
                sums.append(np.split(np.tensordot(weights[window].T, stack, 1), len(band_rates), 2))
        result = []
        for b, rate in enumerate(band_rates):
            active = [s for s, window in enumerate(windows) if (bands[window] == b).any()]
            blocks = (np.concatenate([sums[s][b] for s in active], 2) for sums in (of_A, of_Q))
            result.append(_Band(rate, active, *blocks))
        return result

    @functools.cached_property
    def _low_rank_parts(self) -> tuple[Array, dict[int, Array]]:
        return low_rank_parts(self.terms.A.parts, self.projector.V)

    def _residuals(self, bands: list[_Band], rng: np.random.Generator) -> Array:
        """The part of A X - Q outside the basis, times the bands' directions."""
        projector, opposite, terms = self.projector, self.opposite, self.terms
        of_A = np.concatenate([band.of_A for band in bands], axis=2)
        of_Q = np.concatenate([band.of_Q for band in bands], axis=2)
        R = np.zeros((len(projector.V), of_A.shape[2]))
        U, thin = self._low_rank_parts
        if thin:
            R += U @ np.vstack([Z @ of_A[k] for k, Z in thin.items()])
        for k, (A, C) in enumerate(zip(terms.A.parts, of_A, strict=True)):
            if k in thin:
                continue
            if (used := C.any(axis=0)).all():
                R += A @ (projector.V @ C)
            elif used.any():
                R[:, used] += A @ (projector.V @ C[:, used])
        for Q, C in zip(terms.Q.parts, of_Q, strict=True):
            if not (Q.rank and C.any()):
                continue
            G = opposite.solve_mass(Q.right)
            inside = opposite.coordinates(G)
            # What Q has outside the other basis is given the rates of the directions inside it.
            lost = weighted(self.full_norm.right, G - opposite.V @ inside)
            spread = np.sqrt(np.einsum("ij,ij->j", lost, lost))[:, None]
            sizes = np.linalg.norm(C, axis=0) / (self.norm.size_of_right(len(C)) or 1.0)
            beyond = spread * sizes * rng.standard_normal((Q.rank, len(sizes)))
            R -= Q.left @ (inside.T @ C + beyond)
        return projector.outside(projector.solve_mass(R))

    def _with_feedback(self, bands: list[_Band], errors: list[Array]) -> list[Array]:
        """Add the effect of -XS by Woodbury's formula, with the small closed loop's resolvent."""
        ends, E = np.cumsum([Z.shape[1] for Z in errors])[:-1], np.hstack(errors)
        if not (fed_back := self.terms.S.product(-1, E)).any():
            return errors
        driven = self.values[-1] @ (self.opposite.V.T @ fed_back)
        pairs = zip(bands, np.split(driven, ends, axis=1), strict=True)
        inside = np.hstack([shifted_solve(self._closed_loop, band.rate, Z) for band, Z in pairs])
        return np.split(E + self.projector.V @ inside, ends, axis=1)


def _banded(rates: Array, allowed: Array | None) -> tuple[Array, Array]:
    """The central rates of the bands that are used, and the index of the band of each rate."""
    lowest = rates.min() if allowed is None else allowed[0]
    ratio = BAND_RATIO if allowed is None else allowed[1] / allowed[0]
    powers = np.round(np.log(rates / lowest) / math.log(ratio))
    if allowed is not None:
        powers = np.clip(powers, 0, len(allowed) - 1)
    used, bands = np.unique(powers, return_inverse=True)
    band_rates = lowest * BAND_RATIO**used if allowed is None else allowed[used.astype(int)]
    return band_rates, bands.reshape(rates.shape)


def approximate_resolvent(
    operator: Factorised | None, R: Array, rate: float, centre: float = 0.0
) -> Array:
    """About (A - centre + rate)⁻¹R, by a factorisation at hand if its shift is near enough.

    Without an `operator` to solve with, or if the solve is singular, it is R / rate.
    """
    if operator is None or not R.any():
        return R / rate
    # A shift far above the rate would hide a slow mode that is a small part of R.
    shift = rate - centre if centre else operator.shift_near(rate, BAND_RATIO * rate)
    try:
        solve = operator.solver(shift)
        with SolveTolerance(_SOLVE_TOLERANCE).applied():
            X = solve(R).real
    except SingularError:
        return R / rate
    if centre:
        return X
    # Correct for the difference between the shift and the rate, as if X were an eigenvector.
    size = frobenius(X)
    eigenvalue = frobenius(R - shift * X) / size if size else 0.0
    return X * ((eigenvalue + shift) / (eigenvalue + rate))


def shifted_solve(T: Array, rate: float, Z: Array) -> Array:
    """(T + rate)⁻¹Z, or Z/rate if that is singular."""
    try:
        return np.linalg.solve(T + rate * np.eye(len(T)), Z)
    except np.linalg.LinAlgError:
        return Z / rate
