"""A hash of the code that a job runs, found by following imports in the syntax tree."""

import ast
import dataclasses
import functools
import hashlib
import json
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import ndre

_FOLDERS = (Path(ndre.__file__).resolve().parents[1], Path(__file__).resolve().parent)
# `solve` imports the default method, and that imports nearly everything. A job that runs the
# default has its module among its own roots.
_NOT_FOLLOWED = {("ndre.solving", "ndre.methods.auto")}


def digest(value: Any) -> str:
    """A short hash of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


def code_hash(roots: Iterable[str]) -> str:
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
def source_path(module: str) -> Path | None:
    """The file of one of our modules; None for anyone else's."""
    base = _FOLDERS[module.partition(".")[0] != "ndre"].joinpath(*module.split("."))
    candidates = (base.with_suffix(".py"), base / "__init__.py")
    # By listing, since some file systems would take ndre.Problem for problem.py.
    return next((p for p in candidates if p.is_file() and p in p.parent.iterdir()), None)


@functools.cache
def _tree(module: str) -> ast.Module:
    path = source_path(module)
    if path is None:
        raise ValueError(f"cannot find the source of {module}")
    tree = ast.parse(path.read_bytes(), str(path))
    for node in ast.walk(tree):
        if isinstance(body := getattr(node, "body", None), list):
            body[:] = [item for item in body if not _is_prose(item)]
    return tree


def _is_prose(node: ast.AST) -> bool:
    return (
        isinstance(node, ast.Pass)
        or isinstance(node, ast.Expr)
        and isinstance(node.value, ast.Constant)
    )


@functools.cache
def _module_hash(module: str) -> str:
    return digest(ast.unparse(_tree(module)))


@functools.cache
def _imports(module: str) -> set[str]:
    nodes = list(ast.walk(_tree(module)))
    names, aliases = [], {}
    for node in nodes:
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
            aliases.update({a.asname or a.name: a.name for a in node.names})
        elif isinstance(node, ast.ImportFrom):
            imported = {a.asname or a.name: f"{_base(module, node)}.{a.name}" for a in node.names}
            names += imported.values()
            aliases.update(imported)
    # A package stands only for those of its attributes that are used.
    for node in nodes:
        if isinstance(node, ast.Attribute):
            head, _, rest = ast.unparse(node).partition(".")
            if head in aliases and rest.replace(".", "_").isidentifier():
                names.append(f"{aliases[head]}.{rest}")
    return {home for name in names if (home := _home(name))}


def _base(module: str, node: ast.ImportFrom) -> str:
    parents = module.split(".")[: -node.level] if node.level else []
    return ".".join([*parents, *filter(None, [node.module])])


@functools.cache
def _home(name: str) -> str | None:
    """The module that defines a dotted name, looking through a package's re-exports."""
    parts = name.split(".")
    count = next((k for k in range(len(parts), 0, -1) if source_path(".".join(parts[:k]))), 0)
    module = ".".join(parts[:count])
    if not count or not str(source_path(module)).endswith("__init__.py"):
        return module or None
    if count == len(parts):
        return None
    for node in _tree(module).body:
        if isinstance(node, ast.ImportFrom):
            for alias in node.names:
                if (alias.asname or alias.name) == parts[count]:
                    return _home(f"{_base(module + '.__init__', node)}.{alias.name}")
    return module
