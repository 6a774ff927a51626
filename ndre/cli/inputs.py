"""The files that a command reads, which it must never overwrite."""

import ast
import contextlib
import glob
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

from ndre.io.atomic import PathLike
from ndre.io.matrices.files import is_result, members_of

# The suffixes that a plug-in may add to a file's name, as `loadmat` does.
_IMPLIED_SUFFIXES = "", ".mat", ".npz", ".h5", ".hdf5"


def require_no_input(flag: str, output: Path, inputs: Iterable[PathLike]) -> None:
    """Refuse an output that is one of the `inputs`, or lies in an input folder, under any name.

    An earlier result that merely lies in such a folder is not an input, so that a solve can be
    repeated. `flag` is the option that named the output.
    """
    if not output.exists():
        return
    for path in map(Path, inputs):
        in_folder = os.path.isdir(path)
        for file in members_of(path) if in_folder else [path]:
            if _is_same(file, output) and not (in_folder and is_result(file)):
                other = f", as {file}" if file != output else ""
                raise ValueError(f"{flag} {output} is also an input{other}; choose another name")


def files_in_source(source: str) -> list[str]:
    """The files that FILE or FILE:VARIABLE can mean."""
    return [name for name in (source, source.rpartition(":")[0]) if os.path.isfile(name)]


def paths_in_expression(text: str) -> Iterator[str]:
    """Every path that a plug-in might read, given the strings in a call such as ``f('a.mat')``."""
    try:
        nodes = list(ast.walk(ast.parse(text.strip(), mode="eval")))
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return  # it is refused when it is built
    for node in nodes:
        if isinstance(node, ast.Constant) and isinstance(node.value, str) and node.value:
            name = os.path.expanduser(node.value)
            yield from (name + suffix for suffix in _IMPLIED_SUFFIXES)
            yield from files_in_source(name)
            with contextlib.suppress(ValueError):
                yield from glob.glob(name, recursive=True)


def _is_same(first: Path, second: Path) -> bool:
    try:
        return first.samefile(second)
    except (OSError, ValueError):
        return False
