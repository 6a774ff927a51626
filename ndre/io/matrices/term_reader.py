"""Load each term in the shape that it has to have, and record where it came from."""

import functools
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.sparse as sp

from ndre.errors import FileFormatError, UsageWarning
from ndre.io.expressions import suggestion
from ndre.io.matrices.catalog import Catalog
from ndre.io.matrices.triplets import WantedShape, from_triplets, has_indices, looks_like_triplets
from ndre.io.matrices.variable import SQUARE, Ambiguity, Variable, spelled_shape

ORDERS = "row", "column"


class RereadByColumns(Exception):
    """The terms have to be read again, with plain HDF5 arrays taken as stored by columns."""


class TermReader:
    """Loads the terms of one problem from the variables of a catalog.

    `triplets` names the terms that are tables of ``i j value``. `order` is "row" or "column" for
    the arrays of plain HDF5 files, or None if it is not known.
    """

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
        self.descriptions: dict[str, str] = {}
        #: Plain HDF5 variables that are not square, keyed by whether they fit only transposed.
        self._unmarked: dict[bool, list[Variable]] = {False: [], True: []}
        self._zero_based = False

    def whole(self, term: str, variable: Variable, rows: int | None, columns: int | None) -> Any:
        """Load a term of shape (rows, columns). Two Nones stand for any square shape."""
        square = rows is None and columns is None
        width = SQUARE if square or rows == columns else columns
        value, how = self._load(term, variable, (rows, columns), width, square)
        if variable.unmarked and rows != columns and np.ndim(value) == 2:
            self._unmarked[value.shape != (rows, columns)].append(variable)
        return self.record(term, variable, value, how)

    def factor(self, term: str, variable: Variable, n: int, axis: int) -> Any:
        """Load a factor with length n along `axis`. It is transposed if it only fits that way."""
        width = n if axis and variable.shape[-1:] == (n,) else None
        value, how = self._load(term, variable, (None, n) if axis else (n, None), width, False)
        if np.ndim(value) == 2 and (value.shape[0] == n) != (value.shape[1] == n):
            transposed = value.shape[axis] != n
            if variable.unmarked:
                self._unmarked[transposed].append(variable)
            if transposed:
                value, how = value.T, ", transposed"
        return self.record(term, variable, value, how)

    def as_stored(self, variable: Variable, width: int | None = None) -> Any:
        """Load an array as it is stored, except that `order` is applied to plain HDF5."""
        value = self.catalog.load(variable, width)
        if np.iscomplexobj(value) and not np.any(
            (value.data if sp.issparse(value) else value).imag
        ):
            value = value.real
        return value.T if variable.unmarked and self.order == "column" else value

    def record(self, term: str, variable: Variable, value: Any, how: str = "") -> Any:
        """Record a term's shape, its source and `how` it was read, and return `value`."""
        self.descriptions[term] = f"{spelled_shape(np.shape(value))}, from {variable.source}{how}"
        return value

    def require_known_order(self) -> None:
        """Raise if plain HDF5 arrays were, or may have been, read in the wrong order.

        A square matrix does not show that it is stored by columns, but the file's other arrays can.
        """
        fitting, transposed = self._unmarked[False], self._unmarked[True]
        if self.order is not None or fitting:
            return
        for path in {v.path for v in self.catalog.used if v.unmarked}:
            if path.suffix.lower() != ".mat":
                continue
            if not transposed:
                warnings.warn(
                    f"{path} is HDF5 without MATLAB's marks. Its arrays are taken as transposed, "
                    "as MATLAB stores them; give --order row if h5py wrote them as they are",
                    UsageWarning,
                    stacklevel=2,
                )
            raise RereadByColumns
        if transposed:
            raise FileFormatError(
                f"{transposed[0].source} fits only when transposed, so all the file's arrays may "
                "be, as MATLAB, Julia, R and Fortran write HDF5; give --order column if so, and "
                "--order row if not"
            )

    def _load(
        self, term: str, variable: Variable, wanted: WantedShape, width: int | None, square: bool
    ) -> tuple[Any, str]:
        """The term's matrix, converted if it is triplets, and a note on how it was read."""
        declared = term in self.triplets
        value = self.as_stored(variable, 3 if declared else width)
        what = f"{term} from {variable.source}"
        if declared and not has_indices(value):
            raise ValueError(f"{what} is not made of triplets; expected the rows `i j value`")
        if not (declared or (variable.is_table and looks_like_triplets(value, wanted))):
            for message in _ambiguity_messages(variable, value, wanted, square):
                warnings.warn(message, UsageWarning, stacklevel=2)
            return value, ""
        if not declared and _fits(value.shape, wanted, square):
            message = (
                f"{what} is read as a full {spelled_shape(value.shape)} matrix, but looks like "
                f"triplets `i j value`; if it is, give --triplets {term}"
            )
            others = _ambiguity_messages(variable, value, wanted, square)
            warnings.warn(". Also, ".join([message, *others]), UsageWarning, stacklevel=2)
            return value, ""
        self._zero_based |= self._any_declared_zero or not value[:, :2].all()
        origin = 0 if self._zero_based else 1
        how = f", as triplets that count from {origin}"
        return from_triplets(value, wanted, square, origin, what), how

    @functools.cached_property
    def _any_declared_zero(self) -> bool:
        """Whether any term in `triplets` has an index 0.

        All terms count from the same index, which a single sparse term may not show.
        """
        found = filter(None, map(self.catalog.find, sorted(self.triplets)))
        tables = (self.as_stored(variable, 3) for variable in found)
        return any(has_indices(table) and not table[:, :2].all() for table in tables)


def _ambiguity_messages(
    variable: Variable, value: Any, wanted: WantedShape, square: bool
) -> list[str]:
    """Warnings of how a table may have been misread, except those that its shape rules out."""
    ambiguities, shape = list(variable.ambiguities(value)), np.shape(value)
    if ambiguities and _fits(shape, wanted, square):
        if square:  # it stays square only if it gains both a row and a column
            likely = any(ambiguity.likely for ambiguity in ambiguities)
            ambiguities = (
                ambiguities
                if likely and {ambiguity.axis for ambiguity in ambiguities} == {0, 1}
                else []
            )
        elif None in wanted:
            ambiguities = [
                ambiguity
                for ambiguity in ambiguities
                if _applies_to_factor(ambiguity, shape, wanted)
            ]
        else:
            ambiguities = []
    return [ambiguity.message for ambiguity in ambiguities]


def _applies_to_factor(ambiguity: Ambiguity, shape: tuple[int, ...], wanted: WantedShape) -> bool:
    """Whether an ambiguity matters to a factor, which has one free size and may be transposed."""
    if (
        wanted[ambiguity.axis] == shape[ambiguity.axis] - 1
    ):  # without the line it needs no transposing
        return True
    return ambiguity.likely and shape[1 - ambiguity.axis] in wanted


def _fits(shape: tuple[int, ...], wanted: WantedShape, square: bool) -> bool:
    """Whether a table could be the full matrix."""
    if square:
        return shape[0] == shape[1]
    return any(size in shape for size in wanted) if None in wanted else shape == wanted
