"""Methods written as text, such as ``Projection(ExtendedKrylov(), BDF(1, step))``.

The text is parsed and never run as Python: it can only name what is registered, constants, and the
given settings.
"""

import ast
import difflib
import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from ndre import registry
from ndre.methods.base import Method
from ndre.problem import Problem

# Largest number of characters of the user's text that an error message quotes, to keep it short.
_MOST_QUOTED_CHARACTERS = 200
_TOO_DEEP = "the text is nested too deeply; expected a call such as Dense(Doubling())"


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of an error message: the `known` word closest to `word`, or else all of them."""
    known = sorted(known)
    close = difflib.get_close_matches(word, known, 1)
    return f"did you mean {close[0]!r}?" if close else f"expected one of: {', '.join(known)}"


def build(text: str, settings: Mapping[str, Any] | None = None) -> Any:
    """The method, space or integrator that `text` spells out."""
    return _evaluate_text(text, settings or {}, registry.known(*registry.PARTS))


def build_problem(text: str) -> Problem:
    """The problem that a call such as ``transport(1000, 0.5, 0.5)`` spells out."""
    problem = _evaluate_text(text, {}, registry.known(registry.Role.PROBLEM))
    if not isinstance(problem, Problem):
        raise ValueError(f"{text} is not a problem; expected a call such as cyclic(100)")
    return problem


def _evaluate_text(
    text: str, settings: Mapping[str, Any], parts: Mapping[str, Callable[..., Any]]
) -> Any:
    try:
        tree = ast.parse(text.strip(), mode="eval")
    except (RecursionError, MemoryError):
        raise ValueError(_TOO_DEEP) from None
    except (SyntaxError, ValueError):
        quoted = text[:_MOST_QUOTED_CHARACTERS]
        raise ValueError(
            f"cannot read {quoted!r}; expected a call such as Dense(Doubling())"
        ) from None
    try:
        value = _evaluate(tree.body, settings, parts)
    except RecursionError:
        raise ValueError(_TOO_DEEP) from None
    used = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
    if unused := sorted(set(settings) - used):
        raise ValueError(f"the setting {unused[0]!r} does not occur in {text.strip()}")
    return value


def build_method(text: str, settings: Mapping[str, Any] | None = None) -> Method:
    """The method that `text` spells out. `settings` gives values to names such as `step`."""
    if not isinstance(method := build(text, settings), Method):
        raise ValueError(f"{text} is not a method; expected Auto, Projection, BDFNewton or Dense")
    return method


def _evaluate(node: ast.expr, settings: Mapping[str, Any], parts: Mapping[str, Any]) -> Any:
    """The value of a constant, of a name in `settings`, or of a call of a name in `parts`."""
    if isinstance(node, ast.Name):
        if node.id in settings:
            return settings[node.id]
        if node.id == "inf":
            return math.inf
        known = [*settings, *(f"{part}()" for part in parts)]
        raise ValueError(f"unknown setting {node.id!r}; {suggestion(node.id, known)}")
    if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Name)):
        try:
            return ast.literal_eval(node)
        except (ValueError, TypeError):
            raise ValueError(f"{ast.unparse(node)} is not a constant, setting or part") from None
    name = node.func.id
    if name not in parts:
        raise ValueError(f"unknown name {name!r}; {suggestion(name, parts)}")
    fields = inspect.signature(parts[name]).parameters
    keywords = {str(item.arg): _evaluate(item.value, settings, parts) for item in node.keywords}
    for key in keywords.keys() - set(fields):
        raise ValueError(f"{name} has no argument {key!r}; {suggestion(key, fields)}")
    try:
        return parts[name](*(_evaluate(item, settings, parts) for item in node.args), **keywords)
    except (TypeError, OverflowError) as error:
        raise ValueError(str(error).replace(".__init__", "")) from None
