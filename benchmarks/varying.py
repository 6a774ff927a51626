"""Coefficients that vary in time: the rail, and transport with a graded albedo."""

import functools
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg as la
from scipy.integrate import solve_ivp

import ndre
from harness import Race, Ratio, error, in_own_process, side_by_side, timed, worst_gain
from models import system
from ndre.io.provenance import peak_bytes

HORIZON, RTOL = 4500.0, 1e-8
TIMES = np.linspace(HORIZON, 0, 91)


def _stiffness(t: Any) -> Any:
    return 1 + np.sin(2 * np.pi * t / 4500) / 2


def _authority(t: Any) -> Any:
    return 1 + np.cos(2 * np.pi * t / 1500) / 2


def rail_gains(model: tuple[Any, Any, Any, Any], rtol: float = RTOL) -> Any:
    """In the plant's own time, which runs backwards from the horizon."""
    A, B, C, E = model
    S = ndre.Varying([(lambda t: _authority(t) ** 2, ndre.LowRank(B, B))])
    left, right = (ndre.Varying([(_stiffness, Z)]) for Z in (A.T, A))
    problem = ndre.Problem(left, right, S, ndre.LowRank(-C.T, C.T), M=E.T, N=E)
    solution = ndre.solve(problem, (HORIZON, 0), TIMES, rtol=rtol)
    gains = ndre.problems.lqr(A, B, C, E).gains(solution.X)
    return _authority(TIMES)[:, None, None] * gains


def _loosest(
    run: Callable[[float], Any], miss: Callable[[Any], float], first: int = 5
) -> tuple[float, float]:
    """The seconds and the tolerance of the loosest run that is accurate enough."""
    for rtol in 10.0 ** -np.arange(first, 13):
        seconds, result = timed(functools.partial(run, rtol))
        if miss(result) <= RTOL:
            return seconds, rtol
    return np.inf, np.nan


def rail_small(path: Path) -> Iterator[Ratio | Race]:
    """n = 371, against SciPy on the full matrices in the coordinates of the modes."""
    A, B, C, E = model = system(path)
    rates, modes = la.eigh(A.toarray(), E.toarray())
    sums, b, c, back = rates[:, None] + rates, modes.T @ B, C @ modes, (E @ modes).T
    Q, n = c.T @ c, len(rates)

    def rhs(t: float, x: Any) -> Any:
        X = x.reshape(n, n)
        K = _authority(t) * (b.T @ X)
        slope = K.T @ K
        slope -= Q
        slope -= (_stiffness(t) * sums) * X
        return slope.ravel()

    def theirs(method: str, rtol: float) -> Any:
        options = {"rtol": rtol, "atol": rtol * np.abs(Q / sums).max() * 1e-3}
        run = solve_ivp(rhs, (HORIZON, 0), np.zeros(n * n), method, TIMES, **options)
        gains = [b.T @ x.reshape(n, n) @ back for x in run.y.T]
        return _authority(TIMES)[:, None, None] * np.array(gains)

    exact, case = rail_gains(model, 1e-11), f"Varying rail, n = {n}"
    peers = {
        method: _loosest(functools.partial(theirs, method), lambda K: worst_gain(K, exact), 7)
        for method in ("RK45", "DOP853")
    }
    best = min(peers, key=peers.__getitem__)
    (slow, rtol), (seconds,) = peers[best], side_by_side(lambda: rail_gains(model))
    miss = worst_gain(rail_gains(model), theirs("DOP853", 1e-11))
    detail = f"{seconds:.2f} s; {best} {slow:.1f} s at rtol {rtol:g}, timed once"
    yield Ratio(f"{case}: solve_ivp / time", slow / seconds, "≥", 5, detail)
    yield Ratio(f"{case}: worst error of a gain", miss, "≤", RTOL)
    yield Race(f"{case}, 91 gains", f"solve_ivp, {best}", seconds, slow, miss)


def _rail_times(path: Path) -> tuple[Any, Any, float]:
    model = system(path)
    constant = ndre.problems.lqr(*model)

    def fixed() -> Any:
        return constant.gains(ndre.solve(constant, (0, HORIZON), TIMES[::-1], rtol=RTOL).X)

    ours, theirs = side_by_side(lambda: rail_gains(model), fixed, rounds=2)
    return ours, theirs, peak_bytes()


def rail_large(path: Path) -> Iterator[Ratio]:
    """n = 5177, against the constant problem."""
    seconds, constant, peak = in_own_process(_rail_times, path)
    case, detail = "Varying rail, n = 5177", f"{seconds:.1f} s; constant {constant:.2f} s"
    yield Ratio(f"{case}: time / constant", seconds / constant, "≤", 6, detail)
    yield Ratio(f"{case}: peak memory in GB", peak / 1e9, "≤", 2)


def graded(n: int, thickness: float = 5.0) -> ndre.Problem:
    """A slab that is built from its floor up, so that at time t its top is at depth τ - t."""
    base = ndre.problems.transport(n, 1.0, 0.0)

    def albedo(t: float) -> float:
        return float(np.exp(t - thickness))

    none = np.empty((n, 0))
    decay = ndre.DiagonalPlusLowRank(base.A.d, none, none)
    A, D = (ndre.Varying([(1, decay), (albedo, ndre.LowRank(Z.U, Z.V))]) for Z in (base.A, base.D))
    return ndre.Problem(A, D, *(ndre.Varying([(albedo, Z)]) for Z in (base.S, base.Q)))


def slab(problem: ndre.Problem, end: float, rtol: float = RTOL) -> ndre.LowRank:
    return ndre.solve(problem, (0, end), rtol=rtol).X[-1].truncate(rtol / 10)


def _slab_times(n: int) -> tuple[Any, Any, float, float]:
    """The constant problem has the albedo 1/2, so that its time is half the thickness."""
    problem, constant = graded(n), ndre.problems.transport(n, 0.5, 0.0)
    seconds, fixed = side_by_side(lambda: slab(problem, 5), lambda: slab(constant, 2.5))
    peak = peak_bytes()
    albedo = constant.spherical_albedo(slab(problem, 5))
    exact = ndre.problems.slab(lambda depth: math.exp(-depth), 5, rtol=1e-10).spherical_albedo
    return seconds, fixed, peak, error(albedo, exact)


def slabs() -> Iterator[Ratio]:
    """Transport with the albedo exp(-depth) over τ = 5."""
    for n, label, target in (40000, "40000", 20), (10**6, "10⁶", 3):
        seconds, constant, peak, miss = in_own_process(_slab_times, n)
        case, detail = f"Graded slab, n = {label}", f"{seconds:.2f} s; constant {constant:.2f} s"
        yield Ratio(f"{case}: time / constant", seconds / constant, "≤", target, detail)
        yield Ratio(f"{case}: error of the albedo", miss, "≤", RTOL)
    yield Ratio(f"{case}: peak memory in GB", peak / 1e9, "≤", 2)
