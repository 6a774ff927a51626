"""Helper threads for sparse work, which BLAS cannot share out.

There are as many threads as BLAS may use, since that is the limit which users and job schedulers
set. BLAS keeps to one meanwhile. The work is cut up in the same way for any number of threads, so
that the answer is the same to the last bit.
"""

from __future__ import annotations

import contextlib
import contextvars
import itertools
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

from ndre.linalg.machine import allowed_threads, threads_for

_T = TypeVar("_T")
# Two sides with four shifts each leave nothing for more threads to do.
_MOST_THREADS = 8

#: The helpers that are not busy, each with one thread of its own.
_idle: contextvars.ContextVar[list[ThreadPoolExecutor] | None] = contextvars.ContextVar(
    "idle", default=None
)
#: All the helpers that have been started.
_crew: contextvars.ContextVar[list[ThreadPoolExecutor] | None] = contextvars.ContextVar(
    "crew", default=None
)


@contextlib.contextmanager
def shared_thread_pool() -> Iterator[list[ThreadPoolExecutor]]:
    """All `helper_threads` in this block are the same. Their `ThreadOwned` values end with it."""
    if (crew := _crew.get()) is not None:
        yield crew
        return
    token = _crew.set(crew := [])
    try:
        yield crew
    finally:
        _crew.reset(token)
        for helper in crew:
            helper.submit(_home.release_all)
            helper.shutdown()
        _home.returned.clear()


@contextlib.contextmanager
def helper_threads(wanted: bool = True) -> Iterator[None]:
    """Let `parallel_map` share out its work."""
    if not wanted or _idle.get() is not None:
        yield
        return
    with shared_thread_pool() as crew:
        missing = min(allowed_threads(), _MOST_THREADS) - 1 - len(crew)
        crew += [ThreadPoolExecutor(1) for _ in range(missing)]
        token = _idle.set(list(crew))
        try:
            with threads_for(0):
                yield
        finally:
            _idle.reset(token)


def parallel_map(function: Callable[..., _T], *arguments: Iterable[Any]) -> list[_T]:
    """`map`, with whichever helpers are idle. The first item's error is the one raised."""
    calls, idle = list(zip(*arguments, strict=True)), _idle.get()
    if not idle or len(calls) < 2:
        return [function(*call) for call in calls]
    results: dict[int, _T] = {}
    errors: dict[int, Exception] = {}
    tickets = itertools.count()

    @threads_for(0)  # some BLAS libraries have a limit for each thread
    def work() -> None:
        while (i := next(tickets)) < len(calls):
            try:
                results[i] = function(*calls[i])
            except Exception as error:
                errors[i] = error

    borrowed: list[ThreadPoolExecutor] = []
    with contextlib.suppress(IndexError):  # another thread may take the last one first
        while len(borrowed) < len(calls) - 1:
            borrowed.append(idle.pop())
    # A copy of the context carries NumPy's error state along.
    running = [helper.submit(contextvars.copy_context().run, work) for helper in borrowed]
    try:
        work()
    finally:
        wait(running)
        idle.extend(borrowed)
    if errors:
        raise errors[min(errors)]
    return [results[i] for i in range(len(calls))]


class _Home(threading.local):
    """What one thread has made, and those of the values that other threads have finished with."""

    def __init__(self) -> None:
        self.made: weakref.WeakSet[ThreadOwned] = weakref.WeakSet()
        self.returned: list[Any] = []

    def release_all(self) -> None:
        for made in self.made:
            made.value = None
        self.returned.clear()


_home = _Home()


class ThreadOwned:
    """Holds a `value` that has to be freed by the thread that made it.

    SciPy's SuperLU keeps its books by thread, and leaks factors that another thread frees.
    """

    def __init__(self, value: Any) -> None:
        self.value, self._returned = value, _home.returned
        self._returned.clear()
        _home.made.add(self)

    def __del__(self, home: _Home = _home) -> None:
        if self._returned is not home.returned:
            self._returned.append(self.value)
