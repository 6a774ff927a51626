"""A plant with the solution of its Riccati equation: what a regulator and a filter share."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ndre.coefficients.expansion import Expansion
from ndre.errors import AccuracyWarning, warn_caller
from ndre.linalg.checks import Array
from ndre.linalg.lowrank import LowRank, frobenius
from ndre.problems.control.horizon import Horizon, solve_plant
from ndre.problems.control.loops import ConstantLoop, VaryingLoop
from ndre.problems.control.plant import Plant
from ndre.problems.control.regular import RegularForm
from ndre.reductions.constraints import Elimination
from ndre.solution import Solution
from ndre.trajectory import Trajectory

#: Error / rtol beyond which a result gets a warning. A solve is allowed as much where rounding
#: limits it.
WARNING_ERROR_RATIO = 10.0
# ‖K‖ in the middle of a piece of the trajectory / ‖K(t)‖, beyond which the solver's error control
# does not cover K(t).
_SMALL_GAIN_RATIO = 10.0
# Relative residual of a constraint that is put down to rounding. It admits single precision.
_CONSTRAINT_TOLERANCE = 1e-6


@dataclasses.dataclass(eq=False)
class SolvedPlant:
    """The regular form of a plant, and its X(t). All but `gain` is in the regular coordinates."""

    form: RegularForm
    solution: Solution
    rtol: float
    #: ‖K‖ in the middle of each piece of the trajectory that has been looked at.
    _middle_gains: dict[int, float] = dataclasses.field(default_factory=dict)
    _loop: ConstantLoop | VaryingLoop | None = None

    def __getstate__(self) -> dict[str, Any]:
        """The attributes without the loop, which holds the regular plant's closures."""
        return vars(self) | {"_loop": None}

    @classmethod
    def of(cls, given: Plant, rtol: float) -> SolvedPlant:
        form = RegularForm(given)
        return cls(form, solve_plant(form, given.horizon, rtol), rtol)

    @property
    def plant(self) -> Plant:
        return self.form.plant

    @property
    def horizon(self) -> Horizon:
        return Horizon(self.plant.horizon)

    def gain(self, t: Any) -> Array:
        """K on the user's states, at a user's time, or along a first axis for a vector of times."""
        times = self.horizon.checked_times(t)
        gains = [self.form.at(t).gain(K) for t, K in zip(times, self.gains(times), strict=True)]
        shape = self.form.given.m, self.form.given.n
        return np.reshape(gains, (len(times), *shape) if np.ndim(t) else shape)

    def gains(self, times: Array) -> list[Array]:
        """K at each of the times, to the tolerance."""
        if self.plant.horizon is None:
            return [self.plant.gain(0, self.X(0))] * len(times)
        pairs = zip(times.tolist(), self.horizon.values(self.solution, times), strict=True)
        return [self._accurate(t, self.plant.gain(t, X)) for t, X in pairs]

    def loop_gains(self, times: Array) -> list[Array]:
        """`gains` for a response. The closed loop has them to its own, looser, tolerance."""
        if self.plant.has_cross_term or not isinstance(loop := self._loop, VaryingLoop):
            return self.gains(times)
        return [*map(self._accurate, times.tolist(), loop.gains(np.abs(times - loop.clock.origin)))]

    def _accurate(self, t: float, K: Array) -> Array:
        """K itself; or, if it is far below the gain nearby, that of a solve which ends at t."""
        if t == (origin := self.solution.t_span[0]):
            return K
        if not 0 < _SMALL_GAIN_RATIO * frobenius(K) < self._gain_norm_nearby(t):
            return K
        again = solve_plant(
            self.form, (min(t, origin), max(t, origin)), self.rtol, on_failure="return"
        )
        error = again.stats.get("gain_error", 0.0) if again.converged else 1.0
        if error > WARNING_ERROR_RATIO * self.rtol and not self.solution.message:
            warn_caller(
                f"the gain at t = {t:.9g} is far below that at nearby times, and may have a "
                f"relative error of up to {min(error, 1):.0e}",
                AccuracyWarning,
            )
        return self.plant.gain(t, again.X[0]) if again.converged else K

    @functools.cached_property
    def _breaks(self) -> Array:
        """Elapsed times that cut the horizon into pieces on which X is smooth."""
        trajectory, (origin, end) = self.solution.trajectory, self.solution.t_span
        assert isinstance(trajectory, Trajectory)
        duration = abs(end - origin)
        return np.union1d(np.minimum(trajectory.pieces(), duration), [0.0, duration])

    def _gain_norm_nearby(self, t: float) -> float:
        """‖K‖ in the middle of t's piece, where the solver has controlled its error."""
        elapsed = abs(t - self.solution.t_span[0])
        k = min(int(np.searchsorted(self._breaks, elapsed, "right")), len(self._breaks) - 1)
        if k not in self._middle_gains:
            middle = self.plant.own_time(self._breaks[k - 1 : k + 1].mean())
            self._middle_gains[k] = frobenius(self.plant.gain(middle, self.solution(middle)))
        return self._middle_gains[k]

    def regular_state(self, t: float, x: Array, forcings: Iterable[Array]) -> Array:
        """z for a user's column x0, which has to meet the constraints for one of the `forcings`.

        A filter's states are those of the transposed plant.
        """
        change = self.form.at(t).T if self.plant.forwards else self.form.at(t)
        if isinstance(change, Elimination):
            allowed, least = max(_CONSTRAINT_TOLERANCE, self.rtol), np.inf
            if not any((least := min(least, change.violation(x, b))) <= allowed for b in forcings):
                raise ValueError(
                    f"x0 breaks the constraints of this descriptor system of index {change.index}, "
                    f"by {least:.1e} of their terms; expected a state that meets the equations in "
                    "which E is zero"
                )
        return change.coordinates(x)

    def X(self, t: float) -> LowRank:
        return self.horizon.values(self.solution, np.array([t]))[0]

    def loop(self, others: Sequence[Expansion] = ()) -> ConstantLoop | VaryingLoop:
        """The closed loop, which is kept. See `VaryingLoop` for `others`."""
        if others or self._loop is None:
            self._loop = self._new_loop(others)
        return self._loop

    def _new_loop(self, others: Sequence[Expansion]) -> ConstantLoop | VaryingLoop:
        plant = self.plant
        if plant.horizon is None:
            return ConstantLoop(plant.A, plant.B(0), plant.gain(0, self.X(0)), plant.E)
        B, H = plant.matrices.term("B", plant.B), plant.matrices.term("BR", plant.B_over_R)
        if not plant.varies("R"):  # B is then fitted only once
            H = functools.partial(plant.over_R, plant.matrices.end)
        return VaryingLoop(plant.reduced_A(), B, H, plant.E, self.solution, self.rtol, others)
