"""Rows and columns of a table that are read as data, but may be numbered labels or totals.

A table of whole numbers counts or adds up by chance too often for that alone to raise a doubt.
"""

import functools
import itertools
import re
from collections.abc import Iterator

import numpy as np

from ndre.io.matrices.layout import INDEX_NAMES, Layout
from ndre.io.matrices.variable import Doubt
from ndre.linalg.checks import Array

# Length from which equal steps, such as 10, 20, 30, look like labels. Any two numbers have them.
_EVEN_RUN = 3
# Length from which any rising whole numbers do: by chance, one order in 120 rises.
_LONG_RUN = 5
# Relative error of a total whose terms were printed with two or three digits.
_TOTAL_TOLERANCE = 1e-2
# Fewest lines that hold a total: two terms, and their sum.
_TOTAL_LINES = 3
_is_corner_word = re.compile(
    r"(?i)(state|output|input|node|name|label|variable|sensor|number|n[or])s?\.?|.*\\.*"
).fullmatch
_is_total = re.compile(
    r"(?i)((grand|sub|row|col|column)[-_ ]?)?(totals?|totale|totaal|sums?|summe|somme|suma|gesamt"
    r"|mean|average|avg|all|σ|∑)\W*"
).fullmatch
_LINES = "row", "column"


def doubts_about(layout: Layout, matrix: Array) -> Iterator[Doubt]:
    """What the reader should say, unless the term's shape settles it."""
    if (row := layout.doubtful) is not None:
        yield Doubt(
            0,
            f"{layout.path}, line {row.number}: {row.line[:40]!r} is skipped as a heading, but may "
            "be a row with gaps; fill them in, or start the line with # if it is no data",
        )
    table = _Table(layout, matrix)
    for axis in (0, 1):
        if matrix.shape[axis] > 1:
            yield from table.numbering(axis)
            yield from table.totals(axis)


class _Table:
    """A line is a row for axis 0, and a column for axis 1."""

    def __init__(self, layout: Layout, matrix: Array) -> None:
        self.layout, self.lines = layout, (matrix, matrix.T)

    @functools.cached_property
    def _fractional(self) -> bool:
        return any((part % 1).any() for part in min(self.lines, key=len))

    def _labels(self, axis: int) -> Iterator[str]:
        layout = self.layout
        if axis:
            yield from layout.names
        elif (column := layout.label_column) is not None:
            yield from (row.cells[column] for row in layout.rows())

    def _written_whole(self, axis: int) -> bool:
        """Whether the first line has digits alone."""
        layout = self.layout
        if axis:
            return all(layout.cell(row).isdigit() for row in layout.rows())
        return all(cell.isdigit() for cells in layout.entries(layout.first) for cell in cells)

    def numbering(self, axis: int) -> Iterator[Doubt]:
        layout, line = self.layout, self.lines[axis][0]
        if len(line) < 2:
            return
        labels = list(itertools.islice(self._labels(axis), 2))
        corner = bool(labels) and _is_corner(labels[0])
        rising, whole = (line[1:] > line[:-1]).all(), not (line % 1).any()
        written_whole = whole and self._written_whole(axis)
        counts = rising and whole and line[0] in (0, 1) and line[-1] - line[0] == len(line) - 1
        even = rising and len(line) >= _EVEN_RUN and np.ptp(np.diff(line)) == 0
        long = rising and len(line) >= _LONG_RUN
        if corner and (rising or not labels[0] or (axis and whole and len(set(line)) == len(line))):
            likely = True
        elif not ((written_whole and (counts or even or long)) or (counts and long)):
            return
        elif axis and len(labels) > 1 and _stem(labels[0]) != _stem(labels[1]):
            likely = True
        elif axis and labels and labels[0][-1:].isdigit():  # u1 beside u2 is an input
            likely = False
        else:
            marked = layout.has(".") or (layout.delimiter != "," and layout.has(","))
            likely = self._fractional or (written_whole and marked)
        where = (
            f"the first column of {layout.path}"
            if axis
            else f"{layout.path}, line {layout.first.number},"
        )
        remedy = (
            f"write {line[0]:.1f}"
            if written_whole and not (corner or counts and long)
            else "save the matrix as .npy"
        )
        yield Doubt(
            axis,
            f"{where} reads {line[0]:g}, {line[1]:g}, … and is taken as data, but may number "
            f"the {_LINES[1 - axis]}s; remove it if so, or {remedy} if it is data",
            likely,
        )

    def totals(self, axis: int) -> Iterator[Doubt]:
        lines, kind, path = self.lines[axis], _LINES[axis], self.layout.path
        if named := next(filter(_is_total, self._labels(axis)), None):
            yield Doubt(
                axis,
                f"the {kind} {named!r} of {path} is taken as data, but may hold totals; remove it "
                "if so, or rename it if it is data",
            )
        elif _ends_with_sums(lines):
            yield Doubt(
                axis,
                f"the last {kind} of {path} is the sum of the others, and is taken as data; remove "
                f"it if it holds totals, or save the matrix as .npy if it is data",
                likely=self._fractional or next(self._labels(axis), None) is not None,
            )


def _is_corner(label: str) -> bool:
    """Whether it is what people write where a table's labels meet. `i` may be a current."""
    return len(label) != 1 and (label.lower() in INDEX_NAMES or bool(_is_corner_word(label)))


def _stem(name: str) -> str:
    """What the names of a family share: u1 and u2, or x and y."""
    return "" if len(name) == 1 else re.sub(r"\d+", "0", name)


def _ends_with_sums(lines: Array) -> bool:
    """Whether the last line sums the others, and does not merely repeat single entries."""
    if len(lines) < _TOTAL_LINES or lines.shape[1] < 2:
        return False
    terms, total = lines[:-1], lines[-1]
    with np.errstate(all="ignore"):
        scale = np.maximum(terms.max(axis=0), -terms.min(axis=0))
        close = abs(terms.sum(axis=0) - total) <= _TOTAL_TOLERANCE * np.maximum(abs(total), scale)
        if not close.all():
            return False
    # Terms that the tolerance would hide are no evidence.
    return bool(((abs(terms) > 2 * _TOTAL_TOLERANCE * scale).sum(axis=0) > 1).any() and total.any())
