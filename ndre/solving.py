"""The entry points."""

import dataclasses
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ndre.accuracy.scales import Gain, Norm
from ndre.accuracy.user_equation import UserEquation
from ndre.answer import Answer
from ndre.errors import BlowUpError, ConvergenceError, SolverError
from ndre.linalg.checks import Array, real_array, tolerance, within
from ndre.linalg.lowrank import LowRank
from ndre.linalg.machine import threads_for
from ndre.linalg.operators import Solver
from ndre.linalg.sparse_solver import Kind, SparseSolver
from ndre.linalg.user_solver import UserSolver
from ndre.methods.auto import Auto
from ndre.methods.base import Method, require_kind
from ndre.methods.conclusion import Attempt, Request, conclude
from ndre.problem import Problem, require_constant
from ndre.reductions.balancing import choose_units
from ndre.reductions.fitting import fit
from ndre.reductions.penalties import find_penalties
from ndre.registry import spelled
from ndre.solution import Solution
from ndre.steady import critical
from ndre.steady.stabilising import regulator_limit, stabilising_root
from ndre.task import Record, Reduction, Task

Callback = Callable[[Record], Any]
LinearSolver = Callable[[Any], Solver] | str

# Fractions of the way to a blow-up up to which X is found. The second is tried if X is too
# sensitive at the first.
_SHORT_OF_BLOW_UP = 0.99, 0.8
# Tolerance of that solve where it only serves to check the blow-up.
_ROUGH = 1e-5


class Options(NamedTuple):
    """The arguments that `solve` and `steady_state` share. A front end may add its `gain`."""

    method: Method
    rtol: float
    callback: Callback | None
    on_failure: str
    linear_solver: LinearSolver | None
    gain: Gain | None = None

    @classmethod
    def checked(
        cls,
        problem: Problem,
        method: Method | None = None,
        rtol: float = 1e-10,
        callback: Any = None,
        on_failure: str = "raise",
        linear_solver: LinearSolver | None = None,
    ) -> "Options":
        require_kind(problem, Problem, "problem", "Problem(A, D, S, Q)")
        method = Auto() if method is None else method
        require_kind(method, Method, "method", "Projection(ExtendedKrylov(), Doubling())")
        if callback is not None and not callable(callback):
            raise ValueError(f"callback is {callback!r}; expected a function of one argument")
        if on_failure not in ("raise", "return"):
            raise ValueError(f"on_failure is {on_failure!r}; expected 'raise' or 'return'")
        return cls(method, tolerance(rtol), callback, on_failure, linear_solver)

    def task(
        self, problem: Problem, duration: float, times: Array, rtol: float, allowed: Reduction
    ) -> Task:
        norm = Norm(gain=self.gain)
        return Task(problem, duration, times, rtol, self.callback, norm, allowed=allowed)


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
    options = Options.checked(problem, method, rtol, callback, on_failure, linear_solver)
    return integrate(problem, t_span, t_eval, options)


def integrate(problem: Problem, t_span: Any, t_eval: Any, options: Options) -> Solution:
    """`solve`, for the front ends."""
    t0, t1 = _interval(t_span)
    times, method = _output_times(t_eval, t0, t1), options.method
    problem.review_span(t0, t1)
    method.preview(problem)
    started = time.perf_counter()
    sign, duration = math.copysign(1, t1 - t0), abs(t1 - t0)
    elapsed = np.minimum(np.abs(times - t0), duration)
    problem = _solving_by(problem.verified(), options.linear_solver)
    if problem.varies:
        method.require_varying()
    given = UserEquation(problem, problem.at(t0 + (t1 - t0) / 2), t0, sign)

    def attempt(allowed: Reduction, rtol: float) -> Attempt:
        task = options.task(problem, duration, elapsed, rtol, allowed)
        if not problem.varies:
            task = task if sign > 0 else dataclasses.replace(task, problem=problem.backwards())
            return _reduced(task, options, lambda task: _run(task, options))
        if options.gain is not None:  # it keeps its digits however far a weight falls
            allowed &= ~Reduction.LOOSE_FIT
        equation, used, noisy = fit(given, t1, times, allowed)
        task = dataclasses.replace(task, problem=equation.constant, equation=equation)
        found = _reduced(task, options, lambda task: _run(task, options))
        found.answer.reductions |= used
        return found._replace(noisy=noisy)

    request = Request(given, t1, times, options.rtol, options.on_failure, started)
    with threads_for(max(given.constant.shape)):
        return conclude(request, attempt)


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
    options = Options.checked(problem, method, rtol, callback, on_failure, linear_solver)
    return find_limit(problem, options, stabilising)


def find_limit(problem: Problem, options: Options, stabilising: bool) -> Solution:
    """`steady_state`, for the front ends."""
    require_constant(problem, "steady_state")
    started, problem = time.perf_counter(), problem.derived(X0=LowRank.zeros(*problem.shape))
    options.method.preview(problem)
    problem = problem.recognised() if stabilising else problem.verified()
    problem, times = _solving_by(problem, options.linear_solver), np.array([math.inf])

    def attempt(allowed: Reduction, rtol: float) -> Attempt:
        task = options.task(problem, math.inf, times, rtol, allowed)
        return _reduced(task, options, lambda task: _root(task, options, stabilising))

    request = Request(
        UserEquation(problem, problem), math.inf, times, options.rtol, options.on_failure, started
    )
    with threads_for(max(problem.shape)):
        return conclude(request, attempt)


def _reduced(task: Task, options: Options, run: Callable[[Task], Attempt]) -> Attempt:
    """Run without the states that penalties hold. Overflow is looked for where it matters."""
    with np.errstate(all="ignore"):
        wanted = options.method.balances and Reduction.PENALTIES in task.allowed
        if (penalties := find_penalties(task) if wanted else None) is None:
            return run(task)
        found = run(penalties.units.apply(task))
        penalties.restore(found.answer, task)
        return found


def _root(task: Task, options: Options, stabilising: bool) -> Attempt:
    """The steady state by the route that suits it."""
    method, problem, runs = options.method, task.problem, []

    def limit(equation: Problem) -> Answer:
        runs.append(_run(dataclasses.replace(task, problem=equation), options))
        return runs[-1].answer

    if (plain := method.shortcut(task)) is not None:
        answer = plain
    elif stabilising:
        answer = stabilising_root(task, limit)
    elif problem._regulates:
        answer = regulator_limit(problem, limit)
    elif isinstance(method, Auto) and Reduction.SHORTCUT in task.allowed:
        answer = problem._limit(limit, task.rtol, task.callback)
    else:
        answer = limit(problem)
    return next((run for run in runs if run.answer is answer), Attempt(answer, math.inf))


def _run(task: Task, options: Options) -> Attempt:
    """Run the method in better units, and turn its errors into an answer that has failed."""
    method, units, shifted = options.method, None, None
    if method.balances and Reduction.UNITS in task.allowed:
        units = choose_units(task.problem, task.duration, method.factorises)
        task = task if units is None else units.apply(task)
    if task.steady and Reduction.SHORTCUT in task.allowed:
        shifted = critical.shifted(task.problem)
        if shifted is not None:
            task = dataclasses.replace(task, problem=shifted, unshifted=task.problem)
    try:
        found = Attempt(Answer.of(method.run(task)), task.duration)
    except BlowUpError as error:
        found = _before(task, options, error)
    except ConvergenceError as error:
        found = Attempt(Answer.of(error.solution or Answer()).refuse(str(error)), task.duration)
    answer = found.answer
    if not all(np.isfinite(X.Y).all() for X in answer.X):
        answer.refuse("X(t) overflows")
    if units is not None:
        units.restore(answer)
        answer.reductions |= Reduction.UNITS
    if shifted is not None:
        answer.reductions |= Reduction.SHORTCUT
    if task.steady:
        answer.stats["shifted"] = shifted is not None
    answer.stats.update(task.problem._factorise.stats())
    answer.stats.setdefault("method", spelled(method))
    return found


def _before(task: Task, options: Options, blow_up: BlowUpError) -> Attempt:
    """The answer up to shortly before a blow-up, by which that is checked too."""
    method, kept = options.method, options.on_failure == "return"
    wanted = not task.steady and blow_up.time > 0 and (kept or method.balances)
    rtol = task.rtol if kept else max(task.rtol, _ROUGH)
    for share in _SHORT_OF_BLOW_UP if wanted else ():
        duration = share * blow_up.time
        times = task.times[(task.times <= duration) & kept]
        shorter = dataclasses.replace(task, duration=duration, times=np.append(times, duration))
        try:
            answer = Answer.of(
                method.run(
                    dataclasses.replace(
                        shorter, rtol=rtol, callback=task.callback if kept else None
                    )
                )
            )
        except SolverError:
            continue
        del answer.X[len(times) :], answer.X_dot[len(times) :]
        return Attempt(answer, duration, blow_up)
    return Attempt(Answer().refuse(f"X(t) {blow_up}"), 0.0, blow_up)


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
