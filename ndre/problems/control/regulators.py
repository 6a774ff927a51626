"""The linear-quadratic regulator, solved, and in the plant's own time."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from ndre.errors import AccuracyWarning, warn_caller
from ndre.linalg.checks import EPS, Array, real_array, real_number, require_shape, within
from ndre.linalg.lowrank import LowRank, frobenius
from ndre.problems.control.horizon import checked_horizon, solve_plant
from ndre.problems.control.plant import Plant
from ndre.problems.control.simulation import (
    Response,
    constant_closed_loop,
    simulated_states,
    varying_closed_loop,
)
from ndre.problems.control.state_space import unpack_state_space
from ndre.solution import Solution
from ndre.trajectory import Trajectory

# Least ratio of rtol to the tolerance that a cost's second solve must reach, and the further ratio
# by which it is tightened, so that it serves other states too.
_RTOL_TIGHTENING = 100.0
# Tightest tolerance that is worth asking for. Rounding stops most solves there.
_TIGHTEST_RTOL = 1e-13
# Error / rtol beyond which a gain or a cost gets a warning. A solve is allowed as much where
# rounding limits it.
_WARNING_ERROR_RATIO = 10.0
# ‖K‖ in the middle of a piece of the trajectory / ‖K(t)‖, beyond which the solver's error control
# does not cover K(t).
_SMALL_GAIN_RATIO = 10.0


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
    _parts: Plant  # the name is released; the methods read it as `_plant`
    _rtol: float
    #: The tightest solve that `cost` has made, by its tolerance. None if it was no better.
    _tighter_solutions: dict[float, Solution | None] = dataclasses.field(default_factory=dict)
    #: ‖K‖ in the middle of each piece of the trajectory that `gain` has looked at.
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
        t = self._checked_time(t)
        K = self._interpolated_gain(t)
        if self.t_span is None or t == self.t_span[1]:
            return K
        if not 0 < _SMALL_GAIN_RATIO * frobenius(K) < self._gain_norm_nearby(t):
            return K
        # The gain is far below that nearby. A solve that ends at t controls its error.
        again = solve_plant(self._plant, (t, self.t_span[1]), self._rtol, "return")
        error = again.stats.get("gain_error", 0.0) if again.converged else 1.0
        if error > _WARNING_ERROR_RATIO * self._rtol and not self.solution.message:
            warn_caller(
                f"the gain at t = {t:.9g} is far below that at nearby times, and may have a "
                f"relative error of up to {min(error, 1):.0e}",
                AccuracyWarning,
            )
        return self._plant.gain(t, again.X[0]) if again.converged else K

    def _interpolated_gain(self, t: float) -> Array:
        """K(t) from the stored solution. Its error is relative to the gain at nearby times."""
        t = self._checked_time(t)
        return self._plant.gain(t, self._X(t))

    @functools.cached_property
    def _breaks(self) -> Array:
        """Increasing times that cut the horizon into pieces on which X is smooth."""
        assert self.t_span is not None
        trajectory = self.solution.trajectory
        assert isinstance(trajectory, Trajectory)
        return np.union1d(np.clip(self.t_span[1] - trajectory.pieces(), *self.t_span), self.t_span)

    def _gain_norm_nearby(self, t: float) -> float:
        """‖K‖ in the middle of t's piece, where the solver has controlled its error."""
        k = max(int(np.searchsorted(self._breaks, t)), 1)
        if k not in self._middle_gains:
            middle = self._breaks[k - 1 : k + 1].mean()
            self._middle_gains[k] = frobenius(self._interpolated_gain(middle))
        return self._middle_gains[k]

    def cost(self, x0: Any, t: float | None = None) -> float:
        """The least cost from the state x0 at the start of the horizon, or at the time t.

        A cost that is far below ‖X‖‖x0‖² takes a second, tighter solve. If rounding hides it even
        then, there is an `AccuracyWarning`.
        """
        x, t = self._checked_state(x0), self._checked_time(t)
        if self._plant.E is not None:
            x = self._plant.E @ x
        cost, condition, rounding = _quadratic_form(self._X(t), x)
        if self.solution.error_estimate * condition <= self._rtol and not self.solution.message:
            return cost
        if (tight := self._tighter_solution(condition)) is None:
            better, error = cost, self.solution.error_estimate * condition
        else:
            better = _quadratic_form(tight.X[0] if self.t_span is None else tight(t), x)[0]
            # The difference of the two costs is the first one's error. The second one's is taken
            # to be smaller by the square root of the ratio of their estimates.
            reduction = min(tight.error_estimate / self.solution.error_estimate, 1.0) ** 0.5
            error = reduction * abs(better - cost) / (abs(better) or 1.0)
        if max(error, rounding) > _WARNING_ERROR_RATIO * self._rtol:
            warn_caller(
                f"this cost is {1 / condition:.0e} of ‖X‖‖x0‖², and rounding leaves it a relative "
                f"error of up to {min(max(error, rounding), 1):.0e}",
                AccuracyWarning,
            )
        return better

    def _tighter_solution(self, factor: float) -> Solution | None:
        """A solution for the tolerance rtol / `factor` or near it, or None if none was found."""
        wanted = max(self._rtol / max(factor, _RTOL_TIGHTENING), _TIGHTEST_RTOL)
        if wanted < min(self._tighter_solutions, default=self._rtol):
            rtol = max(wanted / _RTOL_TIGHTENING, _TIGHTEST_RTOL)
            found = solve_plant(self._plant, self.t_span, rtol, "return")
            better = found.X and found.status != "blow_up" and found.error_estimate <= self._rtol
            self._tighter_solutions.clear()
            self._tighter_solutions[rtol] = found if better else None
        return next(iter(self._tighter_solutions.values()), None)

    def simulate(self, x0: Any, t_eval: Any) -> Response:
        """The closed loop from x0 at the start of the horizon, which is t = 0 for an infinite one.

        `t_eval` are increasing times. The error aimed for is 100 times `rtol`, and 1e-8 at best.
        """
        x, times = self._checked_state(x0), np.atleast_1d(real_array(t_eval, "t_eval"))
        start, end = self.t_span or (0.0, max(0.0, times.max(initial=0)))
        if times.ndim != 1 or not (times.size and within(times, start, end)):
            raise ValueError(f"t_eval is not a vector of times in the horizon {self._horizon}")
        if (times := np.clip(times, start, end)).max() == start or not x.any():
            states = np.tile(x.T, (len(times), 1))
        else:
            loop = self._closed_loop()
            states = simulated_states(loop, self._plant.E, x, start, times, self._rtol)
        return Response(states, -np.einsum("tmn,tn->tm", self.gain(times), states))

    def _closed_loop(self) -> Any:
        if self.t_span is None:
            return constant_closed_loop(self._plant, self.gain())
        return varying_closed_loop(self._plant, self._interpolated_gain, self._breaks)

    @property
    def _plant(self) -> Plant:
        return self._parts

    @property
    def _horizon(self) -> tuple[float, float]:
        return self.t_span or (0.0, math.inf)

    def _checked_time(self, t: Any) -> float:
        """A time in the horizon, which is its start for None."""
        start, end = self._horizon
        t = start if t is None else real_number(t, "t")
        if self.t_span is not None and not within(t, start, end):
            raise ValueError(f"t is {t}; expected a time in the horizon {self.t_span}")
        return min(max(t, start), end)

    def _X(self, t: float) -> LowRank:
        return self.solution.X[0] if self.t_span is None else self.solution(t)

    def _checked_state(self, x0: Any) -> Array:
        """x0 as a column."""
        x = np.atleast_1d(real_array(x0, "x0").squeeze())
        require_shape(x.shape, (self._plant.n,), "x0")
        return x[:, None]

    def __repr__(self) -> str:
        sizes = f"{self._plant.n} states and {self._plant.m} inputs"
        return f"<Regulator of {sizes} on {self._horizon}>"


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

    Examples
    --------
    The double integrator with a cost on its position has the gain (1, √2):

    >>> import ndre
    >>> control = ndre.problems.regulator([[0, 1], [0, 0]], [0, 1], C=[1, 0])
    >>> print(*(f"{k:.6f}" for k in control.gain()[0]))
    1.000000 1.414214
    """
    given = unpack_state_space(A, B, C, Q) | {"R": R, "N": N, "E": E, "terminal": terminal}
    horizon = checked_horizon(t_span, terminal=terminal)
    plant = Plant(**given, horizon=horizon)
    return Regulator(solve_plant(plant, horizon, rtol), horizon, plant, rtol)
