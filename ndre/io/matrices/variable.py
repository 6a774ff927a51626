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
#: What a matrix is said to be where a cell or a struct array holds it.
INSIDE = "inside a cell or struct array"
#: Entries of a cell that are searched for names. A longer one holds records, and not a model.
SEARCHED_ENTRIES = 100
# In float64s: a sparse matrix is held as triplets, compressed and checked, and its index arrays
# are made several times over. A full one is read, and copied once.
_PER_NONZERO, _PER_LINE, _PER_ENTRY = 6, 8, 2


class Doubt(NamedTuple):
    """A table may have a row (axis 0) or a column (axis 1) too many or too few."""

    axis: int
    message: str
    #: Otherwise it is said only if the table does not have the shape of its term.
    likely: bool = True


@dataclasses.dataclass(frozen=True, eq=False)
class Variable:
    """`name` is None where the file holds one nameless matrix.

    `load` takes the expected number of columns, if known, which settles what commas in text mean.
    """

    path: Path
    name: str | None
    shape: tuple[int, ...]
    load: Callable[[int | None], Any]
    readable: bool = True
    #: What it takes in memory, at most, where only its header was read.
    bytes: int = 0
    #: It is plain HDF5, which does not say whether its arrays are stored by rows or by columns.
    unmarked: bool = False
    #: It is text or a sheet, and so could list triplets.
    is_table: bool = False
    #: Its format yields to the others, as a workbook does to the CSV file that was made from it.
    second_choice: bool = False
    #: A file's only matrix goes by the file's name, and by this one, which it has inside.
    alias: str | None = None
    #: What it is, if it is not a matrix that can be read: "a cell", say. It then has only a name.
    skipped: str | None = None
    #: It belongs to a result that ndre wrote, and so stands for a term only when it is chosen.
    in_result: bool = False
    #: Takes what `load` gave.
    doubts: Callable[[Any], Iterable[Doubt]] = lambda value: ()

    @property
    def source(self) -> str:
        """As `--var` would name it."""
        name = self.name or self.alias
        return f"{self.path}:{name}" if name and name != str(self.path) else str(self.path)

    def alone(self) -> "Variable":
        """As the only matrix in its file."""
        return dataclasses.replace(self, name=None, alias=self.name)

    def __str__(self) -> str:
        if self.skipped:
            return f"{self.name or self.path.name} ({self.skipped})"
        if not self.readable:
            return f"{self.path.name} (unreadable)"
        return f"{self.name or self.path.name} ({spelled_shape(self.shape)})"


def not_a_matrix(path: Path, name: str, kind: str) -> Variable:
    """Something that is skipped, but is listed in case it was meant as a term."""

    def load(width: int | None) -> Any:
        raise FileFormatError(f"{name} in {path} is {kind}; save it as a plain matrix")

    return Variable(path, name, (), load, readable=False, skipped=kind)


def lone_by_file_name(variables: list[Variable]) -> list[Variable]:
    """The same, but a file's only matrix goes by the file's name."""
    lone = sum(not variable.skipped for variable in variables) == 1
    return [v.alone() if lone and not v.skipped else v for v in variables]


def spelled_shape(shape: tuple[int, ...]) -> str:
    return "×".join(map(str, shape)) or "scalar"


def require_room(what: str, shape: tuple[int, ...], nonzeros: int | None = None) -> None:
    """Refuse a matrix by its header, before any of it is read."""
    if nonzeros is None:
        numbers = _PER_ENTRY * math.prod(shape)
    else:
        numbers = _PER_NONZERO * nonzeros + _PER_LINE * sum(shape)
    require_memory(numbers, f"{what}, of shape {spelled_shape(shape)},")
