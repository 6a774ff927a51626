"""Text as UTF-8 bytes, walked in blocks, so that no object is held for each line or cell."""

import array
import codecs
import re
from collections.abc import Iterable, Iterator
from typing import TypeAlias

import numpy as np

from ndre.linalg.checks import Array

#: Peak memory for reading a text file / the file's size. A digit and its delimiter become 8 bytes.
TEXT_OVERHEAD = 10
#: Number of bytes of text that are decoded, split and converted at a time, to bound the memory.
BLOCK = 1 << 18
NUMBER = r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?"
_IS_NUMBER = re.compile(NUMBER).fullmatch
# A complex number as NumPy writes it, such as (1+2j); as Excel does, 1-i; or Octave, (1,2).
_COMPLEX = re.compile(rf"\(?({NUMBER})(?:(?=[-+])\+?({NUMBER}|[-+])[ijJ]|,({NUMBER})(?=\)))\)?")
_IMAGINARY = re.compile(rf"({NUMBER})[ijJ]")
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LINE_ENDS = dict.fromkeys(map(ord, "\r\v\f\x1c\x1d\x1e\x85\u2028\u2029"), "\n")
_NEEDS_CLEANING = re.compile("[\r\v\f\x1c\x1d\x1e\x85\u2028\u2029\ufeff\u2212]")
_CLEANING_TABLE = _LINE_ENDS | {0xFEFF: "", 0x2212: "-"}
_COMMENT = re.compile(r"(?i)\s*(%|#(?![a-z/0]+[!?]|n/a)|\"?sep=)")
_FORTRAN_EXPONENTS = bytes.maketrans(b"Dd", b"ee")

#: A line's number, counted from one, and its offset.
Place: TypeAlias = tuple[int, int]


def encoding(start: bytes) -> str:
    """The form of Unicode that a file's first four bytes suggest."""
    found = next((name for mark, name in _BYTE_ORDER_MARKS if start.startswith(mark)), "utf-8")
    if found == "utf-8" and len(start) > 1 and (start[0] == 0) != (start[1] == 0):
        return "utf-16-le" if start[0] else "utf-16-be"
    return found


def normalised(data: bytes | str) -> bytes:
    """Any form of Unicode or a legacy code page as UTF-8, with plain line ends and minus signs."""
    if isinstance(data, str):
        return b"".join(_cleaned([data]))
    view = memoryview(data)
    pieces = [view[start : start + BLOCK] for start in range(0, len(data), BLOCK)]
    try:
        return b"".join(_cleaned(codecs.iterdecode(pieces, encoding(data[:4]))))  # type: ignore[arg-type]
    except UnicodeDecodeError:  # code pages can differ only in the labels
        return b"".join(_cleaned(codecs.iterdecode(pieces, "cp1252", "replace")))  # type: ignore[arg-type]


def _cleaned(pieces: Iterable[str]) -> Iterator[bytes]:
    after_return = False
    for piece in pieces:
        text = piece.removeprefix("\n" * after_return).replace("\r\n", "\n").rstrip("\x1a")
        after_return = piece.endswith("\r")
        yield (text.translate(_CLEANING_TABLE) if _NEEDS_CLEANING.search(text) else text).encode()


def holds_data(line: str) -> bool:
    """Whether a line is neither empty nor a comment."""
    return bool(line.strip(' \t,;|"\xa0')) and not _COMMENT.match(line)


def blocks(
    data: bytes, place: Place = (1, 0), end: int | None = None
) -> Iterator[tuple[int, bytes]]:
    """Blocks of whole lines, each with the number of its first line.

    A block has at most `BLOCK` bytes, unless a single line is longer.
    """
    (number, start), end = place, len(data) if end is None else end
    while start < end:
        stop = data.rfind(b"\n", start, min(start + BLOCK, end)) + 1
        stop = stop or data.find(b"\n", start, end) + 1 or end
        yield number, (block := data[start:stop])
        number, start = number + block.count(b"\n"), stop


def lines(data: bytes, place: Place = (1, 0)) -> Iterator[tuple[Place, str]]:
    """Each line with its place."""
    number, start = place
    while start < len(data):
        stop = data.find(b"\n", start) + 1 or len(data) + 1
        yield (number, start), data[start : stop - 1].decode()
        number, start = number + 1, stop


def backwards(data: bytes) -> Iterator[str]:
    """The lines from the last to the first."""
    stop = len(data)
    while stop > 0:
        start = data.rfind(b"\n", 0, stop)
        yield data[start + 1 : stop].decode()
        stop = start


def words(data: bytes, start: int, end: int) -> Iterator[list[bytes]]:
    """The words between white space in data[start:end], one list for each block."""
    while start < end:
        space = re.compile(rb"\s").search(data, min(start + BLOCK, end), end)
        stop = space.end() if space else end
        yield data[start:stop].split()
        start = stop


def plain_numbers(text: bytes) -> Array | None:
    """The numbers between white space; None if there is anything else, such as a NaN."""
    if text.translate(None, b"0123456789+-.eEdD \t\n"):
        return None
    try:
        return np.array(text.translate(_FORTRAN_EXPONENTS).split(), float)
    except ValueError:
        return None


def number(word: str, imaginary_alone: bool) -> complex | None:
    """The real or complex number in a word; None if there is none.

    `imaginary_alone` admits such words as -2j. Between spaces, that could be the end of "1 -2j".
    """
    parts: Iterable[str]
    if _IS_NUMBER(word):
        parts = word, "0"
    elif found := _COMPLEX.fullmatch(word):
        parts = found[1], {"+": "1", "-": "-1"}.get(found[2], found[2]) or found[3]
    elif (imaginary_alone or word[:1] not in "+-") and (found := _IMAGINARY.fullmatch(word)):
        parts = "0", found[1]
    else:
        return None
    real, imaginary = (float(re.sub("[dD]", "e", part)) for part in parts)
    return complex(real, imaginary) if imaginary else real


class Numbers:
    """A vector that grows in place. It is real until a complex block is added."""

    def __init__(self) -> None:
        self._values = array.array("d")
        self._dtype: type = float

    def add(self, values: Array) -> None:
        if np.iscomplexobj(values) and self._dtype is float:
            self._values = array.array("d", self.finished().astype(complex).tobytes())
            self._dtype = complex
        self._values.frombytes(values.astype(self._dtype, copy=False).tobytes())

    def finished(self) -> Array:
        return np.frombuffer(self._values, self._dtype)
