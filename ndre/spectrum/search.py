"""A search for the modes that grow or ring, however faintly the equation drives them.

A Krylov space is grown from a random vector v. If y is a unit left eigenvector of A for λ, then
|yᵀv| is at most the residual ρ(λ) of the projected solution of (A - λ) x = v. As yᵀv is a standard
normal number, an eigenvalue is most unlikely wherever ρ is small. The space grows until ρ is small
on the cutoff of the region of growth and ringing. What lies inside is then among the Ritz values.

Far from normal, eigenvalues do not bound growth. So the same space also carries v through the
interval, as exp(-A t) v.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from ndre.errors import SingularError
from ndre.krylov.basis import Basis, Space
from ndre.krylov.orthogonalise import orthonormalise
from ndre.linalg.checks import Array
from ndre.linalg.composite import Factorised
from ndre.linalg.lowrank import frobenius
from ndre.linalg.operators import Spectrum
from ndre.spectrum.eigenvectors import EIGEN_NOISE, INDEPENDENT, Eigenspace, driven_eigenvectors

#: The most columns that a survey takes, unless it is allowed more.
BUDGET = 100
# The chance of overlooking a real eigenvalue. For a complex pair it is the square.
_CHANCE = 1e-3
# Frequency / rate of decay above which a mode counts as ringing.
_RINGING = 30.0
# Each mode that is made exact costs a factorisation.
_MOST_EXACT = 16
# Enough to show a mode whose growth rate is a hundredth of its frequency.
_MOST_CAYLEY_STEPS = 3000
# Growth of a random vector's norm that shows a growing mode, or transient growth.
_AMPLIFIED = 10.0
# Number of blocks before the first look at the spectrum, which clears most; and the ratio by which
# that number grows for each later look.
_FIRST_STEPS, _GROWTH = 14, 1.4
#: Relative residual above which a Ritz value may be no eigenvalue at all.
CREDIBLE = 0.1
# Largest number of shifts for the Cayley steps, which take one for each decade of frequencies.
_MOST_CAYLEY_SHIFTS = 5
# Growth of the vector's norm at which the Cayley steps end, as its growing part then dominates.
_DOMINANT = _AMPLIFIED**4
# Highest frequency on the contour / the fastest rate. It exceeds one since that is an estimate.
_BEYOND_FASTEST = 4
# Over sixteen decades, these leave neighbouring points of the cutoff a quarter apart.
_FREQUENCIES = 160
# Halvings of the interval at which v is kept. Transient growth is smooth in log t.
_CARRIED_TIMES = 10


class Survey(NamedTuple):
    """What is known of one side's modes that grow or ring.

    Attributes
    ----------
    exhaustive : bool
        There are none but the `suspects`.
    suspects : ndarray
        Their eigenvalues, without those that the equation was shown not to drive.
    vectors : ndarray
        Orthonormal columns that span eigenvectors of the worst of them, to rounding.
    columns, solves : int
        The work that it took.
    carried : ndarray
        exp(-(A - cutoff) t) v at the times `carried_for`, without the modes that have `vectors`.
    band : bool
        The suspects that grow only stand for a band of modes, which are too many to name.
    """

    exhaustive: bool
    suspects: Array
    vectors: Array
    columns: int
    solves: int
    carried: Array
    carried_for: Array
    cutoff: float
    band: bool


def survey(
    space: Space,
    name: str,
    operator: Factorised,
    start: Array,
    horizon: float,
    budget: int,
    reached: Array | None = None,
    cutoff: float = 0.0,
) -> Survey:
    """Survey `operator` in a space of the given kind; `start` is what drives its modes.

    Only the states that are `reached` are searched, if those are given. A mode counts as growing if
    it decays more slowly than at the rate `cutoff`.
    """
    located = locate(space, name, operator, horizon, budget, reached, cutoff=cutoff)
    basis, (values, vectors, residuals, exhaustive), slowest, columns, solves = located
    n = operator.shape[0]
    growing = values.real - cutoff < -slowest
    wanted = grows_or_rings(values - cutoff, slowest) if exhaustive else growing.copy()
    wanted &= values.imag >= 0
    unresolved: list[complex] = []
    resolved: set[complex] = set()
    wanted &= residuals <= (CREDIBLE * np.abs(values) if not basis.polynomial else math.inf)
    suspects: list[complex] = []
    found = [np.empty((n, 0))]
    for rank, i in enumerate(sorted(np.flatnonzero(wanted), key=lambda i: values[i].real)):
        exact: Eigenspace | None = None
        if rank < _MOST_EXACT and not basis.polynomial:
            exact = driven_eigenvectors(operator, values[i], basis.V @ vectors[:, i], start)
        if exact is None and (not growing[i] or 2 * residuals[i] < cutoff - values[i].real):
            suspects.append(values[i])
            unresolved += [values[i], values[i].conjugate()]
        elif (
            exact is not None
            and exact.driven.size
            and grows_or_rings(np.array(exact.value - cutoff), slowest)
        ):
            suspects.append(exact.value)
            resolved |= {values[i], values[i].conjugate()}
            found += [exact.driven.real, exact.driven.imag]
    rows = np.hstack(found).T.copy()
    independent = orthonormalise(rows, rows[:0], INDEPENDENT)[1].T
    if independent.shape[1] < len(resolved):  # a Jordan chain, which its eigenvector does not span
        unresolved += resolved
    times = horizon * 0.5 ** np.arange(_CARRIED_TIMES if exhaustive and horizon < math.inf else 0)
    left_out = growing & ~np.isin(values, unresolved)
    carried = _carried(basis, values, left_out, times[::-1], cutoff)
    band = horizon < math.inf and _is_band(values, residuals * (growing & wanted), horizon)
    named = exhaustive, np.array(suspects, complex), independent
    return Survey(*named, columns, solves, carried, times[::-1], cutoff, band)


def _is_band(values: Array, residuals: Array, horizon: float) -> bool:
    """Whether several Ritz values have residuals that matter, and that reach their neighbours."""
    gaps = np.sort(abs(values[:, None] - values), axis=1)[:, min(1, len(values) - 1)]
    return bool(np.count_nonzero(residuals > CREDIBLE * np.maximum(gaps, 1 / horizon)) > 2)


def _carried(basis: Basis, values: Array, left_out: Array, times: Array, cutoff: float) -> Array:
    """The basis's first vector, at the length of a random one, after times that double.

    The Ritz values that are `left_out` have eigenvectors by now, or are no eigenvalues.
    """
    if not len(times):
        return basis.V[:, :0]
    T, Z, count = basis.projected(), np.eye(basis.size), 0
    if left_out.any():
        try:
            T, Z, count = la.schur(T, sort=lambda x, y: left_out[abs(values - x - 1j * y).argmin()])
        except np.linalg.LinAlgError:  # they cannot be parted, so the eigenvalues have to do
            return np.zeros((basis.n, len(times)))
    T, Z = T[count:, count:], Z[:, count:]
    step, images = la.expm(-times[0] * (T - cutoff * np.eye(len(T)))), []
    for _ in times:
        images.append(Z @ (step @ Z[0]))
        step = step @ step
    return basis.V @ np.column_stack(images) * basis.n**0.5


class Located(NamedTuple):
    """A survey's basis and Ritz pairs, the slowest rate that it tells from zero, and its work."""

    basis: Basis
    ritz: "Ritz"
    slowest: float
    columns: int
    solves: int


def locate(
    space: Space,
    name: str,
    operator: Factorised,
    horizon: float,
    budget: int,
    reached: Array | None = None,
    persist: bool = True,
    cutoff: float = 0.0,
) -> Located:
    """Grow the space until the modes that grow or ring are among its Ritz values.

    If they are too many and it is to `persist`, it seeks those that grow by other means.
    """
    n, fastest = operator.shape[0], operator.radius()
    slowest = max(1 / horizon, EIGEN_NOISE * fastest) or 1.0

    def explore(v: Array) -> tuple[Basis, Ritz]:
        basis, steps = space.begin(name, operator, v, horizon), _FIRST_STEPS
        while True:
            basis.grow_to(steps)
            ritz = _ritz(basis, v, slowest, fastest, cutoff)
            if ritz.exhaustive or basis.size >= budget:
                return basis, ritz
            steps = math.ceil(_GROWTH * steps)

    v = np.random.default_rng(0).standard_normal((n, 1))
    v *= 1 if reached is None else reached[:, None]
    basis, ritz = explore(v)
    columns, solves = basis.size, basis.solves
    persist &= not (ritz.exhaustive or basis.polynomial)
    if persist and operator.spectrum() < Spectrum.STABLE:
        ringing = ritz.values[grows_or_rings(ritz.values, slowest)]
        grown, count = _amplified(operator, v, ringing, horizon)
        solves += count
        if frobenius(grown) > _AMPLIFIED * frobenius(v):
            growing = ritz.values.real - cutoff < -slowest
            first = (
                ritz.values[growing],
                basis.V @ ritz.vectors[:, growing],
                ritz.residuals[growing],
            )
            basis, ritz = explore(grown / frobenius(grown) * n**0.5)
            ritz, solves = _joined(basis, ritz, *first), solves + basis.solves
    return Located(basis, ritz, slowest, columns, solves)


def _joined(basis: Basis, ritz: "Ritz", values: Array, vectors: Array, residuals: Array) -> "Ritz":
    """The Ritz pairs, and those of an earlier space that they lack, which the basis takes in.

    The Cayley steps favour the modes near their shifts, which need not be those that grow fastest.
    """
    distances = np.abs(values[:, None] - ritz.values) + ritz.residuals
    new = distances.min(axis=1) > residuals + EIGEN_NOISE * basis.operator.radius()
    new &= residuals <= CREDIBLE * np.abs(values)
    added = len(basis.append(np.hstack([vectors[:, new].real, vectors[:, new].imag])))
    coordinates = np.hstack(
        [np.pad(ritz.vectors, ((0, added), (0, 0))), basis.V.T @ vectors[:, new]]
    )
    values, residuals = np.r_[ritz.values, values[new]], np.r_[ritz.residuals, residuals[new]]
    return Ritz(values, coordinates, residuals, exhaustive=False)


def _amplified(operator: Factorised, v: Array, ringing: Array, horizon: float) -> tuple[Array, int]:
    """v after many Cayley steps (A - s)(A + s)⁻¹, and their number.

    Where too many modes ring for a survey to name, these steps still raise one that grows above
    the rest. For a frequency ω, they gain about as much as the equation does in a time 1/ω.
    """
    if not len(ringing):
        return v, 0
    low, high = np.abs(ringing).min(), np.abs(ringing).max()
    shifts = np.geomspace(low, high, min(2 + int(math.log10(high / low)), _MOST_CAYLEY_SHIFTS))
    try:
        solvers = [(s, operator.solver_once(s)) for s in shifts]
    except SingularError:
        return v, 0
    limit, count = _DOMINANT * frobenius(v), 0
    while count < min(_MOST_CAYLEY_STEPS, len(shifts) * high * horizon) and frobenius(v) < limit:
        for shift, solve in solvers:
            v = v - 2 * shift * solve(v)
        count += len(shifts)
    return v, count


def grows_or_rings(z: Array, slowest: float) -> Array:
    """Which of these eigenvalues do so, where rates below `slowest` have no time to act."""
    return z.real + slowest < np.abs(z.imag) / _RINGING


class Ritz(NamedTuple):
    """Ritz pairs and their residuals, and whether they are all that grows or rings."""

    values: Array
    vectors: Array
    residuals: Array
    exhaustive: bool


def _ritz(basis: Basis, v: Array, slowest: float, fastest: float, cutoff: float) -> Ritz:
    subspace = basis.subspace()
    values, vectors = np.linalg.eig(subspace.T)
    if basis.complete:
        return Ritz(values.astype(complex), vectors, np.zeros(len(values)), True)
    # The residuals of all vectors of the space are multiples of one.
    residual = basis.arnoldi_residual(np.eye(basis.size))
    largest = residual[:, np.argmax(np.einsum("ij,ij->j", residual, residual))]
    multiples = (largest @ residual) @ vectors / (np.linalg.norm(largest) or 1.0)
    multiples[np.abs(multiples) <= EIGEN_NOISE * fastest] = 0
    weights = multiples * np.linalg.lstsq(vectors, subspace.coordinates(v)[:, 0], 0)[0]
    highest = _BEYOND_FASTEST * max(fastest, slowest, np.abs(values).max())
    frequencies = np.concatenate(
        [[0], np.geomspace(slowest, highest, _FREQUENCIES), np.abs(values.imag)]
    )
    contour = frequencies * (1 / _RINGING + 1j) - slowest + cutoff
    rho = np.abs((weights / (contour[:, None] - values)).sum(axis=1))
    return Ritz(values.astype(complex), vectors, np.abs(multiples), bool(rho.max() <= _CHANCE))
