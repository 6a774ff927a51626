"""A matrix found in a file, which is read only if it is used."""

import dataclasses
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ndre.linalg.machine import require_memory

#: A width hint that stands for "as many columns as rows".
SQUARE = -1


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

    def __str__(self) -> str:
        if not self.readable:
            return f"{self.path.name} (unreadable)"
        return f"{self.name or self.path.name} ({'×'.join(map(str, self.shape)) or 'scalar'})"


def require_room(what: str, shape: tuple[int, ...], nonzeros: int | None = None) -> None:
    """Refuse a matrix by its header, before any of it is read."""
    numbers = 2 * math.prod(shape) if nonzeros is None else 6 * nonzeros + 8 * sum(shape)
    require_memory(numbers, f"{what}, of shape {'×'.join(map(str, shape))},")
