"""CSV and whitespace text, as people, Fortran and spreadsheets write it."""

import codecs
import csv
import re
from pathlib import Path
from typing import TypeAlias

import numpy as np

from ndre.errors import FileFormatError
from ndre.io.matrices.variable import SQUARE, Variable
from ndre.linalg.checks import Array

NUMBER = r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?"
_IS_NUMBER = re.compile(NUMBER).fullmatch
# What was meant as an entry, readable or not; any other cell is a label.
_IS_ENTRY = re.compile(
    r"(?i)[-+($€£]*[.,]?\d.*|[-+]?(nan|inf|infinity|n/?a|null|#.+[!?]|#n/a)"
).fullmatch
# The delimiter is told from so many of the last rows, which are past any header.
_SAMPLE_ROWS = 50
_GROUPED = r"[-+]?[1-9]\d{0,2}(\%s\d{3})+"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

Rows: TypeAlias = list[tuple[int, list[str]]]


def encoding(start: bytes) -> str:
    """The form of Unicode that a file's first four bytes suggest."""
    found = next((name for mark, name in _MARKS if start.startswith(mark)), "utf-8")
    if found == "utf-8" and len(start) > 1 and (start[0] == 0) != (start[1] == 0):
        return "utf-16-le" if start[0] else "utf-16-be"
    return found


def decode(data: bytes) -> str:
    """Text in any Unicode form or a legacy code page, which can differ only in its labels."""
    try:
        return cleaned(data.decode(encoding(data[:4])))
    except UnicodeDecodeError:
        return cleaned(data.decode("cp1252", "replace"))


def cleaned(text: str) -> str:
    return text.replace("\ufeff", "").replace("\u2212", "-").rstrip("\x1a")


def holds_data(line: str) -> bool:
    """Whether a line is neither empty nor a comment."""
    is_comment = re.match(r"(?i)\s*(%|#(?![a-z/0]+[!?]|n/a)|\"?sep=)", line)
    return bool(line.strip(' \t,;|"\xa0')) and not is_comment


def to_python_notation(text: str) -> str:
    """Replace Fortran's exponent letter."""
    return text.replace("D", "e").replace("d", "e")


def read_text(path: Path, text: str, decimal: str | None) -> list[Variable]:
    """`decimal` is "." or ",", or None to tell from the file."""
    if "\x00" in text:
        raise FileFormatError(f"{path} is in no format that ndre reads")
    lines = [(i, line) for i, line in enumerate(text.splitlines(), 1) if holds_data(line)]
    delimiter = _delimiter([line for _, line in lines], decimal)
    rows = _body(path, [(number, _split(line, delimiter)) for number, line in lines])

    def load(width: int | None) -> Array:
        if delimiter == "," and decimal is None and _one_column(path, rows, width):
            return _numbers(path, [(i, [",".join(cells)]) for i, cells in rows], ",")
        matrix = _numbers(path, rows, decimal or _decimal_mark(path, rows, delimiter))
        _refuse_numbered_header(path, rows, width)
        return matrix

    return [Variable(path, None, (len(rows), len(rows[-1][1])), load)]


def _delimiter(lines: list[str], decimal: str | None) -> str | None:
    """Judged from the last lines, since a title can contain anything. None is white space."""
    numeric = [line for line in lines if not re.search(r"[^\W\deEdD]", line)] or lines[-1:]
    sample = re.sub(r'"[^"]*"', "0", "\n".join(line.strip(" ") for line in numeric[-_SAMPLE_ROWS:]))
    for mark in ";|":
        if mark in sample and not (mark == ";" and re.search(r"\d +[-+.\d][^;]*;$", sample, re.M)):
            return mark
    spaced = re.search(r"[\d.][ \t]+[-+.\d]", sample)
    if "," in sample and decimal != "," and not spaced:
        return ","
    return "\t" if "\t" in sample and not re.search(r"[\d.] +[-+.\d]", sample) else None


def _split(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        cells = re.split(r"[ \t]+", line.strip(" \t;"))
    else:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    cells = [cell.strip(' \t\xa0"') for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _body(path: Path, rows: Rows) -> Rows:
    """The rows of numbers, without titles, header, row labels and empty margins."""
    rows = [(number, cells) for number, cells in rows if cells]
    if not any(_IS_ENTRY(cell) for _, cells in rows for cell in cells):
        raise FileFormatError(f"{path} holds no numbers; expected a matrix")
    while not any(cells[0] for _, cells in rows):
        rows = [(number, cells[1:]) for number, cells in rows]
    last, header = rows[-1][1], ["?"]
    while len(rows) > 1 and _is_heading(rows[0][1], last, len(rows) - 1, rows[1][1]):
        header = rows.pop(0)[1]
    first = [cells[0] for _, cells in rows]
    counted = any(first == [str(k + start) for k in range(len(rows))] for start in (0, 1))
    index = counted and header[0].lower() in ("", "index", "row", "id", "i", "unnamed: 0")
    if len(last) > 1 and (index or not any(map(_IS_ENTRY, first))):
        rows = [(number, cells[1:]) for number, cells in rows]
    while not any(cells[0] for _, cells in rows if cells):
        rows = [(number, cells[1:]) for number, cells in rows]
    return rows


def _is_heading(cells: list[str], last: list[str], below: int, following: list[str]) -> bool:
    if not any(map(_IS_ENTRY, cells)):
        return True
    if not cells[0]:  # the corner above an index column, beside numbered columns
        return any(cells[1:] == [str(k + s) for k in range(len(cells) - 1)] for s in (0, 1)) and (
            following[0] in ("0", "1") and last[0] == str(int(following[0]) + below - 1)
        )
    words = sum(not _IS_ENTRY(cell) for cell in cells)
    return not _IS_ENTRY(cells[0]) and (len(cells) != len(last) or words > 1)


def _one_column(path: Path, rows: Rows, width: int | None) -> bool:
    """Whether lines such as `1,5` are one number with a decimal comma, and not two numbers."""
    lines = [",".join(cells) for _, cells in rows]
    pattern = r"[-+]?\d+(,\d+([eEdD][-+]?\d+)?)?"
    if all(len(cells) == 1 for _, cells in rows) or not all(
        re.fullmatch(pattern, x) for x in lines
    ):
        return False
    if width is not None:
        return (len(rows) if width == SQUARE else width) == 1
    if any(re.search(r",0\d|^-0,", line) for line in lines):
        return True
    raise FileFormatError(
        f"{path}, line {rows[0][0]}: {lines[0]!r} may be one number with a decimal comma or two "
        "numbers; say which with --decimal comma or --decimal point"
    )


def _decimal_mark(path: Path, rows: Rows, delimiter: str | None) -> str:
    cells = [(number, cell) for number, row in rows for cell in row]
    mark = "," if any("," in cell for _, cell in cells) else "."
    marked = [(number, cell) for number, cell in cells if mark in cell]
    # Semicolons go with decimal commas; other pairings may be groups of thousands.
    usual = (mark == ",") == (delimiter == ";")
    if marked and not usual and all(re.fullmatch(_GROUPED % mark, cell) for _, cell in marked):
        raise FileFormatError(
            f"{path}, line {marked[0][0]}: the {mark!r} in {marked[0][1]!r} may mark decimals or "
            "thousands; remove thousands separators, or give --decimal comma or --decimal point"
        )
    return mark


def _numbers(path: Path, rows: Rows, decimal: str) -> Array:
    width, values = len(rows[0][1]), []
    swap = str.maketrans(",.", ".,") if decimal == "," else {}
    for number, cells in rows:
        if len(cells) != width:
            raise FileFormatError(
                f"{path}, line {number}: {len(cells)} entries, but line {rows[0][0]} has {width}"
            )
        for column, cell in enumerate(cells, 1):
            if not _IS_NUMBER(plain := cell.translate(swap)):
                found = f"{cell[:40]!r} is not a number" if cell else "the cell is empty"
                hint = f" with the decimal mark {decimal!r}" * any(mark in cell for mark in ",.")
                raise FileFormatError(f"{path}, line {number}, column {column}: {found}{hint}")
            values.append(float(to_python_notation(plain)))
    return np.reshape(values, (len(rows), width))


def _refuse_numbered_header(path: Path, rows: Rows, width: int | None) -> None:
    number, cells = rows[0]
    numbered = len(cells) > 2 and cells == [str(k) for k in range(len(cells))]
    if numbered and len(rows) > 1 and not (width is not None and len(rows) == len(cells)):
        raise FileFormatError(
            f"{path}, line {number}: 0, 1, 2, … may be column numbers; delete the line, or write "
            "0.0 if it is data"
        )
