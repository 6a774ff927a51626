"""Helper threads: the same answer for any number, within the user's limit, and no leak."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import splu
from threadpoolctl import threadpool_limits

import ndre
from ndre.linalg import factorise
from ndre.linalg.machine import blas_threads, threads_for
from ndre.linalg.threads import ThreadOwned, helper_threads, parallel_map
from ndre.linalg.user_solver import UserSolver
from oracles import convection_diffusion, lowrank

RNG = np.random.default_rng(0)
A, D = convection_diffusion(66, (10, 20)), convection_diffusion(40, (-15, 5))
TWO_SIDED = ndre.Problem(A, D, lowrank(RNG, 1600, 4356, 2), lowrank(RNG, 4356, 1600, 2))
ONE_SIDED = ndre.problems.lqr(-A, RNG.random(4356), C=RNG.random((2, 4356)))


@pytest.fixture
def factorisers(monkeypatch):
    """The threads that make sparse LUs."""
    seen = set()

    def watched(*arguments, **options):
        seen.add(threading.get_ident())
        return splu(*arguments, **options)

    monkeypatch.setattr(factorise, "splu", watched)
    return seen


@pytest.mark.parametrize("problem", [TWO_SIDED, ONE_SIDED])
def test_the_answer_is_the_same_to_the_last_bit(problem, factorisers):
    found = []
    for count in 1, 2, 4:
        factorisers.clear()
        with threadpool_limits(count):
            sol = ndre.solve(problem, (0, 1), rtol=1e-6)
            assert set(blas_threads()) == {count} and len(factorisers) <= count
        found.append((sol.X[0].V, sol.X[0].Y, sol.X[0].W, sol.errors))
        assert len(factorisers) > 1 or count == 1 or problem is ONE_SIDED
    assert all(np.array_equal(*pair) for other in found[1:] for pair in zip(found[0], other))


def test_a_users_code_stays_on_the_calling_thread():
    seen = set()

    def solver(matrix):
        seen.add(threading.get_ident())
        return splu(matrix).solve

    with threadpool_limits(2):
        ndre.solve(
            TWO_SIDED,
            (0, 1),
            rtol=1e-3,
            linear_solver=solver,
            callback=lambda row: seen.add(threading.get_ident()),
        )
    assert seen == {threading.get_ident()}


def test_order_errors_and_numpys_error_state():
    meeting, before = threading.Barrier(2, timeout=30), threading.active_count()

    def work(x):
        meeting.wait()
        if x < 0:
            raise ValueError(x)
        return np.float64(x) / 0

    with threadpool_limits(2), np.errstate(all="ignore"), helper_threads():
        assert str(parallel_map(work, [1, 0])) == str([np.float64(np.inf), np.float64(np.nan)])
        with pytest.raises(ValueError, match="-1"):
            parallel_map(work, [-1, -2])
    assert threading.active_count() == before


def test_large_dense_work_gets_its_threads_back():
    with threadpool_limits(2), helper_threads():
        assert set(blas_threads()) == {1}
        with threads_for(2000):
            assert set(blas_threads()) == {2}


def test_a_value_is_freed_by_the_thread_that_made_it():
    meeting, freed = threading.Barrier(2, timeout=30), []

    class Value:
        def __init__(self):
            meeting.wait()
            self.maker = threading.get_ident()

        def __del__(self):
            freed.append(self.maker == threading.get_ident())

    with threadpool_limits(2), helper_threads():
        parallel_map(lambda _: ThreadOwned(Value()), range(2))
        kept = parallel_map(lambda _: ThreadOwned(Value()), range(2))
    del kept
    assert freed == [True] * 4


def test_repeated_solves_do_not_leak_their_factors():
    matrix, process, sizes = sp.csc_array(convection_diffusion(120, (1, 1))), psutil.Process(), []
    one = 8 * splu(matrix, "MMD_AT_PLUS_A").nnz
    for _ in range(16):
        with threadpool_limits(2), helper_threads():
            parallel_map(factorise.superlu, [matrix] * 2)
        sizes.append(process.memory_info().rss)
    assert sizes[-1] - sizes[3] < 6 * one


def test_threads_may_share_a_full_lu():
    solve = factorise.lu_solver(RNG.random((300, 300)))
    alone = solve(B := RNG.random((300, 30)))
    with ThreadPoolExecutor(2) as pool:
        assert all(pool.map(lambda _: np.array_equal(solve(B), alone), range(200)))


def _shuffled(matrix):
    """The same matrix with unsorted indices, which SciPy would sort in place."""
    order = RNG.permutation(matrix.shape[0])
    return sp.csr_array(matrix)[order][:, order]


@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (ndre.problems.transport(200, 0.5, 0.5), {}),
        (ndre.problems.lqr(-_shuffled(D), RNG.random(1600), C=RNG.random((1, 1600))), {}),
        (ONE_SIDED, {"linear_solver": "multigrid"}),
        (ONE_SIDED, {"linear_solver": lambda matrix: splu(matrix).solve}),
    ],
)
def test_threads_may_share_a_problem(problem, options):
    def run(_):
        return ndre.solve(problem, (0, 1), rtol=1e-4, **options)(0.3).left

    filters = list(warnings.filters)
    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(run, range(3)))
    assert warnings.filters == filters
    alone = run(None)
    assert all(np.array_equal(X, alone) for X in found)


def test_a_real_solver_is_noticed_without_changing_other_threads_warnings():
    inside, finished = threading.Event(), threading.Event()

    def real_only(matrix):
        inside.set()
        assert finished.wait(30)
        return splu(matrix.astype(float)).solve

    with warnings.catch_warnings(action="ignore"), ThreadPoolExecutor(1) as pool:
        filters = list(warnings.filters)
        running = pool.submit(UserSolver(real_only), sp.csc_array([[1 + 1j]]))
        assert inside.wait(30)
        try:
            np.array([1j]).astype(float)
        finally:
            finished.set()
        assert running.result().solve(np.array([[2.0]])) == pytest.approx(1 - 1j)
        assert warnings.filters == filters
