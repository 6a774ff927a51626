"""BLAS's limits under nested calls, in the user's threads and in worker processes."""

import multiprocessing
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest

import ndre
from ndre.linalg import machine
from ndre.linalg.machine import allowed_threads, blas_threads, threads_for

SMALL, LARGE = 10, 5000


class Shared:
    """A library with one limit for the process."""

    count, changes = 4, 0

    def get_num_threads(self):
        return self.count

    def set_num_threads(self, count):
        self.count, self.changes = count, self.changes + 1


class PerThread(Shared, threading.local):
    pass


@pytest.fixture(autouse=True)
def no_variables(monkeypatch):
    for name in machine._THREAD_VARIABLES:
        monkeypatch.delenv(name, raising=False)


@pytest.fixture(params=[Shared, PerThread])
def blas(request, monkeypatch):
    library = machine._classify_library(controller := request.param())
    assert library.shared == (request.param is Shared)
    monkeypatch.setattr(machine, "_libraries", lambda: [library])
    controller.changes = 0
    return controller


def limits_within(order):
    with threads_for(order):
        return max(blas_threads()), allowed_threads()


def test_the_innermost_call_decides(blas):
    with pytest.raises(KeyError), threads_for(SMALL):
        assert limits_within(SMALL) == (1, 4) and blas.changes == 1
        assert limits_within(LARGE) == (4, 4) and blas.count == 1
        raise KeyError
    assert blas.count == 4


def test_calls_that_overlap_in_two_threads_restore_the_limit(blas):
    first, second = threads_for(SMALL), threads_for(SMALL)
    with ThreadPoolExecutor(1) as other:
        first.__enter__()
        other.submit(second.__enter__).result()
        first.__exit__(None, None, None)
        assert other.submit(blas_threads).result() == [1]
        other.submit(second.__exit__, None, None, None).result()
        assert other.submit(blas_threads).result() == blas_threads() == [4]


def test_a_thread_keeps_blas_to_one_unless_told_otherwise(blas, monkeypatch):
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(limits_within, LARGE).result() == (1, 4)
        monkeypatch.setenv("OMP_NUM_THREADS", "4")
        assert pool.submit(limits_within, LARGE).result() == (4, 4)


forks = pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork")


def in_a_child(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        return pool.submit(function, *arguments).result(60)


@forks
def test_a_worker_process_keeps_to_one_thread_unless_told_otherwise(blas, monkeypatch):
    assert in_a_child(limits_within, LARGE) == (1, 1)
    monkeypatch.setenv("OMP_NUM_THREADS", "4")
    assert in_a_child(limits_within, LARGE) == (4, 4)


@forks
def test_a_child_does_not_inherit_another_threads_request(blas):
    request = threads_for(SMALL)
    with ThreadPoolExecutor(1) as other:
        other.submit(request.__enter__).result()
        try:
            assert in_a_child(blas_threads) == [4]
        finally:
            other.submit(request.__exit__, None, None, None).result()


def test_a_small_solve_is_balanced_on_one_thread(blas, monkeypatch):
    seen = []
    monkeypatch.setattr(
        "ndre.reductions.balancing.choose_units", lambda *arguments: seen.append(blas.count)
    )
    ndre.solve(ndre.problems.transport(10, 0.5, 0.5), (0, 1))
    assert seen == [1] and blas.count == 4
