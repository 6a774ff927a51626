"""An orthonormal basis Q of Chebyshev polynomials in d times some columns B, in order of degree.

The columns of T are the products Tₖ(d) ∘ B, and Q = T R⁻¹ for the Cholesky factor R of TᵀT. A long
T is not stored: the recurrence makes a chunk of its rows in the cache in less time than it would
take to fetch them from memory.
"""

from collections.abc import Iterator

import numpy as np
import scipy.linalg as la

from ndre.linalg.checks import Array
from ndre.linalg.lowrank import triangular_factor

# Least / largest eigenvalue of TᵀT down to which one pass of Cholesky QR is enough. It loses eps
# divided by this ratio, which is 50 eps.
_ONE_PASS_RATIO = 0.02
# Least / largest eigenvalue of TᵀT down to which two passes are enough. They lose eps divided by
# the root of this ratio, which is 50 eps too. Below it, Householder QR is used.
_TWO_PASS_RATIO = 4e-4
# Number of rows of T that stay in cache.
_CHUNK_ROWS = 4096
# Largest number of rows for which T is stored, which takes a few megabytes.
_MOST_STORED_ROWS = 8 * _CHUNK_ROWS


class Polynomials:
    """The basis Q for polynomials of degree below `terms`. `projected` is Qᵀ diag(d) Q."""

    def __init__(self, d: Array, B: Array, terms: int) -> None:
        low, high = d.min(), d.max()
        self._x, self._B = (2 * d - (low + high)) / ((high - low) or 1.0), B
        self._terms = terms
        self._stored: Array | None = None
        if len(d) <= _MOST_STORED_ROWS:
            self._stored = self._values(slice(None))
        gram, moments = _moments(d, self._chunks())
        spectrum, self._R_inverse = np.linalg.eigvalsh(gram), np.eye(len(gram))
        if not spectrum[0] > _TWO_PASS_RATIO * spectrum[-1]:
            T = self._values(slice(None)).T
            self._stored = la.qr(T, mode="economic", overwrite_a=True, check_finite=False)[0].T
            gram, moments = _moments(d, self._chunks())
        elif not spectrum[0] > _ONE_PASS_RATIO * spectrum[-1]:
            self._R_inverse = first = np.linalg.inv(np.linalg.cholesky(gram)).T
            gram, moments = _moments(d, ((rows, first.T @ T) for rows, T in self._chunks()))
        last = np.linalg.inv(np.linalg.cholesky(gram)).T
        self._R_inverse, self.projected = self._R_inverse @ last, last.T @ moments @ last

    def restrict(self, Z: Array) -> Array:
        """Qᵀ Z."""
        return self._R_inverse.T @ sum(T @ Z[rows] for rows, T in self._chunks())

    def expand(self, C: Array, out: Array) -> None:
        """Write Q C into `out`."""
        C = self._R_inverse @ C
        for rows, T in self._chunks():
            np.matmul(T.T, C, out=out[rows])

    def rows(self, index: Array) -> Array:
        """The given rows of Q."""
        return self._values(index).T @ self._R_inverse

    def weighted(self, weights: Array) -> Array:
        """A small R with ‖R C‖ = ‖weights ∘ Q C‖, for a column of weights."""
        chunks = [triangular_factor(weights[rows] * T.T) for rows, T in self._chunks()]
        return triangular_factor(np.vstack(chunks)) @ self._R_inverse

    def _chunks(self) -> Iterator[tuple[slice, Array]]:
        for first in range(0, len(self._x), _CHUNK_ROWS):
            rows = slice(first, first + _CHUNK_ROWS)
            yield rows, self._values(rows)

    def _values(self, rows: slice | Array) -> Array:
        """The given rows of T, transposed."""
        if self._stored is not None:
            return self._stored[:, rows]
        x, B = self._x[rows], self._B[rows].T
        T, twice = np.empty((self._terms, *B.shape)), 2 * x
        T[0], T[1] = B, x * B
        for j in range(2, self._terms):
            np.multiply(twice, T[j - 1], out=T[j])
            T[j] -= T[j - 2]
        return T.reshape(self._terms * len(B), len(x))


def _moments(d: Array, chunks: Iterator[tuple[slice, Array]]) -> Array:
    """TᵀT and Tᵀ diag(d) T."""
    return np.sum([(T @ T.T, T @ (T * d[rows]).T) for rows, T in chunks], axis=0)
