"""MATLAB files up to version 7. Fields of structs are named `struct.field`."""

import dataclasses
import functools
import io
import warnings
from pathlib import Path
from typing import Any

import scipy.io
import scipy.sparse as sp

from ndre.io.matrices.headers import MAT_HEADER_BYTES, Element, mat_elements
from ndre.io.matrices.variable import Variable, not_a_matrix, require_memory_to_load
from ndre.linalg.machine import FLOAT_BYTES, require_memory


def read_mat(path: Path) -> list[Variable]:
    """The variables in a MAT-file of version 5 to 7.

    SciPy is given one variable at a time, since it fails on some objects.
    """
    return [
        header
        if header.skipped
        else dataclasses.replace(header, load=functools.partial(_load, element, header))
        for element in mat_elements(path)
        for header in element.matrices
    ]


def _load(element: Element, header: Variable, width: int | None) -> Any:
    path, (name, *fields) = header.path, str(header.name).split(".")
    require_memory(2 * element.bytes / FLOAT_BYTES, f"{name} in {path}")
    require_memory_to_load(f"{header.name} in {path}", header.shape, 0)
    with path.open("rb") as file:
        start = file.read(MAT_HEADER_BYTES)
        file.seek(element.start)
        alone = io.BytesIO(start + file.read(element.end - element.start))
    with warnings.catch_warnings(action="ignore"):  # of fields that are not asked for
        value = scipy.io.loadmat(alone)[name]
    for field in fields:
        value = value[field].item()
    if sp.issparse(value) and value.format == "csc":
        value.check_format()
    return value


def read_mat4(path: Path) -> list[Variable]:
    """The variables in a MAT-file of version 4, which has only matrices and text."""

    def load(name: str, shape: tuple[int, ...], kind: str, width: int | None) -> Any:
        require_memory_to_load(f"{name} in {path}", shape, 0 if kind == "sparse" else None)
        with path.open("rb") as file:
            return scipy.io.loadmat(file, variable_names=[name])[name]

    with path.open("rb") as file:
        listing = scipy.io.whosmat(file)
    return [
        not_a_matrix(path, name, "text")
        if kind == "char"
        else Variable(path, name, shape, functools.partial(load, name, shape, kind))
        for name, shape, kind in listing
    ]
