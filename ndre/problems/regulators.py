"""The linear-quadratic regulator, solved, and in the plant's own time."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from ndre.linalg.checks import Array, real_array, real_number, require_shape, within
from ndre.linalg.foreign import as_operator
from ndre.linalg.lowrank import LowRank
from ndre.linalg.updated import with_update
from ndre.problem import Problem
from ndre.problems.control import LQR, lqr
from ndre.problems.plants import Parts, Specification
from ndre.solution import Solution
from ndre.solving import solve, steady_state

# The gain is only known to rtol, so a response is asked for this much less, and for at most that.
_LOOSER, _TIGHTEST, _LOOSEST = 100.0, 1e-8, 1e-2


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

    def gain(self, t: Any = None) -> Array:
        """K(t), of shape (m, n). For a vector of times, time is one more axis, the first.

        Over an infinite horizon it is constant, and needs no t.
        """
        if t is None and self.t_span is not None:
            raise ValueError(f"t is missing; expected a time in the horizon {self.t_span}")
        if np.ndim(t):
            return np.array([self.gain(time) for time in real_array(t, "t")])
        t = self._time(t)
        return self._parts.gain(t, self._X(t))

    def cost(self, x0: Any, t: float | None = None) -> float:
        """The least cost from the state x0 at the start of the horizon, or at the time t."""
        x, E = self._state(x0), self._parts.E
        x = x if E is None else E @ x
        return float((x.T @ (self._X(self._time(t)) @ x)).item())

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
            rtol = min(max(_LOOSER * self._rtol, _TIGHTEST), _LOOSEST)
            solution = solve(loop, (start, times.max()), times, rtol=rtol)
            states = np.array([X.toarray()[:, 0] for X in solution.X])
        return Response(states, -np.einsum("tmn,tn->tm", self.gain(times), states))

    def _closed_loop(self) -> Any:
        parts = self._parts
        if self.t_span is not None:
            return parts.closed_loop(self.gain)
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
    parts = Parts(given, end := 0.0 if span is None else span[1])
    if span is None:
        solution = steady_state(_constant(parts), rtol, stabilising=True)
    elif given.varying:
        solution = solve(parts.equation(end), span[::-1], rtol=rtol)
    else:
        solution = solve(_constant(parts), (0, end - span[0]), rtol=rtol)
        # A solution is a function of the time elapsed, which here is the time to go.
        solution.t_span, solution.t = (end, span[0]), np.array(span[:1])
        solution.X_dot = [-X for X in solution.X_dot]
    return Regulator(solution, span, parts, rtol)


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
