"""The linear-quadratic regulator, solved, and in the plant's own time."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import numpy as np

from ndre.errors import AccuracyWarning, warn_caller
from ndre.linalg.checks import EPS, Array, real_array, real_number, require_shape, within
from ndre.linalg.foreign import as_operator
from ndre.linalg.lowrank import LowRank, frobenius
from ndre.linalg.updated import with_update
from ndre.problem import Problem
from ndre.problems.control.equation import LQR, lqr
from ndre.problems.control.plant import Parts, Specification
from ndre.solution import Solution
from ndre.solving import Options, find_limit, integrate, solve
from ndre.trajectory import Trajectory

# A simulation cannot be more accurate than its gain, so it runs at 100 × rtol.
_SIMULATION_RTOL_FACTOR = 100.0
# The range of that tolerance. A tighter one would only resolve the rounding of the gain.
_SIMULATION_RTOLS = 1e-8, 1e-2
# A second solve for a cost is at least 100 times tighter, so that it serves other states too.
_LEAST_TIGHTENING = 100.0
# The tightest tolerance that is worth asking for. Rounding stops most solves there.
_TIGHTEST_SOLVE = 1e-13
# Error / rtol that the promise allows at the rounding floor.
_PROMISED = 10.0
# Ratio of the gain nearby to that at t, beyond which the solver has not judged the latter.
_STEEP_GAIN = 10.0


class Response(NamedTuple):
    """The closed loop's `states` and `inputs`, each with a row for every time."""

    states: Array
    inputs: Array


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Regulator:
    """The optimal feedback u = -K(t) x. `regulator` makes one.

    Attributes
    ----------
    solution : Solution
        X(t) in the plant's own time, with its error estimate. Over an infinite horizon it is
        the stabilising root.
    t_span : (float, float) or None
        None for an infinite horizon.
    """

    solution: Solution
    t_span: tuple[float, float] | None
    _parts: Parts
    _rtol: float
    _tighter_solutions: dict[float, Solution | None] = dataclasses.field(default_factory=dict)
    _middle_gains: dict[int, float] = dataclasses.field(default_factory=dict)

    def gain(self, t: Any = None) -> Array:
        """K(t), of shape (m, n). For a vector of times, time is one more axis, the first.

        Over an infinite horizon it is constant, and needs no t. Where it has only begun to
        rise from zero, as just before the horizon ends, it takes a solve of its own.
        """
        if t is None and self.t_span is not None:
            raise ValueError(f"t is missing; expected a time in the horizon {self.t_span}")
        if np.ndim(t):
            return np.array([self.gain(time) for time in real_array(t, "t")])
        K = self._interpolated_gain(t := self._time(t))
        if self.t_span is None or t == self.t_span[1]:
            return K
        if not 0 < _STEEP_GAIN * frobenius(K) < self._gain_nearby(t):
            return K
        again = _solved(self._parts, (t, self.t_span[1]), self._rtol, "return")
        error = again.stats.get("gain_error", 0.0) if again.converged else 1.0
        if error > _PROMISED * self._rtol and not self.solution.message:
            warn_caller(
                f"the gain at t = {t:.9g} is far below that at nearby times, and may have a "
                f"relative error of up to {min(error, 1):.0e}",
                AccuracyWarning,
            )
        return self._parts.gain(t, again.X[0]) if again.converged else K

    def _interpolated_gain(self, t: float) -> Array:
        """Its error is relative to the gain at nearby times."""
        t = self._time(t)
        return self._parts.gain(t, self._X(t))

    @functools.cached_property
    def _pieces(self) -> Array:
        """Increasing times between which X has no features."""
        assert self.t_span is not None
        assert isinstance(trajectory := self.solution.trajectory, Trajectory)
        return np.union1d(np.clip(self.t_span[1] - trajectory.pieces(), *self.t_span), self.t_span)

    def _gain_nearby(self, t: float) -> float:
        """The gain's norm in the middle of t's piece, where the solver has judged it."""
        k = max(int(np.searchsorted(self._pieces, t)), 1)
        if k not in self._middle_gains:
            middle = self._pieces[k - 1 : k + 1].mean()
            self._middle_gains[k] = frobenius(self._interpolated_gain(middle))
        return self._middle_gains[k]

    def cost(self, x0: Any, t: float | None = None) -> float:
        """The least cost from the state x0 at the start of the horizon, or at the time t.

        A cost that is far below ‖X‖‖x0‖² takes a second, tighter solve. If rounding hides it even
        then, there is an `AccuracyWarning`.
        """
        x, E, t = self._state(x0), self._parts.E, self._time(t)
        x = x if E is None else E @ x
        cost, condition, rounding = _quadratic_form(self._X(t), x)
        if self.solution.error_estimate * condition <= self._rtol and not self.solution.message:
            return cost
        if (tight := self._tighter(condition)) is None:
            better, error = cost, self.solution.error_estimate * condition
        else:
            better = _quadratic_form(tight.X[0] if self.t_span is None else tight(t), x)[0]
            # The difference is the first one's error, and the second is better by its estimate.
            gain = min(tight.error_estimate / self.solution.error_estimate, 1.0) ** 0.5
            error = gain * abs(better - cost) / (abs(better) or 1.0)
        if max(error, rounding) > _PROMISED * self._rtol:
            warn_caller(
                f"this cost is {1 / condition:.0e} of ‖X‖‖x0‖², and rounding leaves it a relative "
                f"error of up to {min(max(error, rounding), 1):.0e}",
                AccuracyWarning,
            )
        return better

    def _tighter(self, factor: float) -> Solution | None:
        """A solution that is that much more accurate, as far as one can be found."""
        wanted = max(self._rtol / max(factor, _LEAST_TIGHTENING), _TIGHTEST_SOLVE)
        if wanted < min(self._tighter_solutions, default=self._rtol):
            rtol = max(wanted / _LEAST_TIGHTENING, _TIGHTEST_SOLVE)
            found = _solved(self._parts, self.t_span, rtol, "return")
            better = found.X and found.status != "blow_up" and found.error_estimate <= self._rtol
            self._tighter_solutions.clear()
            self._tighter_solutions[rtol] = found if better else None
        return next(iter(self._tighter_solutions.values()), None)

    def simulate(self, x0: Any, t_eval: Any) -> Response:
        """The closed loop from x0 at the start of the horizon, which is t = 0 for an infinite one.

        `t_eval` are increasing times. The error aimed for is 100 times `rtol`, and 1e-8 at best.
        """
        x, times = self._state(x0), np.atleast_1d(real_array(t_eval, "t_eval"))
        start, end = self.t_span or (0.0, max(0.0, times.max(initial=0)))
        if times.ndim != 1 or not (times.size and within(times, start, end)):
            raise ValueError(f"t_eval is not a vector of times in the horizon {self._horizon}")
        if (times := np.clip(times, start, end)).max() == start or not x.any():
            states = np.tile(x.T, (len(times), 1))
        else:
            loop = Problem(self._closed_loop(), 0, 0, 0, LowRank(x, 1), self._parts.E)
            rtol = float(np.clip(_SIMULATION_RTOL_FACTOR * self._rtol, *_SIMULATION_RTOLS))
            solution = solve(loop, (start, times.max()), times, rtol=rtol)
            states = np.array([X.toarray()[:, 0] for X in solution.X])
        return Response(states, -np.einsum("tmn,tn->tm", self.gain(times), states))

    def _closed_loop(self) -> Any:
        parts = self._parts
        if self.t_span is not None:
            return parts.closed_loop(self._interpolated_gain, self._pieces)
        return -with_update(as_operator(parts.A, "A"), -parts.B(0), self.gain().T)

    @property
    def _horizon(self) -> tuple[float, float]:
        return self.t_span or (0.0, math.inf)

    def _time(self, t: Any) -> float:
        start, end = self._horizon
        t = start if t is None else real_number(t, "t")
        if self.t_span is not None and not within(t, start, end):
            raise ValueError(f"t is {t}; expected a time in the horizon {self.t_span}")
        return min(max(t, start), end)

    def _X(self, t: float) -> LowRank:
        return self.solution.X[0] if self.t_span is None else self.solution(t)

    def _state(self, x0: Any) -> Array:
        x = np.atleast_1d(real_array(x0, "x0").squeeze())
        require_shape(x.shape, (self._parts.n,), "x0")
        return x[:, None]

    def __repr__(self) -> str:
        sizes = f"{self._parts.n} states and {self._parts.m} inputs"
        return f"<Regulator of {sizes} on {self._horizon}>"


def _quadratic_form(X: LowRank, x: Array) -> tuple[float, float, float]:
    """xᵀX x, the ratio of ‖X‖‖x‖² to it, and its relative rounding."""
    value = float((x.T @ (X @ x)).item())
    if not (X.rank and x.any() and (size := X.norm())):
        return value, 0.0, 0.0
    terms = (abs(X.V.T @ x).T @ abs(X.Y) @ abs(X.W.T @ x)).item()
    least = max(abs(value), EPS * terms)
    return value, size * frobenius(x) ** 2 / (least or math.inf), EPS * terms / (least or 1.0)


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
) -> Regulator:
    """The feedback that minimises ``∫ xᵀQ x + 2 xᵀN u + uᵀR u`` for ``E x' = A x + B u``.

    The matrices are those of `lqr`. Over a finite horizon A, B, C, Q, R and N may be functions of
    the plant's own time, or `Varying`.

    Parameters
    ----------
    A : matrix or StateSpace
        A continuous-time `StateSpace` of SciPy or python-control stands for A and B. Without C or
        Q, its outputs y = C x + D u are weighed, as ‖y‖².
    C, Q : matrix
        One of the two: Q = CᵀC.
    t_span : (float, float), optional
        The start and the end of the horizon. Without it the horizon is infinite, and the gain
        stabilises the plant.
    terminal : matrix, optional
        Adds (E x)ᵀ `terminal` (E x) at the end. A number for Q, R or `terminal` is that multiple
        of the identity.

    Raises
    ------
    ConvergenceError
        If no gain stabilises the plant, with the mode that is to blame; or if `rtol` was not met.
    """
    given, span = Specification(A, B, C, Q, R, N, E, terminal).unpacked(), _horizon(t_span)
    if span is None and given.varying:
        raise ValueError(f"{given.varying[0]} varies in time; expected a finite t_span with it")
    if span is None and terminal is not None:
        raise ValueError("terminal is given, but the horizon has no end; expected a t_span with it")
    parts = Parts(given, span or (0.0, 0.0))
    return Regulator(_solved(parts, span, rtol), span, parts, rtol)


def _solved(
    parts: Parts, span: tuple[float, float] | None, rtol: float, on_failure: str = "raise"
) -> Solution:
    problem = parts.equation(parts.span[1]) if parts.given.varying else _constant(parts)
    options = Options.checked(problem, rtol=rtol, on_failure=on_failure)
    options = options._replace(gain=parts.judged_gain())
    if span is None:
        return find_limit(problem, options, stabilising=True)
    if parts.given.varying:
        return integrate(problem, span[::-1], None, options)
    solution = integrate(problem, (0, span[1] - span[0]), None, options)
    # A solution is a function of the time elapsed, which here is the time to go.
    slopes = [-X for X in solution.X_dot]
    return dataclasses.replace(solution, t=np.array(span[:1]), t_span=span[::-1], X_dot=slopes)


def _constant(parts: Parts) -> LQR:
    given = parts.given
    weights = {"C": given.C, "Q": given.Q, "R": parts.R(0), "N": parts.N(0)}
    return lqr(given.A, given.B, E=given.E, terminal=given.terminal, **weights)


def _horizon(t_span: Any) -> tuple[float, float] | None:
    if t_span is None or np.array_equal(t_span, (0, math.inf)):
        return None
    span = real_array(t_span, "t_span")
    if span.shape != (2,) or span[0] >= span[1]:
        raise ValueError(f"t_span is {t_span}; expected the start of the horizon, and then its end")
    return float(span[0]), float(span[1])
