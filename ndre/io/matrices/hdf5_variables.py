"""HDF5 files from MATLAB (version 7.3), from Octave, and from anyone else.

MATLAB and Octave store every array transposed, and mark their files. An array in an unmarked file
is taken as it is stored.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import h5py
import numpy as np
import scipy.sparse as sp

from ndre.errors import FileFormatError
from ndre.io.container import attributes, open_hdf5
from ndre.io.matrices.variable import (
    INSIDE_CONTAINER,
    SEARCHED_CELL_ENTRIES,
    Variable,
    name_lone_matrix_after_file,
    not_a_matrix,
    require_memory_to_load,
)
from ndre.linalg.machine import FLOAT_BYTES

_MATLAB_NUMBERS = {"", "double", "single", "logical"}
_MATLAB_NUMBERS |= {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}
# The attributes in which ndre, anndata, h5sparse and others name a sparse format.
_FORMAT_KEYS = "type", "encoding-type", "h5sparse_format", "format"


class _StoredMatrix(NamedTuple):
    """Where a matrix lies. A sparse one has the names of its values, indices and pointers."""

    node: str
    shape: tuple[int, ...]
    transposed: bool
    parts: tuple[str, ...] = ()
    by_rows: bool = False


#: Each name, with where its matrix lies, or else with what it is.
_Found: TypeAlias = Iterator[tuple[str, _StoredMatrix | str]]


def saved_by_ndre(path: Path) -> bool:
    """Whether `ndre.save` wrote this HDF5 file."""
    with open_hdf5(path) as file:
        return "format_version" in file.attrs and _text_attribute(file, "format") == "ndre"


def is_solution(path: Path) -> bool:
    """Whether an HDF5 file is a solution that `ndre.save` wrote."""
    with open_hdf5(path) as file:
        return (
            _text_attribute(file, "format") == "ndre"
            and _text_attribute(file, "kind") == "solution"
        )


def read_hdf5(path: Path, from_matlab: bool) -> list[Variable]:
    if is_solution(path):
        raise FileFormatError(f"{path} is a result of ndre, and not an input; leave it out")
    if saved_by_ndre(path):
        raise FileFormatError(f"{path} was saved by ndre; a saved problem is given on its own")
    with open_hdf5(path) as file:
        found = []
        for name, stored in dict(_walk(file, "", from_matlab, {file.id})).items():
            if isinstance(stored, str):
                found.append(not_a_matrix(path, name, stored))
                continue
            node = file[stored.node]
            count = sum(node[p].size for p in stored.parts if p in node) or math.prod(stored.shape)
            load = functools.partial(_load, path, stored)
            unmarked = not (stored.transposed or stored.parts)
            found.append(
                Variable(path, name, stored.shape, load, True, FLOAT_BYTES * count, unmarked)
            )
    return found if from_matlab else name_lone_matrix_after_file(found)


def _text_attribute(node: Any, key: str) -> str:
    value = node.attrs.get(key, "")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _walk(group: Any, prefix: str, matlab: bool, seen: set[Any]) -> _Found:
    """Everything below a group, with `prefix` before each name. `seen` guards against cycles."""
    for key in group:
        if isinstance(group.get(key, getlink=True), h5py.ExternalLink):
            yield prefix + key, "a link to another file"
        elif (node := group.get(key)) is None:
            yield prefix + key, "a broken link"
        elif not key.startswith("#") and node.id not in seen:
            yield from _contents(node, prefix + key, matlab, seen | {node.id})


def _contents(node: Any, name: str, matlab: bool, seen: set[Any]) -> _Found:
    """The matrix that a node is, or else what it holds, or else why it is skipped."""
    kind = _text_attribute(node, "MATLAB_class")
    transposed, entries = matlab or bool(kind), []
    if "OCTAVE_NEW_FORMAT" in node.attrs:
        kind, node, transposed = node["type"][()].decode(), node.get("value"), True
        readable = ("matrix" in kind or "scalar" in kind) and "diagonal" not in kind
        readable &= "permutation" not in kind
        if kind == "cell" and isinstance(node, h5py.Group):
            entries = [
                node[key] for key in itertools.islice(node, SEARCHED_CELL_ENTRIES) if key != "dims"
            ]
        elif kind == "struct" and isinstance(node, h5py.Group):
            yield from ((f"{name}.{key}", INSIDE_CONTAINER) for key in node)
    else:
        readable = kind in _MATLAB_NUMBERS | {"struct"} and "MATLAB_object_decode" not in node.attrs
        if kind == "cell" and h5py.check_ref_dtype(node.dtype):
            references = node[()].ravel()[:SEARCHED_CELL_ENTRIES]
            entries = [node.file[reference] for reference in references if reference]
    if readable and (stored := _locate_matrix(node, transposed)) is not None:
        yield name, stored
    elif readable and isinstance(node, h5py.Group):
        yield from _walk(node, name + ".", matlab, seen | {node.id})
    elif node is not None and not node.attrs.get("MATLAB_empty", 0):
        yield name, f"of the type {kind}" if kind else "not an array of numbers"
    for entry in (entry for entry in entries if entry.id not in seen):
        inner = _contents(entry, name, matlab, seen | {entry.id})
        yield from ((found, INSIDE_CONTAINER) for found, _ in inner if found != name)


def _locate_matrix(node: Any, transposed: bool) -> _StoredMatrix | None:
    """Where a node keeps its matrix, full or sparse; None if it is not a matrix."""
    if isinstance(node, h5py.Dataset):
        numeric = node.dtype.kind in "biufc" or node.dtype.names == ("real", "imag")
        if not numeric or node.shape is None:
            return None
        empty = node.attrs.get("MATLAB_empty", 0) or "OCTAVE_EMPTY_MATRIX" in node.attrs
        shape = (0, 0) if empty else node.shape[:: -1 if transposed else 1]
        return _StoredMatrix(node.name, shape, transposed)
    if not isinstance(node, h5py.Group):
        return None
    if "MATLAB_sparse" in node.attrs:
        shape = int(node.attrs["MATLAB_sparse"]), node["jc"].size - 1
        return _StoredMatrix(node.name, shape, False, ("data", "ir", "jc"))
    if {"nr", "nc", "ridx", "cidx"} <= set(node):
        shape = int(node["nr"][()]), int(node["nc"][()])
        return _StoredMatrix(node.name, shape, False, ("data", "ridx", "cidx"))
    form = {_text_attribute(node, key)[:3] for key in _FORMAT_KEYS} & {"csr", "csc"}
    shape = attributes(node).get("shape", node.attrs.get("h5sparse_shape"))
    if len(form) == 1 and shape is not None and {"data", "indices", "indptr"} <= set(node):
        parts = "data", "indices", "indptr"
        return _StoredMatrix(node.name, tuple(map(int, shape)), False, parts, form == {"csr"})
    return None


def _load(path: Path, stored: _StoredMatrix, width: int | None) -> Any:
    with open_hdf5(path) as file:
        node, what, shape = file[stored.node], f"{stored.node[1:]} in {path}", stored.shape
        if not stored.parts:
            require_memory_to_load(what, shape)
            values = _numbers(node) if all(shape) else np.zeros(shape)
            return values.T if stored.transposed else values
        require_memory_to_load(what, shape, node["data"].size if "data" in node else 0)
        if "data" not in node:
            return sp.csc_array(shape)
        indices, starts = (node[part][()].ravel().astype(np.int64) for part in stored.parts[1:])
        parts = _numbers(node["data"]).ravel(), indices, starts
        matrix = (sp.csr_array if stored.by_rows else sp.csc_array)(parts, shape=shape)
        matrix.check_format()
        return matrix


def _numbers(dataset: h5py.Dataset) -> Any:
    """A dataset as an array, with MATLAB's (real, imag) pairs made complex."""
    data = np.asarray(dataset[()])
    return data["real"] + 1j * data["imag"] if data.dtype.names else data
