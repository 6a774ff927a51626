"""Convection-diffusion in two and three dimensions, and the steel rail."""

import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu
from threadpoolctl import threadpool_limits

import ndre
from harness import Race, Ratio, error, fastest, in_own_process, side_by_side, timed, worst_gain
from models import grid, line, system
from ndre.io.provenance import peak_bytes

RTOL, TIGHT = 1e-8, 1e-11
EXTENDED = ndre.Projection(ndre.ExtendedKrylov(), ndre.Doubling())
# A time in each decade in which the plane problem's X changes.
TIMES = 10.0 ** np.arange(-7, 1)
CUBE_WINDS = 10.0, 20.0, 5.0


def _factorisation(A: Any, *orderings: str) -> Callable[[], Any]:
    runs = [functools.partial(splu, sp.csc_array(A), ordering) for ordering in orderings]
    return runs[fastest(side_by_side(*runs, rounds=1))] if len(runs) > 1 else runs[0]


def _path(solution: ndre.Solution) -> Any:
    """X at the TIMES on random columns, which give a norm to within a fifth."""
    probes = np.random.default_rng(0).standard_normal((solution.X[0].shape[1], 24))
    return np.array([solution(t) @ probes for t in TIMES])


def _errors(solution: ndre.Solution, exact: Any) -> Any:
    """The worst on the interval, on the scale on which rtol holds there, and that at its end."""
    gaps, sizes = (np.linalg.norm(Z, axis=(1, 2)) for Z in (_path(solution) - exact, exact))
    errors = gaps / np.maximum(sizes, 1e-3 * sizes.max())
    return np.array([errors.max(), errors[-1]])


def _rivals(solve: Callable[..., Any], exact: Any, errors: Any) -> list[Callable[[], Any]]:
    """For each of the two errors, the fastest run of extended Arnoldi within twice it."""
    runs = []
    for stop in ("error", "residual"):
        method = ndre.Projection(ndre.ExtendedKrylov(), ndre.Doubling(), stop=stop)
        for rtol in 10.0 ** -np.arange(5, 14):
            seconds, solution = timed(run := functools.partial(solve, method=method, rtol=rtol))
            runs.append((seconds, enough := _errors(solution, exact) <= 2 * errors, run))
            if enough.all():
                break
    runs.sort(key=lambda each: each[0])
    return [next(run for _, enough, run in runs if enough[where]) for where in range(2)]


def plane_problem(m: int = 300) -> ndre.Problem:
    """With different winds on the two sides, and S and Q of rank 2."""
    L, R, F, G = np.random.default_rng(0).random((4, m * m, 2)) / m
    A, D = grid(m, (10, 20)), grid(m, (-15, 5))
    return ndre.Problem(A, D, ndre.LowRank(L, R), ndre.LowRank(F, G))


def plane() -> Iterator[Ratio | Race]:
    """n = p = 90000 on [0, 1]."""
    problem, case = plane_problem(), "Plane, n = 90000"
    solve = functools.partial(ndre.solve, problem, (0, 1))
    ours = functools.partial(solve, rtol=RTOL)

    def on_two_cores() -> Any:
        with threadpool_limits(2):
            return ours()

    # Each of the two methods is measured against the other.
    reached = _errors(ours(), _path(solve(method=EXTENDED, rtol=TIGHT)))
    rivals = _rivals(solve, _path(solve(rtol=TIGHT)), reached)
    factorise = _factorisation(problem.A, "COLAMD", "MMD_AT_PLUS_A", "MMD_ATA")
    seconds, lu, both, *others = side_by_side(ours, factorise, on_two_cores, *rivals)
    yield Ratio(f"{case}: time / splu", seconds / lu, "≤", 10, f"{seconds:.2f} s")
    yield Ratio(f"{case}: one core / two", seconds / both, "≥", 1.5, f"{both:.2f} s on two")
    for where, words in enumerate(("on the interval", "at the end")):
        best, name = others[where], f"{case}: time / extended Arnoldi, equal {words}"
        yield Ratio(f"{case}: error {words}", reached[where], "≤", RTOL)
        yield Ratio(name, seconds / best, "≤", 0.7, f"{best:.2f} s")
        name = f"2D convection, n = 90000, error {words}"
        yield Race(name, "Extended Arnoldi", seconds, best, reached[where])


def complex_plane() -> Iterator[Ratio | Race]:
    """n = p = 40000 on [0, 1], with imaginary parts added to all four terms in two ways."""
    real, eye = plane_problem(200), sp.eye_array(200**2)
    L, F = np.random.default_rng(1).random((2, 200**2, 2)) / 200
    S, Q = (ndre.LowRank(Z.left + 1j * more, Z.right) for Z, more in ((real.S, L), (real.Q, F)))
    A, D = real.A + 50j * eye, real.D + 20j * eye
    problems = {
        "at a frequency": ndre.Problem(A, D, S, Q),
        "with a complex diffusivity too": ndre.Problem(A + 0.3j * real.A, D - 0.1j * real.D, S, Q),
    }
    runs = [functools.partial(ndre.solve, Z, (0, 1), rtol=RTOL) for Z in (real, *problems.values())]
    alone, *others = side_by_side(*runs)
    for (words, problem), run, seconds in zip(problems.items(), runs[1:], others, strict=True):
        case = f"Complex plane, n = 40000, {words}"
        miss = error(run().X[0], ndre.solve(problem, (0, 1), None, EXTENDED, RTOL / 10).X[0])
        detail = f"{seconds:.2f} s; real {alone:.2f} s"
        yield Ratio(f"{case}: time / its real part", seconds / alone, "≤", 5, detail)
        yield Ratio(f"{case}: error", miss, "≤", RTOL)
        yield Race(case, "", seconds, None, miss)


def cube_problem(m: int) -> ndre.Problem:
    B, C = np.random.default_rng(0).random((2, m**3, 2)) / m**1.5
    return ndre.problems.lqr(-grid(m, CUBE_WINDS), B, C=C.T)


def _by_modes(m: int, matrix: Any) -> Callable[[Any], Any]:
    """A solver for the cube's Aᵀ from the eigenvectors of its three lines."""
    values, vectors = zip(*(np.linalg.eig(line(m, w).toarray().T) for w in CUBE_WINDS), strict=True)
    sums = functools.reduce(np.add.outer, values[::-1])
    sums = sums + (matrix[0, 0] - 6 * (m + 1) ** 2)

    def transformed(X: Any, matrices: Any) -> Any:
        return np.einsum("ai,bj,ck,ijkl->abcl", *matrices[::-1], X, optimize=True)

    inverses = [np.linalg.inv(Z) for Z in vectors]
    return lambda B: transformed(
        transformed(B.reshape(m, m, m, -1), inverses) / sums[..., None], vectors
    ).reshape(B.shape)


def _cube_error(m: int, X: ndre.LowRank) -> float:
    solver = functools.partial(_by_modes, m)
    exact = ndre.solve(
        cube_problem(m), (0, 1), method=EXTENDED, rtol=RTOL / 10, linear_solver=solver
    )
    return error(X, exact.X[-1].truncate(1e-14))


def cube_solve(problem: ndre.Problem) -> ndre.LowRank:
    return ndre.solve(problem, (0, 1), rtol=RTOL).X[-1].truncate(RTOL / 100)


def _large_cube() -> tuple[Any, Any, float, float]:
    small, large, found = cube_problem(36), cube_problem(100), []
    times = side_by_side(
        lambda: cube_solve(small), lambda: found.append(cube_solve(large)), rounds=2
    )
    peak = peak_bytes()
    return times[0], times[1], peak, _cube_error(100, found[0])


def cube() -> Iterator[Ratio | Race]:
    """LQR with two inputs and two outputs on [0, 1]. The other orderings take far longer here."""
    problem, case = cube_problem(36), "Cube, 36³"
    factorise = _factorisation(problem.A, "MMD_AT_PLUS_A")
    peer = functools.partial(
        ndre.solve, problem, (0, 1), None, EXTENDED, RTOL, linear_solver="superlu"
    )
    seconds, lu, direct = side_by_side(lambda: cube_solve(problem), factorise, peer, rounds=2)
    miss = _cube_error(36, cube_solve(problem))
    yield Ratio(f"{case}: time / splu", seconds / lu, "≤", 1, f"{seconds:.2f} s")
    yield Ratio(f"{case}: error", miss, "≤", RTOL)
    yield Race("3D LQR, n = 46656", "Extended Arnoldi, with SuperLU", seconds, direct, miss)
    small, large, peak, miss = in_own_process(_large_cube)
    yield Ratio("Cube, 100³: time / that at 36³", large / small, "≤", 35, f"{large:.0f} s")
    yield Ratio("Cube, 100³: peak memory in GB", peak / 1e9, "≤", 4)
    yield Ratio("Cube, 100³: error", miss, "≤", RTOL)
    yield Race("3D LQR, n = 10⁶", "", large, None, miss)


def rail(path: Path) -> Iterator[Ratio | Race]:
    """LQR on the rail model, against pyMOR's solver for the algebraic equation."""
    from pymor.core.logger import set_log_levels
    from pymor.solvers.matrix_equations.equations import RiccatiEquation

    set_log_levels({"pymor": "ERROR"})
    A, B, C, E = system(path)
    problem, case = ndre.problems.lqr(A, B, C, E), f"Rail, n = {A.shape[0]}"
    A, E = sp.csc_matrix(A), sp.csc_matrix(E)

    def pymor() -> Any:
        with np.errstate(all="ignore"):
            return RiccatiEquation.from_matrices(A, E, B, C, trans=True).solve_lr()

    def gains(rtol: float = RTOL, method: Any = None) -> Any:
        solution = ndre.solve(problem, (0, 4500), np.linspace(0, 4500, 91), method, rtol)
        return problem.gains(solution.X)

    Z = pymor().to_numpy()
    X = ndre.LowRank(Z, Z)
    target = ndre.residual(problem, ndre.Solution(np.array([np.inf]), [X], [0 * X]))
    for rtol in 10.0 ** -np.arange(5, 13):
        steady = functools.partial(ndre.steady_state, problem, rtol)
        if (reached := ndre.residual(problem, solution := timed(steady)[1])) <= target:
            break
    theirs, finite, endless = side_by_side(pymor, gains, steady, rounds=7)
    miss = worst_gain(gains(), gains(RTOL / 100, EXTENDED))
    detail = f"{finite:.2f} s; pyMOR {theirs:.2f} s"
    yield Ratio(f"{case}: 91 gains / pyMOR", finite / theirs, "≤", 1, detail)
    yield Ratio(f"{case}: worst error of a gain", miss, "≤", RTOL)
    yield Race(f"{case}, 91 gains", "pyMOR, for the last one's limit only", finite, theirs, miss)
    detail = f"{endless:.2f} s at rtol {rtol:g}"
    yield Ratio(f"{case}: steady_state / pyMOR", endless / theirs, "≤", 0.5, detail)
    yield Ratio(f"{case}: its residual / pyMOR's", reached / target, "≤", 1, f"{reached:.1e}")
    yield Race(f"{case}, steady state", "pyMOR", endless, theirs, error(solution.X[0], X))
