"""A hash of the code that a job runs, found by following imports in the syntax tree."""

import functools
import hashlib
import json
from collections.abc import Iterable, Iterator
from typing import Any

from ndre import registry
from workflow.lib.planning import sources
from workflow.lib.planning.syntax import summary

_NOT_FOLLOWED = {
    # The default method imports nearly everything. A job that runs it has it among its own roots.
    ("ndre.solving", "ndre.methods.auto"),
    # So has a steady state's job this.
    ("ndre.solving", "ndre.methods.stabilising"),
    # All that the plan decides is in a table's or figure's fingerprint already.
    ("workflow.lib.reporting.product", "workflow.lib.planning.plan"),
}


def digest(value: Any) -> str:
    """A short hash of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


@functools.cache
def code_hash(*roots: str) -> str:
    """The hash of these modules and all they import, without comments, docstrings or layout."""
    return digest({module: summary(module).digest for module in closure(roots)})


def closure(roots: Iterable[str]) -> set[str]:
    """The modules of the package and the workflow that the roots need."""
    found, waiting = set(), list(roots)
    while waiting:
        if (module := waiting.pop()) not in found:
            found.add(module)
            waiting += [m for m in _imports(module) if (module, m) not in _NOT_FOLLOWED]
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
