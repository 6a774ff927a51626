"""How the entries of X move as one parameter of a sweep grows."""

import itertools
from collections.abc import Iterator

import numpy as np

from workflow.lib.reporting.cells import Cell

# Number of X's entries that are formed at a time.
_CHUNK = 10**6


def neighbours(cells: list[Cell], key: str) -> Iterator[tuple[Cell, Cell]]:
    """The solved cells that differ only by one step up in this parameter."""
    lines: dict[str, list[Cell]] = {}
    for cell in (c for c in cells if c.converged and c.solution.X and key in c.parameters):
        others = {name: value for name, value in cell.parameters.items() if name != key}
        lines.setdefault(repr((cell.n, cell.method, cell.settings, others)), []).append(cell)
    for line in lines.values():
        yield from itertools.pairwise(sorted(line, key=lambda cell: cell.parameters[key]))


def share_above(upper: Cell, lower: Cell) -> float:
    """The share of the last X's entries that are larger in the first cell."""
    X, Z = upper.solution.X[-1], lower.solution.X[-1]
    (n, p), rows = X.shape, max(_CHUNK // X.shape[1], 1)
    blocks = (slice(first, first + rows) for first in range(0, n, rows))
    return sum(int(np.count_nonzero(X[block] > Z[block])) for block in blocks) / (n * p)
