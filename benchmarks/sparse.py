"""Convection-diffusion in two dimensions, and the steel rail."""

import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import ndre
from harness import Ratio, error, timed


def _operator(m: int, wind: tuple[float, float]) -> Any:
    """-Δu + wind·∇u by central differences on an m×m grid of the unit square."""
    second = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(m, m)) * (m + 1) ** 2
    first = sp.diags_array([-0.5, 0.5], offsets=[-1, 1], shape=(m, m)) * (m + 1)
    return sp.csc_array(sp.kronsum(second + wind[0] * first, second + wind[1] * first))


def convection_problem(m: int = 300) -> ndre.Problem:
    """Different winds on the two sides, and random S and Q of rank 2."""
    L, R, F, G = np.random.default_rng(0).random((4, m * m, 2)) / m
    A, D = _operator(m, (10, 20)), _operator(m, (-15, 5))
    return ndre.Problem(A, D, ndre.LowRank(L, R), ndre.LowRank(F, G))


def convection() -> Iterator[Ratio]:
    """n = p = 90000 on [0, 1]."""
    problem = convection_problem()
    A = sp.csc_array(problem.A)
    orderings = ("COLAMD", "MMD_AT_PLUS_A", "MMD_ATA")
    lu = min(timed(functools.partial(splu, A, ordering))[0] for ordering in orderings)
    exact = ndre.solve(problem, (0, 1), rtol=1e-11).X[-1].truncate(1e-14)
    seconds, solution = timed(lambda: ndre.solve(problem, (0, 1), rtol=1e-8), 2)
    reached, case = error(solution.X[-1], exact), "Convection-diffusion"
    yield Ratio(f"{case}: time / splu", seconds / lu, "≤", 25, f"{seconds:.2f} s")
    yield Ratio(f"{case}: error", reached, "≤", 1e-7)
    times = {}
    for stop in ("error", "residual"):
        method = ndre.Projection(ndre.ExtendedKrylov(), ndre.Doubling(), stop=stop)
        for rtol in 10.0 ** -np.arange(4, 12):
            run = functools.partial(ndre.solve, problem, (0, 1), method=method, rtol=rtol)
            elapsed, other = timed(run, 1)
            if error(other.X[-1], exact) <= 2 * reached:
                times[stop] = min(elapsed, timed(run, 1)[0])
                break
    detail = f"extended Arnoldi {min(times.values()):.2f} s, with the better stopping test"
    yield Ratio(f"{case}: time / extended Arnoldi", seconds / min(times.values()), "≤", 1, detail)


def rail(path: Path) -> Iterator[Ratio]:
    """LQR on the rail model, against pyMOR's solver for the algebraic equation."""
    from pymor.core.logger import set_log_levels
    from pymor.solvers.matrix_equations.equations import RiccatiEquation

    set_log_levels({"pymor": "ERROR"})
    data = scipy.io.loadmat(path)
    A, E = (sp.csc_matrix(data[name], dtype=float) for name in "AE")
    B, C = (sp.csr_array(data[name]).toarray().astype(float) for name in "BC")
    problem, case = ndre.problems.lqr(A, B, C, E), f"Rail, n = {A.shape[0]}"
    theirs, Z = timed(lambda: RiccatiEquation.from_matrices(A, E, B, C, trans=True).solve_lr())
    Z = Z.to_numpy()
    X = ndre.LowRank(Z, Z)
    target = ndre.residual(problem, ndre.Solution(np.array([np.inf]), [X], [0 * X]))

    def gains(rtol: float) -> Any:
        solution = ndre.solve(problem, (0, 4500), np.linspace(0, 4500, 91), rtol=rtol)
        return np.array([problem.gain(X) for X in solution.X[1:]])

    (seconds, K), exact = timed(lambda: gains(1e-8)), gains(1e-11)
    miss = np.max(np.linalg.norm(K - exact, axis=(1, 2)) / np.linalg.norm(exact, axis=(1, 2)))
    detail = f"{seconds:.2f} s; pyMOR {theirs:.2f} s"
    yield Ratio(f"{case}: 91 gains / pyMOR", seconds / theirs, "≤", 2, detail)
    yield Ratio(f"{case}: worst error of a gain", miss, "≤", 1e-8)
    for rtol in 10.0 ** -np.arange(5, 13):
        seconds, solution = timed(functools.partial(ndre.steady_state, problem, rtol))
        if (reached := ndre.residual(problem, solution)) <= target:
            break
    yield Ratio(
        f"{case}: steady_state / pyMOR",
        seconds / theirs,
        "≤",
        1,
        f"{seconds:.2f} s at rtol {rtol:g}",
    )
    yield Ratio(f"{case}: its residual / pyMOR's", reached / target, "≤", 1, f"{reached:.1e}")
