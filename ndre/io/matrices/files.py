"""List the matrices in files and folders. The format is told from the contents."""

import bz2
import contextlib
import dataclasses
import functools
import gzip
import io
import lzma
import re
import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import h5py

from ndre.errors import FileFormatError, TooLargeError
from ndre.io.container import raise_if_system_error
from ndre.io.matrices import (
    excel,
    harwell_boeing,
    hdf5_variables,
    headers,
    lines,
    matlab,
    matrix_market,
    npy,
    octave,
)
from ndre.io.matrices.earlier_results import with_results_marked
from ndre.io.matrices.text import read_text
from ndre.io.matrices.variable import Variable
from ndre.linalg.machine import FLOAT_BYTES, memory_limit, require_memory

# Number of bytes at the start of a file that are searched for a format's signature or banner. It
# leaves room for comments before them.
_BANNER_SEARCH_BYTES = 2000
# Number of bytes inflated at a time, so that a zipped file's size is checked as it grows.
_INFLATE_BYTES = 1 << 22
# The signature of each compressed format, and the function that opens it.
_DECOMPRESSORS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
# The signature of each format that is recognised but not read, and the end of its error message.
_REFUSED_FORMATS = {
    rb"\x80[\x02-\x05]": "a pickle, which is never loaded; save it as .npz",
    rb"Octave-1-[LB]": "in Octave's own binary format; write it with save -v7, or plain save",
    rb"\xd0\xcf\x11\xe0": "in Excel's old format; save it as .xlsx",
    rb"RD[ABX][23]\n|[ABX]\n\x00\x00\x00": "in R's own format; write each matrix with write.csv",
}
# The first bytes of each binary format.
_NPY = b"\x93NUMPY"
_ZIP = b"PK\x03\x04", b"PK\x05\x06"
_HDF5 = b"\x89HDF"


def variables_in(path: Path, decimal: str | None = None, peek: bool = False) -> list[Variable]:
    """The matrices in a file, or in the files of a folder. With `peek`, their headers only."""
    return [variable for variable in contents_of(path, decimal, peek) if not variable.skipped]


def contents_of(path: Path, decimal: str | None = None, peek: bool = False) -> list[Variable]:
    """All variables in a file or a folder, including skipped cells, objects and text."""
    if not path.is_dir():
        with _naming_file_in_errors(path):
            return with_results_marked(list(map(_with_file_in_errors, _read(path, decimal, peek))))
    found = []
    for member in members_of(path):
        try:
            found += contents_of(member, decimal, peek)
        except (FileFormatError, TooLargeError) as error:
            found.append(_unreadable(member, error))
    return found


def members_of(folder: Path) -> list[Path]:
    """The files of a folder that are read: all but hidden ones and Excel's locks."""
    files = (path for path in sorted(folder.iterdir()) if path.is_file())
    return [path for path in files if not path.name.startswith((".", "~$"))]


def is_result(path: Path) -> bool:
    """Whether a file holds a result of ndre, in any format, and nothing else."""
    with contextlib.suppress(FileFormatError, TooLargeError, OSError):
        if h5py.is_hdf5(path) and hdf5_variables.is_solution(path):
            return True
        contents = contents_of(path, peek=True)
        return bool(contents) and all(variable.in_result for variable in contents)
    return False


def _unreadable(path: Path, error: Exception) -> Variable:
    """A variable for a folder's unreadable file, which raises `error` only if it is loaded.

    A folder may hold notes and pictures beside its matrices.
    """

    def load(width: int | None) -> Any:
        raise error

    return Variable(path, None, (), load, readable=False)


def _read(path: Path, decimal: str | None, peek: bool) -> list[Variable]:
    """The variables in one file, whatever its format and compression."""
    with path.open("rb") as file:
        head = file.read(_BANNER_SEARCH_BYTES)
    opener = next((f for mark, f in _DECOMPRESSORS.items() if re.match(mark, head)), None)
    if opener is not None:
        with opener(path) as file:
            head = file.read(_BANNER_SEARCH_BYTES)
    for mark, what in _REFUSED_FORMATS.items():
        if re.match(mark, head):
            raise FileFormatError(f"{path} is {what}")
    if opener is not None and (_is_mat(head) or head.startswith((_NPY, *_ZIP, _HDF5))):
        return _second_choice(_unzipped(path, opener, decimal, peek))
    if opener is None and (binary := _read_binary(path, head, decimal)) is not None:
        return list(map(headers.with_size, binary)) if peek else binary
    # Cut at a whole character, whichever form of Unicode the text is in.
    start = lines.normalised(head[: len(head) // 4 * 4].rstrip(bytes(range(128, 256))))
    if not peek or octave.is_octave(start) or harwell_boeing.is_boeing(start):
        return _read_any_text(path, lines.normalised(_text_bytes(path, opener)), decimal)
    content, rows, size = headers.first_lines(path, opener or open)
    (first,) = _read_any_text(path, content, decimal)
    return [headers.whole_text_header(first, 0 if matrix_market.is_market(content) else rows, size)]


def _is_mat(head: bytes) -> bool:
    """Whether a file's first bytes are the header of a MAT-file of version 5 or later."""
    ending = head[headers.MAT_HEADER_BYTES - 4 : headers.MAT_HEADER_BYTES]
    return ending in (b"\x00\x01IM", b"\x01\x00MI", b"\x00\x02IM", b"\x02\x00MI")


def _read_binary(path: Path, head: bytes, decimal: str | None) -> list[Variable] | None:
    """The variables in a binary file that starts with `head`; None if it is no such file."""
    if head.startswith(_NPY):
        return npy.read_npy(path)
    if head.startswith(_ZIP):
        if excel.is_workbook(path):
            return _second_choice(excel.read_workbook(path, decimal))
        return npy.read_npz(path)
    if head.startswith(b"MATLAB 7.3") or h5py.is_hdf5(path):
        from_matlab = head.startswith(b"MATLAB")
        found = hdf5_variables.read_hdf5(path, from_matlab)
        return found if from_matlab or path.suffix.lower() == ".mat" else _second_choice(found)
    if _is_mat(head):
        return matlab.read_mat(path)
    # Version 4 begins with a small number in four bytes, which UTF-16 does not.
    if path.suffix.lower() == ".mat" and b"\x00\x00" in (head[:2], head[2:4]):
        return matlab.read_mat4(path)
    return None


def _read_any_text(path: Path, data: bytes, decimal: str | None) -> list[Variable]:
    if matrix_market.is_market(data):
        return matrix_market.read_market(path, data)
    if octave.is_octave(data):
        return _second_choice(octave.read_octave(path, data))
    if harwell_boeing.is_boeing(data):
        return _second_choice(harwell_boeing.read_boeing(path, data))
    if re.search(rb"(?im)^\W*matrixmarket +matrix", data[:_BANNER_SEARCH_BYTES]):
        raise FileFormatError(
            f"{path} has a Matrix Market banner, but not as %%… on its first line"
        )
    return read_text(path, data, decimal)


def _second_choice(variables: list[Variable]) -> list[Variable]:
    return [dataclasses.replace(variable, second_choice=True) for variable in variables]


def _text_bytes(path: Path, opener: Callable[..., Any] | None) -> bytes:
    """A text file's bytes, decompressed by `opener` if given. Raises if parsing cannot fit."""
    size, inflated = path.stat().st_size, io.BytesIO()
    if opener is not None:
        with opener(path) as file:
            _copy_within_memory(file, inflated)
        size = inflated.tell()
    numbers = size * lines.TEXT_OVERHEAD / FLOAT_BYTES
    require_memory(numbers, f"reading {path} as text", "use .mat or .npz")
    return path.read_bytes() if opener is None else inflated.getvalue()


def _copy_within_memory(source: Any, target: Any) -> None:
    """Copy one open file to another, until it ends or is known to be too large to parse."""
    while target.tell() * lines.TEXT_OVERHEAD <= memory_limit() and (
        piece := source.read(_INFLATE_BYTES)
    ):
        target.write(piece)


def _unzipped(
    path: Path, opener: Callable[..., Any], decimal: str | None, peek: bool
) -> list[Variable]:
    """The variables in a compressed binary file, through a copy that lasts as long as they do."""

    def load(variable: Variable, width: int | None) -> Any:
        return variable.load(width)

    folder = tempfile.mkdtemp(prefix="ndre-")
    weakref.finalize(load, shutil.rmtree, folder, ignore_errors=True)
    copy = Path(folder, path.name)
    with opener(path) as file, copy.open("wb") as target:
        _copy_within_memory(file, target)
        require_memory(target.tell() * lines.TEXT_OVERHEAD / FLOAT_BYTES, f"unzipping {path}")
    return [
        dataclasses.replace(found, path=path, load=functools.partial(load, found))
        for found in _read(copy, decimal, peek)
    ]


def _with_file_in_errors(variable: Variable) -> Variable:
    def load(width: int | None) -> Any:
        with _naming_file_in_errors(variable.path):
            return variable.load(width)

    return dataclasses.replace(variable, load=load)


@contextlib.contextmanager
def _naming_file_in_errors(path: Path) -> Iterator[None]:
    """Turn the many errors that libraries raise for a damaged file into one that names it."""
    try:
        yield
    except (FileFormatError, TooLargeError, Warning):
        raise
    except Exception as error:
        raise_if_system_error(error, path)
        raise FileFormatError(f"{path} is damaged or truncated: {error}") from None
