"""A problem from the user's own files."""

import functools
from pathlib import Path
from typing import Any, NamedTuple

from ndre.io.matrices.assemble import read_problem, term_headers
from workflow.lib.planning.stored import file_hash

make = read_problem


class Outline(NamedTuple):
    """What is known of the files without loading a matrix.

    Attributes
    ----------
    contents : dict
        For each term, its variable's name and a hash of its file. Files that give no term, and
        names that change no term, have no part in it.
    bytes : int
        What the terms take in memory, at most.
    """

    n: int
    files: list[Path]
    contents: dict[str, list[str]]
    bytes: int


def outline(**arguments: Any) -> Outline:
    headers, hashed = term_headers(**arguments), functools.cache(file_hash)
    contents = {
        term: [header.name or "", hashed(header.path) if header.path.is_file() else ""]
        for term, header in headers.items()
    }
    files = sorted({header.path for header in headers.values() if header.path.is_file()})
    # The middle axis, since time may be the first or the last of a stack.
    n = shape[len(shape) // 2] if (shape := headers["A"].shape) else 1
    return Outline(n, files, contents, sum(header.bytes for header in headers.values()))
