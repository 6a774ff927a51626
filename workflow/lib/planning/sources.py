"""The package's and the workflow's source files, read once in each process.

A job both runs and hashes these same bytes, so that its record of its code cannot be wrong.
"""

import functools
import importlib.machinery
import importlib.util
import inspect
import sys
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(__file__).resolve().parents[3]
#: The package that jobs run. A copy of the workflow that has none is told of an installed one.
package_folder = ROOT / "ndre"


class Source(NamedTuple):
    """`name` is the file's as messages give it, which stays the same when the checkout moves."""

    name: str
    path: Path
    text: bytes


@functools.cache
def modules() -> dict[str, Source]:
    """Each module's source, by its dotted name."""
    if not package_folder.is_dir():
        raise SystemExit("the package ndre is neither beside the workflow nor installed")
    found = {}
    for folder in (package_folder, ROOT / "workflow"):
        for path in folder.rglob("*.py"):
            parts = path.relative_to(folder.parent).with_suffix("").parts
            if all(map(str.isidentifier, parts)) and "_workflow" not in parts:
                name = ".".join(parts).removesuffix(".__init__")
                found[name] = Source(f"{'/'.join(parts)}.py", path, path.read_bytes())
    return found


def add_plugin(path: Path) -> None:
    """Run a user's file that registers parts, and count it among the sources."""
    from ndre import registry  # not before a job has frozen the sources

    own = Source(path.name, path, path.read_bytes())
    source = modules().setdefault(registry.plugin_name(path), own)
    if source.path.resolve() != path.resolve():
        raise ValueError(f"{path} and {source.path} have the same name; rename one")
    registry.load_plugin(path, source.text)
    # It may only import the module that defines them.
    for value in registry.known(*registry.Role).values():
        if value.__module__ not in modules():
            home = Path(inspect.getfile(value))
            modules()[value.__module__] = Source(f"{value.__module__}.py", home, home.read_bytes())


def plug_ins(package: str) -> list[str]:
    """The names of the modules in one folder, such as the figures."""
    inside = (name.rpartition(".") for name in modules())
    return sorted(name for parent, _, name in inside if parent == package and name[0] != "_")


def freeze() -> None:
    """Import these modules from what was read, and no longer from the disk."""
    modules()
    sys.meta_path.insert(0, _Finder())


def is_frozen() -> bool:
    """Whether this process is a job."""
    return any(isinstance(finder, _Finder) for finder in sys.meta_path)


class _Finder:
    def find_spec(self, name: str, path: Sequence[str] | None = None, target: Any = None) -> Any:
        if (source := modules().get(name)) is None:
            return None
        loader = _Loader(name, str(source.path))
        return importlib.util.spec_from_file_location(name, source.path, loader=loader)


class _Loader(importlib.machinery.SourceFileLoader):
    """Its bytecode is keyed by the source's checksum: a time stamp can miss a quick edit."""

    def path_stats(self, path: str) -> dict[str, int]:
        text = modules()[self.name].text
        return {"mtime": zlib.crc32(text), "size": len(text)}

    def get_data(self, path: str) -> bytes:
        return modules()[self.name].text if path == self.path else super().get_data(_own(path))

    def set_data(self, path: str, data: Any, **options: Any) -> None:
        super().set_data(_own(path), data, **options)


def _own(path: str) -> str:
    """Kept apart from Python's own bytecode, so that neither replaces the other."""
    return path.removesuffix(".pyc") + ".job.pyc"
