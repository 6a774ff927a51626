"""A matrix found in a file, which is read only if it is used."""

import dataclasses
import math
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

from ndre.errors import FileFormatError
from ndre.linalg.machine import require_memory

#: A width hint that stands for "as many columns as rows".
SQUARE = -1
#: How messages describe a matrix that a cell or a struct array holds.
INSIDE_CONTAINER = "inside a cell or struct array"
#: Number of entries of a cell that are searched for names. A longer cell holds records, and not a
#: model.
SEARCHED_CELL_ENTRIES = 100
# Peak memory, in float64s, for each nonzero of a sparse matrix. It is held as triplets, then
# compressed, then checked.
_FLOATS_PER_NONZERO = 6
# Peak memory, in float64s, for each row and each column of a sparse matrix. Its index arrays are
# made several times over.
_FLOATS_PER_ROW_OR_COLUMN = 8
# Peak memory, in float64s, for each entry of a full matrix. It is read, and copied once.
_FLOATS_PER_FULL_ENTRY = 2


class Ambiguity(NamedTuple):
    """A sign that a table was read with a row (axis 0) or a column (axis 1) too many or few."""

    axis: int
    message: str
    #: If False, the message is shown only when the table does not have the shape of its term.
    likely: bool = True


@dataclasses.dataclass(frozen=True, eq=False)
class Variable:
    """A matrix in a file, or something else there that was skipped.

    `name` is None where the file holds one nameless matrix. `load` reads the matrix; it takes the
    expected number of columns, if known, which settles what commas in text mean.
    """

    path: Path
    name: str | None
    shape: tuple[int, ...]
    load: Callable[[int | None], Any]
    readable: bool = True
    #: An upper bound on its size in memory, for use when only its header was read.
    bytes: int = 0
    #: Whether it is in plain HDF5, which does not record if it is stored by rows or by columns.
    unmarked: bool = False
    #: Whether it is text or a sheet, and so could list triplets.
    is_table: bool = False
    #: Whether a variable of the same name in another format is preferred, as a CSV file is to the
    #: workbook that it was made from.
    second_choice: bool = False
    #: The name inside the file of a file's only matrix, which also goes by the file's name.
    alias: str | None = None
    #: What it is, if it is not a matrix that can be read: "a cell", say. It then has only a name.
    skipped: str | None = None
    #: Whether it is part of a result that ndre wrote. It then stands for a term only if chosen.
    in_result: bool = False
    #: Given the matrix that `load` returned, lists the ways in which it may have been misread.
    ambiguities: Callable[[Any], Iterable[Ambiguity]] = lambda value: ()

    @property
    def source(self) -> str:
        """FILE or FILE:VARIABLE, as `--var` would name the variable."""
        name = self.name or self.alias
        return f"{self.path}:{name}" if name and name != str(self.path) else str(self.path)

    def alone(self) -> "Variable":
        """The variable as the only matrix in its file, with its own name kept as an alias."""
        return dataclasses.replace(self, name=None, alias=self.name)

    def __str__(self) -> str:
        if self.skipped:
            return f"{self.name or self.path.name} ({self.skipped})"
        if not self.readable:
            return f"{self.path.name} (unreadable)"
        return f"{self.name or self.path.name} ({spelled_shape(self.shape)})"


def not_a_matrix(path: Path, name: str, kind: str) -> Variable:
    """A skipped variable of the given `kind`, which is listed in case it was meant as a term."""

    def load(width: int | None) -> Any:
        raise FileFormatError(f"{name} in {path} is {kind}; save it as a plain matrix")

    return Variable(path, name, (), load, readable=False, skipped=kind)


def name_lone_matrix_after_file(variables: list[Variable]) -> list[Variable]:
    """One file's variables. If only one is a matrix, it goes by the file's name."""
    lone = sum(not variable.skipped for variable in variables) == 1
    return [v.alone() if lone and not v.skipped else v for v in variables]


def spelled_shape(shape: tuple[int, ...]) -> str:
    return "×".join(map(str, shape)) or "scalar"


def require_memory_to_load(what: str, shape: tuple[int, ...], nonzeros: int | None = None) -> None:
    """Raise TooLargeError if a matrix cannot be loaded. `nonzeros` is None for a full one."""
    if nonzeros is None:
        numbers = _FLOATS_PER_FULL_ENTRY * math.prod(shape)
    else:
        numbers = _FLOATS_PER_NONZERO * nonzeros + _FLOATS_PER_ROW_OR_COLUMN * sum(shape)
    require_memory(numbers, f"{what}, of shape {spelled_shape(shape)},")
