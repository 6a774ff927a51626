"""Gaussian elimination with complete pivoting, on one matrix or on a stack.

LAPACK's getc2 takes no stack, cannot stop early, and replaces the small pivots of a graded matrix.
"""

import numpy as np

from ndre.linalg.checks import EPS, Array

# Pivot / largest entry below which a pivot beyond the known rank is noise. A matrix that comes from
# a fit in time has rounding errors in proportion to its peak over time.
_NOISE_PIVOT_RATIO = 1e6 * EPS


def complete_pivoting(Z: Array, rank: int | None = None) -> tuple[Array, Array, Array]:
    """F, d and H with Z = F diag(d) Hᵀ, where F and H have entries of at most one.

    If Z's exact `rank` is given, further terms are left out as long as they are only rounding.
    """
    rest = Z.reshape(-1, *Z.shape[-2:]).copy()
    stack_index, largest = np.arange(len(rest)), abs(rest).max(axis=(1, 2))
    columns, pivots, rows = [], [], []
    for k in range(min(Z.shape[-2:])):
        i, j = np.divmod(abs(rest).reshape(len(rest), -1).argmax(axis=1), rest.shape[2])
        pivot = rest[stack_index, i, j]
        noise = _NOISE_PIVOT_RATIO * largest if rank is not None and k >= rank else 0.0
        if k and (abs(pivot) <= noise).all():
            break
        divisor = np.where(pivot == 0, 1, pivot)[:, None]
        column, row = rest[stack_index, :, j] / divisor, rest[stack_index, i]
        rest -= column[:, :, None] * row[:, None, :]
        columns.append(column)
        pivots.append(pivot)
        rows.append(row / divisor)
    F, d, H = (np.stack(found, axis=-1) for found in (columns, pivots, rows))
    return (F[0], d[0], H[0]) if Z.ndim == 2 else (F, d, H)
