"""Simulate the closed loop E x' = (A - B K) x, as a linear Riccati equation with one column."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ndre.coefficients.functions import Varying
from ndre.linalg.checks import Array
from ndre.linalg.lowrank import LowRank
from ndre.linalg.updated import with_update
from ndre.linalg.user_operators import as_operator
from ndre.problem import Problem
from ndre.problems.control.matrices import negated, summands
from ndre.problems.control.plant import Plant
from ndre.solving import solve

# A simulation cannot be more accurate than its gain, so it runs at 100 × rtol.
_SIMULATION_RTOL_FACTOR = 100.0
# Tightest tolerance of a simulation. A tighter one would only resolve the rounding of the gain.
_TIGHTEST_SIMULATION_RTOL = 1e-8
# Loosest tolerance of a simulation. Without it, a loose rtol would leave no correct digit.
_LOOSEST_SIMULATION_RTOL = 1e-2


class Response(NamedTuple):
    """The closed loop's `states` and `inputs`, each with a row for every time.

    Examples
    --------
    For x' = u and the cost ∫ x² + u², the optimal input is u = -x, so that x(1) = 1/e:

    >>> import ndre
    >>> states, inputs = ndre.problems.regulator(0, 1, Q=1).simulate(1, [0, 1])
    >>> print(f"{states[1, 0]:.6f} {inputs[1, 0]:.6f}")
    0.367879 -0.367879
    """

    states: Array
    inputs: Array


def constant_closed_loop(plant: Plant, K: Array) -> Any:
    """B K - A for a constant plant and gain. The sign is that of a Problem's A."""
    return -with_update(as_operator(plant.A, "A"), -plant.B(0), K.T)


def varying_closed_loop(plant: Plant, K: Callable[[float], Array], breaks: Array) -> Varying:
    """B K(t) - A, for a gain that is smooth between the times in `breaks`."""
    terms = [(negated(weight), matrix) for weight, matrix in summands(plant.A)]
    terms.append((1, lambda t: LowRank(plant.B(t), K(t).T)))
    return Varying(terms, np.r_[breaks, plant.matrices.jumps("ABRN")])


def simulated_states(
    closed_loop: Any, E: Any, x0: Array, start: float, times: Array, gain_rtol: float
) -> Array:
    """A row of states for each time, where E x' = -closed_loop x, and x(start) is the column x0."""
    rtol = _SIMULATION_RTOL_FACTOR * gain_rtol
    rtol = float(np.clip(rtol, _TIGHTEST_SIMULATION_RTOL, _LOOSEST_SIMULATION_RTOL))
    problem = Problem(closed_loop, 0, 0, 0, LowRank(x0, 1), E)
    solution = solve(problem, (start, times.max()), times, rtol=rtol)
    return np.array([X.toarray()[:, 0] for X in solution.X])
