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
from ndre.linalg.checks import EPS, Array, explicit_matrix, real_array
from ndre.linalg.machine import threads_for

# Relative error of a row's sum that rates kept in single precision can leave.
_ROW_SUM_TOLERANCE = 1e-6
# Relative error of a row's sum that is a mistake, however few digits the row has.
_COARSEST = 0.02
# Difference of two rates / the largest rate, below which they count as equal.
_ZERO_RATE = 8 * EPS
# Up to this order, elimination on a full matrix takes under a second.
_MOST_DENSE = 1024
# Relative change of each state's rate that keeps the matrix of inverse iteration regular.
_OFF_SINGULAR = 1e-12


class PerLevel(NamedTuple):
    """The rising and then the falling states, with the level as their clock.

    `time` is what a unit of level takes, with the time that the level stands still on the way.
    """

    jumps: Any
    loss: Array
    time: Array


@dataclasses.dataclass(frozen=True, eq=False)
class Chain:
    """`jumps` is the generator without its diagonal, and `sparse` how it was given."""

    jumps: Any
    rates: Array
    sparse: bool

    @classmethod
    def of(cls, generator: Any, rates: Any) -> Chain:
        given = explicit_matrix(generator, "generator")
        jumps = _jumps(sp.csr_array(given))
        return cls(jumps, _rates(rates, jumps.shape[0]), sp.issparse(given))

    @property
    def up(self) -> Array:
        return np.flatnonzero(self.rates > 0)

    @property
    def down(self) -> Array:
        return np.flatnonzero(self.rates < 0)

    @functools.cached_property
    def per_level(self) -> PerLevel:
        T, moving = self.jumps, np.r_[self.up, self.down]
        # A still state that never leads back to a moving one just loses probability.
        returns = np.isfinite(dijkstra(T.T, indices=moving, min_only=True, unweighted=True))
        still, caught = np.setdiff1d(np.flatnonzero(returns), moving), 1.0 * ~returns
        seen, loss, time = T[moving][:, moving], T[moving] @ caught, np.ones(len(moving))
        if len(still):
            ends = sp.hstack([T[still][:, moving], (T[still] @ caught)[:, None]], format="csr")
            more = T[moving][:, still] @ _absorbed(T[still][:, still], ends)
            seen = seen + more[:, :-2]
            loss, time = (
                z + y for z, y in zip((loss, time), more[:, -2:].toarray().T, strict=True)
            )
        speeds = np.abs(self.rates[moving])
        seen = sp.diags_array(1 / speeds) @ (seen - sp.diags_array(seen.diagonal()))
        return PerLevel(sp.csr_array(seen), loss / speeds, time / speeds)

    def stationary(self) -> Array:
        """π, which is zero on the states that are left for good."""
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
    """That of an irreducible chain. A large one's comes from sparse elimination."""
    n = jumps.shape[0]
    if n <= _MOST_DENSE:
        with threads_for(n), np.errstate(all="ignore"):
            if np.isfinite(pi := markov.stationary(jumps.toarray())).all():
                return pi
    leaving = jumps.sum(axis=1)
    minus_T = sp.csc_array(sp.diags_array(leaving) - jumps.T)
    # Relative to the likeliest state nothing overflows, and little cancels.
    rough = splu(sp.csc_array(minus_T + sp.diags_array(_OFF_SINGULAR * leaving))).solve(leaving)
    others, pi = np.arange(n) != np.argmax(rough), np.ones(n)
    lu = splu(minus_T[others][:, others], diag_pivot_thresh=0, permc_spec="MMD_AT_PLUS_A")
    pi[others] = lu.solve(jumps[~others][:, others].toarray()[0])
    return pi / pi.sum()


def _absorbed(jumps: Any, ends: Any) -> Any:
    """The chance of each end, and in one more column the mean time until then."""
    loss, B = ends.sum(axis=1), sp.hstack([ends, np.ones((ends.shape[0], 1))], format="csc")
    if max(B.shape) <= _MOST_DENSE + 2:
        with threads_for(len(loss)):
            return sp.csr_array(markov.absorbed(jumps.toarray(), loss, B.toarray()))
    minus_T = sp.csc_array(sp.diags_array(jumps.sum(axis=1) + loss) - jumps)
    return sp.csr_array(spsolve(minus_T, B).reshape(B.shape))


def _rates(value: Any, m: int) -> Array:
    if np.shape(value) == (m, m) and m > 1:
        matrix = sp.csr_array(explicit_matrix(value, "rates"))
        if matrix.count_nonzero() > np.count_nonzero(value := matrix.diagonal()):
            raise ValueError("rates is a matrix that is not diagonal; expected one rate per state")
    rates = real_array(value, "rates")
    if rates.size != m or rates.size != max(rates.shape, default=1):
        raise ValueError(f"rates has shape {rates.shape}; expected ({m},), one per state")
    rates = rates.ravel()
    cleaned = np.where(np.abs(rates) <= _ZERO_RATE * np.abs(rates).max(), 0, rates)
    # The only rate of its sign is meant, however small.
    return cleaned if cleaned.min() < 0 < cleaned.max() else rates


def _jumps(T: Any) -> Any:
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
        if abs(sums[i]) > min(_COARSEST * leaving[i], _printing_error(row)):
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
    """A unit in the last place of each entry, to the row's decimals or significant digits."""
    numbers = [decimal.Decimal(repr(x)).normalize() for x in row.tolist() if x]
    digits = max(len(x.as_tuple().digits) for x in numbers)
    last = min(x.adjusted() - len(x.as_tuple().digits) + 1 for x in numbers)
    return sum(10.0 ** max(last, x.adjusted() - digits + 1) for x in numbers)
