"""Transport on [0, 1], with c = α = 0.5 unless it says otherwise."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import psutil
import scipy.sparse as sp
from numpy.polynomial.legendre import leggauss
from scipy.integrate import solve_ivp

import ndre
from harness import Race, Ratio, error, fastest, in_own_process, median, qr, side_by_side
from ndre.io.provenance import peak_bytes

EBA_BDF1 = ndre.Projection(ndre.ExtendedKrylov(), ndre.BDF(1, 0.01), stop="residual")
RTOL = 1e-9
# Number of evenly spaced rows and columns on which errors are measured.
SAMPLED = 40


def _problem(n: int, c: float = 0.5, alpha: float = 0.5) -> Any:
    return ndre.problems.transport(n, c, alpha)


def default(problem: Any) -> ndre.LowRank:
    """A solve, with the n-sized factors formed inside the timing."""
    return ndre.solve(problem, (0, 1), rtol=RTOL).X[-1].truncate(RTOL / 10)


def _chandrasekhar(mu: Any, weights: Any, c: float, alpha: float, method: str, rtol: float) -> Any:
    """X(1) from 4n scalar equations, for X' = a bᵀ, u = e + X q and v = e + Xᵀq."""
    n, q = len(mu), weights / (2 * mu)
    rates = 1 / (c * np.outer([1 + alpha, 1 - alpha], mu))

    def rhs(t: float, y: Any) -> Any:
        ab, uv = y.reshape(2, 2, n)
        seen = (ab @ q)[:, None]
        return np.concatenate([uv * seen - rates * ab, ab * seen[::-1]], axis=None)

    diagonal = np.concatenate([-rates.ravel(), np.zeros(2 * n)])
    run = _integrated(rhs, np.ones(4 * n), diagonal, method, rtol)
    a, b, u, v = run.reshape(4, n)
    return (np.outer(u, v) - np.outer(a, b)) / np.add.outer(*rates)


def _integrated(rhs: Any, start: Any, diagonal: Any, method: str, rtol: float) -> Any:
    """SciPy's value at t = 1. An implicit method is given the diagonal of the Jacobian."""
    options: dict[str, Any] = {"rtol": rtol, "atol": rtol * 1e-3}
    if method == "LSODA":
        options.update(jac=lambda t, y: diagonal[None], lband=0, uband=0)
    elif method in ("Radau", "BDF"):
        options.update(jac=sp.diags_array(diagonal, format="csc"))
    return solve_ivp(rhs, (0, 1), start, method, [1], **options).y


def _miss(problem: Any, X: ndre.LowRank) -> float:
    """Against Chandrasekhar's equations on a graded rule, with the sampled nodes at no weight."""
    index = np.linspace(0, len(problem.nodes) - 1, SAMPLED + 2).astype(int)[1:-1]
    (x, w), edges = leggauss(14), np.append(0, 3.0 ** np.arange(-14, 1))
    halves = np.diff(edges)[:, None] / 2
    mu = np.append(problem.nodes[index], edges[:-1, None] + halves * (x + 1))
    weights = np.append(np.zeros(SAMPLED), halves * w)
    exact = _chandrasekhar(mu, weights, problem.c, problem.alpha, "Radau", 1e-12)
    return error(X[index[:, None], index], exact[:SAMPLED, :SAMPLED])


def medium() -> Iterator[Ratio | Race]:
    """n = 40000: the paper's method, and the default."""
    n = 40000
    problem, case = _problem(n), "Transport, n = 40000"
    papers = functools.partial(ndre.solve, problem, (0, 1), method=EBA_BDF1)
    stats = papers().stats

    def bases() -> None:
        for side in problem.sides():
            basis = ndre.ExtendedKrylov().basis(side.operator, side.start)
            basis.grow_to(stats["steps"])
            basis.projected()

    columns, ours = stats["dimension"], functools.partial(default, problem)
    whole, both, unit, seconds = side_by_side(papers, bases, qr(n, columns), ours, rounds=2)
    yield Ratio("EBA-BDF1, n = 40000: solve / two bases", whole / both, "≤", 3, f"{whole:.2f} s")
    detail = f"{both / 2:.2f} s, {columns} columns"
    yield Ratio("EBA-BDF1, n = 40000: basis / QR of its size", both / 2 / unit, "≤", 3, detail)
    yield Ratio(f"{case}: EBA-BDF1 / time", whole / seconds, "≥", 20)
    yield Race(case, "The paper's EBA-BDF1", seconds, whole, _miss(problem, ours()))
    settings = (0.5, 0.5), (0.9999, 1e-8), (1.0, 0.0)
    problems = [_problem(n, *setting) for setting in settings]
    runs = [functools.partial(default, each) for each in problems]
    unit, *times = side_by_side(qr(n), *runs, rounds=7)
    worst = max(range(len(times)), key=lambda i: median(times[i]))
    detail = f"{times[worst]:.3f} s at (c, α) = {settings[worst]}"
    yield Ratio(f"{case}: worst time / QR", times[worst] / unit, "≤", 0.8, detail)
    yield Ratio(f"{case}: worst error", max(_miss(p, default(p)) for p in problems), "≤", RTOL)


def _alone(n: int) -> tuple[Any, float, float, float, float]:
    """Seconds; the bytes at the peak, before the solve and of the factors; and the error."""
    problem = _problem(n)
    before = psutil.Process().memory_info().rss
    (seconds,), X = side_by_side(lambda: default(problem), rounds=2), default(problem)
    return seconds, peak_bytes(), before, X.V.nbytes + X.W.nbytes, _miss(problem, X)


def large() -> Iterator[Ratio | Race]:
    """n = 10⁶ and 10⁷, each in its own process."""
    (t5, *_), (t6, peak6, _, _, miss6) = (in_own_process(_alone, n) for n in (10**5, 10**6))
    case, (unit,) = "Transport, n = 10⁶", side_by_side(qr(10**6), rounds=2)
    yield Ratio(f"{case}: time / QR", t6 / unit, "≤", 1, f"{t6:.2f} s")
    yield Ratio(f"{case}: time / that at 10⁵", t6 / t5, "≤", 13)
    yield Ratio(f"{case}: peak memory in GB", peak6 / 1e9, "≤", 3)
    yield Ratio(f"{case}: error", miss6, "≤", RTOL)
    yield Race(case, "", t6, None, miss6)
    case, (t7, peak, before, factors, miss) = "Transport, n = 10⁷", in_own_process(_alone, 10**7)
    yield Ratio(f"{case}: time / that at 10⁶", t7 / t6, "≤", 12, f"{t7:.1f} s")
    detail = f"{peak / 1e9:.2f} GB, of which the problem and Python held {before / 1e9:.2f} before"
    yield Ratio(f"{case}: peak memory / the factors'", peak / factors, "≤", 1.3, detail)
    yield Ratio(f"{case}: the solve's own share of that", (peak - before) / factors)
    yield Ratio(f"{case}: error", miss, "≤", RTOL)
    yield Race(case, "", t7, None, miss)


def small() -> Iterator[Ratio | Race]:
    """n = 100, against SciPy's methods, each at its loosest tolerance that reaches 1e-8."""
    n, case = 100, "Transport, n = 100"
    problem = _problem(n)
    decay, q = problem.A.d[:, None] + problem.D.d, problem.A.V[:, 0]
    reduced = functools.partial(_chandrasekhar, problem.nodes, problem.weights, 0.5, 0.5)
    exact = reduced("Radau", 1e-13)

    def rhs(t: float, x: Any) -> Any:
        X = x.reshape(n, n)
        slope = (1 + X @ q)[:, None] @ (1 + q @ X)[None, :]
        slope -= decay * X
        return slope.ravel()

    def whole(method: str, rtol: float) -> Any:
        return _integrated(rhs, np.zeros(n * n), -decay.ravel(), method, rtol).reshape(n, n)

    def loosest(run: Callable[..., Any], method: str) -> Callable[[], Any]:
        runs = (functools.partial(run, method, 10.0**-k) for k in range(3, 13))
        return next(each for each in runs if error(each(), exact) <= 1e-8)

    def ours() -> Any:
        return ndre.solve(problem, (0, 1), rtol=1e-8).X[-1].toarray()

    miss, methods = error(ours(), exact), ("Radau", "BDF", "LSODA")
    forms = (
        (whole, "solve_ivp", "≥", 18),
        (reduced, "solve_ivp on Chandrasekhar's form", "", np.nan),
    )
    for run, peer, relation, target in forms:
        peers = [loosest(run, method) for method in methods]
        seconds, *times = side_by_side(ours, *peers, rounds=5)
        best, name = times[i := fastest(times)], methods[i]
        detail = f"{1e3 * seconds:.1f} ms; {name} {1e3 * best:.0f} ms"
        yield Ratio(f"{case}: {peer} / time", best / seconds, relation, target, detail)
        yield Race(case, f"{peer}, {name}", seconds, best, miss)
    yield Ratio(f"{case}: error", miss, "≤", 1e-8)
