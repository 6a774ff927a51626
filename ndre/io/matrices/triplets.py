"""A sparse matrix as a table with the rows `i j value`."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ndre.io.matrices.variable import require_memory_to_load
from ndre.linalg.checks import Array

#: The rows and columns that a term has to have, where they are known.
WantedShape = tuple[int | None, int | None]


def has_indices(table: Any) -> bool:
    """Whether a table has three columns, of which the first two are whole and not negative."""
    if not (isinstance(table, np.ndarray) and table.ndim == 2 and table.shape[1] == 3):
        return False
    indices = table[:, :2]
    return bool(table.size and np.isfinite(indices).all() and (indices == abs(indices) // 1).all())


def looks_like_triplets(table: Any, wanted: WantedShape) -> bool:
    """Whether a table's rows give distinct positions within the `wanted` shape, and values.

    Only the last value may be zero, since such a row is often added to give the size.
    """
    if not (has_indices(table) and len(table) > 1 and table[:-1, 2].all()):
        return False
    places = table[:, :2].real
    extents = places.max(axis=0) + (places.min() == 0)
    fits = all(extent <= (size or np.inf) for extent, size in zip(extents, wanted, strict=True))
    return fits and len(np.unique(places, axis=0)) == len(table)


def from_triplets(table: Array, wanted: WantedShape, square: bool, origin: int, what: str) -> Any:
    """The sparse matrix of a table whose indices count from `origin`. Duplicates are added."""
    places = table[:, :2].real.T - origin
    extents = [int(extent) + 1 for extent in places.max(axis=1)]
    extents = [max(extents)] * 2 if square else extents
    shape = tuple(size or extent for extent, size in zip(extents, wanted, strict=True))
    if any(extent > size for extent, size in zip(extents, shape, strict=True)):
        raise ValueError(f"{what} has triplets up to {extents}; expected them within {shape}")
    require_memory_to_load(what, shape, len(table))
    return sp.coo_array((table[:, 2], tuple(places.astype(int))), shape)
