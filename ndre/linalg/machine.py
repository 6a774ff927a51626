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

FLOAT_BYTES, GIGABYTE = 8, 1e9
# Below this order, waking more BLAS threads costs more than they save.
_THREADED_ORDER = 500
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


class _Library(NamedTuple):
    """A BLAS library. Its limit is `shared` by the whole process, or else each thread has one."""

    controller: Any
    shared: bool

    def limit(self) -> int:
        return int(self.controller.get_num_threads() or 1)

    def set_limit(self, count: int) -> None:
        self.controller.set_num_threads(count)
        # From threadpoolctl 3.8, other threads cannot set OpenBLAS's limit until this one lets go.
        if hasattr(self.controller, "clear_controlling_thread"):
            self.controller.clear_controlling_thread()


def _recognised(controller: Any) -> _Library:
    """Whether a limit is shared depends on the library, its build and threadpoolctl, so try it."""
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
    return [*map(_recognised, ThreadpoolController().select(user_api="blas").lib_controllers)]


class _Limits:
    """Keeps BLAS to one thread for as long as any Python thread asks for that.

    Threads that each saved and restored a shared limit would restore one another's lowered values.
    """

    def __init__(self) -> None:
        self.lock = threading.RLock()
        #: The Python threads that ask for one BLAS thread.
        self.serial: set[int] = set()
        #: The user's value of each limit that is lowered now.
        self._saved: dict[tuple[_Library, int | None], int] = {}

    def ask(self, serial: bool) -> None:
        """Make or withdraw the calling thread's request."""
        with self.lock:
            (self.serial.add if serial else self.serial.discard)(threading.get_ident())
            for library in _libraries():
                key, now = self._key(library), library.limit()
                if self.serial if library.shared else serial:
                    self._saved.setdefault(key, now)
                    wanted = 1
                else:
                    wanted = self._saved.pop(key, now)
                if wanted != now:
                    library.set_limit(wanted)

    def allowed(self) -> int:
        """The lowest of the user's limits."""
        with self.lock:
            limits = (self._saved.get(self._key(each), each.limit()) for each in _libraries())
            return min(limits, default=1)

    def after_fork(self) -> None:
        """A child has only the thread that forked, so the others' requests would never end."""
        self.lock = threading.RLock()
        if self.serial:
            self.serial &= {threading.get_ident()}
            self.ask(bool(self.serial))

    @staticmethod
    def _key(library: _Library) -> tuple[_Library, int | None]:
        return library, None if library.shared else threading.get_ident()


_limits = _Limits()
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
    return 1 if in_child and not _threads_are_given() else _limits.allowed()


def _threads_are_given() -> bool:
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
    """Use one BLAS thread for work on small matrices, and all that are allowed on large ones.

    Of nested calls the innermost decides, and of calls in several threads the smallest. The user's
    limits are back when the last one ends.
    """
    serial = order < _THREADED_ORDER or _is_worker()
    if serial == (threading.get_ident() in _limits.serial):
        yield
        return
    try:
        _limits.ask(serial)
        yield
    finally:
        _limits.ask(not serial)
