"""CSV and whitespace text, as people, Fortran, R and spreadsheets write it.

`Layout` finds where the numbers are, mostly from the first and last lines. They are then converted
a block at a time.
"""

import functools
import itertools
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ndre.errors import FileFormatError
from ndre.io.matrices import lines
from ndre.io.matrices.ambiguities import ambiguities_in
from ndre.io.matrices.layout import Layout, Row
from ndre.io.matrices.variable import SQUARE, Variable
from ndre.linalg.checks import Array

_THOUSANDS_PATTERN = r"[-+]?[1-9]\d{0,2}(\%s\d{3})+"
_COMMA_AS_POINT = str.maketrans(",.", ".,")


def read_text(
    path: Path, text: bytes | str, decimal: str | None, delimiter: str | None = None
) -> list[Variable]:
    """The table in `text`, which is a string or normalised bytes.

    A `decimal` mark or `delimiter` that is None is guessed from the text.
    """
    data = lines.normalised(text) if isinstance(text, str) else text
    if b"\x00" in data:
        raise FileFormatError(f"{path} is in no format that ndre reads")
    layout = Layout(path, data, decimal, delimiter)

    def load(width: int | None) -> Array:
        if layout.delimiter == "," and decimal is None and _is_one_column(layout, width):
            return _as_one_column(layout)
        matrix = _numbers(layout, decimal or _decimal_mark(layout))
        _refuse_numbered_header(layout, width)
        layout.warn_of_guessed_column()
        return matrix

    ambiguities = functools.partial(ambiguities_in, layout)
    return [Variable(path, None, layout.shape, load, is_table=True, ambiguities=ambiguities)]


def _comma_joined_rows(layout: Layout) -> Iterator[tuple[int, str]]:
    """Each row's line number, and its cells joined by commas again."""
    return ((row.number, ",".join(row.cells[layout.skipped :])) for row in layout.rows())


def _is_one_column(layout: Layout, width: int | None) -> bool:
    """Whether lines such as `1,5` are one number with a decimal comma, and not two numbers."""
    if width is not None and (layout.shape[0] if width == SQUARE else width) != 1:
        return False
    pattern, has_comma = re.compile(r"[-+]?\d+(,\d+([eEdD][-+]?\d+)?)?"), False
    for row in layout.rows():
        if not pattern.fullmatch(",".join(cells := row.cells[layout.skipped :])):
            return False
        has_comma |= len(cells) > 1
    if not has_comma or width is not None:
        return has_comma
    if any(re.search(r",0\d|^-0,", line) for _, line in _comma_joined_rows(layout)):
        return True
    number, line = next(_comma_joined_rows(layout))
    raise FileFormatError(
        f"{layout.path}, line {number}: {line!r} may be one number with a decimal comma or two "
        "numbers; say which with --decimal comma or --decimal point"
    )


def _as_one_column(layout: Layout) -> Array:
    numbers = (
        re.sub("[dD]", "e", line.replace(",", ".")) for _, line in _comma_joined_rows(layout)
    )
    return np.fromiter(map(float, numbers), float)[:, None]


def _cells_with(layout: Layout, mark: str) -> Iterator[tuple[int, str]]:
    """The cells that contain `mark`, each with its line number."""
    if layout.has(mark) and (mark != layout.delimiter or layout.has('"')):
        for row in layout.rows():
            for cells in layout.entries(row):
                yield from ((row.number, c) for c in cells if mark in c and c[0] != "(")


def _decimal_mark(layout: Layout) -> str:
    """The table's decimal mark. Raises if it could as well separate thousands."""
    mark = "," if any(_cells_with(layout, ",")) else "."
    # Semicolons go with decimal commas; other pairings may be groups of thousands.
    if (mark == ",") == (layout.delimiter == ";"):
        return mark
    if (first := next(_cells_with(layout, mark), None)) is None:
        return mark
    if all(re.fullmatch(_THOUSANDS_PATTERN % mark, cell) for _, cell in _cells_with(layout, mark)):
        raise FileFormatError(
            f"{layout.path}, line {first[0]}: the {mark!r} in {first[1]!r} may mark decimals or "
            "thousands; remove thousands separators, or give --decimal comma or --decimal point"
        )
    return mark


def _numbers(layout: Layout, decimal: str) -> Array:
    values, width = lines.Numbers(), layout.first.width - layout.skipped
    for number, block in lines.blocks(layout.data, layout.start):
        if (plain := _parse_plain_block(layout, block, decimal, width)) is not None:
            values.add(plain)
            continue
        for row in layout.rows_of(block, number):
            if row.width != layout.first.width:
                raise FileFormatError(
                    f"{layout.path}, line {row.number}: {row.width - layout.skipped} entries, but "
                    f"line {layout.first.number} has {width}"
                )
            column = 1
            for cells in layout.entries(row):
                values.add(_parse_cells(layout, row, column, cells, decimal))
                column += len(cells)
    return values.finished().reshape(-1, width)


def _parse_plain_block(layout: Layout, block: bytes, decimal: str, width: int) -> Array | None:
    """The numbers in a block, parsed at once; None unless each line has `width` plain numbers."""
    delimiter = (layout.delimiter or " ").encode()
    if layout.skipped or len(block) > lines.BLOCK or decimal.encode() == delimiter:
        return None
    if decimal == ",":
        block = block.translate(bytes.maketrans(b",.", b".,"))
    values = lines.plain_numbers(block.replace(delimiter, b" "))
    if values is None:
        return None
    # Count where numbers start, to check that each cell has one and each line has `width`.
    codes = np.frombuffer(block.removesuffix(b"\n") + b"\n", np.uint8)
    breaks = codes == ord("\n")
    parts = codes == ord(delimiter) if layout.delimiter else np.zeros_like(breaks)
    inside = (codes > ord(" ")) & ~parts
    counted = np.cumsum(inside & ~np.r_[False, inside[:-1]], dtype=np.int32)
    in_lines = np.diff(counted[breaks], prepend=0)
    in_cells = np.diff(counted[breaks | parts], prepend=0) if layout.delimiter else 1
    return values if (in_lines == width).all() and np.all(in_cells == 1) else None


def _parse_cells(layout: Layout, row: Row, first: int, cells: list[str], decimal: str) -> Array:
    """The numbers in some cells of a row. `first` is the first one's column, for messages."""
    plain = [cell.translate(_COMMA_AS_POINT) for cell in cells] if decimal == "," else cells
    values = lines.plain_numbers(" ".join(plain).encode()) if all(plain) else None
    if values is not None and len(values) == len(cells):
        return values
    numbers = []
    for column, (cell, text) in enumerate(zip(cells, plain, strict=True), first):
        if (number := lines.number(text, layout.delimiter is not None)) is None:
            where = f"{layout.path}, line {row.number}, column {column}"
            raise FileFormatError(f"{where}: {_why_not_a_number(cell, decimal)}")
        numbers.append(number)
    return np.array(numbers)


def _why_not_a_number(cell: str, decimal: str) -> str:
    if re.fullmatch(rf"{lines.NUMBER}[ij]|[-+]", cell):
        return f"{cell[:40]!r} may be part of a complex number; write both parts, as in 0-2j"
    found = f"{cell[:40]!r} is not a number" if cell else "the cell is empty"
    has_mark = any(mark in cell for mark in ",.")
    return f"{found} with the decimal mark {decimal!r}" if has_mark else found


def _refuse_numbered_header(layout: Layout, width: int | None) -> None:
    """Raise if the first row reads 0, 1, 2, …, unless the table is an expected square."""
    (height, count), row = layout.shape, layout.first
    cells = itertools.chain.from_iterable(layout.entries(row))
    numbered = count > 2 and all(cell == str(k) for k, cell in enumerate(cells))
    if numbered and height > 1 and not (width is not None and height == count):
        raise FileFormatError(
            f"{layout.path}, line {row.number}: 0, 1, 2, … may be column numbers; remove that "
            "line, or write 0.0 if it is data"
        )
