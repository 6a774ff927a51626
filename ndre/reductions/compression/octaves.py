"""Piecewise polynomials in the diagonal of a diagonal-plus-low-rank matrix.

An *octave* is the set of states whose dᵢ have one sign and lie between two successive powers of 2.
For A = diag(d) + U Vᵀ, every vector that A makes from a block F has the form φ(d) ∘ g, where g is
one of the *generators*, the columns of [U, F]. On an octave each φ is smooth, so that a few
polynomials there span it, whatever n is.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from ndre.krylov.orthogonalise import orthonormalise, unit_rows
from ndre.linalg.checks import EPS, Array
from ndre.linalg.diagonal import DiagonalPlusLowRank
from ndre.reductions.compression.polynomials import Polynomials

# Relative norm after orthogonalising below which a column is spanned by the earlier ones.
_DEPENDENCE_TOLERANCE = 64 * EPS
# Offset that makes every binary exponent positive. The least is -1074.
_EXPONENT_BIAS = 1100


class _Octave(NamedTuple):
    """One diagonal block of P."""

    rows: slice
    columns: slice
    Q: Polynomials | None  # None for an octave that is not compressed
    rotation: Array  # from the polynomials, by degree, to the eigenvectors of Qᵀ diag(d) Q


class OctaveBasis:
    """A block-diagonal orthonormal P in which Pᵀ A P is again diagonal plus low rank.

    `start` is the block F, and `terms` the number of polynomials per octave. The blocks of P are
    built by the first call of `compressed`, which has to come before any product with P.

    States whose dᵢ is below `cutoff` can outgrow X, and are not compressed: polynomials could miss
    a weakly driven row there. If the cutoff is positive, the octaves are those of d - cutoff, as X
    is no smoother than 1/(d - cutoff).

    Attributes
    ----------
    size, width : int
        The number of columns of P, and the number of generators.
    lowest : float
        The least dᵢ that is compressed.
    """

    def __init__(
        self, A: DiagonalPlusLowRank, start: Array, terms: int, cutoff: float = 0.0
    ) -> None:
        self.n, self.terms = len(A.d), terms
        self._order, self._edges = _octaves(A.d, cutoff)
        rows = unit_rows(np.hstack([A.U, start]))
        self._generators = orthonormalise(rows, rows[:0], _DEPENDENCE_TOLERANCE)[1].copy().T
        self.operator, self.width = A, self._generators.shape[1]
        lengths, firsts = np.diff(self._edges), A.d[self._order][self._edges[:-1]]
        self._uncompressed = (lengths <= terms * self.width) | (firsts < cutoff)
        self.size = int(np.where(self._uncompressed, lengths, terms * self.width).sum())
        least = np.minimum.reduceat(A.d[self._order], self._edges[:-1])
        self.lowest = float(least[~self._uncompressed].min(initial=math.inf))
        self._blocks: list[_Octave] = []

    def compressed(self, A: DiagonalPlusLowRank | None = None) -> DiagonalPlusLowRank:
        """Pᵀ A P, for its own A or for another with the same diagonal."""
        A, d = A or self.operator, self._diagonal
        U, V = np.split(self.restrict(np.vstack([A.U.T, A.V.T]).T), 2, axis=1)
        return DiagonalPlusLowRank(d, U, V)

    @functools.cached_property
    def _diagonal(self) -> Array:
        """Build the blocks of P, which is O(n) work, and return the diagonal of Pᵀ diag(d) P."""
        d, B = self.operator.d[self._order], self._generators[self._order]
        diagonal, column = [], 0
        for first, last, uncompressed in zip(
            self._edges, self._edges[1:], self._uncompressed, strict=False
        ):
            rows, Q, values, rotation = slice(first, last), None, d[first:last], np.empty((0, 0))
            if not uncompressed:
                Q = Polynomials(d[rows], B[rows], self.terms)
                values, rotation = np.linalg.eigh(Q.projected)
            self._blocks.append(_Octave(rows, slice(column, column + len(values)), Q, rotation))
            diagonal.append(values)
            column += len(values)
        return np.concatenate(diagonal)

    def restrict(self, Z: Array) -> Array:
        """Pᵀ Z."""
        if not Z.size:
            return np.empty((self.size, 0))
        Z = Z[self._order]
        return np.vstack(
            [
                Z[b.rows] if b.Q is None else b.rotation.T @ b.Q.restrict(Z[b.rows])
                for b in self._blocks
            ]
        )

    def expand(self, C: Array) -> Array:
        """P C."""
        Z = np.empty((self.n, C.shape[1]))
        for b in self._blocks:
            if b.Q is None:
                Z[b.rows] = C[b.columns]
            else:
                b.Q.expand(b.rotation @ C[b.columns], out=Z[b.rows])
        if isinstance(self._order, slice):
            return Z
        return Z[np.argsort(self._order)]

    def rows(self, index: Array, C: Array) -> Array:
        """The given rows of P C."""
        if not isinstance(self._order, slice):
            index = np.argsort(self._order)[index]
        Z = np.empty((len(index), C.shape[1]))
        for b in self._blocks:
            inside = (b.rows.start <= index) & (index < b.rows.stop)
            local, block = index[inside] - b.rows.start, C[b.columns]
            Z[inside] = block[local] if b.Q is None else b.Q.rows(local) @ (b.rotation @ block)
        return Z

    def weighted(self, weights: Array) -> Array:
        """A small R with ‖R C‖ = ‖diag(weights) P C‖."""
        w = weights[self._order, None]
        return la.block_diag(
            *(
                np.diag(w[b.rows, 0]) if b.Q is None else b.Q.weighted(w[b.rows]) @ b.rotation
                for b in self._blocks
            )
        )


def _octaves(d: Array, cutoff: float) -> tuple[Array | slice, Array]:
    """An order of the states that groups them by octave, and the edges of the groups in it.

    All states below `cutoff` form one group.
    """
    rates = d - cutoff if cutoff > 0 else d
    key = (np.sign(rates) * (np.frexp(rates)[1] + _EXPONENT_BIAS)).astype(np.int16)
    key[d < cutoff] = np.iinfo(key.dtype).min // 2
    change = np.diff(key)
    order: Array | slice = slice(None)
    if (change < 0).any() and (change > 0).any():
        order = np.argsort(key, kind="stable")
        change = np.diff(key[order])
    return order, np.concatenate([[0], np.flatnonzero(change) + 1, [len(d)]])
