"""A sparse matrix as a table with the rows `i j value`."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ndre.io.matrices.variable import require_room
from ndre.linalg.checks import Array

#: The rows and columns that a term has to have, where they are known.
Wanted = tuple[int | None, int | None]


def has_indices(table: Any) -> bool:
    """Whether it has three columns, of which the first two are whole and not negative."""
    if not (isinstance(table, np.ndarray) and table.ndim == 2 and table.shape[1] == 3):
        return False
    indices = table[:, :2]
    return bool(table.size and (indices >= 0).all() and (indices % 1 == 0).all())


def looks_like_triplets(table: Any, wanted: Wanted) -> bool:
    """Distinct places within the term, with a value at each but a last one that gives the size."""
    if not (has_indices(table) and len(table) > 1 and table[:-1, 2].all()):
        return False
    places = table[:, :2]
    tops = places.max(axis=0) + (places.min() == 0)
    fits = all(top <= (size or np.inf) for top, size in zip(tops, wanted, strict=True))
    return fits and len(np.unique(places, axis=0)) == len(table)


def from_triplets(table: Array, wanted: Wanted, square: bool, origin: int, what: str) -> Any:
    """The matrix whose first index is `origin`. Values at one place are added."""
    places = table[:, :2].T - origin
    tops = [int(top) + 1 for top in places.max(axis=1)]
    tops = [max(tops)] * 2 if square else tops
    shape = tuple(size or top for top, size in zip(tops, wanted, strict=True))
    if any(top > size for top, size in zip(tops, shape, strict=True)):
        raise ValueError(f"{what} has triplets up to {tops}; expected them within {shape}")
    require_room(what, shape, len(table))
    return sp.coo_array((table[:, 2], tuple(places.astype(int))), shape)
