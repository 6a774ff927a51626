"""X(t) times a few columns, as a piecewise polynomial. That is all a closed loop needs of X.

The trajectory knows the pieces on which it is smooth. So this takes some hundreds of values of the
small flow, where a fit of an unknown function would take thousands of values of X.
"""

import functools
import math

import numpy as np

from ndre.coefficients.expansion import Expansion
from ndre.coefficients.piecewise import Piecewise, nodes, polynomials
from ndre.coefficients.products import as_factors, from_values, product
from ndre.errors import ConvergenceError
from ndre.linalg.checks import EPS, TINY, Array
from ndre.linalg.machine import threads_for
from ndre.solution import Solution
from ndre.trajectory import Trajectory, ZeroTrajectory

# The points of interpolation, as fractions of a piece. They crowd at its ends as Chebyshev's do,
# and their gaps are powers of two, each of which is a single step for a flow from doubling.
_POINTS = np.array([0, 1, 2, 4, 8, 12, 16, 24, 32, 40, 48, 52, 56, 60, 62, 63, 64]) / 64
# The degree of the polynomial through them.
_DEGREE = len(_POINTS) - 1
# Rounding of a column of Y Z, relative to ‖Y‖ times the norm of Z's column.
_PRODUCT_ROUNDING = 64 * EPS
# Ratio of a piece's error to its parent's above which halving has stopped helping.
_STALL_RATIO = 0.1
# Relative error up to which such a stall is put down to noise in the flow's values.
_LARGEST_NOISE = 1e-7
# Largest number of halvings within one of the trajectory's pieces. A boundary layer, as where an
# input comes on and X is large, takes one for each power of two in its time scale.
_MOST_HALVINGS = 1000


def times_transpose(
    solution: Solution, terms: list[Expansion], tolerance: float
) -> list[Expansion]:
    """Xᵀ(t) Z(t) for each of the tall `terms` Z. All are in the time since the solution's start."""
    trajectory, duration = solution.trajectory, abs(solution.t_span[1] - solution.t_span[0])
    assert isinstance(trajectory, Trajectory)
    X = solution.X[0]
    if isinstance(trajectory, ZeroTrajectory) or not any(Z.parts[0].shape[1] for Z in terms):
        one = Piecewise.constant(np.ones(1), 0.0, duration)
        return [Expansion(one, [np.zeros((X.shape[1], Z.parts[0].shape[1]))]) for Z in terms]
    columns, mixes = zip(*map(as_factors, terms), strict=True)
    with threads_for(max(X.Y.shape)), np.errstate(all="ignore"):
        small = _interpolated(trajectory, X.V.T @ np.hstack(columns), duration, tolerance)
    ends = np.cumsum([Z.shape[1] for Z in columns])
    found = []
    for end, Z, mix in zip(ends, columns, mixes, strict=True):
        own = small._replace(parts=[part[:, end - Z.shape[1] : end] for part in small.parts])
        found.append(product(own, mix).map(X.W.__matmul__))
    return found


def _interpolated(trajectory: Trajectory, Z: Array, duration: float, tolerance: float) -> Expansion:
    """Y(t)ᵀ Z for the small flow Y. On each piece, each column is accurate relative to its peak."""
    lengths = np.linalg.norm(Z, axis=0) + TINY
    ends = np.union1d(np.minimum(trajectory.pieces(), duration), [0.0, duration])
    waiting = [(start, end, math.inf) for start, end in zip(ends[-2::-1], ends[:0:-1], strict=True)]
    breaks, values, halvings = [0.0], [], 0
    while waiting:
        start, end, parents_error = waiting.pop()
        flow = np.array(trajectory.flow.values(start + (end - start) * _POINTS))
        series = np.tensordot(_to_series(), flow.swapaxes(1, 2) @ (Z / lengths), 1)
        sizes = np.linalg.norm(series, axis=1)
        rounding = _PRODUCT_ROUNDING * np.linalg.norm(flow, axis=(1, 2)).max()
        # The points' times are rounded too, by this fraction of the piece.
        if (tick := np.spacing(end) / (end - start)) <= _POINTS[1]:
            rounding = rounding + 2 * tick * sizes[1]
        error = ((sizes[-2:].max(axis=0) - rounding) / (sizes.max(axis=0) + TINY)).max(initial=0)
        stalled = (
            (0 if tick > _POINTS[1] else _STALL_RATIO * parents_error) < error < _LARGEST_NOISE
        )
        if error > tolerance and not stalled:
            halvings = 1 if parents_error == math.inf else halvings + 1
            if halvings > _MOST_HALVINGS or tick > _POINTS[1]:
                raise ConvergenceError(
                    f"the gain changes too fast to be followed, {start:.9g} after X began; a "
                    "smaller terminal weight or prior may help"
                )
            middle = (start + end) / 2
            waiting += [(middle, end, error), (start, middle, error)]
        elif end > breaks[-1]:
            breaks.append(end)
            values.append(np.tensordot(polynomials(nodes(_DEGREE), _DEGREE), series, 1))
    pieces = Piecewise.exact(np.array(breaks), np.zeros((len(values), 1, 1)))
    return from_values(pieces, np.array(values), tolerance).map(lambda part: part * lengths)


def noise_from_time(term: Expansion) -> float:
    """The largest relative change of a term between adjacent floating-point times, but at jumps."""
    breaks, sizes = term.profile.breaks, np.linalg.norm(term.profile.series, axis=2)
    ticks = np.spacing(breaks[1:]) / np.diff(breaks)
    slopes = sizes[:, 1:2].sum(axis=1) / (sizes.max(axis=1) + TINY)
    return float((2 * ticks * slopes)[ticks <= 2 * _POINTS[1]].max(initial=0))


@functools.cache
def _to_series() -> Array:
    """The matrix that takes values at the points to Chebyshev coefficients."""
    return np.linalg.inv(polynomials(_POINTS, _DEGREE))
