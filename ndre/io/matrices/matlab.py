"""MATLAB files, in the old forms and in v7.3. Fields of structs are named `struct.field`."""

import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io
import scipy.sparse as sp

from ndre.io.matrices.variable import Variable, require_room

_NOT_NUMERIC = (
    "char",
    "cell",
    "struct",
    "function",
    "object",
    "opaque",
    "function_handle",
    "string",
)


def read_mat(path: Path) -> Iterator[Variable]:
    """Versions 4 to 7."""

    def load(name: str, shape: tuple[int, ...], kind: str, width: int | None = None) -> Any:
        require_room(f"{name} in {path}", shape, 0 if kind in ("sparse", "logical") else None)
        with path.open("rb") as file:
            value = scipy.io.loadmat(file, variable_names=[name])[name]
        if sp.issparse(value) and value.format == "csc":
            value.check_format()
        return value

    with path.open("rb") as file:
        listing = scipy.io.whosmat(file)
    for name, shape, kind in listing:
        if kind == "struct" and shape == (1, 1):
            yield from _fields(path, name, load(name, shape, kind))
        elif kind not in _NOT_NUMERIC:
            yield Variable(path, name, shape, functools.partial(load, name, shape, kind))


def _fields(path: Path, name: str, value: Any) -> Iterator[Variable]:
    if value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _fields(path, f"{name}.{field}", value[field].item())
    elif value.dtype.kind in "biufc":
        yield Variable(path, name, value.shape, lambda width: value)


def read_mat73(path: Path) -> list[Variable]:
    """Version 7.3, which is HDF5 with every array transposed."""
    found: list[Variable] = []

    def visit(group: h5py.Group) -> None:
        for node in (group[name] for name in group if not name.startswith("#")):
            kind = node.attrs.get("MATLAB_class", b"")
            kind = kind.decode() if isinstance(kind, bytes) else kind
            if isinstance(node, h5py.Group) and "MATLAB_sparse" not in node.attrs:
                visit(node)
            elif kind not in _NOT_NUMERIC and "MATLAB_object_decode" not in node.attrs:
                load = functools.partial(_load73, path, node.name)
                found.append(Variable(path, node.name[1:].replace("/", "."), _shape(node), load))

    with h5py.File(path, "r", locking=False) as file:
        visit(file)
    return found


def _shape(node: Any) -> tuple[int, ...]:
    if isinstance(node, h5py.Group):
        return int(node.attrs["MATLAB_sparse"]), node["jc"].size - 1
    return (0, 0) if node.attrs.get("MATLAB_empty", 0) else node.shape[::-1]


def _load73(path: Path, name: str, width: int | None) -> Any:
    with h5py.File(path, "r", locking=False) as file:
        node, what = file[name], f"{name[1:]} in {path}"
        shape = _shape(node)
        if isinstance(node, h5py.Dataset):
            require_room(what, shape)
            return _numbers(node).T if all(shape) else np.zeros(shape)
        require_room(what, shape, node["data"].size if "data" in node else 0)
        if "data" not in node:
            return sp.csc_array(shape)
        rows, starts = (node[part][()].ravel().astype(np.int64) for part in ("ir", "jc"))
        matrix = sp.csc_array((_numbers(node["data"]).ravel(), rows, starts), shape=shape)
        matrix.check_format()
        return matrix


def _numbers(dataset: h5py.Dataset) -> Any:
    data = dataset[()]
    return data["real"] + 1j * data["imag"] if data.dtype.names else data
