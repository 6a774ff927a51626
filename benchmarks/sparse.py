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
from harness import Ratio, error, side_by_side, timed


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
    factorise = min(
        (functools.partial(splu, A, o) for o in orderings), key=lambda f: timed(f, 1)[0]
    )
    solve = functools.partial(ndre.solve, problem, (0, 1))
    exact, ours = solve(rtol=1e-11).X[-1].truncate(1e-14), functools.partial(solve, rtol=1e-8)
    reached, rivals = error(ours().X[-1], exact), []
    for stop in ("error", "residual"):
        method = ndre.Projection(ndre.ExtendedKrylov(), ndre.Doubling(), stop=stop)
        runs = (functools.partial(solve, method=method, rtol=10.0**-k) for k in range(5, 13))
        rivals.append(next(run for run in runs if error(run().X[-1], exact) <= 2 * reached))
    seconds, lu, *others = side_by_side(ours, factorise, *rivals)
    case = "Convection-diffusion"
    yield Ratio(f"{case}: time / splu", seconds / lu, "≤", 25, f"{seconds:.2f} s")
    yield Ratio(f"{case}: error", reached, "≤", 1e-7)
    detail = f"{min(others):.2f} s, with the better stopping test"
    yield Ratio(f"{case}: time / extended Arnoldi", seconds / min(others), "≤", 1, detail)


def rail(path: Path) -> Iterator[Ratio]:
    """LQR on the rail model, against pyMOR's solver for the algebraic equation."""
    from pymor.core.logger import set_log_levels
    from pymor.solvers.matrix_equations.equations import RiccatiEquation

    set_log_levels({"pymor": "ERROR"})
    data = scipy.io.loadmat(path)
    A, E = (sp.csc_matrix(data[name], dtype=float) for name in "AE")
    B, C = (sp.csr_array(data[name]).toarray().astype(float) for name in "BC")
    problem, case = ndre.problems.lqr(A, B, C, E), f"Rail, n = {A.shape[0]}"

    def pymor() -> Any:
        with np.errstate(all="ignore"):
            return RiccatiEquation.from_matrices(A, E, B, C, trans=True).solve_lr()

    def gains(rtol: float = 1e-8) -> Any:
        solution = ndre.solve(problem, (0, 4500), np.linspace(0, 4500, 91), rtol=rtol)
        return problem.gains(solution.X)

    Z = pymor().to_numpy()
    X = ndre.LowRank(Z, Z)
    target = ndre.residual(problem, ndre.Solution(np.array([np.inf]), [X], [0 * X]))
    for rtol in 10.0 ** -np.arange(5, 12):
        steady = functools.partial(ndre.steady_state, problem, rtol)
        if (reached := ndre.residual(problem, steady())) <= target:
            break
    theirs, finite, endless = side_by_side(pymor, gains, steady, repeats=5)
    K, exact = gains()[1:], gains(1e-11)[1:]
    miss = np.max(np.linalg.norm(K - exact, axis=(1, 2)) / np.linalg.norm(exact, axis=(1, 2)))
    detail = f"{finite:.2f} s; pyMOR {theirs:.2f} s"
    yield Ratio(f"{case}: 91 gains / pyMOR", finite / theirs, "≤", 2, detail)
    yield Ratio(f"{case}: worst error of a gain", miss, "≤", 1e-8)
    detail = f"{endless:.2f} s at rtol {rtol:g}"
    yield Ratio(f"{case}: steady_state / pyMOR", endless / theirs, "≤", 1, detail)
    yield Ratio(f"{case}: its residual / pyMOR's", reached / target, "≤", 1, f"{reached:.1e}")
