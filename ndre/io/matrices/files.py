"""List the matrices in files and folders. The format is told from the contents."""

import contextlib
import dataclasses
import gzip
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py

from ndre.errors import FileFormatError, TooLargeError
from ndre.io.matrices import headers, market, matlab, npy, text
from ndre.io.matrices.variable import Variable
from ndre.linalg.machine import FLOAT_BYTES, memory_limit, require_memory

# Bytes of memory that parsing takes for each byte of text.
_TEXT_OVERHEAD = 32
# Another format's banner is looked for in so many characters, past any comments.
_BANNER_WITHIN = 2000
# A zipped file is inflated by so many bytes at a time, so that its size is checked as it grows.
_PIECE = 1 << 22


def variables_in(path: Path, decimal: str | None = None, peek: bool = False) -> list[Variable]:
    """The matrices in a file, or in the files of a folder. With `peek`, their headers only."""
    if not path.is_dir():
        with _blaming(path):
            return [_guarded(variable) for variable in _read(path, decimal, peek)]
    found = []
    for member in sorted(path.iterdir()):
        if member.is_file() and not member.name.startswith((".", "~$")):
            try:
                found += variables_in(member, decimal, peek)
            except (FileFormatError, TooLargeError) as error:
                found.append(_unreadable(member, error))
    return found


def _unreadable(path: Path, error: Exception) -> Variable:
    """A folder may hold notes and pictures. They are an error only if their name is asked for."""

    def load(width: int | None) -> Any:
        raise error

    return Variable(path, None, (), load, readable=False)


def _read(path: Path, decimal: str | None, peek: bool) -> list[Variable]:
    with path.open("rb") as file:
        head = file.read(headers.MAT_HEADER_BYTES)
    if peek and _is_mat(head) and not h5py.is_hdf5(path):
        return list(headers.mat_headers(path))
    if (binary := _binary(path, head)) is not None:
        return list(map(headers.sized, binary)) if peek else binary
    zipped = head.startswith(b"\x1f\x8b")
    if not peek:
        return _text(path, text.decode(_bytes(path, zipped)), decimal)
    content, rows, size = headers.text_head(path, zipped)
    (first,) = _text(path, content, decimal)
    return [headers.extended(first, 0 if _is_market(content) else rows, size)]


def _is_mat(head: bytes) -> bool:
    return len(head) == headers.MAT_HEADER_BYTES and head.endswith((b"IM", b"MI"))


def _is_market(content: str) -> bool:
    return re.match(r"\s*%%matrixmarket", content, re.IGNORECASE) is not None


def _binary(path: Path, head: bytes) -> list[Variable] | None:
    if head.startswith(b"\x93NUMPY"):
        return npy.read_npy(path)
    if head.startswith(b"PK"):
        return npy.read_npz(path)
    if head.startswith(b"MATLAB 7.3") or h5py.is_hdf5(path):
        if not (head.startswith(b"MATLAB") or path.suffix.lower() == ".mat"):
            raise FileFormatError(
                f"{path} is an HDF5 file, but neither a MATLAB file nor a lone ndre problem; "
                "save the matrices as .mat or .npz"
            )
        return matlab.read_mat73(path)
    if _is_mat(head) or (path.suffix.lower() == ".mat" and b"\x00" in head[:4]):
        return list(matlab.read_mat(path))
    if head[:1] == b"\x80" and head[1:2] in b"\x02\x03\x04\x05":
        raise FileFormatError(f"{path} is a pickle, which is never loaded; save it as .npz")
    return None


def _text(path: Path, content: str, decimal: str | None) -> list[Variable]:
    if _is_market(content):
        return market.read_market(path, content)
    if "matrixmarket" in content[:_BANNER_WITHIN].lower() or "# name:" in content[:_BANNER_WITHIN]:
        raise FileFormatError(
            f"{path} has a damaged Matrix Market banner, or is Octave text (use save -v7)"
        )
    return text.read_text(path, content, decimal)


def _bytes(path: Path, zipped: bool) -> bytes:
    size, pieces = path.stat().st_size, []
    if zipped:
        size = 0
        with gzip.open(path) as file:
            while size * _TEXT_OVERHEAD <= memory_limit() and (piece := file.read(_PIECE)):
                pieces.append(piece)
                size += len(piece)
    require_memory(
        size * _TEXT_OVERHEAD / FLOAT_BYTES, f"reading {path} as text", "use .mat or .npz"
    )
    return b"".join(pieces) if zipped else path.read_bytes()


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
    except (FileFormatError, TooLargeError, FileNotFoundError, PermissionError):
        raise
    except Exception as error:
        raise FileFormatError(f"{path} is damaged or truncated: {error}") from None
