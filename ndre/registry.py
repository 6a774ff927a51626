"""Stable names for methods, spaces, integrators and kinds of problem.

The config, the command line and saved files refer to these by name, and never hold code. The
package's own are registered in the same way as a user's.
"""

import enum
import inspect
import os
import re
import sys
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, overload

_T = TypeVar("_T", bound=Callable[..., Any])


class Role(enum.Enum):
    """What a registered name stands for. Each base class has its role in `_role`."""

    METHOD = "method"
    SPACE = "space"
    INTEGRATOR = "integrator"
    PROBLEM = "kind of problem"


#: The roles of the *parts*: the classes that a text such as ``Dense(Doubling())`` may name.
PARTS = Role.METHOD, Role.SPACE, Role.INTEGRATOR

_registered: dict[str, Callable[..., Any]] = {}


@overload
def register(value: _T, /, *, name: str | None = None) -> _T: ...
@overload
def register(*, name: str | None = None) -> Callable[[_T], _T]: ...
def register(value: Any = None, /, *, name: str | None = None) -> Any:
    """Make a class known by name to the config, the command line and saved files.

    Use it as a decorator. A method, space or integrator has to keep each argument of its
    constructor as an attribute of the same name, as a dataclass does.

    Parameters
    ----------
    value : class or function
        A subclass of `Method`, `Space`, `Integrator` or `Problem`, or a function that returns
        a `Problem`.
    name : str, optional
        By default its own name. Saved files hold it, so it should not change.

    Examples
    --------
    A class of problem that is registered keeps its type in a saved file.

    >>> import ndre
    >>> @ndre.register
    ... class Reactor(ndre.Problem):
    ...     pass
    >>> ndre.save("reactor.h5", Reactor(A=1, D=1, S=0, Q=2))
    >>> type(ndre.load_problem("reactor.h5")).__name__
    'Reactor'
    """
    if value is None:
        return lambda later: register(later, name=name)
    if not (inspect.isfunction(value) or (inspect.isclass(value) and hasattr(value, "_role"))):
        raise ValueError(
            f"value is {value!r}; expected a subclass of Method, Space, Integrator or Problem, "
            "or a function that returns a Problem"
        )
    name = value.__name__ if name is None else name
    if not (isinstance(name, str) and name.isidentifier()):
        raise ValueError(f"name is {name!r}; expected one that Python would accept")
    if (old := _registered.get(name)) is not None and not _same_definition(old, value):
        raise ValueError(f"name {name!r} is taken by {old.__module__}; give register another name")
    _registered[name] = value
    return value


def _same_definition(old: Any, new: Any) -> bool:
    """Whether two classes or functions come from the same definition.

    They need not be one object: a notebook's cell may run again, and a file may be both imported
    and given as a plug-in.
    """
    if old.__qualname__ != new.__qualname__:
        return False
    if old.__module__ == new.__module__:
        return True
    files = [getattr(sys.modules.get(v.__module__), "__file__", None) for v in (old, new)]
    return None not in files and len({os.path.realpath(str(file)) for file in files}) == 1


def known(*roles: Role) -> dict[str, Callable[..., Any]]:
    """The registered classes and functions that have one of the given roles, by name."""
    return {k: v for k, v in _registered.items() if getattr(v, "_role", Role.PROBLEM) in roles}


def name_of(kind: type) -> str:
    """The name to store for a class. An unregistered one never borrows a registered name."""
    for name, value in _registered.items():
        if _same_definition(value, kind):
            return name
    return f"{kind.__name__}_unregistered" if kind.__name__ in _registered else kind.__name__


def is_part(value: Any) -> bool:
    """Whether the value is an instance of a method, a space or an integrator."""
    return getattr(type(value), "_role", None) in PARTS


def arguments(part: Any) -> dict[str, Any]:
    """The constructor's arguments that would rebuild a method, space or integrator."""
    parameters = inspect.signature(type(part)).parameters.values()
    names = [p.name for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    if missing := [name for name in names if not hasattr(part, name)]:
        raise ValueError(
            f"{type(part).__name__} does not keep its argument {missing[0]!r} as an attribute"
        )
    return {name: getattr(part, name) for name in names}


def as_text(value: Any) -> str:
    """A method or one of its parts as text, with every argument."""
    if not is_part(value):
        return repr(value.tolist() if hasattr(value, "tolist") else value)
    try:
        listed = ", ".join(f"{key}={as_text(item)}" for key, item in arguments(value).items())
    except ValueError:
        listed = "…"  # does not parse, so the part is never rebuilt with wrong arguments
    return f"{name_of(type(value))}({listed})"


def plugin_name(path: str | os.PathLike[str]) -> str:
    """The name of the module that a plug-in's file becomes."""
    return "ndre_plugin_" + re.sub(r"\W", "_", Path(path).stem)


def load_plugin(path: str | os.PathLike[str], source: bytes | None = None) -> None:
    """Run a user's Python file, so that it registers what it defines.

    `source` is the file's contents, if they have already been read.
    """
    source = Path(path).read_bytes() if source is None else source
    module = types.ModuleType(plugin_name(path))
    module.__file__ = str(Path(path).absolute())
    sys.modules[module.__name__] = module
    try:
        exec(compile(source, module.__file__, "exec"), vars(module))
    except Exception as error:
        raise ValueError(f"the plug-in {path} fails: {type(error).__name__}: {error}") from error
