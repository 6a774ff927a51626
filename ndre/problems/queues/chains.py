"""The Markov chain that drives a fluid queue, checked, and as seen while the level moves."""

from __future__ import annotations

import dataclasses
import decimal
import functools
import warnings
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.sparse.linalg import splu, spsolve

from ndre.errors import UsageWarning
from ndre.linalg import markov
from ndre.linalg.checks import EPS, Array, real_array, real_explicit_matrix
from ndre.linalg.machine import threads_for

# Relative error of a row's sum that rates kept in single precision can leave.
_ROW_SUM_TOLERANCE = 1e-6
# Relative error of a row's sum beyond which it is a mistake, however few digits the row has.
_MAX_ROW_SUM_ERROR = 0.02
# A state's |rate| / the largest |rate|, below which it is the rounding of zero.
_ZERO_RATE_TOLERANCE = 8 * EPS
# Largest order for which elimination on a full matrix takes under a second.
_MAX_DENSE_ORDER = 1024
# Relative perturbation of the diagonal that keeps the matrix of inverse iteration nonsingular.
_DIAGONAL_PERTURBATION = 1e-12


class PerLevel(NamedTuple):
    """The chain on the rising and then the falling states, with the level as its clock.

    Attributes
    ----------
    jumps : sparse matrix
        The rates between different states, per unit of level.
    loss : ndarray
        The rate per unit of level at which the chain is trapped in states where the level is still.
    time : ndarray
        The time that a unit of level takes, including the time that the level is still on the way.
    """

    jumps: Any
    loss: Array
    time: Array


@dataclasses.dataclass(frozen=True, eq=False)
class Chain:
    """A queue's Markov chain, with the rate at which the level changes in each state.

    `jumps` is the generator without its diagonal, as a sparse matrix. `sparse` says whether the
    user gave it as one.
    """

    jumps: Any
    rates: Array
    sparse: bool

    @classmethod
    def of(cls, generator: Any, rates: Any) -> Chain:
        """The chain of a user's arguments, which are checked."""
        given = real_explicit_matrix(generator, "generator")
        jumps = _checked_jumps(sp.csr_array(given))
        return cls(jumps, _checked_rates(rates, jumps.shape[0]), sp.issparse(given))

    @property
    def up(self) -> Array:
        """The states in which the level rises."""
        return np.flatnonzero(self.rates > 0)

    @property
    def down(self) -> Array:
        """The states in which the level falls."""
        return np.flatnonzero(self.rates < 0)

    @functools.cached_property
    def per_level(self) -> PerLevel:
        """The chain without the states in which the level is still (the censored chain)."""
        T, moving = self.jumps, np.r_[self.up, self.down]
        # A still state that never leads back to a moving one just loses probability.
        returns = np.isfinite(dijkstra(T.T, indices=moving, min_only=True, unweighted=True))
        still = np.setdiff1d(np.flatnonzero(returns), moving)
        trapped = 1.0 * ~returns
        jumps, loss, time = T[moving][:, moving], T[moving] @ trapped, np.ones(len(moving))
        if len(still):
            ends = sp.hstack([T[still][:, moving], (T[still] @ trapped)[:, None]], format="csr")
            via_still = T[moving][:, still] @ _absorbed(T[still][:, still], ends)
            more_loss, more_time = via_still[:, -2:].toarray().T
            jumps, loss, time = jumps + via_still[:, :-2], loss + more_loss, time + more_time
        speeds = np.abs(self.rates[moving])
        jumps = sp.diags_array(1 / speeds) @ (jumps - sp.diags_array(jumps.diagonal()))
        return PerLevel(sp.csr_array(jumps), loss / speeds, time / speeds)

    def stationary(self) -> Array:
        """The stationary distribution π, which is zero on the transient states."""
        count, labels = connected_components(self.jumps, connection="strong")
        rows, columns = (labels[index] for index in self.jumps.nonzero())
        closed = np.setdiff1d(np.arange(count), rows[rows != columns])
        if len(closed) > 1:
            raise ValueError(
                f"generator has {len(closed)} closed classes of states, so that the level depends "
                "on where it starts; expected one"
            )
        kept, pi = labels == closed[0], np.zeros(len(labels))
        pi[kept] = stationary(self.jumps[kept][:, kept])
        return pi


def stationary(jumps: Any) -> Array:
    """The stationary distribution of an irreducible chain, by sparse elimination if it is large."""
    n = jumps.shape[0]
    if n <= _MAX_DENSE_ORDER:
        with threads_for(n), np.errstate(all="ignore"):
            if np.isfinite(pi := markov.stationary(jumps.toarray())).all():
                return pi
    leaving = jumps.sum(axis=1)
    minus_T = sp.csc_array(sp.diags_array(leaving) - jumps.T)
    # One step of inverse iteration finds the likeliest state. With π = 1 there, nothing overflows,
    # and little cancels.
    perturbed = sp.csc_array(minus_T + sp.diags_array(_DIAGONAL_PERTURBATION * leaving))
    rough = splu(perturbed).solve(leaving)
    others, pi = np.arange(n) != np.argmax(rough), np.ones(n)
    lu = splu(minus_T[others][:, others], diag_pivot_thresh=0, permc_spec="MMD_AT_PLUS_A")
    pi[others] = lu.solve(jumps[~others][:, others].toarray()[0])
    return pi / pi.sum()


def _absorbed(jumps: Any, ends: Any) -> Any:
    """For each transient state, the probability of each exit, and then the mean time to an exit.

    `jumps` has the rates between the transient states, and `ends` the rates from them to the exits.
    """
    loss, B = ends.sum(axis=1), sp.hstack([ends, np.ones((ends.shape[0], 1))], format="csc")
    if max(B.shape) <= _MAX_DENSE_ORDER + 2:
        with threads_for(len(loss)):
            return sp.csr_array(markov.absorbed(jumps.toarray(), loss, B.toarray()))
    minus_T = sp.csc_array(sp.diags_array(jumps.sum(axis=1) + loss) - jumps)
    return sp.csr_array(spsolve(minus_T, B).reshape(B.shape))


def _checked_rates(value: Any, m: int) -> Array:
    """The m rates as a vector, with zero for each that is zero but for rounding."""
    if np.shape(value) == (m, m) and m > 1:
        matrix = sp.csr_array(real_explicit_matrix(value, "rates"))
        value = matrix.diagonal()
        if matrix.count_nonzero() > np.count_nonzero(value):
            raise ValueError("rates is a matrix that is not diagonal; expected one rate per state")
    rates = real_array(value, "rates")
    if rates.size != m or rates.size != max(rates.shape, default=1):
        raise ValueError(f"rates has shape {rates.shape}; expected ({m},), one per state")
    rates = rates.ravel()
    cleaned = np.where(np.abs(rates) <= _ZERO_RATE_TOLERANCE * np.abs(rates).max(), 0, rates)
    # The only rate of its sign is meant, however small.
    return cleaned if cleaned.min() < 0 < cleaned.max() else rates


def _checked_jumps(T: Any) -> Any:
    """Check a generator, and drop its diagonal: Ψ needs rows that sum to zero exactly."""
    if T.shape[0] != T.shape[1] or not T.shape[0]:
        raise ValueError(f"generator has shape {T.shape}; expected a square matrix")
    jumps = sp.csr_array(T - sp.diags_array(T.diagonal()))
    jumps.eliminate_zeros()
    if (jumps.data < 0).any():
        raise ValueError("generator has a negative entry off its diagonal; expected rates ≥ 0")
    leaving = jumps.sum(axis=1)
    sums = leaving + T.diagonal()
    rough = np.flatnonzero(np.abs(sums) > _ROW_SUM_TOLERANCE * leaving)
    for i in rough:
        row = T.data[T.indptr[i] : T.indptr[i + 1]]
        if abs(sums[i]) > min(_MAX_ROW_SUM_ERROR * leaving[i], _printing_error(row)):
            raise ValueError(
                f"generator's row {i} sums to {sums[i]:.3g}; expected zero. If the other entries "
                "are right, set the diagonal to minus their sum"
            )
    if len(rough):
        worst = rough[np.argmax(np.abs(sums[rough]))]
        warnings.warn(
            f"generator's rows sum to zero only to their printed digits (row {worst} to "
            f"{sums[worst]:.1e}), so its diagonal was rebuilt from the other entries",
            UsageWarning,
            stacklevel=4,
        )
    return jumps


def _printing_error(row: Array) -> float:
    """A bound on the error of a printed row's sum: a unit in the last place of each entry.

    The row may have been printed to fixed decimals or to significant digits. The coarser counts.
    """
    numbers = [decimal.Decimal(repr(x)).normalize() for x in row.tolist() if x]
    digits = max(len(x.as_tuple().digits) for x in numbers)
    last = min(x.adjusted() - len(x.as_tuple().digits) + 1 for x in numbers)
    return sum(10.0 ** max(last, x.adjusted() - digits + 1) for x in numbers)
