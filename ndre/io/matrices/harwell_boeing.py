"""Harwell–Boeing and Rutherford–Boeing files of assembled matrices.

SciPy's `hb_read` takes only the real unsymmetric kind, and only with spaces between its numbers.
"""

import itertools
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from ndre.errors import FileFormatError
from ndre.io.matrices import lines
from ndre.io.matrices.variable import Variable, require_memory_to_load
from ndre.linalg.checks import Array

_HEADER = re.compile(
    rb".*\n(?P<cards>(?: +\d+){4,5}) *\n(?P<kind>[rcpi][suhzr][ae])(?P<sizes>(?: +\d+){3,4}) *\n"
    rb"(?P<formats> *\(.*)\n",
    re.IGNORECASE,
)
# A Fortran format such as (16I5) or (1P,4D20.12): a scale, the numbers per line, and their width.
_FORMAT = re.compile(r"\((?:(-?\d+)P,?)?(\d*)\(?[IEDFG]S?(\d+)", re.IGNORECASE)
# Fortran leaves out the letter before an exponent of three digits.
_BARE_EXPONENT = re.compile(r"(?<=[\d.])(?=[-+]\d)")
# The factor with which one triangle is mirrored, by the second letter of the kind.
_MIRROR = {"s": 1, "h": 1, "z": -1}


def is_boeing(data: bytes) -> bool:
    return _HEADER.match(data) is not None


def read_boeing(path: Path, data: bytes) -> list[Variable]:
    header = _HEADER.match(data)
    assert header is not None
    field, symmetry, storage = list(header["kind"].decode().lower())
    n, p, count = map(int, header["sizes"].split()[:3])
    if storage == "e":
        raise FileFormatError(f"{path} holds finite elements; expected an assembled matrix")

    def load(width: int | None) -> Any:
        require_memory_to_load(str(path), (n, p), count)
        formats = _FORMAT.findall(header["formats"].decode().replace(" ", ""))
        rows = (line for _, line in lines.lines(data, (5, header.end())))
        if any(map(int, header["cards"].split()[4:])):
            next(rows)  # it describes right-hand sides, which follow the matrix
        starts, indices = (
            _read_numbers(rows, size, form).astype(int) - 1
            for size, form in zip((p + 1, count), formats, strict=False)
        )
        if field == "p":
            values = np.ones(count)
        else:
            values = _read_numbers(rows, count * (1 + (field == "c")), formats[2])
        values = values.view(complex) if field == "c" else values
        matrix = sp.csc_array((values, indices, starts), (n, p))
        matrix.check_format()
        if symmetry not in _MIRROR:
            return matrix
        if sp.triu(matrix, 1).nnz and sp.tril(matrix, -1).nnz:
            raise FileFormatError(f"{path} says it is symmetric, but stores both triangles")
        mirror = _MIRROR[symmetry] * (matrix - sp.diags_array(matrix.diagonal())).T
        return matrix + (mirror.conj() if symmetry == "h" else mirror)

    return [Variable(path, None, (n, p), load, bytes=lines.TEXT_OVERHEAD * len(data))]


def _read_numbers(rows: Iterator[str], count: int, form: tuple[str, str, str]) -> Array:
    """Read `count` numbers in a Fortran format, whose `form` is (scale, per line, width).

    A line is split at spaces if that gives the right count, and otherwise at fixed widths.
    """
    scale, per_line, width = int(form[0] or 0), int(form[1] or 1), int(form[2])
    values, remaining = lines.Numbers(), count
    for line in itertools.islice(rows, math.ceil(count / per_line)):
        if len(words := line.split()) != (expected := min(per_line, remaining)):
            words = [line[k * width : (k + 1) * width] for k in range(expected)]
        words = [_BARE_EXPONENT.sub("e", word.lower().replace("d", "e")) for word in words]
        # A scale factor acts only on numbers without an exponent.
        values.add(np.array([float(x) * (1 if "e" in x else 10.0**-scale) for x in words]))
        remaining -= expected
    if remaining:
        raise EOFError("it ends inside the matrix")
    return values.finished()
