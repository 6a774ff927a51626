"""The entry points. They check their arguments, and hand a Request to `conclude`."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ndre.accuracy.scales import Gain, Norm
from ndre.accuracy.user_equation import UserEquation
from ndre.errors import ComplexValue
from ndre.linalg.checks import Array, real_array, tolerance, within
from ndre.linalg.lowrank import LowRank
from ndre.linalg.operators import Solver
from ndre.linalg.sparse_solver import Kind, SparseSolver
from ndre.linalg.user_solver import UserSolver
from ndre.methods.auto import Auto
from ndre.methods.base import Method, require_kind
from ndre.methods.conclusion import Request, conclude
from ndre.problem import Problem, require_constant
from ndre.progress import with_progress_bar
from ndre.reductions.complex_data import in_real_form
from ndre.solution import Solution
from ndre.task import Record, Task

Callback = Callable[[Record], Any]
LinearSolver = Callable[[Any], Solver] | str


class Options(NamedTuple):
    """The arguments that `solve` and `steady_state` share.

    A front end may add its `gain`, and with `keep_flow` get a steady state's trajectory too.
    """

    method: Method
    rtol: float
    callback: Callback | None
    on_failure: str
    linear_solver: LinearSolver | None
    progress: bool = False
    gain: Gain | None = None
    keep_flow: bool = False

    @classmethod
    def checked(
        cls,
        problem: Problem,
        method: Method | None = None,
        rtol: float = 1e-10,
        callback: Any = None,
        on_failure: str = "raise",
        linear_solver: LinearSolver | None = None,
        progress: bool = False,
    ) -> "Options":
        """The options of a call, or a ValueError that says which is wrong."""
        require_kind(problem, Problem, "problem", "Problem(A, D, S, Q)")
        method = Auto() if method is None else method
        require_kind(method, Method, "method", "Projection(ExtendedKrylov(), Doubling())")
        if callback is not None and not callable(callback):
            raise ValueError(f"callback is {callback!r}; expected a function of one argument")
        if on_failure not in ("raise", "return"):
            raise ValueError(f"on_failure is {on_failure!r}; expected 'raise' or 'return'")
        return cls(method, tolerance(rtol), callback, on_failure, linear_solver, bool(progress))

    def task(self, problem: Problem, duration: float, times: Array) -> Task:
        """The task for these options. `Auto` itself counts as no named method."""
        named = None if type(self.method) is Auto else self.method
        norm = Norm(gain=self.gain)
        return Task(problem, duration, times, self.rtol, self.callback, norm, method=named)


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
    progress: bool = False,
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
        By default multigrid where an LU would be costly and PyAMG is installed, else SuperLU.
        A function takes a sparse matrix in CSC form, and returns a function that solves with it
        for an array of columns. It may be inexact, or for real matrices only.
    progress : bool
        Show a bar if the solve takes over a second, on a terminal or in a notebook.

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

    Examples
    --------
    The scalar equation x' = 1 - x² with x(0) = 0 has the solution tanh t.

    >>> import math
    >>> import ndre
    >>> sol = ndre.solve(ndre.Problem(A=0, D=0, S=-1, Q=1), (0, 2), t_eval=[1, 2])
    >>> print(sol.status, f"{sol.X[0][0, 0]:.8f} {math.tanh(1):.8f}")
    converged 0.76159416 0.76159416
    """
    options = Options.checked(problem, method, rtol, callback, on_failure, linear_solver, progress)
    return integrate(problem, t_span, t_eval, options)


def integrate(problem: Problem, t_span: Any, t_eval: Any, options: Options) -> Solution:
    """`solve` with options that are already checked, which a front end can give a `gain`."""
    t0, t1 = _interval(t_span)
    times, started = _output_times(t_eval, t0, t1), time.perf_counter()
    problem.review_span(t0, t1)
    problem = _solving_by(problem.verified(), options.linear_solver)
    if problem.varies:
        options.method.require_varying()
        options = options._replace(method=options.method._for_varying())
    sign, duration, middle = math.copysign(1, t1 - t0), abs(t1 - t0), t0 + (t1 - t0) / 2
    elapsed, frozen = np.minimum(np.abs(times - t0), duration), problem.at(middle)

    def run(real: Problem, constant: Problem) -> Solution:
        options.method.preview(real)
        # A varying problem is reversed later, when it is fitted.
        forwards = real if sign > 0 or real.varies else real.backwards()
        given = UserEquation(real, constant, t0, sign)
        task = options.task(forwards, duration, elapsed)
        with with_progress_bar(task, options.progress) as task:
            return conclude(Request(given, t1, times, task, options.on_failure, started))

    if not (frozen.is_complex() or (problem.varies and problem.is_complex())):
        try:
            return run(problem, frozen)
        except ComplexValue:  # a function of t has turned out to be complex at other times
            if problem._needs_real:
                raise
    real = in_real_form(problem, frozen)
    return run(real, real.at(middle))


def steady_state(
    problem: Problem,
    rtol: float = 1e-10,
    method: Method | None = None,
    callback: Callback | None = None,
    on_failure: str = "raise",
    *,
    linear_solver: LinearSolver | None = None,
    stabilising: bool = False,
    progress: bool = False,
) -> Solution:
    """The limit of X(t) from X(0) = 0, which solves the algebraic Riccati equation.

    For an M-matrix equation it is the minimal nonnegative solution, and for a stabilisable,
    detectable LQR problem the stabilising one. `problem.X0` is not used. The arguments are
    those of `solve`; a `method` has to integrate by `Doubling`. The result has ``t == [inf]``.

    With `stabilising`, it is the root with which A - X S and D - S X are stable, as from SciPy's
    `solve_continuous_are`. That differs from the limit where the cost does not see a mode that
    grows. With `stabilising`, and for any LQR problem, ``stats["stable"]`` says whether those two
    matrices are stable, if that could be settled.

    Warns
    -----
    StabilityWarning
        If an LQR problem's gain does not stabilise.

    Raises
    ------
    BlowUpError, ConvergenceError
        If X(t) blows up, or has no limit for another reason, or `rtol` was not met.

    Examples
    --------
    x' = 3 - 2x - x² rises from zero to its root at 1, and never sees the other root, at -3.

    >>> import ndre
    >>> sol = ndre.steady_state(ndre.Problem(A=1, D=1, S=-1, Q=3))
    >>> print(sol.t, f"{sol.X[0][0, 0]:.8f}")
    [inf] 1.00000000
    """
    options = Options.checked(problem, method, rtol, callback, on_failure, linear_solver, progress)
    return find_limit(problem, options, stabilising)


def find_limit(problem: Problem, options: Options, stabilising: bool) -> Solution:
    """`steady_state` with options that are already checked."""
    require_constant(problem, "steady_state")
    started, problem = time.perf_counter(), problem.derived(X0=LowRank.zeros(*problem.shape))
    problem, times = _solving_by(problem, options.linear_solver), np.array([math.inf])
    if problem.is_complex():
        problem = in_real_form(problem, problem)
    options.method.preview(problem)
    problem = problem.recognised() if stabilising else problem.verified()
    task = options.task(problem, math.inf, times).replace(stabilising=stabilising)
    given = UserEquation(problem, problem)
    with with_progress_bar(task, options.progress) as task:
        return conclude(
            Request(given, math.inf, times, task, options.on_failure, started, options.keep_flow)
        )


def _solving_by(problem: Problem, linear_solver: LinearSolver | None) -> Problem:
    """A copy of the problem whose sparse matrices are solved by `linear_solver`."""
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
