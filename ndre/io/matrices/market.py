"""Matrix Market files."""

import io
import re
from pathlib import Path
from typing import Any

import scipy.io

from ndre.errors import FileFormatError
from ndre.io.matrices.text import NUMBER, to_python_notation
from ndre.io.matrices.variable import Variable, require_room


def read_market(path: Path, text: str) -> list[Variable]:
    """SciPy does the reading, after a check: it would take `1,5` or `1.0D-3` for 1 in silence."""
    rows = [(i, line.strip()) for i, line in enumerate(text.splitlines(), 1) if line.strip()]
    words = rows[0][1].lower().split()
    if len(words) != 5 or "complex" in words:
        raise FileFormatError(f"{path} starts with {rows[0][1]!r}; expected a real matrix's banner")
    body = [(i, line) for i, line in rows[1:] if not line.startswith("%")]
    coordinate = words[2] == "coordinate"
    if not body or not re.fullmatch(r"\d+\s+\d+" + r"\s+\d+" * coordinate, body[0][1]):
        raise FileFormatError(f"{path} has no line of sizes after its Matrix Market banner")
    sizes = [int(word) for word in body[0][1].split()]
    shape, pattern = (sizes[0], sizes[1]), words[3] == "pattern"

    def load(width: int | None) -> Any:
        require_room(str(path), shape, sizes[2] if coordinate else None)
        form = re.compile(r"\s+".join([r"\d+"] * 2 * coordinate + [NUMBER] * (not pattern)))
        for number, line in body[1:]:
            if not form.fullmatch(line):
                raise FileFormatError(
                    f"{path}, line {number}: cannot read {line[:60]!r} as an entry"
                )
        n, symmetry = shape[0], words[4]
        stored = (
            n * shape[1] if symmetry == "general" else n * (n + 1 - 2 * ("skew" in symmetry)) // 2
        )
        if len(body) - 1 != (expected := sizes[2] if coordinate else stored):
            raise FileFormatError(
                f"{path} has {len(body) - 1} entries, and its header says {expected}"
            )
        if coordinate and symmetry != "general":
            _require_one_triangle(path, [line for _, line in body[1:]])
        banner = f"%%MatrixMarket matrix {words[2]} {'pattern' if pattern else 'real'} {symmetry}\n"
        entries = to_python_notation("\n".join(line for _, line in body))
        entries = re.sub(r"(?<![eE])\+", "", entries)
        return scipy.io.mmread(io.BytesIO(f"{banner}{entries}\n".encode()))

    return [Variable(path, None, shape, load)]


def _require_one_triangle(path: Path, lines: list[str]) -> None:
    entries = {(int(i), int(j)) for i, j, *_ in map(str.split, lines)}
    if any(i < j and (j, i) in entries for i, j in entries):
        raise FileFormatError(
            f"{path} says it is symmetric but stores both triangles, which would count twice; "
            "change its banner to 'general'"
        )
