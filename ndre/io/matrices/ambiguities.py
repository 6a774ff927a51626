"""Rows and columns of a table that are read as data, but may be numbered labels or totals.

A table of whole numbers counts or adds up by chance too often for that alone to cause a warning.
"""

import functools
import itertools
import re
from collections.abc import Iterator

import numpy as np

from ndre.io.matrices.layout import INDEX_NAMES, Layout
from ndre.io.matrices.variable import Ambiguity
from ndre.linalg.checks import Array

# Least count of equally spaced numbers, such as 10, 20, 30, that look like labels. Any two numbers
# are equally spaced.
_LEAST_EVEN_RUN = 3
# Least count of rising whole numbers that look like labels. Five numbers rise by chance in one
# ordering of 120.
_LEAST_RISING_RUN = 5
# Relative error of a total whose terms were printed with two or three digits.
_TOTAL_TOLERANCE = 1e-2
# Fewest lines that hold a total: two terms, and their sum.
_LEAST_LINES_WITH_TOTAL = 3
_is_corner_word = re.compile(
    r"(?i)(state|output|input|node|name|label|variable|sensor|number|n[or])s?\.?|.*\\.*"
).fullmatch
_is_total = re.compile(
    r"(?i)((grand|sub|row|col|column)[-_ ]?)?(totals?|totale|totaal|sums?|summe|somme|suma|gesamt"
    r"|mean|average|avg|all|σ|∑)\W*"
).fullmatch
_AXIS_NAMES = "row", "column"


def ambiguities_in(layout: Layout, matrix: Array) -> Iterator[Ambiguity]:
    """The ways in which `matrix` may be a misreading of the table with this `layout`."""
    if (row := layout.doubtful) is not None:
        yield Ambiguity(
            0,
            f"{layout.path}, line {row.number}: {row.line[:40]!r} is skipped as a heading, but may "
            "be a row with gaps; fill them in, or start the line with # if it is no data",
        )
    finder = _AmbiguityFinder(layout, matrix)
    for axis in (0, 1):
        if matrix.shape[axis] > 1:
            yield from finder.numbering(axis)
            yield from finder.totals(axis)


class _AmbiguityFinder:
    """Looks for labels and totals in a table. A *line* is a row (axis 0) or a column (axis 1)."""

    def __init__(self, layout: Layout, matrix: Array) -> None:
        self.layout, self.lines = layout, (matrix, matrix.T)

    @functools.cached_property
    def _has_fractions(self) -> bool:
        return any((part.real % 1).any() or part.imag.any() for part in min(self.lines, key=len))

    def _labels(self, axis: int) -> Iterator[str]:
        """The label of each line, where the table has them."""
        layout = self.layout
        if axis:
            yield from layout.names
        elif (column := layout.label_column) is not None:
            yield from (row.cells[column] for row in layout.rows())

    def _first_line_is_digits(self, axis: int) -> bool:
        """Whether the first line has digits alone."""
        layout = self.layout
        if axis:
            return all(layout.cell(row).isdigit() for row in layout.rows())
        return all(cell.isdigit() for cells in layout.entries(layout.first) for cell in cells)

    def numbering(self, axis: int) -> Iterator[Ambiguity]:
        """An ambiguity if the first line looks like numbered labels."""
        layout, line = self.layout, self.lines[axis][0]
        if len(line) < 2 or line.imag.any():
            return
        line = line.real
        labels = list(itertools.islice(self._labels(axis), 2))
        corner = bool(labels) and _is_corner(labels[0])
        rising, whole = (line[1:] > line[:-1]).all(), not (line % 1).any()
        written_whole = whole and self._first_line_is_digits(axis)
        consecutive = rising and whole and line[0] in (0, 1) and line[-1] - line[0] == len(line) - 1
        evenly_spaced = rising and len(line) >= _LEAST_EVEN_RUN and np.ptp(np.diff(line)) == 0
        long_rise = rising and len(line) >= _LEAST_RISING_RUN
        distinct_ids = axis and whole and corner and len(set(line)) == len(line)
        if corner and (rising or not labels[0] or distinct_ids):
            likely = True
        elif not (
            (written_whole and (consecutive or evenly_spaced or long_rise))
            or (consecutive and long_rise)
        ):
            return
        elif axis and len(labels) > 1 and _stem(labels[0]) != _stem(labels[1]):  # t beside u1
            likely = True
        elif axis and labels and labels[0][-1:].isdigit():  # u1 beside u2 is an input
            likely = False
        else:
            has_decimal_mark = layout.has(".") or (layout.delimiter != "," and layout.has(","))
            likely = self._has_fractions or (written_whole and has_decimal_mark)
        where = (
            f"the first column of {layout.path}"
            if axis
            else f"{layout.path}, line {layout.first.number},"
        )
        remedy = (
            f"write {line[0]:.1f}"
            if written_whole and not (corner or consecutive and long_rise)
            else "save the matrix as .npy"
        )
        yield Ambiguity(
            axis,
            f"{where} reads {line[0]:g}, {line[1]:g}, … and is taken as data, but may number "
            f"the {_AXIS_NAMES[1 - axis]}s; remove it if so, or {remedy} if it is data",
            likely,
        )

    def totals(self, axis: int) -> Iterator[Ambiguity]:
        """An ambiguity if a line is labelled as a total, or the last is the sum of the others."""
        lines, kind, path = self.lines[axis], _AXIS_NAMES[axis], self.layout.path
        if named := next(filter(_is_total, self._labels(axis)), None):
            yield Ambiguity(
                axis,
                f"the {kind} {named!r} of {path} is taken as data, but may hold totals; remove it "
                "if so, or rename it if it is data",
            )
        elif _ends_with_sums(lines):
            yield Ambiguity(
                axis,
                f"the last {kind} of {path} is the sum of the others, and is taken as data; remove "
                f"it if it holds totals, or save the matrix as .npy if it is data",
                likely=self._has_fractions or next(self._labels(axis), None) is not None,
            )


def _is_corner(label: str) -> bool:
    """Whether a label is typical of the top left corner of a table. `i` may be a current."""
    return len(label) != 1 and (label.lower() in INDEX_NAMES or bool(_is_corner_word(label)))


def _stem(name: str) -> str:
    """The pattern of a name, which is the same for u1 and u2, and for x and y."""
    return "" if len(name) == 1 else re.sub(r"\d+", "0", name)


def _ends_with_sums(lines: Array) -> bool:
    """Whether the last line sums the others, and does not merely repeat single entries."""
    if len(lines) < _LEAST_LINES_WITH_TOTAL or lines.shape[1] < 2:
        return False
    terms, total = lines[:-1], lines[-1]
    with np.errstate(all="ignore"):
        scale = abs(terms).max(axis=0)
        close = abs(terms.sum(axis=0) - total) <= _TOTAL_TOLERANCE * np.maximum(abs(total), scale)
        if not close.all():
            return False
    # Terms that the tolerance would hide are no evidence.
    return bool(((abs(terms) > 2 * _TOTAL_TOLERANCE * scale).sum(axis=0) > 1).any() and total.any())
