"""Memory limits and BLAS threads."""

import contextlib
import functools
from pathlib import Path
from typing import Any

import psutil
import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController

from ndre.errors import TooLargeError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@functools.cache
def memory_limit() -> int:
    """Bytes of physical memory, or the container's limit if that is lower."""
    limits = [int(psutil.virtual_memory().total)]
    for name in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(name).read_text()))
    return min(limits)


def require_memory(numbers: float, what: str, remedy: str = "") -> None:
    """Refuse at once when so many float64 values cannot fit."""
    if 8 * numbers > memory_limit():
        raise TooLargeError(
            f"{what} would need {8 * numbers / 1e9:,.1f} GB of memory, and this machine has "
            f"{memory_limit() / 1e9:,.1f} GB" + (f"; {remedy}" if remedy else "")
        )


@functools.cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


def threads_for(order: int) -> contextlib.AbstractContextManager[Any]:
    """Use one BLAS thread for small matrices, on which waking more costs more than it saves."""
    return _blas().limit(limits=1) if order < 500 else contextlib.nullcontext()
