"""What a module's syntax tree says: its code without the prose, and the names that it uses."""

import ast
import contextlib
import functools
import hashlib
import json
import sys
from typing import NamedTuple

from workflow.lib.planning import sources


class Summary(NamedTuple):
    """`uses` has dotted names, and `aliases` the dotted name behind each imported one."""

    digest: str
    uses: list[str]
    aliases: dict[str, str]


@functools.cache
def summary(module: str) -> Summary:
    """Parsing is a third of a small job's time, so jobs keep the result beside the bytecode."""
    source = sources.modules()[module]
    inputs = (module.encode(), sys.version.encode(), sources.modules()[__name__].text, source.text)
    key = hashlib.sha256(b"\0".join(inputs)).hexdigest()
    path = source.path.parent / "__pycache__" / f"{source.path.stem}.syntax.json"
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        return Summary(*json.loads(path.read_bytes())[key])
    found = _summarise(module, source)
    if sources.is_frozen() and module.startswith(("ndre.", "workflow.")):  # not beside a plug-in
        with contextlib.suppress(OSError):
            path.parent.mkdir(exist_ok=True)
            path.write_text(json.dumps({key: found}))  # half a file does not parse
    return found


def _summarise(module: str, source: sources.Source) -> Summary:
    nodes = []
    for node in ast.walk(ast.parse(source.text, str(source.path))):
        if isinstance(body := getattr(node, "body", None), list):
            body[:] = [item for item in body if not _is_prose(item)]
        nodes.append(node)
    folder = module.split(".")[: None if source.path.name == "__init__.py" else -1]
    uses: set[str] = set()
    aliases: dict[str, str] = {}
    for node in nodes:
        if isinstance(node, ast.Import | ast.ImportFrom):
            base = _base(folder, node) if isinstance(node, ast.ImportFrom) else []
            imported = {a.asname or a.name: ".".join([*base, a.name]) for a in node.names}
            uses.update(imported.values())
            aliases.update(imported)
    # A package stands only for those of its attributes that are used.
    for node in nodes:
        path = []
        while isinstance(node, ast.Attribute):
            path.append(node.attr)
            node = node.value
        if path and isinstance(node, ast.Name) and node.id in aliases:
            uses.add(".".join([aliases[node.id], *reversed(path)]))
    code = ast.unparse(nodes[0]).encode()
    return Summary(hashlib.sha256(code).hexdigest(), sorted(uses), aliases)


def _is_prose(node: ast.AST) -> bool:
    return (
        isinstance(node, ast.Pass)
        or isinstance(node, ast.Expr)
        and isinstance(node.value, ast.Constant)
    )


def _base(folder: list[str], node: ast.ImportFrom) -> list[str]:
    parents = folder[: len(folder) + 1 - node.level] if node.level else []
    return [*parents, *filter(None, [node.module])]
