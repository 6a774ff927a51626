"""Matrix Market files."""

import io
import re
from pathlib import Path
from typing import Any

import scipy.io
import scipy.sparse as sp

from ndre.errors import FileFormatError
from ndre.io.matrices import lines
from ndre.io.matrices.variable import Variable, require_memory_to_load

_NO_ENTRY = re.compile(rb"(?m)^[ \t]*(?:%.*)?\n")
# The number of values in an entry of each kind, where it is not one.
_FIELDS = {"pattern": 0, "complex": 2}


def is_market(data: bytes) -> bool:
    return re.match(rb"\s*%%matrixmarket", data, re.IGNORECASE) is not None


def read_market(path: Path, data: bytes) -> list[Variable]:
    """The matrix in a Matrix Market file.

    SciPy reads it after a check, since it would silently take `1,5` or `1.0D-3` for 1.
    """
    rows = ((place, line.strip()) for place, line in lines.lines(data) if line.strip())
    banner = next(rows)[1]
    if len(words := banner.lower().split()) != 5:
        raise FileFormatError(f"{path} starts with {banner!r}; expected a matrix's banner")
    form, field, symmetry = words[2:]
    coordinate = form == "coordinate"
    (number, offset), line = next((row for row in rows if row[1][0] != "%"), ((0, 0), ""))
    if not re.fullmatch(r"\d+\s+\d+" + r"\s+\d+" * coordinate, line):
        raise FileFormatError(f"{path} has no line of sizes after its Matrix Market banner")
    sizes = [int(word) for word in line.split()]
    n, p = sizes[:2]
    stored = n * p if symmetry == "general" else n * (n + 1 - 2 * ("skew" in symmetry)) // 2
    expected = sizes[2] if coordinate else stored
    start = number + 1, data.find(b"\n", offset) + 1 or len(data)

    def load(width: int | None) -> Any:
        require_memory_to_load(str(path), (n, p), expected if coordinate else None)
        entry = r"[ \t]+".join([r"\d+"] * 2 * coordinate + [lines.NUMBER] * _FIELDS.get(field, 1))
        kind = field if field in _FIELDS else "real"
        head = f"%%MatrixMarket matrix {form} {kind} {symmetry}\n{line}\n"
        text, count = _validated_text(path, data, start, entry, head)
        if count != expected:
            raise FileFormatError(f"{path} has {count} entries, and its header says {expected}")
        matrix = scipy.io.mmread(text)
        if coordinate and symmetry != "general":
            _require_one_triangle(path, matrix, count)
        return matrix

    return [Variable(path, None, (n, p), load)]


def _validated_text(
    path: Path, data: bytes, start: lines.Place, entry: str, head: str
) -> tuple[io.BytesIO, int]:
    """The file as SciPy wants it, and the number of its entries."""
    wrong = re.compile(rf"(?m)^(?![ \t]*(?:{entry}[ \t]*|%.*)?$).*".encode())
    text, count = io.BytesIO(), 0
    text.write(head.encode())
    for number, block in lines.blocks(data, start):
        if found := wrong.search(block):
            number += block.count(b"\n", 0, found.start())
            line = found[0].decode().strip()
            raise FileFormatError(f"{path}, line {number}: cannot read {line[:60]!r} as an entry")
        block = _NO_ENTRY.sub(b"", block + b"\n")
        count += block.count(b"\n")
        text.write(block.replace(b"D", b"e").replace(b"d", b"e").replace(b"+", b""))
    text.seek(0)
    return text, count


def _require_one_triangle(path: Path, matrix: Any, count: int) -> None:
    """Refuse a symmetric file that stores an entry and its mirror image.

    SciPy lists the file's own `count` entries first, and then their mirror images.
    """
    rows, columns = matrix.row[:count], matrix.col[:count]
    if not ((upper := rows < columns).any() and (lower := rows > columns).any()):
        return
    above = sp.csr_array((upper[upper], (rows[upper], columns[upper])), matrix.shape)
    mirrored = sp.csr_array((lower[lower], (columns[lower], rows[lower])), matrix.shape)
    if above.multiply(mirrored).nnz:
        raise FileFormatError(
            f"{path} says it is symmetric but stores both triangles, which would count twice; "
            "change its banner to 'general'"
        )
