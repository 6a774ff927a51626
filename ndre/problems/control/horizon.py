"""Solve a plant's Riccati equation over a finite or an infinite horizon, in its own time."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ndre.accuracy.scales import Gain
from ndre.errors import BlowUpError, ConvergenceError, Overflow, SolverError, StabilityWarning
from ndre.linalg.checks import Array, real_array, real_number, within
from ndre.linalg.lowrank import LowRank
from ndre.problem import Problem
from ndre.problems.control.equation import riccati_equation
from ndre.problems.control.plant import Plant
from ndre.problems.control.regular import RegularForm
from ndre.solution import Solution
from ndre.solving import Options, find_limit, integrate
from ndre.steady.stability import closed_loop
from ndre.trajectory import Trajectory

# Number of random columns on which the error of a covariance with algebraic states is measured.
_COVARIANCE_PROBES = 2


def checked_horizon(t_span: Any, **need_an_end: Any) -> tuple[float, float] | None:
    """The start and the end of a user's `t_span`, or None for an infinite horizon.

    With that, each of the arguments in `need_an_end` has to be None.
    """
    if t_span is None or np.array_equal(t_span, (0, math.inf)):
        for name in (name for name, value in need_an_end.items() if value is not None):
            raise ValueError(
                f"{name} is given, but the horizon has no end; expected a t_span with it"
            )
        return None
    span = real_array(t_span, "t_span")
    if span.shape != (2,) or span[0] >= span[1]:
        raise ValueError(f"t_span is {t_span}; expected the start of the horizon, and then its end")
    return float(span[0]), float(span[1])


class Horizon(NamedTuple):
    """A front end's interval of time. `span` is None if it has no end, and then starts at zero."""

    span: tuple[float, float] | None

    @property
    def limits(self) -> tuple[float, float]:
        return self.span or (0.0, math.inf)

    def checked_time(self, t: Any) -> float:
        """A user's time in the horizon, which is its start for None."""
        start, end = self.limits
        t = start if t is None else real_number(t, "t")
        if self.span is not None and not within(t, start, end):
            raise ValueError(f"t is {t}; expected a time in the horizon {self.span}")
        return min(max(t, start), end)

    def checked_times(self, t: Any) -> Array:
        """A user's time or vector of times, as a vector. Only an infinite horizon needs none."""
        if t is None and self.span is not None:
            raise ValueError(f"t is missing; expected a time in the horizon {self.span}")
        return np.array([*map(self.checked_time, real_array(t, "t") if np.ndim(t) else [t])])

    def checked_outputs(self, t_eval: Any) -> Array:
        """The increasing times at which a user wants a response."""
        times = np.atleast_1d(real_array(t_eval, "t_eval"))
        start, end = self.span or (0.0, times.max(initial=0))
        if times.ndim != 1 or not (times.size and within(times, start, end)):
            raise ValueError(f"t_eval is not a vector of times in the horizon {self.limits}")
        if (np.diff(times) < 0).any():
            raise ValueError("t_eval is out of order; expected increasing times")
        return np.clip(times, start, end)

    def values(self, solution: Solution, times: Array) -> list[LowRank]:
        """X at times in any order."""
        if self.span is None:
            return solution.X[:1] * len(times)
        assert isinstance(solution.trajectory, Trajectory)
        elapsed, places = np.unique(np.abs(times - solution.t_span[0]), return_inverse=True)
        found = solution.trajectory.values(elapsed) if len(times) else []
        return [found[k] for k in places]


def solve_plant(
    form: RegularForm, span: tuple[float, float] | None, rtol: float, **changes: Any
) -> Solution:
    """The regular plant's X(t) on `span`, or for None the stabilising root.

    At one end of `span`, X is the plant's `terminal`. Both X and the gain are to meet `rtol`.
    `changes` replace fields of the `Options`.
    """
    problem = riccati_equation(plant := form.plant)
    options = options_for(form, problem, rtol)._replace(**changes)
    if span is None:
        if plant.is_saddle:
            return _saddle_point(plant, problem, options)
        return find_limit(problem, options, stabilising=True)
    try:
        return in_own_time(problem, span if plant.forwards else span[::-1], options)
    except BlowUpError as error:
        if isinstance(error, Overflow) or not plant.is_saddle:
            raise
        cause = f"X(t) has a pole at t = {error.time:.7g}, so from earlier times"
        raise BlowUpError(_no_saddle_point(cause), error.time, error.solution) from None


def in_own_time(problem: Problem, t_span: tuple[float, float], options: Options) -> Solution:
    """The solution on `t_span`, of an equation that is in the time since t_span[0] if constant."""
    if problem.varies:
        return integrate(problem, t_span, None, options)
    sign, duration = math.copysign(1, t_span[1] - t_span[0]), abs(t_span[1] - t_span[0])

    def relabelled(solution: Solution) -> Solution:
        # A Solution is a function of the time since the start of its t_span, whatever that is.
        def own(elapsed: float) -> float:
            return t_span[1] if elapsed == duration else t_span[0] + sign * elapsed

        times, reached = np.array([*map(own, solution.t)]), own(solution.t_span[1])
        slopes = solution.X_dot if sign > 0 else [-X for X in solution.X_dot]
        return dataclasses.replace(solution, t=times, t_span=(t_span[0], reached), X_dot=slopes)

    try:
        return relabelled(integrate(problem, (0, duration), None, options))
    except BlowUpError as error:
        when = t_span[0] + sign * error.time
        message = str(error).replace(f"t = {error.time:.7g}", f"t = {when:.7g}")
        raise type(error)(message, when, relabelled(error.solution)) from None


def _saddle_point(plant: Plant, problem: Problem, options: Options) -> Solution:
    """The stabilising root for an indefinite R, if it is the value of the game."""
    failure: SolverError
    try:
        solution = find_limit(problem, options, stabilising=True)
        if not (solution.converged and plant.has_semidefinite_cost):
            return solution
        # The root is semidefinite exactly if the inputs that minimise stabilise by themselves.
        # Unlike the signs of X's eigenvalues, that does not depend on the units.
        L = problem.S.right[:, plant.input_weight(0).signs > 0]
        if not (loop := closed_loop(problem.derived(S=LowRank(-L, L)), solution.X[0])).eigenvalues:
            return solution
        cause = f"the inputs of positive weight leave the plant {loop}, so"
        failure = ConvergenceError(_no_saddle_point(cause))
    except SolverError as error:
        failure = error
    try:  # a pole of the limit from zero says the most
        with warnings.catch_warnings(action="ignore", category=StabilityWarning):
            find_limit(problem, options._replace(on_failure="raise"), stabilising=False)
    except (Overflow, ConvergenceError):
        pass
    except BlowUpError as error:
        cause = f"X has a pole at a time to go of {error.time:.7g}, so on any longer horizon"
        failure = BlowUpError(_no_saddle_point(cause), error.time)
    raise failure


def _no_saddle_point(cause: str) -> str:
    return (
        f"γ is too small, or R's negative part too weak: {cause} the inputs of negative weight can "
        "make the cost as large as they like; problems.least_gamma finds the least γ"
    )


def options_for(form: RegularForm, problem: Problem, rtol: float) -> Options:
    """The options with which the error of the plant's gain is controlled as well as that of X."""
    return Options.checked(problem, rtol=rtol)._replace(gain=_gain_for_error_control(form))


def _gain_for_error_control(form: RegularForm) -> Gain:
    """The factors of Kᵀ = EᵀXᵀ (B R⁻¹) + N R⁻¹, as functions of the time since X began."""
    plant, others = form.plant, tuple[Gain, ...]()

    def of_player(inputs: slice) -> Gain:
        own = in_elapsed_time(plant, lambda t: plant.B_over_R(t)[:, inputs], "BR")
        return Gain(own, np.asarray, lambda elapsed: 0.0)

    if len(plant.input_groups) > 1:  # each player's gain has an error relative to itself
        others = tuple(map(of_player, plant.input_groups))
    if plant.forwards and (known := form.constraints) is not None:
        # A filter's covariance includes the algebraic states, which can magnify the errors of X.
        probes = np.random.default_rng(0).standard_normal((form.given.n, _COVARIANCE_PROBES))
        columns = known.forcing(probes)
        others = (Gain(lambda elapsed: columns, known.T.states, lambda elapsed: 0.0),)
    return Gain(
        in_elapsed_time(plant, plant.B_over_R, "BR"),
        np.asarray if plant.E is None else plant.E.T.__matmul__,
        in_elapsed_time(plant, plant.N_over_R, "NR" if plant.has_cross_term else ""),
        others,
    )


def in_elapsed_time(
    plant: Plant, function: Callable[[float], Any], names: str
) -> Callable[[float], Any]:
    """A function of the named matrices, by the time since X began. It keeps its values."""
    if plant.varies(names):
        return functools.cache(lambda elapsed: function(plant.own_time(elapsed)))
    value = function(plant.matrices.end)
    return lambda elapsed: value
