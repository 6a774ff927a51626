"""Block Gram–Schmidt with reorthogonalisation, on vectors stored as rows.

A pass removes from each row its parts along the known rows and along the block's earlier ones.
A row that has lost much of its norm has kept their rounding, so the pass is repeated (Daniel,
Gragg, Kaufman and Stewart, Mathematics of Computation 30, 1976).
"""

import math
from collections.abc import Sequence

import numpy as np

from ndre.linalg.checks import Array
from ndre.linalg.lowrank import frobenius

# Twice is enough, unless a row is nearly dependent; then what is left of it needs two more.
_MOST_PASSES = 4
# Most rows, and least size of the basis, for which a product is cut into slabs. BLAS would repack
# the basis for one large product, which a few rows do not repay.
_FEW_ROWS, _LARGE_BASIS = 8, 10**5
# Multiplications in one slab, below which BLAS does not repack; and its least number of columns,
# below which the calls would cost more than the arithmetic.
_SLAB_WORK, _LEAST_SLAB = 500_000, 256


def unit_rows(block: Array) -> Array:
    """A block's columns as rows of norm one, or zero."""
    rows = np.array(block.T, dtype=float, order="C")
    for row in rows:
        row /= frobenius(row) or 1.0
    return rows


def orthonormalise(
    rows: Array, known: Array, floor: float, first: Sequence[Array] = ()
) -> tuple[dict[int, float], Array]:
    """Make rows of norm at most one orthonormal to `known` and to each other, in place.

    A row that shrinks to `floor` is dropped. Returns the length to which each other one shrank,
    by its index, and those rows.
    `first` are parts of `known` to remove ahead of the passes, which may spare the second.
    """
    lengths = dict.fromkeys(range(len(rows)), 1.0)
    for against in (*first, *[known] * _MOST_PASSES):
        _deflate(rows, against)
        kept: dict[int, float] = {}
        settled = against is known
        for (index, length), row in zip(lengths.items(), rows, strict=True):
            if kept:
                earlier = rows[: len(kept)]
                row -= np.dot(earlier @ row, earlier)
                row -= np.dot(earlier @ row, earlier)
            norm = math.sqrt(row @ row)
            if length * norm > floor:
                np.divide(row, norm, out=rows[len(kept)])
                kept[index] = length * norm
                settled &= norm > 0.5
        lengths, rows = kept, rows[: len(kept)]
        if settled:
            break
    return lengths, rows


def _deflate(rows: Array, known: Array) -> None:
    if not len(known):
        return
    if len(rows) > _FEW_ROWS or known.size < _LARGE_BASIS:
        rows -= (rows @ known.T) @ known
        return
    width = max(_LEAST_SLAB, _SLAB_WORK // (len(known) * max(len(rows), 2)))
    slabs = [slice(i, i + width) for i in range(0, known.shape[1], width)]
    parts = sum(rows[:, slab] @ known[:, slab].T for slab in slabs)
    for slab in reversed(slabs):
        rows[:, slab] -= parts @ known[:, slab]
