"""The linear-quadratic regulator, solved, and in the plant's own time."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ndre.errors import AccuracyWarning, warn_caller
from ndre.linalg.checks import EPS, Array
from ndre.linalg.lowrank import LowRank, frobenius
from ndre.problems.control.horizon import checked_horizon, solve_plant
from ndre.problems.control.loops import ConstantLoop, VaryingLoop
from ndre.problems.control.matrices import column, quadratic_form
from ndre.problems.control.plant import Plant
from ndre.problems.control.simulation import (
    TIGHTEST_RTOL,
    Response,
    cost_along_path,
    simulated_states,
    simulation_rtol,
    warn_of_cancellation,
)
from ndre.problems.control.solved import WARNING_ERROR_RATIO, SolvedPlant
from ndre.problems.control.state_space import unpack_state_space
from ndre.problems.control.tracking import Tracking, checked_signals
from ndre.solution import Solution

# Least ratio of rtol to the tolerance that a cost's second solve must reach, and the further ratio
# by which it is tightened, so that it serves other states too.
_RTOL_TIGHTENING = 100.0
# Number of evenly spaced times at which a tracking response is taken too, to find its peaks.
_SAMPLES_OF_PEAKS = 8


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Regulator:
    """The optimal control u = -K(t) x + feedforward(t). `regulator` makes one.

    Attributes
    ----------
    solution : Solution
        X(t) in the plant's own time, with its error estimate. Over an infinite horizon it is
        the stabilising root. The rows and columns of algebraic equations are zero. If E varies,
        it holds EᵀX E.
    t_span : (float, float) or None
        None for an infinite horizon.

    Examples
    --------
    For x' = u and the cost ∫ x² + u² up to t = 1, both K(t) and the cost from x = 1 are
    tanh(1 - t):

    >>> import ndre
    >>> control = ndre.problems.regulator(0, 1, Q=1, t_span=(0, 1))
    >>> print(f"{control.gain(0.5)[0, 0]:.6f} {control.cost(1):.6f}")
    0.462117 0.761594
    """

    solution: Solution
    t_span: tuple[float, float] | None
    _parts: SolvedPlant  # the name is released
    _rtol: float
    _tracking: Tracking | None = None
    #: The tightest solve that `cost` has made, by its tolerance. None if it was no better.
    _tighter_solutions: dict[float, Solution | None] = dataclasses.field(default_factory=dict)

    def gain(self, t: Any = None) -> Array:
        """K(t), of shape (m, n). For a vector of times, time is one more axis, the first.

        Over an infinite horizon it is constant, and needs no t. Where it has only begun to
        rise from zero, as just before the horizon ends, it takes a solve of its own.
        """
        return self._parts.gain(t)

    def feedforward(self, t: Any = None) -> Array:
        """The part of u that does not depend on x, of length m; for a vector of times, a row each.

        It is zero without a reference, a disturbance or a target. Over an infinite horizon it is
        constant, and needs no t.
        """
        times = self._parts.horizon.checked_times(t)
        rows = np.reshape(
            [self._feedforward(time) for time in times], (len(times), self._parts.plant.m)
        )
        return rows if np.ndim(t) else rows[0]

    def cost(self, x0: Any, t: float | None = None) -> float:
        """The least cost from the state x0 at the start of the horizon, or at the time t.

        A cost that is far below ‖X‖‖x0‖² takes a second, tighter solve. If rounding hides it even
        then, there is an `AccuracyWarning`. On an infinite horizon, a reference or a disturbance
        that takes a lasting error or a lasting input makes the cost infinite.
        """
        z = self._regular_state(x0, t := self._parts.horizon.checked_time(t))
        if self._tracking is None:
            return self._cost_to_go(z, t)
        if self.t_span is None:
            return self._steady_tracking_cost(self._tracking, z)
        return self._tracking_cost(self._tracking, z, t)

    def simulate(self, x0: Any, t_eval: Any) -> Response:
        """The closed loop from x0 at the start of the horizon, which is t = 0 for an infinite one.

        `t_eval` are increasing times. The error aimed for is 100 times `rtol`, and 1e-8 at best.
        """
        solved, start = self._parts, self._parts.horizon.limits[0]
        z0, wanted = self._regular_state(x0, start), solved.horizon.checked_outputs(t_eval)
        times, forcings = np.union1d(wanted, start), []
        if (tracking := self._tracking) is not None:
            forcings = tracking.forcings()
            times = np.union1d(wanted, np.linspace(start, wanted[-1], _SAMPLES_OF_PEAKS))
        regular = simulated_states(solved.loop, forcings, z0, start, times, self._rtol)
        gains, states, inputs = solved.loop_gains(times), [], []
        for t, K, z in zip(times, gains, regular.T[:, :, None], strict=True):
            inputs.append(u := self._feedforward(t) - K @ z)
            states.append(self._state(t, z, u))
        rows = np.searchsorted(times, wanted)
        feedback = np.linalg.norm(np.abs(gains) @ abs(regular).max(axis=1), axis=1)
        if tracking is None:  # only the state's rounding matters, once the gain has grown
            error, peak = EPS, feedback[0]
        else:
            error, peak = max(solved.solution.error_estimate, tracking.solution.error_estimate), 0
        peak = max(peak, *map(frobenius, inputs))
        warn_of_cancellation(wanted, error * feedback[rows], peak, self._rtol)
        return Response(np.hstack(states).T[rows], np.hstack(inputs).T[rows])

    def _feedforward(self, t: float) -> Array:
        if self._tracking is None:
            return np.zeros((self._parts.plant.m, 1))
        return self._tracking.feedforward(t)

    def _disturbance(self, t: float) -> Array:
        if self._tracking is None:
            return np.zeros((self._parts.form.given.n, 1))
        return self._tracking.signals.at("disturbance", t)

    def _state(self, t: float, z: Array, u: Array) -> Array:
        """The user's x, from the regular plant's state and the input."""
        if (form := self._parts.form).constraints is None:
            return z
        return form.at(t).states(z, form.given.B(t) @ u + self._disturbance(t))

    def _regular_state(self, x0: Any, t: float) -> Array:
        """z for the user's x0. That may meet the constraints with no input, or the optimal one."""
        solved, x = self._parts, column(x0, "x0", self._parts.form.given.n)

        def forcings() -> Iterator[Array]:
            yield (w := self._disturbance(t))
            z, K = solved.form.at(t).coordinates(x), solved.gains(np.array([t]))[0]
            yield w + solved.form.given.B(t) @ (self._feedforward(t) - K @ z)

        return solved.regular_state(t, x, forcings())

    def _cost_to_go(self, z: Array, t: float) -> float:
        """(E z)ᵀ X(t) (E z), to the tolerance."""
        solved, solution = self._parts, self._parts.solution
        x = solved.plant.times_mass(t, z)
        cost, condition, rounding = _quadratic_form(solved.X(t), x)
        if solution.error_estimate * condition <= self._rtol and not solution.message:
            return cost
        if (tight := self._tighter_solution(condition)) is None:
            better, error = cost, solution.error_estimate * condition
        else:
            better = _quadratic_form(tight.X[0] if self.t_span is None else tight(t), x)[0]
            # The difference of the two costs is the first one's error. The second one's is taken
            # to be smaller by the square root of the ratio of their estimates.
            reduction = min(tight.error_estimate / solution.error_estimate, 1.0) ** 0.5
            error = reduction * abs(better - cost) / (abs(better) or 1.0)
        if max(error, rounding) > WARNING_ERROR_RATIO * self._rtol:
            warn_caller(
                f"this cost is {1 / condition:.0e} of ‖X‖‖x0‖², and rounding leaves it a relative "
                f"error of up to {min(max(error, rounding), 1):.0e}",
                AccuracyWarning,
            )
        return better

    def _tighter_solution(self, factor: float) -> Solution | None:
        """A solution for the tolerance rtol / `factor` or near it, or None if none was found."""
        wanted = max(self._rtol / max(factor, _RTOL_TIGHTENING), TIGHTEST_RTOL)
        if wanted < min(self._tighter_solutions, default=self._rtol):
            rtol = max(wanted / _RTOL_TIGHTENING, TIGHTEST_RTOL)
            found = solve_plant(self._parts.form, self.t_span, rtol, on_failure="return")
            better = found.X and found.status != "blow_up" and found.error_estimate <= self._rtol
            self._tighter_solutions.clear()
            self._tighter_solutions[rtol] = found if better else None
        return next(iter(self._tighter_solutions.values()), None)

    def _tracking_cost(self, tracking: Tracking, z0: Array, start: float) -> float:
        """The cost along the response, over a finite horizon."""
        plant, given, loop = self._parts.plant, self._parts.form.given, self._parts.loop()
        end = plant.matrices.end
        assert isinstance(loop, VaryingLoop)

        def running(t: float, z: Array, u: Array) -> float:
            if (N := plant.N(t)) is not None:
                u = u - np.linalg.solve(plant.R(t), N.T @ z)
            return tracking.running_cost(t, self._state(t, z, u), u)

        def final(z: Array) -> float:
            # The input moves only algebraic states, which E removes.
            miss = self._state(end, z, np.zeros((plant.m, 1))) - tracking.signals["target"]
            return quadratic_form(given.terminal.matrix(), given.times_mass(end, miss))

        return float(cost_along_path(loop, z0, start, running, final, self._rtol, tracking))

    def _steady_tracking_cost(self, tracking: Tracking, z0: Array) -> float:
        """The cost of reaching the closed loop's equilibrium, if staying there costs nothing."""
        given, loop, K = (
            self._parts.form.given,
            self._parts.loop(),
            self._parts.gains(np.zeros(1))[0],
        )
        assert isinstance(loop, ConstantLoop)
        z = loop.state_limit(tracking.forcings(), self._rtol).X[0].toarray()
        x = self._state(0.0, z, u := tracking.feedforward(0.0) - K @ z)
        # The running cost that errors of relative size one in x and in u would give.
        scale = _absolute_form(given.Q(0), x) + _absolute_form(given.R(0), abs(K) @ abs(z))
        if abs(rate := tracking.running_cost(0.0, x, u)) > simulation_rtol(self._rtol) ** 2 * scale:
            return math.copysign(math.inf, rate)
        return self._cost_to_go(z0 - z, 0.0)

    def __repr__(self) -> str:
        given = self._parts.form.given
        return (
            f"<Regulator of {given.n} states and {given.m} inputs on {self._parts.horizon.limits}>"
        )


def _absolute_form(Q: Any, x: Array) -> float:
    """A bound on xᵀQ x in which nothing cancels, and states that Q does not weigh do not count."""
    if isinstance(Q, LowRank):
        return frobenius(abs(Q.left).T @ abs(x)) * frobenius(abs(Q.right).T @ abs(x))
    return float((abs(x).T @ (abs(Q) @ abs(x))).item())


def _quadratic_form(X: LowRank, x: Array) -> tuple[float, float, float]:
    """xᵀX x, its condition number ‖X‖‖x‖² / |xᵀX x|, and its relative rounding error."""
    value = float((x.T @ (X @ x)).item())
    if not (X.rank and x.any() and (size := X.norm())):
        return value, 0.0, 0.0
    rounding = EPS * (abs(X.V.T @ x).T @ abs(X.Y) @ abs(X.W.T @ x)).item()
    magnitude = max(abs(value), rounding)
    if not magnitude:
        return value, 0.0, 0.0
    return value, size * frobenius(x) ** 2 / magnitude, rounding / magnitude


def regulator(
    A: Any,
    B: Any = None,
    *,
    C: Any = None,
    Q: Any = None,
    R: Any = None,
    N: Any = None,
    E: Any = None,
    t_span: Any = None,
    terminal: Any = None,
    rtol: float = 1e-10,
    reference: Any = None,
    disturbance: Any = None,
    target: Any = None,
) -> Regulator:
    """The control that minimises ``∫ xᵀQ x + 2 xᵀN u + uᵀR u`` for ``E x' = A x + B u + w``.

    The matrices are those of `lqr`. Over a finite horizon all but `terminal` and `target` may be
    functions of the plant's own time, or `Varying`.

    Parameters
    ----------
    A : matrix or StateSpace
        A continuous-time `StateSpace` of SciPy or python-control stands for A and B. Without C or
        Q, its outputs y = C x + D u are weighed, as ‖y‖².
    C, Q : matrix
        One of the two: Q = CᵀC.
    R : matrix, optional
        Nonsingular. If it is indefinite, as diag(R, -γ²) is for H∞ control, the inputs of negative
        weight maximise the cost, and the gain is the saddle point.
    E : matrix, optional
        It may be singular, with semi-explicit index 1, or index 2 as in Stokes flow. The gain's
        columns for the algebraic states are then zero. A function of t has to be invertible.
    t_span : (float, float), optional
        The start and the end of the horizon. Without it the horizon is infinite, and the gain
        stabilises the plant.
    terminal : matrix, optional
        Adds (E x)ᵀ `terminal` (E x) at the end. A number for Q, R or `terminal` is that multiple
        of the identity.
    reference : vector, optional
        r. The cost has C x - r in place of C x; or, with Q, x - r in place of x.
    disturbance : vector, optional
        A known w.
    target : vector, optional
        The terminal cost has x - `target` in place of x.

    Raises
    ------
    BlowUpError
        If γ is too small, with the `time` of X's pole.
    ConvergenceError
        If no gain stabilises the plant, with the mode that is to blame; or if `rtol` was not met.

    Examples
    --------
    The double integrator with a cost on its position has the gain (1, √2):

    >>> import ndre
    >>> control = ndre.problems.regulator([[0, 1], [0, 0]], [0, 1], C=[1, 0])
    >>> print(*(f"{k:.6f}" for k in control.gain()[0]))
    1.000000 1.414214
    """
    given = unpack_state_space(A, B, C, Q) | {"R": R, "N": N, "E": E, "terminal": terminal}
    horizon = checked_horizon(t_span, terminal=terminal, target=target)
    plant, signals = Plant(**given, horizon=horizon), None
    if not (reference is None and disturbance is None and target is None):
        signals = checked_signals(plant, reference, disturbance, target)
    solved = SolvedPlant.of(plant, rtol)
    tracking = None if signals is None else Tracking(solved, signals)
    return Regulator(solved.form.in_given_states(solved.solution), horizon, solved, rtol, tracking)
