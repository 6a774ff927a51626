"""Methods written as text, such as ``Projection(ExtendedKrylov(), BDF(1, step))``.

The text is parsed and never run as Python: it can only name the package's methods, spaces and
integrators, constants, and the given settings.
"""

import ast
import dataclasses
import difflib
import importlib
from collections.abc import Iterable, Mapping
from typing import Any

from ndre.integrators.base import Integrator
from ndre.krylov.basis import Space
from ndre.methods.base import Method

_TOO_DEEP = "the text is nested too deeply; expected a call such as Dense(Doubling())"


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of an error message: the likeliest meant word, or else all of them."""
    known = sorted(known)
    close = difflib.get_close_matches(word, known, 1)
    return f"did you mean {close[0]!r}?" if close else f"expected one of: {', '.join(known)}"


def _parts() -> dict[str, Any]:
    # Looked up by name, so that reading a file does not depend on the code of every method.
    public = vars(importlib.import_module("ndre"))
    kinds = Method, Space, Integrator
    return {k: v for k, v in public.items() if isinstance(v, type) and issubclass(v, kinds)}


def build(text: str, settings: Mapping[str, Any] | None = None) -> Any:
    """The method, space or integrator that `text` spells out."""
    try:
        tree = ast.parse(text.strip(), mode="eval")
    except (RecursionError, MemoryError):
        raise ValueError(_TOO_DEEP) from None
    except (SyntaxError, ValueError):
        raise ValueError(
            f"cannot read {text[:200]!r}; expected a call such as Dense(Doubling())"
        ) from None
    settings = settings or {}
    try:
        value = _evaluate(tree.body, settings)
    except RecursionError:
        raise ValueError(_TOO_DEEP) from None
    used = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
    if unused := sorted(set(settings) - used):
        raise ValueError(f"the setting {unused[0]!r} does not occur in {text.strip()}")
    return value


def build_method(text: str, settings: Mapping[str, Any] | None = None) -> Method:
    """Like `build`, for a whole method."""
    if not isinstance(method := build(text, settings), Method):
        raise ValueError(f"{text} is not a method; expected Auto, Projection, BDFNewton or Dense")
    return method


def _evaluate(node: ast.expr, settings: Mapping[str, Any]) -> Any:
    if isinstance(node, ast.Name):
        if node.id in settings:
            return settings[node.id]
        known = [*settings, *(f"{part}()" for part in _parts())]
        raise ValueError(f"unknown setting {node.id!r}; {suggestion(node.id, known)}")
    if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Name)):
        try:
            return ast.literal_eval(node)
        except (ValueError, TypeError):
            raise ValueError(f"{ast.unparse(node)} is not a constant, setting or part") from None
    name, parts = node.func.id, _parts()
    if name not in parts:
        raise ValueError(f"unknown name {name!r}; {suggestion(name, parts)}")
    fields = [field.name for field in dataclasses.fields(parts[name])]
    keywords = {str(item.arg): _evaluate(item.value, settings) for item in node.keywords}
    for key in keywords.keys() - set(fields):
        raise ValueError(f"{name} has no argument {key!r}; {suggestion(key, fields)}")
    try:
        return parts[name](*(_evaluate(item, settings) for item in node.args), **keywords)
    except (TypeError, OverflowError) as error:
        raise ValueError(str(error).replace(".__init__", "")) from None
