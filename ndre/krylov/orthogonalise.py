"""The two halves of block Gram–Schmidt, on vectors stored as rows."""

import math

import numpy as np

from ndre.linalg.checks import Array


def deflate(rows: Array, known: Array) -> Array:
    """Remove from the rows their parts along the known ones, in place."""
    if len(rows) > 8 or known.size < 10**5:
        rows -= (rows @ known.T) @ known
        return rows
    # For a large product BLAS first repacks the basis, which so few rows do not repay.
    width = max(256, 500_000 // (len(known) * max(len(rows), 2)))
    slabs = [slice(i, i + width) for i in range(0, known.shape[1], width)]
    parts = sum(rows[:, slab] @ known[:, slab].T for slab in slabs)
    for slab in reversed(slabs):
        rows[:, slab] -= parts @ known[:, slab]
    return rows


def orthonormal_rows(rows: Array, floor: Array) -> tuple[list[int], Array, Array]:
    """Gram–Schmidt within a block, in place, without the rows that shrink to their floor.

    Returns the indices of the rows kept, those rows, and the norms that they were divided by.
    """
    kept: list[int] = []
    norms = []
    for i, row in enumerate(rows):
        done = rows[: len(kept)]
        for _ in range(2 if kept else 0):
            row -= np.dot(done @ row, done)
        norm = math.sqrt(row @ row)
        if norm > floor[i]:
            np.divide(row, norm, out=rows[len(kept)])
            kept.append(i)
            norms.append(norm)
    return kept, rows[: len(kept)], np.array(norms)
