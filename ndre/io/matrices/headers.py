"""The names, shapes and sizes of the matrices in a file, without holding any of them in memory."""

import dataclasses
import io
import math
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

from ndre.io.matrices import lines
from ndre.io.matrices.variable import Variable
from ndre.linalg.machine import FLOAT_BYTES

# Titles and comments end within so many characters and lines.
_HEAD_CHARACTERS, _HEAD_LINES = 1 << 16, 12
# Files are read a megabyte at a time, and a line is cut off after 64 of those.
_CHUNK, _LONGEST_LINE = 1 << 20, 1 << 26
#: A MAT-file of version 5 or later begins with so many bytes. The last two give its byte order.
MAT_HEADER_BYTES = 128
# A sparse entry may be stored in 5 bytes, and takes up to three times that once it is loaded.
_SPARSE_GROWTH = 3
# The codes of a MAT-file's elements and array classes.
_COMPRESSED, _STRUCT, _SPARSE, _NUMERIC = 15, 2, 5, range(5, 16)


def _header(path: Path, name: str | None, shape: tuple[int, ...], size: int) -> Variable:
    def load(width: int | None) -> Any:
        raise RuntimeError(f"only the header of {path} was read")

    return Variable(path, name, shape, load, bytes=size)


def text_head(path: Path, opener: Callable[..., Any]) -> tuple[bytes, int, int]:
    """The first lines, the number of rows of data after them, and the bytes to parse it all."""
    with opener(path, "rb") as raw:
        encoding = lines.encoding(raw.read(4))
        raw.seek(0)
        head: list[str] = []
        rows = size = 0
        stream = io.TextIOWrapper(raw, encoding, "replace")
        # In pieces, as a file that is no text may have no line ends.
        for line in iter(lambda: stream.readline(_LONGEST_LINE), ""):
            if size < _HEAD_CHARACTERS or len(head) < _HEAD_LINES:
                head.append(line)
            else:
                rows += lines.holds_data(line.rstrip("\r\n\x1a"))
            size += len(line)
    return lines.normalised("".join(head)), rows, lines.TEXT_OVERHEAD * size


def extended(variable: Variable, rows: int, size: int) -> Variable:
    """The header of a whole text file, from the variable of its first lines."""
    header = _header(variable.path, None, (variable.shape[0] + rows, *variable.shape[1:]), size)
    return dataclasses.replace(header, is_table=variable.is_table)


def sized(variable: Variable) -> Variable:
    """A variable of a binary file, with its size in memory."""
    if variable.bytes:
        return variable
    path, size = variable.path, FLOAT_BYTES * math.prod(variable.shape)
    if variable.name is None and zipfile.is_zipfile(path):  # it may be sparse
        with zipfile.ZipFile(path) as archive:
            size = min(size, FLOAT_BYTES * sum(member.file_size for member in archive.infolist()))
    elif path.suffix.lower() == ".mat":  # version 4 is never compressed
        size = min(size, FLOAT_BYTES * path.stat().st_size)
    return dataclasses.replace(variable, bytes=size)


class Element(NamedTuple):
    """Where one variable of a MAT-file lies, and the headers of the matrices in it."""

    start: int
    end: int
    matrices: list[Variable]

    @property
    def bytes(self) -> int:
        return sum(matrix.bytes for matrix in self.matrices)


def mat_elements(path: Path) -> Iterator[Element]:
    """Versions 5 to 7. SciPy's listing gives neither the fields of a struct nor any size."""
    with path.open("rb") as file:
        order = "<" if file.read(MAT_HEADER_BYTES).endswith(b"IM") else ">"
        while tag := file.read(8):
            kind, size = struct.unpack(order + "II", tag)
            start, end = file.tell() - len(tag), file.tell() + size
            if end > path.stat().st_size:
                raise EOFError("it ends inside a variable")
            stream = _Stream(file, order, kind == _COMPRESSED)
            size = stream.tag()[1] if kind == _COMPRESSED else size
            yield Element(start, end, list(_matrices(path, stream, size, "")))
            file.seek(end)


def _matrices(path: Path, stream: "_Stream", size: int, name: str) -> Iterator[Variable]:
    if not size:
        return
    kind = stream.numbers()[0] & 0xFF
    if kind != _STRUCT and kind not in _NUMERIC:
        return
    shape = stream.numbers()
    name += stream.element().decode("latin1")
    if kind in _NUMERIC and name:
        # Whole numbers are stored in fewer bytes than they take once loaded.
        yield _header(
            path,
            name,
            shape,
            _SPARSE_GROWTH * size if kind == _SPARSE else FLOAT_BYTES * math.prod(shape),
        )
    elif kind == _STRUCT and shape == (1, 1):
        width, fields = stream.numbers()[0], stream.element()
        for start in range(0, len(fields), width or 1):
            field = fields[start : start + width].split(b"\0")[0].decode("latin1")
            size = stream.tag()[1]
            end = stream.position + size
            yield from _matrices(path, stream, size, f"{name}.{field}")
            while stream.position < end:
                stream.read(min(_CHUNK, end - stream.position))


class _Stream:
    """One top-level element of a MAT-file, inflated as it is read."""

    def __init__(self, file: IO[bytes], order: str, compressed: bool) -> None:
        self.file, self.order, self.position = file, order, 0
        self._inflater = zlib.decompressobj() if compressed else None

    def read(self, count: int) -> bytes:
        data = self.file.read(count) if self._inflater is None else b""
        while self._inflater is not None and len(data) < count and not self._inflater.eof:
            if not (packed := self._inflater.unconsumed_tail or self.file.read(_CHUNK)):
                data += self._inflater.decompress(b"", count - len(data))
                break
            data += self._inflater.decompress(packed, count - len(data))
        if len(data) < count:
            raise EOFError("it ends inside a matrix")
        self.position += count
        return data

    def tag(self) -> tuple[int, int]:
        return struct.unpack(self.order + "II", self.read(8))

    def element(self) -> bytes:
        """The data of the next element. Up to four bytes are packed into the tag itself."""
        (word,) = struct.unpack(self.order + "I", self.read(4))
        if word >> 16:
            return self.read(4)[: word >> 16]
        (size,) = struct.unpack(self.order + "I", self.read(4))
        return self.read(size + -size % 8)[:size]

    def numbers(self) -> tuple[int, ...]:
        data = self.element()
        return struct.unpack(f"{self.order}{len(data) // 4}i", data)
