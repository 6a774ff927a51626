"""A hash of the code that a job runs, found by following imports in the syntax tree."""

import ast
import dataclasses
import functools
import hashlib
import json
from collections.abc import Iterable, Iterator
from typing import Any

from workflow.lib.planning import sources

_NOT_FOLLOWED = {
    # The default method imports nearly everything. A job that runs it has it among its own roots.
    ("ndre.solving", "ndre.methods.auto"),
    # All that the plan decides is in a table's or figure's fingerprint already.
    ("workflow.lib.reporting.product", "workflow.lib.planning.plan"),
}


def digest(value: Any) -> str:
    """A short hash of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


@functools.cache
def code_hash(*roots: str) -> str:
    """The hash of these modules and all they import, without comments, docstrings or layout."""
    return digest({module: _module_hash(module) for module in closure(roots)})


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
    if dataclasses.is_dataclass(part):
        yield type(part).__module__
        for field in dataclasses.fields(part):
            yield from modules_of(getattr(part, field.name))


@functools.cache
def _nodes(module: str) -> list[ast.AST]:
    """The module's tree and then all its nodes, without the prose."""
    source = sources.modules()[module]
    nodes = []
    for node in ast.walk(ast.parse(source.text, str(source.path))):
        if isinstance(body := getattr(node, "body", None), list):
            body[:] = [item for item in body if not _is_prose(item)]
        nodes.append(node)
    return nodes


def _is_prose(node: ast.AST) -> bool:
    return (
        isinstance(node, ast.Pass)
        or isinstance(node, ast.Expr)
        and isinstance(node.value, ast.Constant)
    )


@functools.cache
def _module_hash(module: str) -> str:
    return digest(ast.unparse(_nodes(module)[0]))


@functools.cache
def _imports(module: str) -> set[str]:
    names, aliases = [], {}
    for node in _nodes(module):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
            aliases.update({a.asname or a.name: a.name for a in node.names})
        elif isinstance(node, ast.ImportFrom):
            imported = {a.asname or a.name: f"{_base(module, node)}.{a.name}" for a in node.names}
            names += imported.values()
            aliases.update(imported)
    # A package stands only for those of its attributes that are used.
    for node in _nodes(module):
        path = []
        while isinstance(node, ast.Attribute):
            path.append(node.attr)
            node = node.value
        if path and isinstance(node, ast.Name) and node.id in aliases:
            names.append(".".join([aliases[node.id], *reversed(path)]))
    return {home for name in names if (home := _home(name))}


def _base(module: str, node: ast.ImportFrom) -> str:
    parents = module.split(".")[: -node.level] if node.level else []
    return ".".join([*parents, *filter(None, [node.module])])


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
    for node in _nodes(module):
        if isinstance(node, ast.ImportFrom):
            for alias in node.names:
                if (alias.asname or alias.name) == parts[count]:
                    return _home(f"{_base(module + '.__init__', node)}.{alias.name}")
    return module
