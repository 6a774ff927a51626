"""NumPy's .npy and .npz files, and SciPy's sparse .npz. Nothing is unpickled."""

import functools
import math
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.sparse as sp

from ndre.errors import FileFormatError
from ndre.io.matrices.variable import Variable, require_memory_to_load


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], Any]:
    """The shape and dtype of an open .npy file."""
    formats = np.lib.format
    old = formats.read_magic(file) == (1, 0)
    read_header = formats.read_array_header_1_0 if old else formats.read_array_header_2_0
    shape, _, dtype = read_header(file)
    return shape, dtype


def _require_loadable(what: str, shape: tuple[int, ...], dtype: Any) -> None:
    if dtype.hasobject:
        raise FileFormatError(
            f"{what} holds pickled Python objects, which are never loaded; save plain arrays, "
            "or a sparse matrix with scipy.sparse.save_npz"
        )
    require_memory_to_load(what, shape)


def read_npy(path: Path) -> list[Variable]:
    with path.open("rb") as file:
        shape, dtype = _header(file)

    def load(width: int | None) -> Any:
        _require_loadable(str(path), shape, dtype)
        return np.load(path, allow_pickle=False)

    return [Variable(path, None, shape, load)]


def read_npz(path: Path) -> list[Variable]:
    with zipfile.ZipFile(path) as archive:
        members = [name for name in archive.namelist() if name.endswith(".npy")]
        headers = {name[:-4]: _header(archive.open(name)) for name in members}
    if not headers:
        raise FileFormatError(
            f"{path} is an archive with no arrays; unpack it, or save it as .xlsx"
        )

    def load(name: str, width: int | None = None) -> Any:
        _require_loadable(f"{name} in {path}", *headers[name])
        with np.load(path, allow_pickle=False) as archive:
            return archive[name]

    def load_sparse(width: int | None) -> Any:
        for name, header in headers.items():
            _require_loadable(f"{name} in {path}", *header)
        require_memory_to_load(str(path), shape, math.prod(headers["data"][0]))
        matrix = sp.load_npz(path)
        if hasattr(matrix, "check_format"):
            matrix.check_format()
        return matrix

    if {"format", "shape", "data"} <= headers.keys():
        shape = tuple(int(size) for size in load("shape"))
        return [Variable(path, None, shape, load_sparse)]
    nameless = list(headers) == ["arr_0"]
    return [
        Variable(path, None if nameless else name, header[0], functools.partial(load, name))
        for name, header in headers.items()
    ]
