"""Excel workbooks, by openpyxl. Each sheet is a table, with the titles and labels of any other."""

import dataclasses
import functools
import io
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ndre.errors import FileFormatError
from ndre.io.matrices import lines
from ndre.io.matrices.text import read_text
from ndre.io.matrices.variable import Variable, name_lone_matrix_after_file, not_a_matrix
from ndre.linalg.machine import FLOAT_BYTES, require_memory


def is_workbook(path: Path) -> bool:
    with zipfile.ZipFile(path) as archive:
        return "xl/workbook.xml" in archive.namelist()


def read_workbook(path: Path, decimal: str | None) -> list[Variable]:
    """A variable for each sheet that has numbers. An only sheet also goes by the file's name."""
    with zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
    require_memory(size / FLOAT_BYTES, f"reading {path}", "use .mat or .npz")
    found = []
    for title, data in _sheets(path, decimal or "."):
        try:
            (table,) = read_text(Path(f"{path}, sheet {title}"), data, decimal or ".", ";")
            size = lines.TEXT_OVERHEAD * len(data)
            found.append(dataclasses.replace(table, path=path, name=title.strip(), bytes=size))
        except FileFormatError:
            if data:
                found.append(not_a_matrix(path, title.strip(), "a sheet with no numbers"))
    if all(variable.skipped for variable in found):
        raise FileFormatError(f"{path} holds no numbers; expected a matrix on a sheet")
    return name_lone_matrix_after_file(found)


def _sheets(path: Path, decimal: str) -> Iterator[tuple[str, bytes]]:
    """Each sheet's title, and its cells as text with semicolons between them."""
    try:
        import openpyxl
    except ImportError:
        raise FileFormatError(
            f"{path} is an Excel workbook, which needs openpyxl; install that or ndre's extra "
            "[excel], or save each sheet as CSV"
        ) from None
    # openpyxl gets open files, since it would refuse a path with another suffix.
    with path.open("rb") as first, path.open("rb") as second, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of styles and extensions that it does not keep
        load = functools.partial(openpyxl.load_workbook, read_only=True)
        results, formulas = load(first, data_only=True), load(second)
        for sheets in zip(results.worksheets, formulas.worksheets, strict=True):
            text = io.BytesIO()
            for sheet in sheets:
                sheet.reset_dimensions()  # some programs record them wrongly
            for rows in zip(*(sheet.values for sheet in sheets), strict=True):
                cells = (_cell_text(x, y, decimal) for x, y in zip(*rows, strict=True))
                text.write(lines.normalised(";".join(cells) + "\n"))
            yield sheets[0].title, text.getvalue()


def _cell_text(value: Any, formula: Any, decimal: str) -> str:
    """A cell's value as text. A formula that was never calculated gives an unreadable entry."""
    if value is None:
        return "" if formula is None else "#UNCALCULATED!"
    if isinstance(value, bool | int):
        return str(int(value))
    if isinstance(value, float):
        return repr(value).replace(".", decimal)
    return " ".join(str(value).replace(";", " ").replace('"', " ").split())
