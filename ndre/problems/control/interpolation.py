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
# Largest number of halvings of a piece. A smooth function needs only a few.
_MOST_HALVINGS = 10


def times_transpose(
    solution: Solution, terms: list[Expansion], tolerance: float
) -> list[Expansion]:
    """Xᵀ(t) Z(t) for each of the tall `terms` Z. All are in the time since the solution's start."""
    trajectory, duration = solution.trajectory, abs(solution.t_span[1] - solution.t_span[0])
    assert isinstance(trajectory, Trajectory)
    X = solution.X[0]
    if isinstance(trajectory, ZeroTrajectory):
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
    waiting = [
        (start, end, math.inf, 0) for start, end in zip(ends[-2::-1], ends[:0:-1], strict=True)
    ]
    breaks, values = [0.0], []
    while waiting:
        start, end, parents_error, halvings = waiting.pop()
        flow = np.array(trajectory.flow.values(start + (end - start) * _POINTS))
        series = np.tensordot(_to_series(), flow.swapaxes(1, 2) @ (Z / lengths), 1)
        sizes = np.linalg.norm(series, axis=1)
        rounding = _PRODUCT_ROUNDING * np.linalg.norm(flow, axis=(1, 2)).max()
        error = ((sizes[-2:].max(axis=0) - rounding) / (sizes.max(axis=0) + TINY)).max()
        stalled = _STALL_RATIO * parents_error < error < _LARGEST_NOISE
        if error > tolerance and not stalled and halvings < _MOST_HALVINGS:
            middle = (start + end) / 2
            waiting += [(middle, end, error, halvings + 1), (start, middle, error, halvings + 1)]
        elif end > breaks[-1]:
            breaks.append(end)
            values.append(np.tensordot(polynomials(nodes(_DEGREE), _DEGREE), series, 1))
    pieces = Piecewise.exact(np.array(breaks), np.zeros((len(values), 1, 1)))
    return from_values(pieces, np.array(values), tolerance).map(lambda part: part * lengths)


@functools.cache
def _to_series() -> Array:
    """The matrix that takes values at the points to Chebyshev coefficients."""
    return np.linalg.inv(polynomials(_POINTS, _DEGREE))
