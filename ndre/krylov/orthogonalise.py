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

# Largest number of passes. Two suffice unless a row is nearly dependent; its remainder then needs
# two more.
_MAX_PASSES = 4
# Largest number of rows for which a product with the basis is cut into panels of columns. For one
# large product BLAS would repack the basis, which does not pay for a few rows.
_MAX_ROWS_FOR_PANELS = 8
# Least number of entries of a basis that is cut into panels. A smaller one is cheap to repack.
_MIN_ENTRIES_FOR_PANELS = 10**5
# Number of multiplications in one panel, below which BLAS does not repack.
_PANEL_MULTIPLICATIONS = 500_000
# Least number of columns in a panel. With fewer, the calls would cost more than the arithmetic.
_MIN_PANEL_WIDTH = 256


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

    A row whose norm shrinks to `floor` is dropped. Returns a dict from the index of each kept row
    to the norm that it shrank to, and the kept rows. `first` are parts of `known` to remove ahead
    of the passes, which may save the second pass.
    """
    lengths = dict.fromkeys(range(len(rows)), 1.0)
    for against in (*first, *[known] * _MAX_PASSES):
        _project_out(rows, against)
        kept: dict[int, float] = {}
        orthogonal = against is known
        for (index, length), row in zip(lengths.items(), rows, strict=True):
            if kept:
                earlier = rows[: len(kept)]
                row -= np.dot(earlier @ row, earlier)
                row -= np.dot(earlier @ row, earlier)
            norm = math.sqrt(row @ row)
            if length * norm > floor:
                np.divide(row, norm, out=rows[len(kept)])
                kept[index] = length * norm
                orthogonal &= norm > 0.5
        lengths, rows = kept, rows[: len(kept)]
        if orthogonal:
            break
    return lengths, rows


def _project_out(rows: Array, known: Array) -> None:
    """Subtract from the rows, in place, their projections onto the orthonormal rows `known`."""
    if not len(known):
        return
    if len(rows) > _MAX_ROWS_FOR_PANELS or known.size < _MIN_ENTRIES_FOR_PANELS:
        rows -= (rows @ known.T) @ known
        return
    width = max(_MIN_PANEL_WIDTH, _PANEL_MULTIPLICATIONS // (len(known) * max(len(rows), 2)))
    panels = [slice(i, i + width) for i in range(0, known.shape[1], width)]
    parts = sum(rows[:, panel] @ known[:, panel].T for panel in panels)
    for panel in reversed(panels):
        rows[:, panel] -= parts @ known[:, panel]
