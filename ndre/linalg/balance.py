"""Units for the states in which a coefficient is as near to normal as scaling can make it.

An orthonormal basis mixes all states, so it rounds each at the size of the largest. The functions
here return logarithms x of scales d such that diag(d)⁻¹ A diag(d) is better for that. They leave
alone what is not clearly bad: balancing a convection term to the end would grade the states
exponentially, and the error has to be small in the user's units.

The iteration is Osborne's (Journal of the ACM 7, 1960). A *port* is, as in systems theory, where
the equation meets the states: the columns that drive them, and those through which S sees them.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ndre.errors import SingularError
from ndre.linalg.checks import Array
from ndre.linalg.explicit import DenseOperator, SparseOperator, rescaled
from ndre.linalg.lowrank import frobenius
from ndre.linalg.operators import Factoriser, Operator, Solver, Spectrum, gershgorin

#: Least factor by which an entry or a norm has to be too large before scaling is worth it.
WORTH = 8.0
# Each sweep halves the logarithm of a local imbalance, and smooths what is left.
_SWEEPS = 40
# Osborne's step is the fourth root of a ratio of squares. On all states at once, it is halved.
_STEP_EXPONENT = 1 / 8
# Number of random vectors that give a row's norm within a factor two; and the most rounds.
_PROBES, _PROBE_ROUNDS = 6, 12
# Least factor by which a round of probing has to shrink the norm. Less is the probes' own noise.
_PROBE_GAIN = 1.5
# Shift of a solve / a typical rate, which makes it regular where A is singular.
_LEAST_SHIFT = 1e-6
# Largest ratio of ‖F‖‖S‖ to the gain of the loop through them that is left unscaled.
_PORT_IMBALANCE = 100.0
# A state that is all but undriven is magnified no further, so that its products cannot overflow.
_SMALLEST_SCALE = 1e-20
# Entries that agree to this leave scaling nothing to gain.
_SYMMETRIC = 1e-10
# Fraction of nonzero entries above which LAPACK factorises faster than SuperLU.
_FULL = 0.2


def _similar(A: Any, x: Array) -> Any:
    return rescaled(A, np.exp(-x), np.exp(x)) if x.any() else A


class Graph:
    """The couplings of a sparse A, with a mass matrix M of unit diagonal or none."""

    def __init__(self, A: Any, M: Any, horizon: float, factorise: Factoriser) -> None:
        size, self._factorise = abs(A), factorise
        # Neither the diagonal nor the products a_ij a_ji depend on the units.
        root = size.sqrt()
        rates = root.multiply(root.T).max(axis=1).toarray().ravel()
        typical = float(np.median(rates) or (np.median(size.data) if size.nnz else 0.0))
        self.shift = max(1 / horizon, _LEAST_SHIFT * typical) or 1.0
        self.floor = np.maximum(rates, max(typical, self.shift))
        self.A, self.M = A, sp.eye_array(A.shape[0], format="csr") if M is None else M
        self.has_mass = M is not None
        self.couplings = sp.coo_array(size if M is None else size + typical * abs(M))
        self.couplings.data[self.couplings.row == self.couplings.col] = 0
        self.couplings.eliminate_zeros()

    def _operator(self, A: Any) -> Operator:
        full = A.nnz > _FULL * A.shape[0] ** 2
        return DenseOperator(A.toarray()) if full else SparseOperator(A, self._factorise)

    def components(self, connection: str) -> Array:
        """A label for each state: of its "weak" or its "strong" component."""
        return np.asarray(connected_components(self.couplings, connection=connection)[1])

    def _entries(self, x: Array) -> Array:
        C = self.couplings
        return C.data * np.exp(x[C.col] - x[C.row])

    def lopsided(self, x: Array) -> bool:
        """Whether some coupling is far above the rates of the states that it joins."""
        C = self.couplings
        limit = WORTH * np.maximum(self.floor[C.row], self.floor[C.col])
        return bool((self._entries(x) > limit).any())

    def swept(self, x: Array) -> Array:
        """Osborne's iteration, on all states at once. The floor holds back one-way couplings."""
        C, n, unit = self.couplings, len(x), self.floor.max()
        floor = (self.floor / unit) ** 2
        for _ in range(_SWEEPS):
            squares = (self._entries(x) / unit) ** 2
            rows, columns = (np.bincount(index, squares, n) + floor for index in (C.row, C.col))
            x = x + np.log(rows / columns) * _STEP_EXPONENT
        return x

    def levelled(self, x: Array) -> Array | None:
        """Remove a slow drift of the units, which no single entry shows but the resolvent does."""
        A, M = _similar(self.A, x), _similar(self.M, x)
        if not self.has_mass and gershgorin((A + A.T) / 2) >= Spectrum.STABLE:
            return None
        if _symmetric(A, M):
            return None
        labels, B = self.components("strong"), sp.coo_array(A + self.shift * M, copy=True)
        B.data[labels[B.row] != labels[B.col]] = 0
        B.eliminate_zeros()
        try:
            operator = self._operator(sp.csr_array(B))
            step = by_probes(operator.solver(), operator.T.solver(), len(x))
        except SingularError:
            return None
        if step is None:
            return None
        return x + step - (np.bincount(labels, step) / np.bincount(labels))[labels]

    def by_loop(self, x: Array, driven: Array, seen: Array, loop: float) -> Array:
        """Scale by what drives the states and what sees them, where A's couplings leave room.

        `loop` is ‖Q‖‖S‖ in the units x, which over a squared rate is the apparent gain.
        """
        A, M, d = _similar(self.A, x), _similar(self.M, x), np.exp(x)[:, None]
        driven, seen, labels = driven / d, seen * d, self.components("strong")
        # Within a symmetric block the units are right. Otherwise ports at odds show a drift.
        if _at_odds(row_sizes(driven), row_sizes(seen)) and not _symmetric(A, M):
            labels = np.arange(len(x))
        if not (labels.any() and seen.any() and loop > _PORT_IMBALANCE * self.shift**2):
            return x
        try:
            operator = self._operator(A + self.shift * M)
            u, v = operator.solver()(driven), operator.T.solver()(seen)
        except SingularError:
            return x
        gain = loop * (frobenius(u) / frobenius(driven)) * (frobenius(v) / frobenius(seen))
        if not gain > _PORT_IMBALANCE:
            return x
        sizes = (np.sqrt(np.bincount(labels, row_sizes(Z) ** 2)) for Z in (u, v))
        step = np.maximum(by_ports(*sizes), -np.log(gain))[labels]
        return self.swept(x + step) if step.any() else x


def _symmetric(*matrices: Any) -> bool:
    return not any((abs(Z - Z.T) > _SYMMETRIC * abs(Z)).nnz for Z in matrices)


def asymmetry(A: Any) -> float:
    """The sum of |log(a_ij / a_ji)| over the couplings that run both ways."""
    size = sp.csr_array(abs(A))
    size.eliminate_zeros()
    inverse = sp.csr_array((1 / size.data, size.indices, size.indptr), size.shape)
    return float(np.abs(np.log(size.multiply(inverse.T).data)).sum())


def _at_odds(u: Array, v: Array) -> bool:
    return frobenius(u) * frobenius(v) > _PORT_IMBALANCE * float(u @ v)


class _Probed(NamedTuple):
    """The estimated norms of an operator's rows and columns in the units x, and their sum."""

    x: Array
    rows: Array
    columns: Array
    total: float


def by_probes(apply: Solver, transposed: Solver, n: int) -> Array | None:
    """Balance an operator's rows and columns from random products; None if that gains little.

    Both use the same vectors, so that a symmetric operator is left exactly as it is.
    """
    probes = np.random.default_rng(0).standard_normal((n, _PROBES))

    def probed(x: Array) -> _Probed:
        d = np.exp(x)[:, None]
        rows = np.linalg.norm(apply(probes * d) / d, axis=1)
        columns = np.linalg.norm(transposed(probes / d) * d, axis=1)
        total = frobenius(rows) + frobenius(columns)
        return _Probed(x, rows, columns, np.inf if np.isnan(total) else total)

    first = best = probed(np.zeros(n))
    for _ in range(_PROBE_ROUNDS):
        seen = (best.rows > 0) & (best.columns > 0)
        step = np.log(np.divide(best.rows, best.columns, np.ones(n), where=seen)) / 2
        # The full step is exact for long-range couplings, and half of it for a pair of states.
        trial = min((probed(best.x + share * step) for share in (1.0, 0.5)), key=lambda p: p.total)
        if not trial.total < best.total / _PROBE_GAIN:
            break
        best = trial
    return best.x if WORTH * best.total < first.total else None


def row_sizes(*blocks: Array, weight: Array | float = 1.0) -> Array:
    """The norms of the weighted rows of some blocks, with every column brought to one size."""
    squares = np.zeros(len(blocks[0]))
    for column in (column * weight for Z in blocks for column in Z.T):
        column *= 1 / (frobenius(column) or 1.0)
        squares += np.square(column, out=column)
    return np.sqrt(squares, out=squares)


def by_ports(u: Array, v: Array) -> Array:
    """Magnify the states of small size u that the feedback sees with a large weight v.

    Afterwards ‖u‖‖v‖ is about Σ uᵢvᵢ, its least value, and ‖u‖ has grown by √2 at most.
    """
    loop, size = float(u @ v), frobenius(u)
    if not (loop > 0 and _at_odds(u, v)):
        return np.zeros(len(u))
    ratio = np.divide(u * (loop / size / size), v, np.ones(len(u)), where=v > 0)
    return np.log(np.clip(np.sqrt(ratio), _SMALLEST_SCALE, 1))
