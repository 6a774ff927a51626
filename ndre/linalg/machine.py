"""Memory limits and BLAS threads."""

import contextlib
import contextvars
import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import psutil
import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController

from ndre.errors import TooLargeError

FLOAT_BYTES, GIGABYTE = 8, 1e9
# Below this order, waking more BLAS threads costs more than they save.
_THREADED_ORDER = 500
#: The number of threads that BLAS had before `sharing_cores`.
_set_aside: contextvars.ContextVar[int | None] = contextvars.ContextVar("set aside", default=None)


@functools.cache
def memory_limit() -> int:
    """Bytes of physical memory, or the limit of this job or container if that is lower."""
    return min([int(psutil.virtual_memory().total), *cgroup_limits(Path("/"))])


def cgroup_limits(root: Path) -> list[int]:
    """The memory limits of this process's control group and of all groups above it."""
    groups = {"": "/", "memory": "/"}
    with contextlib.suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            groups.update(dict.fromkeys(controllers.split(","), group))
    limits = []
    # Version 2 has one hierarchy, with no name.
    for hierarchy, file in ("", "memory.max"), ("memory", "memory.limit_in_bytes"):
        own = Path(groups[hierarchy].lstrip("/"))
        for group_path in (own, *own.parents):
            with contextlib.suppress(OSError, ValueError):
                limits.append(
                    int((root / "sys/fs/cgroup" / hierarchy / group_path / file).read_text())
                )
    return limits


def require_memory(numbers: float, what: str, remedy: str = "") -> None:
    """Refuse at once when so many float64 values cannot fit."""
    if (needed := FLOAT_BYTES * numbers) > memory_limit():
        raise TooLargeError(
            f"{what} would need {needed / GIGABYTE:,.1f} GB of memory, and this process may use "
            f"{memory_limit() / GIGABYTE:,.1f} GB" + (f"; {remedy}" if remedy else "")
        )


@functools.cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


def blas_threads() -> list[int]:
    """How many threads each BLAS library may use now."""
    return [library.get_num_threads() or 1 for library in _blas().lib_controllers] or [1]


@contextlib.contextmanager
def sharing_cores() -> Iterator[None]:
    """Keep BLAS to one thread while others work, except where `threads_for` wants more."""
    token = _set_aside.set(min(blas_threads()))
    try:
        with _limited(1):
            yield
    finally:
        _set_aside.reset(token)


def threads_for(order: int) -> contextlib.AbstractContextManager[Any]:
    """Use one BLAS thread for work on small matrices, and all that are allowed on large ones."""
    if order < _THREADED_ORDER:
        return _limited(1)
    return contextlib.nullcontext() if (allowed := _set_aside.get()) is None else _limited(allowed)


def _limited(count: int) -> contextlib.AbstractContextManager[Any]:
    return (
        contextlib.nullcontext() if set(blas_threads()) == {count} else _blas().limit(limits=count)
    )
