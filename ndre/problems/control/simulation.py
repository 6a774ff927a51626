"""The response of a closed loop, and the cost that builds up along it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ndre.errors import AccuracyWarning, ConvergenceError, warn_caller
from ndre.linalg.checks import EPS, TINY, Array, within
from ndre.problems.control import loops
from ndre.problems.control.interpolation import noise_from_time
from ndre.problems.control.loops import ConstantLoop, VaryingLoop
from ndre.problems.control.solved import WARNING_ERROR_RATIO
from ndre.problems.control.tracking import Tracking
from ndre.trajectory import Trajectory

#: Tightest tolerance that is worth asking for. Rounding stops most solves there.
TIGHTEST_RTOL = 1e-13
# Ratio of the tolerances of the two responses along which a cost is integrated.
_PATH_TIGHTENING = 100.0
# Number of points of the quadrature on each step of the response, where the states are polynomials
# of degree 7 or 16. It is exact for squares of the first times a weight of degree 17. Of the second
# it misses only the highest terms, whose product is far below the tolerance.
_GAUSS_POINTS = 16
# Relative rounding of a time, with a margin for its effect on a response.
_TIME_ROUNDING = 64 * EPS
# A simulation cannot be more accurate than its gain, so it runs at 100 × rtol.
_SIMULATION_RTOL_FACTOR = 100.0
# Tightest tolerance of a simulation. A tighter one would only resolve the rounding of the gain.
_TIGHTEST_SIMULATION_RTOL = 1e-8
# Loosest tolerance of a simulation. Without it, a loose rtol would leave no correct digit.
_LOOSEST_SIMULATION_RTOL = 1e-2


class Response(NamedTuple):
    """The closed loop's `states` and `inputs`, each with a row for every time.

    For a game, `inputs` is a list of such arrays, one for each player.

    Examples
    --------
    For x' = u and the cost ∫ x² + u², the optimal input is u = -x, so that x(1) = 1/e:

    >>> import ndre
    >>> states, inputs = ndre.problems.regulator(0, 1, Q=1).simulate(1, [0, 1])
    >>> print(f"{states[1, 0]:.6f} {inputs[1, 0]:.6f}")
    0.367879 -0.367879
    """

    states: Array
    inputs: Any


def simulation_rtol(gain_rtol: float) -> float:
    """The tolerance of a response, for a gain of this tolerance."""
    rtol = _SIMULATION_RTOL_FACTOR * gain_rtol
    return float(np.clip(rtol, _TIGHTEST_SIMULATION_RTOL, _LOOSEST_SIMULATION_RTOL))


def simulated_states(
    loop: Callable[[], ConstantLoop | VaryingLoop],
    forcings: list[Any],
    x0: Array,
    start: float,
    times: Array,
    gain_rtol: float,
) -> Array:
    """A column of states for each time, from the column x0 at `start`."""
    if times[-1] == start or not (forcings or x0.any()):
        return np.tile(x0, len(times))
    span, rtol = (start, times[-1]), simulation_rtol(gain_rtol)
    return np.hstack([X.toarray() for X in loops.states(loop(), forcings, x0, span, times, rtol).X])


def warn_of_cancellation(times: Array, errors: Array, peak: float, rtol: float) -> None:
    """Warn if the `errors` of K x at these times are too large for the `peak` of the inputs.

    Near the end of the horizon, a large terminal weight makes K x and the feedforward cancel.
    Without a feedforward it makes K huge, and x so small that rounding hides it.
    """
    if peak and (error := errors.max() / peak) > WARNING_ERROR_RATIO * simulation_rtol(rtol):
        warn_caller(
            f"the input at t = {times[errors.argmax()]:.9g} is what remains of far larger "
            f"terms; its error may be up to {error:.0e} of the largest input",
            AccuracyWarning,
        )


def cost_along_path(
    loop: VaryingLoop,
    x0: Array,
    start: float,
    running: Callable[[float, Array, Array], Any],
    final: Callable[[Array], Any],
    rtol: float,
    tracking: Tracking | None = None,
) -> Array:
    """The cost of the response from x0 at `start` to the end of the horizon. It may be a vector.

    `running` takes t, x and the loop's input, and `final` takes the last x. The terms of a
    quadratic form in x0 can be far larger than the cost and cancel, which these do not.
    """
    if within(start, end := loop.clock.origin, end):
        return np.asarray(final(x0))
    points, weights = np.polynomial.legendre.leggauss(_GAUSS_POINTS)
    forcings, feedforward, breaks = [], [], np.array([end])
    if tracking is not None:
        forcings, feedforward = tracking.forcings(), tracking.feedforward_terms
        breaks = tracking.reference_breaks()

    # So close to the end that few times lie between, no response can be more accurate than this.
    resolution = _TIME_ROUNDING * abs(end) / (end - start)

    noise = 0.0 if tracking is None else noise_from_time(loop.transposed_gain)

    def cost(tolerance: float) -> tuple[Array, Array]:
        """The cost, and how far that noise can move it through the last state."""
        path = loops.states(loop, forcings, x0, (start, end), None, tolerance, "return")
        if not path.error_estimate <= simulation_rtol(rtol) + resolution:
            raise ConvergenceError(f"the response that gives this cost failed: {path.message}")
        assert isinstance(path.trajectory, Trajectory)
        ends = np.unique(np.r_[0, path.trajectory.pieces(), breaks - start].clip(0, end - start))
        total = np.asarray(final(last := path.X[0].toarray()))
        moved = np.abs(final(last * (1 + noise)) - total)
        for before, width in zip(ends, np.diff(ends), strict=False):
            elapsed = before + width * (points + 1) / 2
            states = np.hstack([X.toarray() for X in path.trajectory.values(elapsed)])
            inputs = loop.inputs(end - start - elapsed, states, feedforward)
            values = [*map(running, start + elapsed, states.T[:, :, None], inputs[:, :, None])]
            total = total + width / 2 * (weights @ values)
        return total, moved

    tight = max(rtol / _PATH_TIGHTENING, TIGHTEST_RTOL)
    (rough, _), (better, moved) = cost(_PATH_TIGHTENING * tight), cost(tight)
    # The second cost's error is taken to be smaller by the square root of the tolerances' ratio.
    errors = np.abs(better - rough) / _PATH_TIGHTENING**0.5 + moved
    error = np.max(errors / (np.abs(better) + TINY))
    if error > WARNING_ERROR_RATIO * rtol:
        warn_caller(
            "this cost is small beside the states that make it up, and may have a relative error "
            f"of up to {min(error, 1):.0e}",
            AccuracyWarning,
        )
    return better
