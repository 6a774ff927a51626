"""The names, shapes and sizes of the matrices in a file, without holding any of them in memory."""

import dataclasses
import enum
import io
import math
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

from ndre.io.matrices import lines
from ndre.io.matrices.variable import (
    INSIDE_CONTAINER,
    SEARCHED_CELL_ENTRIES,
    Variable,
    not_a_matrix,
)
from ndre.linalg.machine import FLOAT_BYTES

# Least number of characters of a text file that are parsed to find its layout. Titles and comments
# have to end within them, or within `_HEAD_LINES`.
_HEAD_CHARACTERS = 1 << 16
# Least number of lines that are parsed, so that a very wide table shows more than its titles.
_HEAD_LINES = 12
# Number of bytes that are read at a time, which bounds the memory used.
_CHUNK = 1 << 20
# Number of characters after which a line is cut off. A file that is not text may have no line ends.
_LONGEST_LINE = 1 << 26
#: Length of the header of a MAT-file of version 5 or later. Its last two bytes give the byte order.
MAT_HEADER_BYTES = 128
# Largest memory / stored size of a sparse matrix. An entry may be stored in 5 bytes, and takes up
# to 15 once it is loaded.
_SPARSE_LOAD_RATIO = 3
# The type code of a compressed element of a MAT-file.
_COMPRESSED = 15
# The bit of an array's flags that says that an imaginary part follows the real one.
_COMPLEX_FLAG = 0x800
# Bytes that are inflated ahead, so that reading a tag does not cost a call of zlib.
_READ_AHEAD = 1 << 14


class _ArrayClass(enum.IntEnum):
    """The array classes of a MAT-file. Those from SPARSE to UINT64 hold numbers."""

    CELL = 1
    STRUCT = 2
    CHAR = 4
    SPARSE = 5
    UINT64 = 15
    FUNCTION = 16
    OPAQUE = 17


_SKIPPED: dict[int, str] = {
    _ArrayClass.CELL: "a cell",
    _ArrayClass.STRUCT: "a struct array",
    _ArrayClass.CHAR: "text",
    _ArrayClass.FUNCTION: "a function",
}


def _header_only(path: Path, name: str | None, shape: tuple[int, ...], size: int) -> Variable:
    """A variable with a shape and a `size` in bytes, which cannot be loaded."""

    def load(width: int | None) -> Any:
        raise RuntimeError(f"only the header of {path} was read")

    return Variable(path, name, shape, load, bytes=size)


def first_lines(path: Path, opener: Callable[..., Any]) -> tuple[bytes, int, int]:
    """The first lines, the number of rows of data after them, and the bytes to parse it all."""
    with opener(path, "rb") as raw:
        encoding = lines.encoding(raw.read(4))
        raw.seek(0)
        head: list[str] = []
        rows = size = 0
        stream = io.TextIOWrapper(raw, encoding, "replace")
        for line in iter(lambda: stream.readline(_LONGEST_LINE), ""):
            if size < _HEAD_CHARACTERS or len(head) < _HEAD_LINES:
                head.append(line)
            else:
                rows += lines.holds_data(line.rstrip("\r\n\x1a"))
            size += len(line)
    return lines.normalised("".join(head)), rows, lines.TEXT_OVERHEAD * size


def whole_text_header(variable: Variable, rows: int, size: int) -> Variable:
    """The header of a whole text file, from the `variable` of its first lines.

    `rows` is the number of further rows, and `size` the bytes that parsing it all would take.
    """
    header = _header_only(
        variable.path, None, (variable.shape[0] + rows, *variable.shape[1:]), size
    )
    return dataclasses.replace(header, is_table=variable.is_table)


def with_size(variable: Variable) -> Variable:
    """A variable of a binary file, with its size in memory."""
    if variable.bytes or variable.skipped:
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
    """The top-level variables of a MAT-file of version 5 to 7.

    SciPy's own listing gives neither the fields of a struct nor any size.
    """
    with path.open("rb") as file:
        order = "<" if file.read(MAT_HEADER_BYTES).endswith(b"IM") else ">"
        while tag := file.read(8):
            kind, size = struct.unpack(order + "II", tag)
            start, end = file.tell() - len(tag), file.tell() + size
            stream = _ElementStream(file, order, compressed := kind == _COMPRESSED)
            size = stream.tag()[1] if compressed else size
            found = {v.name: v for v in _matrices(path, stream, size, None, compressed)}
            end = end if compressed else file.tell()
            if end > path.stat().st_size:
                raise EOFError("it ends inside a variable")
            yield Element(start, end, list(found.values()))
            file.seek(end)


def _matrices(
    path: Path, stream: "_ElementStream", size: int, name: str | None, may_stop: bool = False
) -> Iterator[Variable]:
    """What one array holds. The stream is left at its end, unless it `may_stop` early.

    Octave overstates the size of short text, and so of all that holds it. The end is therefore
    found from an array's own elements, wherever their number is known.
    """
    if not size:
        return
    end, flags = stream.position + size, stream.numbers()[0]
    kind = flags & 0xFF
    shape = () if kind == _ArrayClass.OPAQUE else stream.numbers()
    own, count = stream.element().decode("latin1"), math.prod(shape)
    name, is_struct = own if name is None else name, kind == _ArrayClass.STRUCT
    if numeric := _ArrayClass.SPARSE <= kind <= _ArrayClass.UINT64:
        # Whole numbers are stored in fewer bytes than they take once loaded.
        held = _SPARSE_LOAD_RATIO * size if kind == _ArrayClass.SPARSE else FLOAT_BYTES * count
        if name:
            yield _header_only(path, name, shape, held)
    elif name and count and not (is_struct and count == 1):
        yield not_a_matrix(path, name, _SKIPPED.get(kind, "an object"))
    if is_struct or kind == _ArrayClass.CELL:
        names = [f"{name}.{field}" for field in _fields(stream)] if is_struct else [name]
        for _ in range(min(count, SEARCHED_CELL_ENTRIES) if may_stop or not names else count):
            for member in names:
                for found in _matrices(path, stream, stream.tag()[1], member):
                    if is_struct and count == 1:
                        yield found
                    elif found.name != name:
                        yield not_a_matrix(path, str(found.name), INSIDE_CONTAINER)
    elif may_stop:
        return
    elif numeric or kind == _ArrayClass.CHAR:
        # A sparse matrix has its row indices and column pointers before its values.
        for _ in range(1 + 2 * (kind == _ArrayClass.SPARSE) + bool(flags & _COMPLEX_FLAG)):
            if stream.position < end:
                stream.skip_element()
    else:
        stream.skip(end - stream.position)


def _fields(stream: "_ElementStream") -> list[str]:
    """Read the field names of a struct."""
    width, names = stream.numbers()[0], stream.element()
    starts = range(0, len(names), width or 1)
    return [names[start : start + width].split(b"\0")[0].decode("latin1") for start in starts]


class _ElementStream:
    """One top-level element of a MAT-file, inflated as it is read."""

    def __init__(self, file: IO[bytes], order: str, compressed: bool) -> None:
        self.file, self.order, self.position = file, order, 0
        self._inflater = zlib.decompressobj() if compressed else None
        self._ahead = b""

    def read(self, count: int) -> bytes:
        data = self.file.read(count) if self._inflater is None else self._ahead
        while self._inflater is not None and len(data) < count and not self._inflater.eof:
            packed = self._inflater.unconsumed_tail or self.file.read(_CHUNK)
            data += self._inflater.decompress(packed, max(count - len(data), _READ_AHEAD))
            if not packed:
                break
        if len(data) < count:
            raise EOFError("it ends inside a matrix")
        self.position, self._ahead = self.position + count, data[count:]
        return data[:count]

    def skip(self, count: int) -> None:
        end = self.position + count
        if self._inflater is None:
            self.file.seek(count, io.SEEK_CUR)
            self.position = end
        while self.position < end:
            self.read(min(_CHUNK, end - self.position))

    def skip_element(self) -> None:
        word, size = self.tag()
        self.skip(0 if word >> 16 else size + -size % 8)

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
