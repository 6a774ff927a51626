"""Steady states with full matrices, and problems on which the default has to go over to them."""

import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

import ndre
from harness import Race, Ratio, error, side_by_side
from models import system
from ndre.problems import fluid_queue, lqr


def _scipy(A: Any, B: Any, C: Any) -> Any:
    return la.solve_continuous_are(A, B, C.T @ C, np.eye(B.shape[1]))


def _slicot(A: Any, B: Any, C: Any) -> Any:
    from slycot import sb02md

    return sb02md(len(A), A.copy(), B @ B.T, C.T @ C, "C")[0]


def root(A: Any, B: Any, C: Any) -> Any:
    """From the arrays to the array, as the peers go."""
    return ndre.steady_state(lqr(A, B, C=C)).X[0].toarray()


def _exact(A: Any, B: Any, C: Any) -> Any:
    """SLICOT's root after a Newton step, from a residual in long double."""
    X = _slicot(A, B, C)
    a, b, c, x = (Z.astype(np.longdouble) for Z in (A, B, C, (X + X.T) / 2))
    ax, bx = a.T @ x, b.T @ x
    residual = (ax + ax.T - bx.T @ bx + c.T @ c).astype(float)
    return (x + la.solve_continuous_lyapunov((A - B @ B.T @ X).T, -residual)).astype(float)


def random_plant(n: int, shift: float) -> tuple[Any, Any, Any]:
    """A, B and C have independent entries of variance 1/n, with n/4 inputs and outputs."""
    A, B, C = np.random.default_rng(0).standard_normal((3, n, n)) / n**0.5
    return A - shift * np.eye(n), B[:, : n // 4], C[: n // 4]


def plants() -> Iterator[Ratio | Race]:
    for n, rounds, calls in (4, 7, 31), (12, 7, 31), (200, 7, 1), (500, 3, 1):
        for kind, shift in ("stable", 1.5), ("unstable", 0.0):
            plant = random_plant(n, shift)
            peers = {"SciPy": _scipy, "SLICOT": _slicot} if calls > 1 else {"SLICOT": _slicot}
            runs = [functools.partial(solver, *plant) for solver in (root, *peers.values())]
            seconds, *times = side_by_side(*runs, rounds=rounds, calls=calls)
            exact, case = _exact(*plant), f"Dense, n = {n}, {kind}"
            miss, *misses = (error(run(), exact) for run in runs)
            for i, (name, theirs) in enumerate(zip(peers, times, strict=True)):
                detail = f"{1e3 * seconds:.1f} ms; errors {miss:.0e} and theirs {misses[i]:.0e}"
                relation = "" if i else "≤"  # the target is for the first peer
                target = 0.8 if n == 4 else 1
                yield Ratio(f"{case}: time / {name}", seconds / theirs, relation, target, detail)
                if not shift:
                    yield Race(f"Dense LQR, n = {n}, steady state", name, seconds, theirs, miss)


def _against_dense(case: str, solve: Callable[..., Any], rounds: int) -> Iterator[Ratio]:
    found: dict[Any, Any] = {}

    def by(method: Any) -> None:
        found[method] = solve(method=method).X[-1].toarray()

    ours, dense = side_by_side(lambda: by(None), lambda: by(ndre.Dense()), rounds=rounds)
    detail = f"{ours:.2f} s; they differ by {error(*found.values()):.0e}"
    yield Ratio(f"{case}: default / Dense()", ours / dense, "≤", 1.3, detail)


def station(path: Path) -> Iterator[Ratio]:
    """The International Space Station's 270 lightly damped states."""
    A, B, C, _ = system(path)
    problem = lqr(A, B, C=C)
    yield from _against_dense("ISS, limit", functools.partial(ndre.steady_state, problem), 5)
    yield from _against_dense("ISS, to t = 10", functools.partial(ndre.solve, problem, (0, 10)), 5)


def _chain(length: int = 150) -> ndre.Problem:
    """Three rows of masses on springs that meet in one mass, with three dampers."""
    count, springs = 3 * length + 1, (10, 20, 1)
    row = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(length, length))
    K = sp.block_diag([*(k * row for k in springs), [[50.0 + sum(springs)]]], format="lil")
    ends = length * np.arange(1, 4) - 1
    K[ends, -1] = K[-1, ends] = np.negative(springs)
    M = sp.diags_array(np.append(np.repeat([1.0, 2, 3], length), 10))
    dampers = np.zeros(count)
    dampers[[0, length - 1, 2 * length]] = 5
    identity, D = sp.eye_array(count), (M + K) / 500 + sp.diags_array(dampers)
    A, E = sp.block_array([[None, identity], [-K, -D]]), sp.block_diag([identity, M])
    return lqr(A, np.repeat([0.0, 1], count), C=np.repeat([1.0, 0], count), E=E)


def _light_load(sources: int = 1000) -> ndre.Problem:
    """Sources that are on for a third of the time, with a capacity of twice their mean."""
    on = np.arange(sources + 1.0)
    jumps = sp.diags_array([sources - on[:-1], 2 * on[1:]], offsets=[1, -1])
    return fluid_queue(jumps - sp.diags_array(jumps.sum(axis=1)), on - 666.5)


def full_rank() -> Iterator[Ratio]:
    for case, problem in ("Chain, n = 902", _chain()), ("Light load, 1001 states", _light_load()):
        yield from _against_dense(case, functools.partial(ndre.steady_state, problem), 2)
