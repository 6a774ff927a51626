"""Where a table of text has its numbers: its delimiter, titles, header, margins and row labels."""

import csv
import itertools
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ndre.errors import FileFormatError, UsageWarning
from ndre.io.matrices import lines
from ndre.io.matrices.heading_rows import HeadingRole, classify_row, is_entry, is_numbering

# Number of rows from which the delimiter is guessed. They are the last ones, so past any header.
_SAMPLE_ROWS = 50
# Number of final rows that are searched for that sample, since rows with words are passed over.
_SEARCHED_ROWS = 1000
# Number of characters that are sampled from each row, which bounds the work on very wide tables.
_SAMPLE_LENGTH = 10_000
# Length above which a line is split a piece at a time. The csv module takes no longer field.
_PIECE_LENGTH = 1 << 16
#: The headings that programs give to a column of row numbers.
INDEX_NAMES = "", "index", "row", "id", "i", "unnamed: 0"
# Largest number of words in a line above a table that may be a title. More are column names.
_TITLE_WORDS = 3
_BLANK_LINE = re.compile(rb"\n[ \t,;|]*\n")


class Row(NamedTuple):
    """A line with `width` cells. `cells` has all of them, unless it is very long."""

    number: int
    offset: int
    line: str
    cells: list[str]
    width: int


class Layout:
    """The position and shape of the numbers in a table of text.

    `first` is the first row of numbers, `start` its line number and offset, and `skipped` the
    number of cells (margin and labels) before the numbers in each row.
    """

    def __init__(self, path: Path, data: bytes, decimal: str | None, delimiter: str | None) -> None:
        self.path, self.data, self.start, self.skipped = path, data, (1, 0), 0
        tail = itertools.islice(filter(lines.holds_data, lines.backwards(data)), _SEARCHED_ROWS)
        self.delimiter = delimiter or _delimiter([x[:_SAMPLE_LENGTH] for x in tail], decimal)
        if not any(is_entry(cell) for row in self.rows() for cell in row.cells):
            raise FileFormatError(f"{path} holds no numbers; expected a matrix")
        self._skip_margin()
        ends = (self._row((0, 0), x) for x in lines.backwards(data) if lines.holds_data(x))
        last, height = next(row for row in ends if row.width), self._height()
        header: Row | None = None
        #: A row that is skipped as a heading, but may be data.
        self.doubtful: Row | None = None
        rows, under_header = self.rows(), False
        self.first = next(rows)
        for following in rows:
            found = self._role_of(self.first, following, last, height - 1, under_header)
            if found is HeadingRole.DATA:
                break
            if found is HeadingRole.DOUBTFUL:
                self.doubtful = self.first
            else:
                header = self.first
                if self._is_header(header, last):
                    if not under_header:  # what stands above the first header is a title
                        self.doubtful = None
                    under_header = True
            self.first, height = following, height - 1
        self.start = self.first.number, self.first.offset
        #: How the first column was read, where that was a guess.
        self._guessed_column: str | None = None
        self._skip_margin()  # a title may have stood in it
        self.label_column: int | None = None
        if last.width - self.skipped > 1 and self._has_labels(header, last):
            self.label_column = self.skipped
            self.skipped += 1
            self._skip_margin()
        self.shape = height, last.width - self.skipped
        #: The header's names for the columns of numbers, if it has one for each.
        self.names = self._names(header, last)

    def has(self, text: str) -> bool:
        """Whether `text` occurs anywhere in the rows of numbers."""
        return self.data.find(text.encode(), self.start[1]) >= 0

    def rows(self) -> Iterator[Row]:
        """The rows from `start` on, without empty lines and comments."""
        found = lines.lines(self.data, self.start)
        rows = (self._row(place, line) for place, line in found if lines.holds_data(line))
        return (row for row in rows if row.width)

    def rows_of(self, block: bytes, number: int) -> Iterator[Row]:
        """The rows in a block of text whose first line has the given `number`."""
        found = enumerate(block.decode().split("\n"), number)
        rows = (self._row((k, 0), line) for k, line in found if lines.holds_data(line))
        return (row for row in rows if row.width)

    def entries(self, row: Row) -> Iterator[list[str]]:
        """A row's cells after the skipped ones, a piece at a time."""
        if len(row.line) <= _PIECE_LENGTH:
            yield row.cells[self.skipped :]
            return
        before = 0
        for cells in _pieces(row.line, self.delimiter):
            yield cells[max(self.skipped - before, 0) : max(row.width - before, 0)]
            before += len(cells)

    def warn_of_guessed_column(self) -> None:
        """Warn if it was a guess whether the first column holds row names or data."""
        if self._guessed_column is not None:
            warnings.warn(
                f"the first column of {self.path} counts the rows, and is read as "
                f"{self._guessed_column}; if that is wrong, remove the title, or write it with "
                "row.names=FALSE",
                UsageWarning,
                stacklevel=2,
            )

    def _row(self, place: lines.Place, line: str) -> Row:
        first: list[str] | None = None
        width = before = 0
        for cells in _pieces(line, self.delimiter):
            count = len(cells)
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                width = before + len(cells)
            before += count
            first = cells if first is None else first
        return Row(*place, line, first or [], width)

    def _height(self) -> int:
        """The number of rows, including headings. Blocks of plain numbers are not split."""
        count = 0
        for number, block in lines.blocks(self.data):
            ended = b"\n" + block.removesuffix(b"\n") + b"\n"
            if block.translate(None, b"0123456789+-.eEdD \t\n,;|") or _BLANK_LINE.search(ended):
                count += sum(1 for _ in self.rows_of(block, number))
            else:
                count += ended.count(b"\n") - 1
        return count

    def cell(self, row: Row) -> str:
        """The row's first cell that is not skipped."""
        return row.cells[self.skipped] if self.skipped < len(row.cells) else ""

    def _skip_margin(self) -> None:
        """Skip leading columns that are empty in every row."""
        while self.skipped < _PIECE_LENGTH and not any(map(self.cell, self.rows())):
            self.skipped += 1

    def _is_header(self, row: Row, last: Row) -> bool:
        """Whether a heading is as wide as the table, or lacks only the corner."""
        width = row.width - self.skipped
        return width > 1 and row.width in (last.width, last.width - 1)

    def _names(self, header: Row | None, last: Row) -> list[str]:
        shortest = last.width - (self.label_column is not None)
        if header is None or not shortest <= header.width <= last.width:
            return []
        return header.cells[-self.shape[1] :] if len(header.cells) == header.width else []

    def _role_of(
        self, row: Row, following: Row, last: Row, below: int, under_header: bool
    ) -> HeadingRole:
        """Whether a row is a heading or data. `below` is the number of rows under it."""
        cells, top = row.cells[self.skipped :] or [""], self.cell(following)
        if is_entry(cells[0]):
            return HeadingRole.DATA
        if (
            not under_header and len(cells) > 1 and is_numbering(cells[1:])
        ):  # a corner beside numbered columns
            indexed = top in ("0", "1") and self.cell(last) == str(int(top) + below - 1)
            labelled = bool(top) and not is_entry(top) and row.width == last.width
            if not cells[0] and (indexed or labelled):
                return HeadingRole.HEADING
        if not cells[0] and any(map(is_entry, cells)):
            return HeadingRole.DATA
        found = classify_row(cells, last.cells[self.skipped :], bool(self.delimiter), under_header)
        above_header = self._is_header(following, last) and not any(map(is_entry, following.cells))
        is_title = above_header and not under_header and row.width != last.width
        return HeadingRole.HEADING if is_title else found

    def _has_labels(self, header: Row | None, last: Row) -> bool:
        """Whether the first column holds row labels and not data."""
        if not any(is_entry(self.cell(row)) for row in self.rows()):
            return True
        # R quotes its row names, and no number.
        if all(re.match(r'\s*"\d+"[^"]*$', row.line) for row in self.rows()):
            return True
        names = header.cells[self.skipped :] if header else []
        if header is None or not names:
            return False
        if header.width == last.width and not names[0] and all(names[1:]):
            return all(self.cell(row).isdigit() for row in self.rows())
        # R also leaves the row names out of its header, and calls unnamed columns V1 or X1.
        short = header.width == last.width - 1
        if short and all(re.fullmatch(r"[VX]\d+", name) for name in names):
            return True
        counted = any(
            all(self.cell(row) == str(k) for k, row in enumerate(self.rows(), start))
            for start in (0, 1)
        )
        if counted and names[0].lower() in INDEX_NAMES:
            return True
        if not (counted and short and self.cell(self.first) == "1"):
            return False
        if '"' in header.line or (self.delimiter and len(names) > 1) or len(names) > _TITLE_WORDS:
            return True
        if last.line == self.first.line:
            return False
        self._guessed_column = "row names" if len(names) > 1 else "data"
        return len(names) > 1


def _delimiter(tail: list[str], decimal: str | None) -> str | None:
    """The delimiter, or None for white space, from the last lines: a title can hold anything."""
    numeric = [line for line in tail if not re.search(r"[^\W\deEdD]", line)] or tail[:1]
    sample = "\n".join(line.strip(" ") for line in numeric[:_SAMPLE_ROWS])
    sample = re.sub(r'"[^"]*"|\([^()]*\)', "0", sample)
    sample = re.sub(r"(?<=\d)[ij]\b", "", sample)
    for mark in ";|":
        if mark in sample and not (mark == ";" and re.search(r"\d +[-+.\d][^;]*;$", sample, re.M)):
            return mark
    spaced = re.search(r"[\d.][ \t]+[-+.\d]", sample)
    if "," in sample and decimal != "," and not spaced:
        return ","
    return "\t" if "\t" in sample and not re.search(r"[\d.] +[-+.\d]", sample) else None


def _pieces(line: str, delimiter: str | None) -> Iterator[list[str]]:
    """The cells of a line, which is cut at delimiters outside quotes if it is long."""
    line, start = line if delimiter else line.strip(" \t;"), 0
    while len(line) - start > _PIECE_LENGTH:
        cuts = re.compile(re.escape(delimiter or "") or "[ \t]+").finditer(
            line, start + _PIECE_LENGTH // 2
        )
        cut = next((m for m in cuts if not line.count('"', start, m.start()) % 2), None)
        if cut is None:
            break
        yield _split(line[start : cut.start()].rstrip(" \t" * (not delimiter)), delimiter)
        start = cut.end()
    yield _split(line[start:], delimiter)


def _split(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        cells = re.findall(r'"[^"]*"(?![^ \t])|[^ \t]+', line)
    elif '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    return [cell.strip(' \t\xa0"') for cell in cells]
