"""Octave's default text format. Fields of structs are named `struct.field`."""

import functools
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ndre.errors import FileFormatError
from ndre.io.matrices import lines
from ndre.io.matrices.variable import (
    INSIDE_CONTAINER,
    Variable,
    not_a_matrix,
    require_memory_to_load,
)
from ndre.linalg.checks import Array

_RECORD_START = re.compile(rb"(?m)^[#%] name: (.*)\n[#%] type: (?:global )?(.*)\n")
_KEYWORD = re.compile(rb"[#%] (\w+): *(.*)\n")
_STRING = re.compile(rb"[#%] length: (\d+)\n")
_NUMERIC = re.compile(r"(\w+ )*(matrix|scalar)|bool|null_matrix|(double_)?range")


def is_octave(data: bytes) -> bool:
    """Whether text is in Octave's format: its opening comments give a name and a type."""
    comments = re.match(rb"(?:[#%].*\n|\n){1,50}", data)
    return comments is not None and _RECORD_START.search(comments[0]) is not None


class _Record(NamedTuple):
    """One value: its header's keywords, and where its numbers lie."""

    name: str
    kind: str
    keywords: dict[str, str]
    shape: tuple[int, ...]
    start: int
    end: int

    @property
    def members(self) -> int:
        """How many of the records that follow lie directly inside it."""
        if self.kind == "cell":
            return math.prod(self.shape)
        holds = "struct" in self.kind or self.kind in ("class", "function handle")
        return int(self.keywords.get("length", 0)) if holds else 0


def read_octave(path: Path, data: bytes) -> list[Variable]:
    records = _records(data)

    def walk(record: _Record, name: str) -> Iterator[Variable]:
        is_scalar_struct = record.kind == "scalar struct"
        if _NUMERIC.fullmatch(record.kind):
            load = functools.partial(_load, path, data, record)
            yield Variable(path, name, record.shape, load, bytes=_size(record))
        elif not is_scalar_struct and all(record.shape):
            yield not_a_matrix(path, name, f"of Octave's type {record.kind}")
        for _ in range(record.members):
            if (member := next(records, None)) is None:
                raise EOFError(f"it ends inside {record.name}")
            for found in walk(member, name if record.kind == "cell" else f"{name}.{member.name}"):
                if is_scalar_struct:
                    yield found
                elif found.name != name and record.kind != "function handle":
                    yield not_a_matrix(path, str(found.name), INSIDE_CONTAINER)

    return list({v.name: v for record in records for v in walk(record, record.name)}.values())


def _size(record: _Record) -> int:
    return lines.TEXT_OVERHEAD * (record.end - record.start)


def _records(data: bytes) -> Iterator[_Record]:
    """Every value in the file, in order. A container's members follow it."""
    found = _RECORD_START.search(data)
    while found:
        name, kind = (part.decode().strip() for part in found.groups())
        at, keywords, shape = found.end(), {}, None
        while line := _KEYWORD.match(data, at):
            if line[1] == b"name" or (line[1] == b"length" and "string" in kind):
                break
            keywords[line[1].decode()], at = line[2].decode(), line.end()
            if line[1] == b"ndims":
                stop = data.index(b"\n", at) + 1
                shape, at = tuple(map(int, data[at:stop].split())), stop
        while "string" in kind and (line := _STRING.match(data, at)):  # it may look like a header
            at = line.end() + int(line[1]) + 1
        if "rows" in keywords:
            shape = int(keywords["rows"]), int(keywords["columns"])
        elif "size" in keywords:
            shape = (int(keywords["size"]),) * 2
        found = _RECORD_START.search(data, at)
        end = found.start() if found else len(data)
        if kind.endswith("range"):
            at = data.index(b"\n", at) + 1  # past a comment that names the three numbers
            shape = 1, _range_length(*map(float, data[at:end].split()[:3]))
        yield _Record(name, kind, keywords, shape or (), at, end)


def _range_length(base: float, limit: float, step: float) -> int:
    """The number of entries in base:step:limit. With a zero step, `limit` is that number."""
    return max(math.floor(round((limit - base) / step, 9)) + 1, 0) if step else int(limit)


def _load(path: Path, data: bytes, record: _Record, width: int | None) -> Any:
    what, kind, shape = f"{record.name} in {path}", record.kind, record.shape
    values = _numbers(what, data, record)
    if kind.endswith("range"):
        require_memory_to_load(what, shape)
        return values[0] + values[2] * np.arange(shape[1])[None]
    if "sparse" in kind:
        table = values.reshape(int(record.keywords["nnz"]), 3).T
        places, entries = table[:2], table[2]
        require_memory_to_load(what, shape, len(entries))
        return sp.coo_array((entries, tuple(places.real.astype(int) - 1)), shape)
    if "diagonal" in kind:
        return sp.diags_array(values, shape=shape)
    if "permutation" in kind:
        P = sp.eye_array(shape[0], format="csr")[values.astype(int) - 1]
        return P.T if record.keywords["orient"] == "c" else P
    return values.reshape(shape, order="C" if "rows" in record.keywords else "F")


def _numbers(what: str, data: bytes, record: _Record) -> Array:
    values = lines.Numbers()
    for words in lines.words(data, record.start, record.end):
        if (plain := lines.plain_numbers(b" ".join(words))) is None:
            found = [lines.number(word.decode(), imaginary_alone=False) for word in words]
            if None in found:
                wrong = words[found.index(None)].decode()
                raise FileFormatError(f"{what} has {wrong!r}; expected finite numbers")
            plain = np.array(found)
        values.add(plain)
    return values.finished()
