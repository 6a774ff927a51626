"""The entry points."""

import dataclasses
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ndre.errors import BlowUpError, ConvergenceError, SolverError
from ndre.linalg.checks import Array, real_array, tolerance, within
from ndre.linalg.lowrank import LowRank
from ndre.linalg.machine import threads_for
from ndre.linalg.operators import Solver
from ndre.linalg.sparse_solver import Kind, SparseSolver
from ndre.linalg.user_solver import UserSolver
from ndre.methods import critical
from ndre.methods.auto import Auto
from ndre.methods.balancing import choose_units
from ndre.methods.base import Method, Record, Task, require_kind
from ndre.methods.stabilising import regulator_limit, stabilising_root
from ndre.methods.varying.equation import Equation
from ndre.problem import Problem, require_constant
from ndre.registry import spelled
from ndre.solution import Solution

Callback = Callable[[Record], Any]
LinearSolver = Callable[[Any], Solver] | str

# After a blow-up the solution reaches this share of the way to it. The second is tried if X is
# too sensitive at the first.
_SHORT_OF_BLOW_UP = 0.99, 0.8


class _Outcome(NamedTuple):
    """What a method reached, and the time at which X blows up, if it does."""

    solution: Solution
    blow_up_time: float | None = None


def solve(
    problem: Problem,
    t_span: Any,
    t_eval: Any = None,
    method: Method | None = None,
    rtol: float = 1e-10,
    callback: Callback | None = None,
    on_failure: str = "raise",
    *,
    linear_solver: LinearSolver | None = None,
) -> Solution:
    """Integrate the Riccati equation from X(t0) = problem.X0.

    Parameters
    ----------
    problem : Problem
    t_span : (float, float)
        (t0, t1). If t1 < t0, X0 is a terminal value and the integration runs backwards.
    t_eval : array_like, optional
        Output times within `t_span`, in its order. By default t1 alone.
    method : Projection, BDFNewton or Dense, optional
        By default, `Auto`.
    rtol : float
        The Frobenius error to aim for. At an output time it is relative to ‖X(t)‖. At other times
        it is relative to ‖X(t)‖ or a thousandth of its peak, whichever is larger. With a
        fixed-step integrator `rtol` governs the projection alone, and not the time steps.
    callback : callable, optional
        Called with each row of the history, a dict, as it is made.
    on_failure : {"raise", "return"}
        "return" hands back what was reached, with its `status` and `message`.
    linear_solver : {"superlu", "multigrid"} or callable, optional
        By default multigrid where an LU would be dear and PyAMG is installed, and else SuperLU.
        A function takes a sparse matrix in CSC form, and returns a function that solves with it
        for an array of columns. It may be inexact, or for real matrices only.

    Returns
    -------
    Solution

    Raises
    ------
    ValueError
        For bad input.
    ConvergenceError
        If `rtol` was not met. Its `solution` is the best answer.
    BlowUpError
        If X has a pole in the interval, or overflows. Its `time` says when.
    """
    t0, t1 = _interval(t_span)
    times = _output_times(t_eval, t0, t1)
    method, rtol = _options(problem, method, rtol, callback, on_failure)
    problem.review_span(t0, t1)
    method.preview(problem)
    started = time.perf_counter()
    sign, duration = math.copysign(1, t1 - t0), abs(t1 - t0)
    elapsed = np.minimum(np.abs(times - t0), duration)
    problem = _solving_by(problem.verified(), linear_solver)
    if problem.varies:
        method.require_varying()
        equation = Equation.of(problem, t0, t1, times, rtol)
        task = Task(equation.constant, duration, elapsed, rtol, callback, equation=equation)
    else:
        task = Task(problem if sign > 0 else problem.backwards(), duration, elapsed, rtol, callback)
    with threads_for(max(task.problem.shape)):
        outcome = _attempt(task, method, on_failure, lambda t: t0 + sign * t)
    solution, blow_up_time = outcome
    solution.stats["seconds"] = time.perf_counter() - started  # with the sampling of functions
    if blow_up_time is None:
        solution.t_span = (t0, t1)
    solution.t = times[: len(solution.X)]
    if sign < 0:
        solution.X_dot = [-X for X in solution.X_dot]
    return _deliver(outcome, on_failure)


def steady_state(
    problem: Problem,
    rtol: float = 1e-10,
    method: Method | None = None,
    callback: Callback | None = None,
    on_failure: str = "raise",
    *,
    linear_solver: LinearSolver | None = None,
    stabilising: bool = False,
) -> Solution:
    """The limit of X(t) from X(0) = 0, which solves the algebraic Riccati equation.

    For an M-matrix equation it is the minimal nonnegative solution, and for a stabilisable,
    detectable LQR problem the stabilising one. `problem.X0` is not used. The arguments are
    those of `solve`; a `method` has to integrate by `Doubling`. The result has ``t == [inf]``.

    With `stabilising`, it is the root with which A - X S and D - S X are stable, as from SciPy's
    `solve_continuous_are`. That differs where the cost does not see a mode that grows. With it,
    and for any LQR problem, ``stats["stable"]`` says whether they are, if that could be settled.

    Warns
    -----
    StabilityWarning
        If an LQR problem's gain does not stabilise.

    Raises
    ------
    BlowUpError, ConvergenceError
        If X(t) blows up, or has no limit for another reason, or `rtol` was not met.
    """
    method, rtol = _options(problem, method, rtol, callback, on_failure)
    require_constant(problem, "steady_state")
    started, problem = time.perf_counter(), problem.derived(X0=LowRank.zeros(*problem.shape))
    method.preview(problem)
    problem = _solving_by(
        problem.recognised() if stabilising else problem.verified(), linear_solver
    )
    task = Task(problem, math.inf, np.array([math.inf]), rtol, callback)

    def limit(equation: Problem) -> Solution:
        of_it = dataclasses.replace(task, problem=equation)
        return _attempt(of_it, method, on_failure, lambda t: t).solution

    with threads_for(max(problem.shape)), np.errstate(all="ignore"):
        if (plain := method.shortcut(task)) is not None:
            solution = plain
        elif stabilising:
            solution = stabilising_root(problem, limit, rtol)
        elif problem._regulates:
            solution = regulator_limit(problem, limit)
        elif isinstance(method, Auto):
            solution = problem._limit(limit, rtol, callback)
        else:
            solution = limit(problem)
    solution.stats["seconds"] = time.perf_counter() - started
    solution.trajectory, solution.t_span = None, (0.0, math.inf)
    solution.X_dot = [X.with_core(np.zeros_like(X.Y)) for X in solution.X]
    return _deliver(_Outcome(solution, solution.stats.get("blow_up_time")), on_failure)


def _attempt(
    task: Task, method: Method, on_failure: str, clock: Callable[[float], float]
) -> _Outcome:
    """Run the method, and turn its failures into a status. `clock` maps elapsed time to t."""
    started, units, shifted, blow_up_time = time.perf_counter(), None, None, None
    if method.balances:
        with np.errstate(all="ignore"):
            units = choose_units(task.problem, task.duration, method.factorises)
        task = task if units is None else units.apply(task)
    if task.steady and (shifted := critical.shifted(task.problem)) is not None:
        task = dataclasses.replace(task, problem=shifted)
    try:
        # Overflow is looked for where it matters, and raised.
        with np.errstate(all="ignore"):
            solution = method.run(task)
    except BlowUpError as error:
        wanted = on_failure == "return" and not task.steady
        solution, reached = _before(task, method, error.time if wanted else 0.0)
        solution.status, solution.t_span = "blow_up", (clock(0.0), clock(reached))
        solution.stats["blow_up_time"] = blow_up_time = clock(error.time)
        solution.message = f"X(t) {error} at t = {blow_up_time:.7g}, so " + (
            "it has no limit" if task.steady else "it blows up inside t_span"
        )
    except ConvergenceError as error:
        solution = error.solution or Solution(np.empty(0), [], [])
        solution.status, solution.message = "not_converged", str(error)
    if not all(np.isfinite(X.Y).all() for X in solution.X):
        solution.status, solution.message = "not_converged", "X(t) overflows"
    if units is not None:
        units.restore(solution)
    if task.steady:
        solution.stats["shifted"] = shifted is not None
    solution.stats.update(task.problem._factorise.stats())
    solution.stats.setdefault("method", spelled(method))
    solution.stats["seconds"] = time.perf_counter() - started
    return _Outcome(solution, blow_up_time)


def _before(task: Task, method: Method, blow_up: float) -> tuple[Solution, float]:
    """The solution up to shortly before a blow-up, and how far it reaches."""
    for share in _SHORT_OF_BLOW_UP if blow_up > 0 else ():
        duration = share * blow_up
        times = task.times[task.times <= duration]
        shorter = dataclasses.replace(task, duration=duration, times=np.append(times, duration))
        try:
            with np.errstate(all="ignore"):
                solution = method.run(shorter)
        except SolverError:
            continue
        del solution.X[len(times) :], solution.X_dot[len(times) :]
        solution.errors = solution.errors[: len(times)]
        return solution, duration
    return Solution(np.empty(0), [], []), 0.0


def _deliver(outcome: _Outcome, on_failure: str) -> Solution:
    solution, blow_up_time = outcome
    if solution.converged or on_failure == "return":
        return solution
    if blow_up_time is not None:
        raise BlowUpError(solution.message, blow_up_time, solution)
    attached = "; this error's .solution has the best answer reached" if solution.X else ""
    raise ConvergenceError(solution.message + attached, solution)


def _solving_by(problem: Problem, linear_solver: LinearSolver | None) -> Problem:
    if callable(linear_solver):
        return problem.derived(_factorise=UserSolver(linear_solver))
    if not (
        linear_solver is None or isinstance(linear_solver, str) and linear_solver in list(Kind)
    ):
        raise ValueError(
            f"linear_solver is {linear_solver!r}; expected 'superlu', 'multigrid' or a function "
            "of a sparse matrix, such as lambda matrix: splu(matrix).solve"
        )
    kind = None if linear_solver is None else Kind(linear_solver)
    return problem.derived(_factorise=SparseSolver(kind))


def _options(
    problem: Problem, method: Method | None, rtol: float, callback: Any, on_failure: str
) -> tuple[Method, float]:
    require_kind(problem, Problem, "problem", "Problem(A, D, S, Q)")
    method = Auto() if method is None else method
    require_kind(method, Method, "method", "Projection(ExtendedKrylov(), Doubling())")
    if callback is not None and not callable(callback):
        raise ValueError(f"callback is {callback!r}; expected a function of one argument")
    if on_failure not in ("raise", "return"):
        raise ValueError(f"on_failure is {on_failure!r}; expected 'raise' or 'return'")
    return method, tolerance(rtol)


def _interval(t_span: Any) -> tuple[float, float]:
    if isinstance(t_span, tuple | list | np.ndarray) and any(
        np.ndim(t) == 0 and t in (math.inf, -math.inf) for t in np.array(t_span, object).flat
    ):
        raise ValueError(
            f"t_span is {t_span}; expected finite times (steady_state gives the limit)"
        )
    span = real_array(t_span, "t_span")
    if span.shape != (2,) or span[0] == span[1]:
        raise ValueError(f"t_span is {t_span}; expected two different times (t0, t1)")
    return float(span[0]), float(span[1])


def _output_times(t_eval: Any, t0: float, t1: float) -> Array:
    times = np.atleast_1d(real_array(t1 if t_eval is None else t_eval, "t_eval"))
    if times.ndim != 1 or not times.size:
        raise ValueError(f"t_eval has shape {times.shape}; expected a vector of times")
    if not within(times, t0, t1):
        raise ValueError(
            f"t_eval runs from {times.min()} to {times.max()}; "
            f"expected times in t_span ({t0}, {t1})"
        )
    if (np.diff(times) * (t1 - t0) < 0).any():
        raise ValueError("t_eval is out of order; expected times sorted in the direction of t_span")
    return times
