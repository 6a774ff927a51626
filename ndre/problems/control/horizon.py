"""Solve a plant's Riccati equation over a finite or an infinite horizon, in its own time."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ndre.accuracy.scales import Gain
from ndre.linalg.checks import Array, real_array
from ndre.problems.control.equation import riccati_equation
from ndre.problems.control.plant import Plant
from ndre.solution import Solution
from ndre.solving import Options, find_limit, integrate


def checked_horizon(t_span: Any) -> tuple[float, float] | None:
    """The start and the end of a user's `t_span`, or None for an infinite horizon."""
    if t_span is None or np.array_equal(t_span, (0, math.inf)):
        return None
    span = real_array(t_span, "t_span")
    if span.shape != (2,) or span[0] >= span[1]:
        raise ValueError(f"t_span is {t_span}; expected the start of the horizon, and then its end")
    return float(span[0]), float(span[1])


def solve_plant(
    plant: Plant, span: tuple[float, float] | None, rtol: float, on_failure: str = "raise"
) -> Solution:
    """X(t) on `span`, which ends where the plant's horizon does; or for None, the stabilising root.

    Both X and the gain are to meet `rtol`.
    """
    problem = riccati_equation(plant)
    options = Options.checked(problem, rtol=rtol, on_failure=on_failure)
    options = options._replace(gain=_gain_for_error_control(plant))
    if span is None:
        return find_limit(problem, options, stabilising=True)
    if plant.varies():
        return integrate(problem, span[::-1], None, options)
    solution = integrate(problem, (0, span[1] - span[0]), None, options)
    # A Solution is a function of the time since the start of its t_span, so that reversing t_span
    # turns the time to go into the plant's own time.
    slopes = [-X for X in solution.X_dot]
    return dataclasses.replace(solution, t=np.array(span[:1]), t_span=span[::-1], X_dot=slopes)


def _gain_for_error_control(plant: Plant) -> Gain:
    """The factors of Kᵀ = EᵀXᵀ (B R⁻¹) + N R⁻¹, as functions of the time to go."""
    start, end = plant.horizon or (0.0, 0.0)

    def in_time_to_go(function: Callable[[float], Any], varies: bool) -> Callable[[float], Any]:
        if varies:
            return functools.cache(lambda to_go: function(max(end - to_go, start)))
        value = function(end)
        return lambda to_go: value

    def times_inverse_R(Z: Array | None, t: float) -> Array | float:
        return 0.0 if Z is None else np.linalg.solve(plant.R(t), Z.T).T

    offset_varies = plant.has_cross_term and plant.varies("NR")
    return Gain(
        in_time_to_go(lambda t: times_inverse_R(plant.B(t), t), plant.varies("BR")),
        np.asarray if plant.E is None else plant.E.T.__matmul__,
        in_time_to_go(lambda t: times_inverse_R(plant.N(t), t), offset_varies),
    )
