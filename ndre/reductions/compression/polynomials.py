"""An orthonormal basis Q of Chebyshev polynomials in d times some columns B, in order of degree.

A long one is not stored. It is T R⁻¹ for the Cholesky factor R of TᵀT, and the recurrence makes a
slab of T in cache in less time than it would take to fetch it from memory.
"""

from collections.abc import Iterator

import numpy as np
import scipy.linalg as la

from ndre.linalg.checks import Array
from ndre.linalg.lowrank import triangular_factor

# Least / largest eigenvalue of the Gram matrix for one pass of Cholesky QR, and for two. One loses
# eps times the condition number, and two its square root. Either loss is 50 eps at these values.
_ONCE, _TWICE = 0.02, 4e-4
# Number of rows of T that stay in cache.
_SLAB_ROWS = 4096
# Largest number of rows for which T is stored, which takes a few megabytes.
_KEPT_ROWS = 8 * _SLAB_ROWS


class Polynomials:
    """Q for so many `terms`. `projected` is Qᵀ diag(d) Q."""

    def __init__(self, d: Array, B: Array, terms: int) -> None:
        low, high = d.min(), d.max()
        self._x, self._B = (2 * d - (low + high)) / ((high - low) or 1.0), B
        self._terms = terms
        self._kept: Array | None = None
        if len(d) <= _KEPT_ROWS:
            self._kept = self._values(slice(None))
        gram, moments = _moments(d, self._slabs())
        spectrum, self._mixing = np.linalg.eigvalsh(gram), np.eye(len(gram))
        if not spectrum[0] > _TWICE * spectrum[-1]:
            T = self._values(slice(None)).T
            self._kept = la.qr(T, mode="economic", overwrite_a=True, check_finite=False)[0].T
            gram, moments = _moments(d, self._slabs())
        elif not spectrum[0] > _ONCE * spectrum[-1]:
            self._mixing = first = np.linalg.inv(np.linalg.cholesky(gram)).T
            gram, moments = _moments(d, ((rows, first.T @ T) for rows, T in self._slabs()))
        last = np.linalg.inv(np.linalg.cholesky(gram)).T
        self._mixing, self.projected = self._mixing @ last, last.T @ moments @ last

    def restrict(self, Z: Array) -> Array:
        """Qᵀ Z."""
        return self._mixing.T @ sum(T @ Z[rows] for rows, T in self._slabs())

    def expand(self, C: Array, out: Array) -> None:
        """Write Q C."""
        C = self._mixing @ C
        for rows, T in self._slabs():
            np.matmul(T.T, C, out=out[rows])

    def rows(self, index: Array) -> Array:
        """The given rows of Q."""
        return self._values(index).T @ self._mixing

    def weighted(self, weights: Array) -> Array:
        """A small R with ‖R C‖ = ‖weights ∘ Q C‖, for a column of weights."""
        slabs = [triangular_factor(weights[rows] * T.T) for rows, T in self._slabs()]
        return triangular_factor(np.vstack(slabs)) @ self._mixing

    def _slabs(self) -> Iterator[tuple[slice, Array]]:
        for first in range(0, len(self._x), _SLAB_ROWS):
            rows = slice(first, first + _SLAB_ROWS)
            yield rows, self._values(rows)

    def _values(self, rows: slice | Array) -> Array:
        """These rows of T, transposed."""
        if self._kept is not None:
            return self._kept[:, rows]
        x, B = self._x[rows], self._B[rows].T
        T, twice = np.empty((self._terms, *B.shape)), 2 * x
        T[0], T[1] = B, x * B
        for j in range(2, self._terms):
            np.multiply(twice, T[j - 1], out=T[j])
            T[j] -= T[j - 2]
        return T.reshape(self._terms * len(B), len(x))


def _moments(d: Array, slabs: Iterator[tuple[slice, Array]]) -> Array:
    """TᵀT and Tᵀ diag(d) T."""
    return np.sum([(T @ T.T, T @ (T * d[rows]).T) for rows, T in slabs], axis=0)
