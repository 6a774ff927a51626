"""The one finder of modes, for a projection's error estimate and for a test of stability alike."""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from ndre.krylov.basis import Space
from ndre.krylov.block import BlockKrylov
from ndre.krylov.orthogonalise import orthonormalise
from ndre.linalg.checks import Array
from ndre.linalg.composite import Factorised
from ndre.linalg.operators import Spectrum
from ndre.spectrum.criterion import Criterion
from ndre.spectrum.eigenvectors import LEAST_INDEPENDENCE, eigenspace
from ndre.spectrum.ritz import CREDIBLE_RESIDUAL, RitzPairs, ritz_pairs, with_growing_modes

#: Number of columns at which the search ends, unless it is allowed more.
DEFAULT_COLUMNS = 100
# Largest number of modes that are made exact (refined to rounding), since each costs
# factorisations.
_MOST_EXACT_MODES = 16
# Number of halvings of the interval at which exp(-At) v is kept. A few suffice, since transient
# growth is smooth in log(t).
_TRANSIENT_TIMES = 10


class Transient(NamedTuple):
    """``exp(-(A - cutoff) t) v`` for a random v, with a column for each of the `times`.

    If A is far from normal, this shows growth that its eigenvalues do not. The modes whose
    eigenvectors were found are left out.
    """

    times: Array
    vectors: Array


class Modes(NamedTuple):
    """What is known of an operator's modes that meet a criterion.

    Attributes
    ----------
    values : ndarray
        Their eigenvalues, without conjugates, and without those that were shown to be undriven.
    vectors : ndarray
        Orthonormal columns that span exact eigenvectors of those that grow fastest.
    exhaustive : bool
        The Krylov space has shown every mode that meets the criterion.
    undecided : bool
        Some Ritz value was too inaccurate to tell whether it meets the criterion.
    band : bool
        The growing `values` only stand for a band of modes, which are too many to find one by one.
    cutoff : float
        The criterion's cutoff.
    transient : Transient or None
        None if the horizon is infinite, or the search was not exhaustive.
    columns, solves : int
        The work that it took.
    """

    values: Array
    vectors: Array
    exhaustive: bool
    undecided: bool
    band: bool
    cutoff: float
    transient: Transient | None
    columns: int
    solves: int


def find_modes(
    operator: Factorised,
    criterion: Criterion,
    space: Space,
    start: Array | None = None,
    *,
    name: str = "A",
    most_columns: int = DEFAULT_COLUMNS,
    states: Array | None = None,
    cayley_steps: bool = True,
) -> Modes:
    """Find the modes of `operator` that meet the criterion.

    Parameters
    ----------
    space : Space
        The kind of Krylov space. An operator without a solve gets products alone.
    start : ndarray, optional
        Columns that drive the modes. A mode in which they have no part is left out.
    name : str
        What an error message calls the operator.
    states : ndarray of bool, optional
        Only these states are searched.
    cayley_steps : bool
        If too many modes ring for the space, go on to seek those that grow by Cayley steps.
    """
    n, space = operator.shape[0], space if operator.has_solve else BlockKrylov()

    def find(v: Array) -> RitzPairs:
        return ritz_pairs(
            space.begin(name, operator, v, criterion.horizon), operator, v, criterion, most_columns
        )

    v = np.random.default_rng(0).standard_normal((n, 1))
    v *= 1 if states is None else states[:, None]
    ritz = find(v)
    columns = ritz.basis.size
    if (
        cayley_steps
        and not (ritz.exhaustive or ritz.basis.polynomial)
        and operator.spectrum() < Spectrum.STABLE
    ):
        ritz = with_growing_modes(ritz, find, operator, v, criterion)
    resolution = criterion.resolution(operator)
    growing, sought = criterion.grows(ritz.values, resolution), _sought(ritz, criterion, resolution)
    exact = _made_exact(operator, ritz, sought, criterion, v if start is None else start)
    transient, band = None, False
    if criterion.horizon < math.inf:
        band = _is_band(ritz.values, ritz.residuals * (growing & sought), criterion.horizon)
        if ritz.exhaustive:
            inexact = np.r_[exact.inexact, np.conj(exact.inexact)]
            transient = _transient(ritz, growing & ~np.isin(ritz.values, inexact), criterion)
    found = exact.values, exact.vectors, ritz.exhaustive, exact.undecided
    return Modes(*found, band, criterion.cutoff, transient, columns, ritz.solves)


def _sought(ritz: RitzPairs, criterion: Criterion, resolution: float) -> Array:
    """Which Ritz values to look at. If the space is not exhaustive, only those that grow."""
    values, residuals = ritz.values, ritz.residuals
    if ritz.exhaustive:
        sought = criterion.counts(values, residuals, resolution)
    else:
        sought = criterion.grows(values, resolution)
    # Products converge slowly, so an error estimate has to allow for even their poor Ritz values.
    if criterion.for_stability or not ritz.basis.polynomial:
        sought &= (
            residuals <= CREDIBLE_RESIDUAL * np.abs(values) + resolution * criterion.for_stability
        )
    return sought & (values.imag >= 0)


class _ExactModes(NamedTuple):
    """`values`, `vectors` and `undecided` as in Modes. `inexact` values have no eigenvector."""

    values: Array
    vectors: Array
    undecided: bool
    inexact: Array


def _made_exact(
    operator: Factorised, ritz: RitzPairs, sought: Array, criterion: Criterion, start: Array
) -> _ExactModes:
    """Refine the Ritz pairs, the fastest growing first, and keep those that meet the criterion."""
    resolution, undecided = criterion.resolution(operator), False
    values: list[complex] = []
    inexact: list[complex] = []
    vectors = [np.empty((operator.shape[0], 0))]
    for rank, i in enumerate(sorted(np.flatnonzero(sought), key=lambda i: ritz.values[i].real)):
        value, residual, exact = ritz.values[i], ritz.residuals[i], None
        if rank < _MOST_EXACT_MODES and not ritz.basis.polynomial:
            exact = eigenspace(operator, value, ritz.basis.V @ ritz.coordinates[:, i], start)
        if exact is not None:
            if exact.vectors.size and criterion.counts(np.array(exact.value), 0.0, resolution):
                values.append(exact.value)
                vectors += [exact.vectors.real, exact.vectors.imag]
            continue
        only_rings = not (criterion.for_stability or criterion.grows(value, resolution))
        if only_rings or not residual or 2 * residual < criterion.cutoff - value.real:
            inexact.append(value)
        else:
            undecided = True
    rows = np.hstack(vectors).T.copy()
    independent = orthonormalise(rows, rows[:0], LEAST_INDEPENDENCE)[1].T
    return _ExactModes(
        np.array(values + inexact, complex), independent, undecided, np.array(inexact)
    )


def _is_band(values: Array, residuals: Array, horizon: float) -> bool:
    """Whether three or more Ritz values have residuals comparable to the gaps between them."""
    gaps = np.sort(abs(values[:, None] - values), axis=1)[:, min(1, len(values) - 1)]
    return bool(np.count_nonzero(residuals > CREDIBLE_RESIDUAL * np.maximum(gaps, 1 / horizon)) > 2)


def _transient(ritz: RitzPairs, left_out: Array, criterion: Criterion) -> Transient:
    """Carry the basis's first vector through the interval, without the Ritz values `left_out`."""
    basis, values = ritz.basis, ritz.values
    times = criterion.horizon * 0.5 ** np.arange(_TRANSIENT_TIMES)[::-1]
    T, Z, count = basis.projected(), np.eye(basis.size), 0
    if left_out.any():
        try:
            T, Z, count = la.schur(T, sort=lambda x, y: left_out[abs(values - x - 1j * y).argmin()])
        except np.linalg.LinAlgError:  # they cannot be separated, so the eigenvalues have to do
            return Transient(times, np.zeros((basis.n, len(times))))
    T, Z = T[count:, count:], Z[:, count:]
    step, images = la.expm(-times[0] * (T - criterion.cutoff * np.eye(len(T)))), []
    for _ in times:
        images.append(Z @ (step @ Z[0]))
        step = step @ step
    return Transient(times, basis.V @ np.column_stack(images) * basis.n**0.5)
