"""Load each term in the shape that it has to have, and keep an account of how it was taken."""

import functools
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.sparse as sp

from ndre.errors import FileFormatError, UsageWarning
from ndre.io.expressions import suggestion
from ndre.io.matrices.catalog import Catalog
from ndre.io.matrices.triplets import Wanted, from_triplets, has_indices, looks_like_triplets
from ndre.io.matrices.variable import SQUARE, Doubt, Variable, spelled_shape

ORDERS = "row", "column"


class ByColumns(Exception):
    """The terms have to be read again, in the other order."""


class Reader:
    """`triplets` are the terms that are given as such, and `order` is that of plain HDF5."""

    def __init__(self, catalog: Catalog, triplets: Iterable[str], order: str | None) -> None:
        if order not in (None, *ORDERS):
            raise ValueError(f"order is {order!r}; expected 'row' or 'column'")
        self.catalog, self.order, self.triplets = catalog, order, set()
        for name in [triplets] if isinstance(triplets, str) else triplets:
            if (term := catalog.term_of(name)) is None:
                known = suggestion(name, catalog.aliases)
                raise ValueError(f"--triplets {name}: no such term; {known}")
            self.triplets.add(term)
        #: For each term, its shape and source.
        self.account: dict[str, str] = {}
        self._unmarked: dict[bool, list[Variable]] = {False: [], True: []}
        self._from_zero = False

    def whole(self, term: str, variable: Variable, rows: int | None, columns: int | None) -> Any:
        """A term of this shape. Two Nones stand for any square."""
        square = rows is None and columns is None
        width = SQUARE if square or rows == columns else columns
        value, how = self._load(term, variable, (rows, columns), width, square)
        if variable.unmarked and rows != columns and np.ndim(value) == 2:
            self._unmarked[value.shape != (rows, columns)].append(variable)
        return self.noted(term, variable, value, how)

    def thin(self, term: str, variable: Variable, n: int, axis: int) -> Any:
        """A factor with n rows or columns. One that fits only when transposed is transposed."""
        width = n if axis and variable.shape[-1:] == (n,) else None
        value, how = self._load(term, variable, (None, n) if axis else (n, None), width, False)
        if np.ndim(value) == 2 and (value.shape[0] == n) != (value.shape[1] == n):
            turned = value.shape[axis] != n
            self._unmarked[turned] += [variable] * variable.unmarked
            value, how = (value.T, ", transposed") if turned else (value, how)
        return self.noted(term, variable, value, how)

    def plain(self, variable: Variable, width: int | None = None) -> Any:
        """The array as it is stored, but for the order of its axes."""
        value = self.catalog.load(variable, width)
        if np.iscomplexobj(value) and not (value.data if sp.issparse(value) else value).imag.any():
            value = value.real
        return value.T if variable.unmarked and self.order == "column" else value

    def noted(self, term: str, variable: Variable, value: Any, how: str = "") -> Any:
        self.account[term] = f"{spelled_shape(np.shape(value))}, from {variable.source}{how}"
        return value

    def require_known_order(self) -> None:
        """A square matrix does not show that it is stored by columns, but its neighbours can."""
        fitting, turned = self._unmarked[False], self._unmarked[True]
        if self.order is not None or fitting:
            return
        for path in {v.path for v in self.catalog.used if v.unmarked}:
            if path.suffix.lower() != ".mat":
                continue
            if not turned:
                warnings.warn(
                    f"{path} is HDF5 without MATLAB's marks. Its arrays are taken as transposed, "
                    "as MATLAB stores them; give --order row if h5py wrote them as they are",
                    UsageWarning,
                    stacklevel=2,
                )
            raise ByColumns
        if turned:
            raise FileFormatError(
                f"{turned[0].source} fits only when transposed, so all the file's arrays may be, "
                "as MATLAB, Julia, R and Fortran write HDF5; give --order column if so, and "
                "--order row if not"
            )

    def _load(
        self, term: str, variable: Variable, wanted: Wanted, width: int | None, square: bool
    ) -> tuple[Any, str]:
        declared = term in self.triplets
        value, what = (
            self.plain(variable, 3 if declared else width),
            f"{term} from {variable.source}",
        )
        if declared and not has_indices(value):
            raise ValueError(f"{what} is not made of triplets; expected the rows `i j value`")
        if not (declared or (variable.is_table and looks_like_triplets(value, wanted))):
            for message in _doubts(variable, value, wanted, square):
                warnings.warn(message, UsageWarning, stacklevel=2)
            return value, ""
        if not declared and _fits(value.shape, wanted, square):
            message = (
                f"{what} is read as a full {spelled_shape(value.shape)} matrix, but looks like "
                f"triplets `i j value`; if it is, give --triplets {term}"
            )
            others = _doubts(variable, value, wanted, square)
            warnings.warn(". Also, ".join([message, *others]), UsageWarning, stacklevel=2)
            return value, ""
        self._from_zero |= self._any_declared_zero or not value[:, :2].all()
        origin = 1 - self._from_zero
        how = f", as triplets that count from {origin}"
        return from_triplets(value, wanted, square, origin, what), how

    @functools.cached_property
    def _any_declared_zero(self) -> bool:
        """All terms count from the same index, which a sparse one may not show."""
        found = filter(None, map(self.catalog.find, sorted(self.triplets)))
        tables = (self.plain(variable, 3) for variable in found)
        return any(has_indices(table) and not table[:, :2].all() for table in tables)


def _doubts(variable: Variable, value: Any, wanted: Wanted, square: bool) -> list[str]:
    """What may be wrong with a table, where the term's shape does not rule it out."""
    doubts, shape = list(variable.doubts(value)), np.shape(value)
    if doubts and _fits(shape, wanted, square):
        if square:  # it stays square only if it gains both a row and a column
            likely = any(doubt.likely for doubt in doubts)
            doubts = doubts if likely and {doubt.axis for doubt in doubts} == {0, 1} else []
        elif None in wanted:
            doubts = [doubt for doubt in doubts if _stands(doubt, shape, wanted)]
        else:
            doubts = []
    return [doubt.message for doubt in doubts]


def _stands(doubt: Doubt, shape: tuple[int, ...], wanted: Wanted) -> bool:
    """For a factor, which has one free size and may be stored transposed."""
    if wanted[doubt.axis] == shape[doubt.axis] - 1:  # without the line it needs no transposing
        return True
    return doubt.likely and shape[1 - doubt.axis] in wanted


def _fits(shape: tuple[int, ...], wanted: Wanted, square: bool) -> bool:
    """Whether a table could be the full matrix."""
    if square:
        return shape[0] == shape[1]
    return any(size in shape for size in wanted) if None in wanted else shape == wanted
