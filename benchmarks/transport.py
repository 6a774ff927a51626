"""Transport with c = α = 0.5 on [0, 1]."""

import functools
import multiprocessing
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.integrate import solve_ivp

import ndre
from harness import Ratio, error, qr, side_by_side, timed
from ndre.io.provenance import peak_bytes

# wᵀX(1)w by dense doubling at n = 1000. It does not change with n from n = 400 on, to 12 digits.
ALBEDO = 1.037359733998e-01
EBA_BDF1 = ndre.Projection(ndre.ExtendedKrylov(), ndre.BDF(1, 0.01), stop="residual")
GENERAL = ndre.Projection(ndre.RationalKrylov(), ndre.Doubling())


def _problem(n: int) -> Any:
    return ndre.problems.transport(n, 0.5, 0.5)


def _default(problem: Any, rtol: float = 1e-9) -> ndre.LowRank:
    """A solve, with the n-sized factors formed inside the timing."""
    return ndre.solve(problem, (0, 1), rtol=rtol).X[-1].truncate(rtol / 10)


def _accuracy(problem: Any, X: ndre.LowRank, case: str) -> Iterator[Ratio]:
    exact = ndre.solve(problem, (0, 1), method=GENERAL, rtol=1e-11).X[-1].truncate(1e-14)
    yield Ratio(f"{case}: error against the general path", error(X, exact), "≤", 1e-9)
    yield Ratio(f"{case}: error of wᵀXw", abs(problem.spherical_albedo(X) / ALBEDO - 1), "≤", 1e-9)


def medium() -> Iterator[Ratio]:
    """n = 40000: the paper's method, and the default."""
    n = 40000
    problem = _problem(n)
    papers = functools.partial(ndre.solve, problem, (0, 1), method=EBA_BDF1)
    stats = papers().stats

    def bases() -> None:
        for side in problem.sides():
            basis = ndre.ExtendedKrylov().basis(side.operator, side.start)
            basis.grow_to(stats["steps"])
            basis.projected()

    columns = stats["dimension"]
    whole, both, unit = side_by_side(papers, bases, qr(n, columns))
    yield Ratio("EBA-BDF1, n = 40000: solve / two bases", whole / both, "≤", 3, f"{whole:.2f} s")
    detail = f"{both / 2:.2f} s, {columns} columns"
    yield Ratio("EBA-BDF1, n = 40000: basis / QR of its size", both / 2 / unit, "≤", 3, detail)
    seconds, unit = side_by_side(lambda: _default(problem), qr(n), repeats=7)
    case = "Default, n = 40000"
    yield Ratio(f"{case}: time / QR", seconds / unit, "≤", 2, f"{seconds:.3f} s")
    yield Ratio(f"{case}: EBA-BDF1 / time", whole / seconds, "≥", 20)
    yield from _accuracy(problem, _default(problem), case)


def _in_own_process(n: int) -> tuple[float, float, float]:
    """Seconds, peak bytes, and the bytes that the interpreter held before."""
    before, problem = peak_bytes(), _problem(n)
    return timed(lambda: _default(problem))[0], peak_bytes(), before


def large() -> Iterator[Ratio]:
    """n = 10⁶, and the growth from 10⁵."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        (t5, m5, base5), (t6, m6, base6) = pool.map(_in_own_process, (10**5, 10**6))
    case = "Default, n = 10⁶"
    yield Ratio(f"{case}: time / QR", t6 / timed(qr(10**6), 2)[0], "≤", 1, f"{t6:.2f} s")
    yield Ratio(f"{case}: peak memory in GB", m6 / 1e9, "≤", 3)
    yield Ratio("Default, n = 10⁵ to 10⁶: growth of time", t6 / t5, "≤", 13)
    growth, detail = (m6 - base6) / (m5 - base5), "without the interpreter's own"
    yield Ratio("Default, n = 10⁵ to 10⁶: growth of memory", growth, "≤", 11, detail)
    problem = _problem(10**6)
    yield from _accuracy(problem, _default(problem), case)


def small() -> Iterator[Ratio]:
    """n = 100, against SciPy's explicit methods, each at its loosest sufficient tolerance.

    Given only the right-hand side, the implicit ones factorise a full Jacobian of order 10⁴.
    The last row checks that doing so once already loses to a whole explicit run.
    """
    n = 100
    problem = _problem(n)
    exact = ndre.solve(problem, (0, 1), method=ndre.Dense(ndre.Doubling())).X[-1].toarray()
    decay, q = problem.A.d[:, None] + problem.D.d, problem.A.V[:, 0]

    def rhs(t: float, x: Any) -> Any:
        X = x.reshape(n, n)
        slope = (1 + X @ q)[:, None] @ (1 + q @ X)[None, :]
        slope -= decay * X
        return slope.ravel()

    def miss(X: Any) -> float:
        return float(np.linalg.norm(X.reshape(n, n) - exact) / np.linalg.norm(exact))

    def loosest(method: str, **more: Any) -> Any:
        for rtol in 10.0 ** -np.arange(3, 10):
            options = {"rtol": rtol, "atol": rtol * 1e-3, **more}
            run = functools.partial(solve_ivp, rhs, (0, 1), np.zeros(n * n), method, [1], **options)
            if miss(run().y) <= 1e-8:
                return run
        raise RuntimeError(f"{method} does not reach 1e-8")

    ours, methods = (
        functools.partial(ndre.solve, problem, (0, 1), rtol=1e-8),
        ("RK23", "RK45", "DOP853"),
    )
    batch, *times = side_by_side(lambda: [ours().status for _ in range(50)], *map(loosest, methods))
    seconds, best, case = batch / 50, min(times), "Default, n = 100"
    detail = f"{1e3 * seconds:.1f} ms; {methods[times.index(best)]} {best:.2f} s"
    yield Ratio(f"{case}: solve_ivp / time", best / seconds, "≥", 100, detail)
    yield Ratio(f"{case}: error", miss(ours().X[-1].toarray()), "≤", 1e-8)
    jacobian = np.random.default_rng(0).random((n * n, n * n))
    implicit = timed(lambda: la.lu_factor(jacobian, overwrite_a=True), 1)[0]
    helped = timed(loosest("Radau", jac=sp.diags_array(-decay.ravel()).tocsc()))[0]
    detail = f"Radau given the Jacobian's diagonal: {helped / seconds:.0f} times our time"
    yield Ratio("solve_ivp, n = 100: one full LU / explicit run", implicit / best, "≥", 1, detail)
