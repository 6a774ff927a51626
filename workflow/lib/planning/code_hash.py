"""A hash of the code that a job runs, found by following imports in the syntax tree."""

import functools
import hashlib
import json
from collections.abc import Iterable, Iterator
from typing import Any

from ndre import registry
from workflow.lib.planning import sources
from workflow.lib.planning.syntax import summary

# No job's hash covers this code: all that it decides is among the job's settings.
_PLANNING = f"{__name__.rpartition('.')[0]}."


def digest(value: Any) -> str:
    """A short hash of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


@functools.cache
def file_hashes(roots: tuple[str, ...], left_out: frozenset[str] = frozenset()) -> dict[str, str]:
    """A hash for the file of each module in `closure`, without comments, docstrings or layout."""
    found = {sources.modules()[m].name: summary(m).digest[:16] for m in closure(roots, left_out)}
    return dict(sorted(found.items()))


def closure(roots: Iterable[str], left_out: frozenset[str] = frozenset()) -> set[str]:
    """The roots, and what they import of the package and the workflow, but not by `left_out`."""
    found, waiting = set(), list(roots)
    while waiting:
        if (module := waiting.pop()) not in found:
            found.add(module)
            waiting += [m for m in _imports(module) - left_out if not m.startswith(_PLANNING)]
    return found


def modules_of(part: Any) -> Iterator[str]:
    """The modules that define a method and its parts."""
    if registry.is_part(part):
        yield type(part).__module__
        for argument in registry.arguments(part).values():
            yield from modules_of(argument)


@functools.cache
def _imports(module: str) -> set[str]:
    return {home for name in summary(module).uses if (home := _home(name))}


@functools.cache
def _home(name: str) -> str | None:
    """The module that defines a dotted name, looking through a package's re-exports."""
    parts, known = name.split("."), sources.modules()
    count = next((k for k in range(len(parts), 0, -1) if ".".join(parts[:k]) in known), 0)
    module = ".".join(parts[:count])
    if not count or known[module].path.name != "__init__.py":
        return module or None
    if count == len(parts):
        return None
    origin = summary(module).aliases.get(parts[count])
    return _home(origin) if origin else module
