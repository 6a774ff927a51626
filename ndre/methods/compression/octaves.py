"""Piecewise polynomials in the diagonal of a diagonal-plus-low-rank matrix.

An *octave* is the set of states whose dᵢ have one sign and lie between two successive powers of 2.
For A = diag(d) + U Vᵀ, every vector that A makes from a block F has the form φ(d) ∘ g, where g is
one of the *generators*, the columns of [U, F]. On an octave each φ is smooth, so that a few
polynomials there span it, whatever n is.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from ndre.krylov.orthogonalise import orthonormalise, unit_rows
from ndre.linalg.checks import EPS, Array
from ndre.linalg.diagonal import DiagonalPlusLowRank
from ndre.linalg.lowrank import triangular_factor

# A column that keeps less than this share of its norm is spanned by the earlier ones.
_DEPENDENT = 64 * EPS
# Lifts every binary exponent, which is at least -1074, above zero.
_EXPONENT_BIAS = 1100
# Cholesky QR loses eps times the Gram matrix's condition number, which is 50 at this ratio.
_WELL_CONDITIONED = 0.02


class _Octave(NamedTuple):
    rows: slice
    columns: slice
    Q: Array | None  # None for an octave that is kept whole
    rotation: Array  # from the polynomials, by degree, to the eigenvectors of Qᵀ diag(d) Q


class OctaveBasis:
    """A block-diagonal orthonormal P in which Pᵀ A P is again diagonal plus low rank.

    Octaves that grow within `horizon` are kept whole: polynomials could miss a faint row there.
    """

    def __init__(
        self, A: DiagonalPlusLowRank, start: Array, terms: int, horizon: float = math.inf
    ) -> None:
        self.n, self.terms = len(A.d), terms
        self._order, self._edges = _octaves(A.d)
        rows = unit_rows(np.hstack([A.U, start]))
        self._generators = orthonormalise(rows, rows[:0], _DEPENDENT)[1].T
        self.operator, self.width = A, self._generators.shape[1]
        lengths, firsts = np.diff(self._edges), A.d[self._order][self._edges[:-1]]
        self._whole = (lengths <= terms * self.width) | (firsts < -1 / horizon)
        self.size = int(np.where(self._whole, lengths, terms * self.width).sum())
        self._blocks: list[_Octave] = []

    def build(self) -> DiagonalPlusLowRank:
        """Do the O(n) work, and return Pᵀ A P."""
        d, B = self.operator.d[self._order], self._generators[self._order]
        diagonal, column = [], 0
        for first, last, whole in zip(self._edges, self._edges[1:], self._whole, strict=False):
            rows, Q, values, rotation = slice(first, last), None, d[first:last], np.empty((0, 0))
            if not whole:
                Q = _polynomials(d[rows], B[rows], self.terms)
                values, rotation = np.linalg.eigh(Q.T @ (d[rows, None] * Q))
            self._blocks.append(_Octave(rows, slice(column, column + len(values)), Q, rotation))
            diagonal.append(values)
            column += len(values)
        U, V = self.restrict(self.operator.U), self.restrict(self.operator.V)
        return DiagonalPlusLowRank(np.concatenate(diagonal), U, V)

    def restrict(self, Z: Array) -> Array:
        """Pᵀ Z."""
        Z = Z[self._order]
        return np.vstack(
            [Z[b.rows] if b.Q is None else b.rotation.T @ (b.Q.T @ Z[b.rows]) for b in self._blocks]
        )

    def expand(self, C: Array) -> Array:
        """P C."""
        Z = np.empty((self.n, C.shape[1]))
        for b in self._blocks:
            if b.Q is None:
                Z[b.rows] = C[b.columns]
            else:
                np.matmul(b.Q, b.rotation @ C[b.columns], out=Z[b.rows])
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
            Z[inside] = block[local] if b.Q is None else b.Q[local] @ (b.rotation @ block)
        return Z

    def weighted(self, weights: Array) -> Array:
        """A small R with ‖R C‖ = ‖diag(weights) P C‖."""
        w = weights[self._order, None]
        return la.block_diag(
            *(
                np.diag(w[b.rows, 0])
                if b.Q is None
                else triangular_factor(w[b.rows] * b.Q) @ b.rotation
                for b in self._blocks
            )
        )

    def tail(self, C: Array) -> Array:
        """The part of C on the two highest degrees, which bounds what was left out."""
        last, Z = 2 * self.width, np.zeros_like(C)
        for b in self._blocks:
            if b.Q is not None:
                Z[b.columns] = b.rotation[-last:].T @ (b.rotation[-last:] @ C[b.columns])
        return Z


def _octaves(d: Array) -> tuple[Array | slice, Array]:
    """An order that groups d by sign and binary exponent, and the groups' edges."""
    key = (np.sign(d) * (np.frexp(d)[1] + _EXPONENT_BIAS)).astype(np.int16)
    change = np.diff(key)
    order: Array | slice = slice(None)
    if (change < 0).any() and (change > 0).any():
        order = np.argsort(key, kind="stable")
        change = np.diff(key[order])
    return order, np.concatenate([[0], np.flatnonzero(change) + 1, [len(d)]])


def _polynomials(d: Array, B: Array, terms: int) -> Array:
    """An orthonormal basis of Chebyshev polynomials in d times B, in order of degree."""
    low, high = d.min(), d.max()
    x = (2 * d - (low + high)) / ((high - low) or 1.0)
    T = np.empty((terms, B.shape[1], len(d)))
    T[0], T[1] = B.T, x * B.T
    x *= 2
    for j in range(2, terms):
        np.multiply(x, T[j - 1], out=T[j])
        T[j] -= T[j - 2]
    return _orthonormal(T.reshape(-1, len(d)).T)


def _orthonormal(Z: Array) -> Array:
    """Q of Z = QR. Cholesky is several times faster where Z is well conditioned, as is usual."""
    gram = Z.T @ Z
    spectrum = np.linalg.eigvalsh(gram)
    if spectrum[0] > _WELL_CONDITIONED * spectrum[-1]:
        return (np.linalg.inv(np.linalg.cholesky(gram)) @ Z.T).T
    return la.qr(Z, mode="economic", overwrite_a=True, check_finite=False)[0]
