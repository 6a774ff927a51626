"""Small plants, against SciPy's ODE solver: gains, and the responses of their closed loops."""

import functools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.integrate import solve_ivp

import ndre
from harness import Race, Ratio, error, fastest, side_by_side
from models import line, system

HORIZON, RTOL = 10.0, 1e-8
EXPLICIT, STIFF = ("RK45", "DOP853", "LSODA"), ("Radau", "BDF", "LSODA")
# The times at which gains are compared, and those of a response.
GAIN_TIMES, RESPONSE_TIMES = np.linspace(0, HORIZON, 8)[:-1], np.linspace(0, HORIZON, 101)


class Plant(NamedTuple):
    """x' = A x + B u with the cost ∫ ‖x‖² + ‖u‖². A and B are matrices, or functions of t."""

    A: Any
    B: Any

    def at(self, t: float) -> tuple[Any, Any]:
        return (self.A(t), self.B(t)) if callable(self.A) else self

    @property
    def n(self) -> int:
        return len(self.at(0.0)[0])

    def regulator(self, t_span: Any = (0, HORIZON)) -> Any:
        return ndre.problems.regulator(*self, Q=np.eye(self.n), t_span=t_span, rtol=RTOL)


def _swinging(A0: Any, A1: Any, B: Any) -> Plant:
    return Plant(lambda t: A0 + 0.5 * np.sin(t) * A1, lambda t: (1 + 0.5 * np.cos(0.7 * t)) * B)


def springs(n: int, varies: bool = True) -> Plant:
    """A chain of masses with a force at each end. The stiffness and the forces' strength swing."""
    m = n // 2
    K, zero = 2 * np.eye(m) - np.eye(m, k=1) - np.eye(m, k=-1), np.zeros((m, m))
    A0, A1 = np.block([[zero, np.eye(m)], [-K, -0.1 * K]]), np.block([[zero, zero], [-K, zero]])
    B = np.eye(n)[:, [m, n - 1]]
    return _swinging(A0, A1, B) if varies else Plant(A0, B)


def rod(n: int) -> Plant:
    """Heat in a rod that is heated at two points, with a draught that swings. It is stiff."""
    A0 = -line(n, 0.0).toarray()
    return _swinging(A0, -line(n, 10.0).toarray() - A0, 10 * np.eye(n)[:, [n // 4, 3 * n // 4]])


def _riccati(plant: Plant, method: str, rtol: float, stiff: bool = False) -> Any:
    """SciPy's dense output of X(t)."""
    n, eye = plant.n, np.eye(plant.n)

    def slope(t: float, x: Any) -> Any:
        (A, B), X = plant.at(t), x.reshape(n, n)
        XA, XB = X @ A, X @ B
        # An implicit method needs the equation that goes with its Jacobian, also for skew X.
        return (XB @ XB.T - XA - (A.T @ X if stiff else XA.T) - eye).ravel()

    def jacobian(t: float, x: Any) -> Any:
        """Without the feedback, which is mild. That keeps it sparse, and the solvers fastest."""
        A = sp.csr_array(plant.at(t)[0])
        J = sp.kronsum(-A.T, -A.T, format="csc")
        if method != "LSODA":
            return J
        bands, J = np.zeros((2 * n + 1, n * n)), J.todia()
        bands[n - J.offsets] = J.data
        return bands

    options: dict[str, Any] = {"rtol": rtol, "atol": rtol / 100}
    if stiff:
        options |= {"jac": jacobian} | ({"lband": n, "uband": n} if method == "LSODA" else {})
    run = solve_ivp(slope, (HORIZON, 0), np.zeros(n * n), method, dense_output=True, **options)
    return lambda t: run.sol(t).reshape(n, n)


def _race(
    case: str,
    ours: Callable[[], Any],
    theirs: Callable[[str, float], Any],
    miss: Callable[[Any], float],
    target: float,
    methods: Sequence[str] = EXPLICIT,
    allowed: float = RTOL,
    rounds: int = 7,
) -> Iterator[Ratio | Race]:
    """Against the fastest of the methods, each at the loosest tolerance that is accurate enough."""
    peers = {}
    for method in methods:
        runs = (functools.partial(theirs, method, allowed * 10.0**-k) for k in range(-2, 6))
        peers[method] = next(run for run in runs if miss(run()) <= allowed)
    seconds, *times = side_by_side(ours, *peers.values(), rounds=rounds)
    best, name, reached = times[i := fastest(times)], methods[i], miss(ours())
    detail = f"{1e3 * seconds:.1f} ms; {name} {1e3 * best:.1f} ms"
    yield Ratio(f"{case}: time / solve_ivp", seconds / best, "≤", target, detail)
    yield Ratio(f"{case}: error", reached, "≤", allowed)
    yield Race(case, f"solve_ivp, {name}", seconds, best, reached)


def _gains(case: str, plant: Plant, target: float, stiff: bool = False) -> Iterator[Ratio | Race]:
    """From the matrices to X at any time. The error is the worst of the gains at some times."""
    exact = _riccati(plant, "BDF" if stiff else "DOP853", 1e-13, stiff)

    def ours() -> Any:
        solution = plant.regulator().solution
        return lambda t: solution(t).toarray()

    def miss(X: Any) -> float:
        return max(error(*(plant.at(t)[1].T @ Z(t) for Z in (X, exact))) for t in GAIN_TIMES)

    theirs = functools.partial(_riccati, plant, stiff=stiff)
    # LSODA's Jacobian would have n⁴ entries.
    methods = STIFF if stiff else EXPLICIT[: 3 if plant.n <= 40 else 2]
    yield from _race(case, ours, theirs, miss, target, methods, rounds=3 if stiff else 7)


def gains() -> Iterator[Ratio | Race]:
    for n in 4, 16, 40, 100:
        yield from _gains(f"Varying regulator, {n} states", springs(n), 1 if n <= 16 else 2)
    for n in 4, 12:
        yield from _gains(f"Constant regulator, {n} states", springs(n, varies=False), 1)


def stiff() -> Iterator[Ratio | Race]:
    yield from _gains("Stiff varying regulator, 40 states", rod(40), 0.3, stiff=True)


def _response(
    case: str,
    make: Callable[[], Any],
    ours: Callable[[Any], Any],
    slope: Callable[..., Any],
    n: int,
) -> Iterator[Ratio | Race]:
    """The first response of a solved plant, from all ones. `make` solves it, and is not timed."""
    solved = [make() for _ in range(8)]  # each is used once, since it keeps its closed loop

    def theirs(method: str, rtol: float) -> Any:
        options = {"t_eval": RESPONSE_TIMES, "rtol": rtol, "atol": rtol / 100}
        return solve_ivp(slope, (0, HORIZON), np.ones(n), method, **options).y.T

    exact = theirs("DOP853", 1e-12)

    def miss(states: Any) -> float:
        return max(map(error, states, exact))

    # That is the tolerance of `simulate`.
    yield from _race(case, lambda: ours(solved.pop()), theirs, miss, 1.5, allowed=100 * RTOL)


def _closed_loop(case: str, plant: Plant, t_span: Any) -> Iterator[Ratio | Race]:
    """SciPy's loop takes the gain from its own dense output of X, or as a constant matrix."""
    X = _riccati(plant, "DOP853", 1e-11)
    steady = None if t_span else plant.A - plant.B @ plant.regulator(None).gain()

    def slope(t: float, x: Any) -> Any:
        if steady is not None:
            return steady @ x
        A, B = plant.at(t)
        return A @ x - B @ (B.T @ (X(t) @ x))

    def simulate(control: Any) -> Any:
        return control.simulate(np.ones(plant.n), RESPONSE_TIMES).states

    yield from _response(case, functools.partial(plant.regulator, t_span), simulate, slope, plant.n)


def _filter(case: str, plant: Plant) -> Iterator[Ratio | Race]:
    """The filter that is dual to the plant, with time reversed, for two measured sines."""
    A, C = (lambda t, k=k: plant.at(HORIZON - t)[k].T for k in range(2))
    P, frequencies = _riccati(plant, "DOP853", 1e-11), np.array([1.0, 2.3])

    def y(t: float) -> Any:
        return np.sin(frequencies * t)

    def slope(t: float, x: Any) -> Any:
        c = C(t)
        return A(t) @ x + P(HORIZON - t) @ (c.T @ (y(t) - c @ x))

    def make() -> Any:
        return ndre.problems.kalman(A, C, 1, 1, t_span=(0, HORIZON), rtol=RTOL)

    def estimate(estimator: Any) -> Any:
        return estimator.estimate(y, np.ones(plant.n), RESPONSE_TIMES)

    yield from _response(case, make, estimate, slope, plant.n)


def responses() -> Iterator[Ratio | Race]:
    for n in 4, 12:
        fixed, span = springs(n, varies=False), (0, HORIZON)
        yield from _closed_loop(f"simulate, {n} states, varying", springs(n), span)
        yield from _closed_loop(f"simulate, {n} states, constant", fixed, span)
        yield from _closed_loop(f"simulate, {n} states, no horizon", fixed, None)
        yield from _filter(f"estimate, {n} states, varying", springs(n))


def rail_response(path: Path) -> Iterator[Ratio]:
    """From all ones over [0, 4500], at 91 times."""
    (A, B, C, E), solved = system(path), []

    def solve() -> None:
        solved.append(ndre.problems.regulator(A, B, C=C, E=E, t_span=(0, 4500), rtol=RTOL))

    def simulate() -> Any:
        return solved.pop().simulate(np.ones(len(B)), np.linspace(0, 4500, 91))

    first, seconds = side_by_side(solve, simulate)
    detail = f"{seconds:.2f} s; the solve {first:.2f} s"
    yield Ratio(f"Rail, n = {len(B)}: simulate / the solve", seconds / first, "≤", 1, detail)
