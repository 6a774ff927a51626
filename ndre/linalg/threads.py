"""Helper threads for sparse work, which BLAS does not parallelise.

There are as many threads as BLAS may use, since that is the limit which users and job schedulers
set. BLAS uses one thread meanwhile. The work is split in the same way for any number of threads,
so that the answer is the same to the last bit.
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
# Largest number of threads. Two bases with four shifts each leave no work for more.
_MOST_THREADS = 8

#: The helpers that are not busy, each with one thread of its own.
_idle: contextvars.ContextVar[list[ThreadPoolExecutor] | None] = contextvars.ContextVar(
    "idle", default=None
)
#: All the helpers that have been started.
_pool: contextvars.ContextVar[list[ThreadPoolExecutor] | None] = contextvars.ContextVar(
    "pool", default=None
)


@contextlib.contextmanager
def shared_thread_pool() -> Iterator[list[ThreadPoolExecutor]]:
    """Make all `helper_threads` in the block use one pool of threads.

    The pool's `ThreadOwned` values are freed when the block ends.
    """
    if (pool := _pool.get()) is not None:
        yield pool
        return
    token = _pool.set(pool := [])
    try:
        yield pool
    finally:
        _pool.reset(token)
        for helper in pool:
            helper.submit(_store.release_all)
            helper.shutdown()
        _store.returned.clear()


@contextlib.contextmanager
def helper_threads(wanted: bool = True) -> Iterator[None]:
    """Let `parallel_map` use helper threads within the block, if they are `wanted`."""
    if not wanted or _idle.get() is not None:
        yield
        return
    with shared_thread_pool() as pool:
        missing = min(allowed_threads(), _MOST_THREADS) - 1 - len(pool)
        pool += [ThreadPoolExecutor(1) for _ in range(missing)]
        token = _idle.set(list(pool))
        try:
            with threads_for(0):
                yield
        finally:
            _idle.reset(token)


def parallel_map(function: Callable[..., _T], *arguments: Iterable[Any]) -> list[_T]:
    """`map`, on this thread and any idle helpers. The first item to fail, in order, raises."""
    calls, idle = list(zip(*arguments, strict=True)), _idle.get()
    if not idle or len(calls) < 2:
        return [function(*call) for call in calls]
    results: dict[int, _T] = {}
    errors: dict[int, Exception] = {}
    next_index = itertools.count()

    @threads_for(0)  # some BLAS libraries have a limit for each thread
    def work() -> None:
        while (i := next(next_index)) < len(calls):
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


class _ThreadStore(threading.local):
    """One thread's `ThreadOwned` objects (`made`), and values `returned` for it to free."""

    def __init__(self) -> None:
        self.made: weakref.WeakSet[ThreadOwned] = weakref.WeakSet()
        self.returned: list[Any] = []

    def release_all(self) -> None:
        for made in self.made:
            made.value = None
        self.returned.clear()


_store = _ThreadStore()


class ThreadOwned:
    """Holds a `value` that has to be freed by the thread that made it.

    SciPy's SuperLU tracks its allocations per thread, and leaks factors that another thread frees.
    """

    def __init__(self, value: Any) -> None:
        self.value, self._returned = value, _store.returned
        self._returned.clear()
        _store.made.add(self)

    def __del__(self, store: _ThreadStore = _store) -> None:
        if self._returned is not store.returned:
            self._returned.append(self.value)
