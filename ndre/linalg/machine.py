"""Memory limits and BLAS threads."""

import contextlib
import functools
import multiprocessing
import os
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import psutil
import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController

from ndre.errors import TooLargeError

#: Bytes in a double-precision number.
FLOAT_BYTES = 8
#: Bytes in a gigabyte, the unit of sizes in messages.
GIGABYTE = 1e9
# Matrix order below which BLAS gets one thread, since waking more costs more than they save.
_LEAST_THREADED_ORDER = 500
# The variables by which a user or a job scheduler gives a process its number of BLAS threads.
_THREAD_VARIABLES = "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS"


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
    # Version 2 of control groups has one hierarchy, with no name.
    for hierarchy, file in ("", "memory.max"), ("memory", "memory.limit_in_bytes"):
        own = Path(groups[hierarchy].lstrip("/"))
        for group_path in (own, *own.parents):
            with contextlib.suppress(OSError, ValueError):
                limits.append(
                    int((root / "sys/fs/cgroup" / hierarchy / group_path / file).read_text())
                )
    return limits


def require_memory(numbers: float, what: str, remedy: str = "") -> None:
    """Raise TooLargeError if a count of `numbers` float64 values cannot fit in memory.

    The message names the request as `what`, and ends with the `remedy`.
    """
    if (needed := FLOAT_BYTES * numbers) > memory_limit():
        raise TooLargeError(
            f"{what} would need {needed / GIGABYTE:,.1f} GB of memory, and this process may use "
            f"{memory_limit() / GIGABYTE:,.1f} GB" + (f"; {remedy}" if remedy else "")
        )


class _Library(NamedTuple):
    """A BLAS library. Its thread limit is `shared` by the process, or else is set per thread."""

    controller: Any
    shared: bool

    def limit(self) -> int:
        return int(self.controller.get_num_threads() or 1)

    def set_limit(self, count: int) -> None:
        self.controller.set_num_threads(count)
        # From threadpoolctl 3.8, other threads cannot set OpenBLAS's limit until this one lets go.
        if hasattr(self.controller, "clear_controlling_thread"):
            self.controller.clear_controlling_thread()


def _classify_library(controller: Any) -> _Library:
    """The library, after a test of whether all threads share its thread limit.

    The answer depends on the library, its build and the version of threadpoolctl.
    """
    library = _Library(controller, shared=True)
    if getattr(controller, "threading_layer", "") in ("pthreads", "disabled"):
        return library
    before, seen = library.limit(), set()
    try:
        with ThreadPoolExecutor(1) as other:
            for count in 1, 2:
                library.set_limit(count)
                seen.add(other.submit(library.limit).result())
    finally:
        library.set_limit(before)
    return _Library(controller, shared=len(seen) > 1)


@functools.cache
def _libraries() -> list[_Library]:
    return [*map(_classify_library, ThreadpoolController().select(user_api="blas").lib_controllers)]


class _BlasLimits:
    """Keeps BLAS to one thread for as long as any Python thread asks for that.

    Threads that each saved and restored a shared limit would restore one another's lowered values.
    """

    def __init__(self) -> None:
        self.lock = threading.RLock()
        #: The Python threads that ask for one BLAS thread.
        self.serial: set[int] = set()
        #: The user's value of each limit that is lowered now.
        self._saved: dict[tuple[_Library, int | None], int] = {}

    def request_serial(self, serial: bool) -> None:
        """Make (True) or withdraw (False) the calling thread's request for one BLAS thread."""
        with self.lock:
            (self.serial.add if serial else self.serial.discard)(threading.get_ident())
            for library in _libraries():
                key, now = self._key(library), library.limit()
                lowered = bool(self.serial) if library.shared else serial
                if lowered:
                    self._saved.setdefault(key, now)
                    wanted = 1
                else:
                    wanted = self._saved.pop(key, now)
                if wanted != now:
                    library.set_limit(wanted)

    def user_limit(self) -> int:
        """The lowest thread limit that the user has set for any BLAS library."""
        with self.lock:
            limits = (self._saved.get(self._key(each), each.limit()) for each in _libraries())
            return min(limits, default=1)

    def after_fork(self) -> None:
        """Drop the other threads' requests in a forked child, where they would never end."""
        self.lock = threading.RLock()
        if self.serial:
            self.serial &= {threading.get_ident()}
            self.request_serial(bool(self.serial))

    @staticmethod
    def _key(library: _Library) -> tuple[_Library, int | None]:
        return library, None if library.shared else threading.get_ident()


_limits = _BlasLimits()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=lambda: _limits.lock.acquire(),
        after_in_parent=lambda: _limits.lock.release(),
        after_in_child=_limits.after_fork,
    )


def blas_threads() -> list[int]:
    """How many threads each BLAS library may use now."""
    with _limits.lock:
        return [library.limit() for library in _libraries()] or [1]


def allowed_threads() -> int:
    """How many threads a solve may use, whatever `threads_for` has set for the moment."""
    in_child = multiprocessing.parent_process() is not None
    return 1 if in_child and not _threads_are_given() else _limits.user_limit()


def _threads_are_given() -> bool:
    """Whether an environment variable sets the number of BLAS threads."""
    return any(map(os.environ.get, _THREAD_VARIABLES))


def _is_worker() -> bool:
    """Whether this is likely to be one of several processes or threads that solve side by side.

    If each took every core, BLAS's threads would spin while they wait for each other. Threads also
    share one limit, so that the rounding of each would depend on what the others are doing.
    """
    in_child = multiprocessing.parent_process() is not None
    in_thread = threading.current_thread() is not threading.main_thread()
    return (in_child or in_thread) and not _threads_are_given()


@contextlib.contextmanager
def threads_for(order: int) -> Iterator[None]:
    """Use one BLAS thread for matrices of a small `order`, and all allowed ones for a large.

    In nested calls the innermost decides, and among several threads the smallest order does. The
    user's limits are restored when the last call ends.
    """
    serial = order < _LEAST_THREADED_ORDER or _is_worker()
    if serial == (threading.get_ident() in _limits.serial):
        yield
        return
    try:
        _limits.request_serial(serial)
        yield
    finally:
        _limits.request_serial(not serial)
