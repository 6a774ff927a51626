"""Diagonal scaling (balancing) that brings a coefficient A as near to normal as scaling can.

An orthonormal basis mixes all states, so it rounds each at the size of the largest. The functions
here return the logarithms x of scales d for which diag(d)⁻¹ A diag(d) suffers less from this. They
scale only what is clearly imbalanced: balancing a convection term fully would grade the states
exponentially, and the error has to be small in the user's units.

The iteration is Osborne's (Journal of the ACM 7, 1960). A *port* is, as in systems theory, an input
or an output: the columns that drive the states, and those through which S observes them.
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

# Least ratio of an entry or a norm to its balanced size at which scaling is worthwhile.
_LEAST_IMBALANCE = 8.0
# Number of sweeps of Osborne's iteration. Each halves the logarithm of a local imbalance, and
# smooths what is left.
_OSBORNE_SWEEPS = 40
# Exponent of (‖row‖² / ‖column‖²) in one step. Osborne's is 1/4; it is halved because all states
# move at once.
_STEP_EXPONENT = 1 / 8
# Number of random vectors in a probe. Six give a row's norm within a factor of two.
_PROBES = 6
# Largest number of rounds of probing and rescaling, which bounds the number of products.
_PROBE_ROUNDS = 12
# Least ratio of the norm before a round of probing to the norm after it. A smaller reduction is
# only the noise of the random vectors.
_LEAST_PROBE_REDUCTION = 1.5
# Least shift of a solve, relative to a typical rate of A. It makes a singular A invertible.
_LEAST_RELATIVE_SHIFT = 1e-6
# Largest ratio of ‖F‖‖S‖ to the gain of the feedback loop through them that is left unscaled.
_PORT_IMBALANCE = 100.0
# Lower bound on the scale of a state that is almost undriven, so that products cannot overflow.
_SMALLEST_SCALE = 1e-20
# Relative difference of a_ij and a_ji below which A counts as symmetric: scaling gains nothing.
_SYMMETRY_RTOL = 1e-10
# Fraction of nonzero entries above which LAPACK factorises faster than SuperLU.
_DENSE_FRACTION = 0.2


def _similar(A: Any, x: Array) -> Any:
    """diag(d)⁻¹ A diag(d) for d = exp(x)."""
    return rescaled(A, np.exp(-x), np.exp(x)) if x.any() else A


class _Entries(NamedTuple):
    """The positions and values of a matrix's nonzero entries, row by row."""

    row: Array
    col: Array
    data: Array


def _nonzeros(A: Any) -> _Entries:
    if sp.issparse(A):
        row, col, data = (entries := sp.csr_array(A).tocoo()).row, entries.col, entries.data
        return _Entries(*(Z[data != 0] for Z in (row, col, data)))
    row, col = A.nonzero()
    return _Entries(row, col, A[row, col])


class CouplingGraph:
    """The couplings (off-diagonal entries) of A and of its mass matrix M.

    M has a unit diagonal, or is None. Both are sparse; without M, A may be full, which saves most
    of the time at a small order. `horizon` is the length of the time interval. In the methods,
    x holds the logarithms of the current scales. `floor` is the rate of each state, and at least a
    typical rate: couplings below it need no scaling.
    """

    def __init__(self, A: Any, M: Any, horizon: float, factorise: Factoriser) -> None:
        size, self._factorise, n = abs(A), factorise, A.shape[0]
        # Neither the diagonal nor the products a_ij a_ji depend on the units.
        rates = ((root := size**0.5) * root.T).max(axis=1)
        rates = rates.toarray().ravel() if sp.issparse(A) else rates
        typical = float(np.median(rates))
        if not typical and len(entries := _nonzeros(size).data):
            typical = float(np.median(entries))
        self.shift = max(1 / horizon, _LEAST_RELATIVE_SHIFT * typical) or 1.0
        self.floor = np.maximum(rates, max(typical, self.shift))
        self.A, self.M, self.has_mass = A, M, M is not None
        if M is None:
            self.M = sp.eye_array(n, format="csr") if sp.issparse(A) else np.eye(n)
        row, col, data = _nonzeros(size if M is None else size + typical * abs(M))
        self._components: dict[str, Array] = {}
        self.couplings = _Entries(*(Z[row != col] for Z in (row, col, data)))

    def _operator(self, A: Any) -> Operator:
        """A as a full or a sparse operator, whichever factorises faster."""
        if not sp.issparse(A):
            return DenseOperator(A)
        full = A.nnz > _DENSE_FRACTION * A.shape[0] ** 2
        return DenseOperator(A.toarray()) if full else SparseOperator(A, self._factorise)

    def components(self, connection: str) -> Array:
        """A label for each state: of its "weak" or its "strong" component."""
        if connection not in self._components:
            (row, col, data), n = self.couplings, len(self.floor)
            starts = np.searchsorted(row, np.arange(n + 1))
            graph = sp.csr_array((data, col, starts), (n, n))
            self._components[connection] = connected_components(graph, connection=connection)[1]
        return self._components[connection]

    def _scaled_couplings(self, x: Array) -> Array:
        """The sizes of the couplings after scaling by x."""
        C = self.couplings
        return C.data * np.exp(x[C.col] - x[C.row])

    def is_imbalanced(self, x: Array) -> bool:
        """Whether some coupling is far above the rates of the states that it joins."""
        C = self.couplings
        limit = _LEAST_IMBALANCE * np.maximum(self.floor[C.row], self.floor[C.col])
        return bool((self._scaled_couplings(x) > limit).any())

    def after_osborne(self, x: Array) -> Array:
        """x after Osborne's iteration, run on all states at once.

        The floor is added to each row's and column's norm, or one-way couplings would be scaled
        down without end.
        """
        C, n, unit = self.couplings, len(x), self.floor.max()
        floor = (self.floor / unit) ** 2
        for _ in range(_OSBORNE_SWEEPS):
            squares = (self._scaled_couplings(x) / unit) ** 2
            rows, columns = (np.bincount(index, squares, n) + floor for index in (C.row, C.col))
            x = x + np.log(rows / columns) * _STEP_EXPONENT
        return x

    def without_drift(self, x: Array) -> Array | None:
        """x corrected for a slow drift of the scales; None if there is none to correct.

        No single entry shows such a drift, but the resolvent (A + shift·M)⁻¹ does. The mean of x
        over each strong component is kept.
        """
        A, M = _similar(self.A, x), _similar(self.M, x)
        if not self.has_mass and gershgorin((A + A.T) / 2) >= Spectrum.STABLE:
            return None
        if _all_symmetric(A, M):
            return None
        if (labels := self.components("strong")).any():
            row, col, data = _nonzeros(A + self.shift * M)
            B = sp.csr_array((data * (labels[row] == labels[col]), (row, col)), A.shape)
            B.eliminate_zeros()
        else:
            B = A + self.shift * M
        try:
            operator = self._operator(B)
            step = scales_from_probes(operator.solver(), operator.T.solver(), len(x))
        except SingularError:
            return None
        if step is None:
            return None
        return x + step - (np.bincount(labels, step) / np.bincount(labels))[labels]

    def with_balanced_loop(self, x: Array, driven: Array, seen: Array, loop: float) -> Array:
        """x corrected to balance the ports, as far as A's couplings allow.

        `driven` has the columns that drive the states, and `seen` those that observe them. `loop`
        is ‖Q‖‖S‖ after scaling by x; divided by a squared rate, it is the apparent loop gain.
        """
        A, M, d = _similar(self.A, x), _similar(self.M, x), np.exp(x)[:, None]
        driven, seen, labels = driven / d, seen * d, self.components("strong")
        # A symmetric block is well scaled within itself. Otherwise imbalanced ports show a drift,
        # and each state gets a scale of its own.
        if _ports_imbalanced(row_sizes(driven), row_sizes(seen)) and not _all_symmetric(A, M):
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
        step = np.maximum(scales_from_ports(*sizes), -np.log(gain))[labels]
        return self.after_osborne(x + step) if step.any() else x


def _all_symmetric(*matrices: Any) -> bool:
    return not any((abs(Z - Z.T) > _SYMMETRY_RTOL * abs(Z)).sum() for Z in matrices)


def asymmetry(A: Any) -> float:
    """The sum of |log(a_ij / a_ji)| over the couplings that run both ways."""
    size = sp.csr_array(abs(A))
    size.eliminate_zeros()
    inverse = sp.csr_array((1 / size.data, size.indices, size.indptr), size.shape)
    return float(np.abs(np.log(size.multiply(inverse.T).data)).sum())


def _ports_imbalanced(u: Array, v: Array) -> bool:
    """Whether ‖u‖‖v‖ is far above Σ uᵢvᵢ, the least value that scaling can give it."""
    return frobenius(u) * frobenius(v) > _PORT_IMBALANCE * float(u @ v)


class _NormEstimates(NamedTuple):
    """The norms of an operator's rows and columns after scaling by x, and their total size."""

    x: Array
    rows: Array
    columns: Array
    total: float


def scales_from_probes(apply: Solver, transposed: Solver, n: int) -> Array | None:
    """Log scales that balance an operator of order n; None if they would gain little.

    `apply` and `transposed` multiply by the operator and by its transpose. The norms of rows and
    columns are estimated from the same random vectors, so that a symmetric operator is left exactly
    as it is.
    """
    probes = np.random.default_rng(0).standard_normal((n, _PROBES))

    def probed(x: Array) -> _NormEstimates:
        d = np.exp(x)[:, None]
        rows = np.linalg.norm(apply(probes * d) / d, axis=1)
        columns = np.linalg.norm(transposed(probes / d) * d, axis=1)
        total = frobenius(rows) + frobenius(columns)
        return _NormEstimates(x, rows, columns, np.inf if np.isnan(total) else total)

    first = best = probed(np.zeros(n))
    for _ in range(_PROBE_ROUNDS):
        nonzero = (best.rows > 0) & (best.columns > 0)
        step = np.log(np.divide(best.rows, best.columns, np.ones(n), where=nonzero)) / 2
        # The full step is exact for long-range couplings, and half of it for a pair of states.
        trials = (probed(best.x + fraction * step) for fraction in (1.0, 0.5))
        trial = min(trials, key=lambda estimates: estimates.total)
        if not trial.total < best.total / _LEAST_PROBE_REDUCTION:
            break
        best = trial
    return best.x if _LEAST_IMBALANCE * best.total < first.total else None


def row_sizes(*blocks: Array, weight: Array | float = 1.0) -> Array:
    """The row norms of the blocks side by side, once each column is weighted and normalised."""
    squares = np.zeros(len(blocks[0]))
    for column in (column * weight for Z in blocks for column in Z.T):
        column *= 1 / (frobenius(column) or 1.0)
        squares += np.square(column, out=column)
    return np.sqrt(squares, out=squares)


def scales_from_ports(u: Array, v: Array) -> Array:
    """Log scales that magnify the states that are weakly driven but strongly observed.

    uᵢ is the size of state i, and vᵢ the weight with which the feedback observes it. After scaling,
    ‖u‖‖v‖ is about Σ uᵢvᵢ, its least value, and ‖u‖ has grown by √2 at most.
    """
    loop, size = float(u @ v), frobenius(u)
    if not (loop > 0 and _ports_imbalanced(u, v)):
        return np.zeros(len(u))
    ratio = np.divide(u * (loop / size / size), v, np.ones(len(u)), where=v > 0)
    return np.log(np.clip(np.sqrt(ratio), _SMALLEST_SCALE, 1))
