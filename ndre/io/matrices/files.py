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
from ndre.io.matrices import boeing, excel, headers, hierarchy, lines, market, matlab, npy, octave
from ndre.io.matrices.results import with_results_marked
from ndre.io.matrices.text import read_text
from ndre.io.matrices.variable import Variable
from ndre.linalg.machine import FLOAT_BYTES, memory_limit, require_memory

# Number of bytes, past any comments, that are searched for another format's banner.
_BANNER_WITHIN = 2000
# Number of bytes inflated at a time, so that a zipped file's size is checked as it grows.
_PIECE = 1 << 22
_ZIPPED: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_NOT_READ = {
    rb"\x80[\x02-\x05]": "a pickle, which is never loaded; save it as .npz",
    rb"Octave-1-[LB]": "in Octave's own binary format; write it with save -v7, or plain save",
    rb"\xd0\xcf\x11\xe0": "in Excel's old format; save it as .xlsx",
    rb"RD[ABX][23]\n|[ABX]\n\x00\x00\x00": "in R's own format; write each matrix with write.csv",
}
_NPY, _ZIP, _HDF5 = b"\x93NUMPY", (b"PK\x03\x04", b"PK\x05\x06"), b"\x89HDF"


def variables_in(path: Path, decimal: str | None = None, peek: bool = False) -> list[Variable]:
    """The matrices in a file, or in the files of a folder. With `peek`, their headers only."""
    return [variable for variable in contents_of(path, decimal, peek) if not variable.skipped]


def contents_of(path: Path, decimal: str | None = None, peek: bool = False) -> list[Variable]:
    """The same, with the cells, objects and text that are skipped."""
    if not path.is_dir():
        with _blaming(path):
            return with_results_marked(list(map(_guarded, _read(path, decimal, peek))))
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
        if h5py.is_hdf5(path) and hierarchy.is_solution(path):
            return True
        contents = contents_of(path, peek=True)
        return bool(contents) and all(variable.in_result for variable in contents)
    return False


def _unreadable(path: Path, error: Exception) -> Variable:
    """A folder may hold notes and pictures. They are an error only if their name is asked for."""

    def load(width: int | None) -> Any:
        raise error

    return Variable(path, None, (), load, readable=False)


def _read(path: Path, decimal: str | None, peek: bool) -> list[Variable]:
    with path.open("rb") as file:
        head = file.read(_BANNER_WITHIN)
    opener = next((f for mark, f in _ZIPPED.items() if re.match(mark, head)), None)
    if opener is not None:
        with opener(path) as file:
            head = file.read(_BANNER_WITHIN)
    for mark, what in _NOT_READ.items():
        if re.match(mark, head):
            raise FileFormatError(f"{path} is {what}")
    if opener is not None and (_is_mat(head) or head.startswith((_NPY, *_ZIP, _HDF5))):
        return _second_choice(_unzipped(path, opener, decimal, peek))
    if opener is None and (binary := _binary(path, head, decimal)) is not None:
        return list(map(headers.sized, binary)) if peek else binary
    start = lines.normalised(head[: len(head) // 4 * 4].rstrip(bytes(range(128, 256))))
    if not peek or octave.is_octave(start) or boeing.is_boeing(start):
        return _text(path, lines.normalised(_bytes(path, opener)), decimal)
    content, rows, size = headers.text_head(path, opener or open)
    (first,) = _text(path, content, decimal)
    return [headers.extended(first, 0 if market.is_market(content) else rows, size)]


def _is_mat(head: bytes) -> bool:
    ending = head[headers.MAT_HEADER_BYTES - 4 : headers.MAT_HEADER_BYTES]
    return ending in (b"\x00\x01IM", b"\x01\x00MI", b"\x00\x02IM", b"\x02\x00MI")


def _binary(path: Path, head: bytes, decimal: str | None) -> list[Variable] | None:
    if head.startswith(_NPY):
        return npy.read_npy(path)
    if head.startswith(_ZIP):
        workbook = excel.is_workbook(path)
        return (
            _second_choice(excel.read_workbook(path, decimal)) if workbook else npy.read_npz(path)
        )
    if head.startswith(b"MATLAB 7.3") or h5py.is_hdf5(path):
        found = hierarchy.read_hdf5(path, from_matlab := head.startswith(b"MATLAB"))
        return found if from_matlab or path.suffix.lower() == ".mat" else _second_choice(found)
    if _is_mat(head):
        return matlab.read_mat(path)
    # Version 4 begins with a small number in four bytes, which UTF-16 does not.
    if path.suffix.lower() == ".mat" and b"\x00\x00" in (head[:2], head[2:4]):
        return matlab.read_mat4(path)
    return None


def _text(path: Path, data: bytes, decimal: str | None) -> list[Variable]:
    if market.is_market(data):
        return market.read_market(path, data)
    if octave.is_octave(data):
        return _second_choice(octave.read_octave(path, data))
    if boeing.is_boeing(data):
        return _second_choice(boeing.read_boeing(path, data))
    if re.search(rb"(?im)^\W*matrixmarket +matrix", data[:_BANNER_WITHIN]):
        raise FileFormatError(
            f"{path} has a Matrix Market banner, but not as %%… on its first line"
        )
    return read_text(path, data, decimal)


def _second_choice(variables: list[Variable]) -> list[Variable]:
    return [dataclasses.replace(variable, second_choice=True) for variable in variables]


def _bytes(path: Path, opener: Callable[..., Any] | None) -> bytes:
    size, inflated = path.stat().st_size, io.BytesIO()
    if opener is not None:
        with opener(path) as file:
            _copy(file, inflated)
        size = inflated.tell()
    numbers = size * lines.TEXT_OVERHEAD / FLOAT_BYTES
    require_memory(numbers, f"reading {path} as text", "use .mat or .npz")
    return path.read_bytes() if opener is None else inflated.getvalue()


def _copy(source: Any, target: Any) -> None:
    """Until the source ends, or is known to be too large."""
    while target.tell() * lines.TEXT_OVERHEAD <= memory_limit() and (piece := source.read(_PIECE)):
        target.write(piece)


def _unzipped(
    path: Path, opener: Callable[..., Any], decimal: str | None, peek: bool
) -> list[Variable]:
    """A zipped binary file, through a copy that lasts for as long as its variables do."""

    def load(variable: Variable, width: int | None) -> Any:
        return variable.load(width)

    weakref.finalize(load, shutil.rmtree, folder := tempfile.mkdtemp(prefix="ndre-"), True)
    with opener(path) as file, (copy := Path(folder, path.name)).open("wb") as target:
        _copy(file, target)
        require_memory(target.tell() * lines.TEXT_OVERHEAD / FLOAT_BYTES, f"unzipping {path}")
    return [
        dataclasses.replace(found, path=path, load=functools.partial(load, found))
        for found in _read(copy, decimal, peek)
    ]


def _guarded(variable: Variable) -> Variable:
    def load(width: int | None) -> Any:
        with _blaming(variable.path):
            return variable.load(width)

    return dataclasses.replace(variable, load=load)


@contextlib.contextmanager
def _blaming(path: Path) -> Iterator[None]:
    """The libraries raise a dozen kinds of error for a damaged file, and none names it."""
    try:
        yield
    except (FileFormatError, TooLargeError, Warning):
        raise
    except Exception as error:
        raise_if_system_error(error, path)
        raise FileFormatError(f"{path} is damaged or truncated: {error}") from None
