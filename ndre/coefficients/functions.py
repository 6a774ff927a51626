"""A coefficient that varies in time, as a user gives it."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ndre.coefficients.piecewise import Piecewise, nodes, to_series
from ndre.linalg.checks import (
    Array,
    checked_operator,
    explicit_matrix,
    finite_number,
    is_complex,
    real_array,
    within,
)
from ndre.linalg.lowrank import LowRank
from ndre.linalg.operators import Operator
from ndre.linalg.sums import weighted_sum

#: The degree of each kind of interpolation.
INTERPOLATIONS = {"previous": 0, "linear": 1, "cubic": 3}
# Number of knots beyond which a sample's weight in a cubic spline is below rounding. The weight
# falls by a factor of nearly four at each knot.
_SPLINE_REACH = 40


def is_function(value: Any) -> bool:
    """Whether a term is a function of t. A LinearOperator is callable too, but constant."""
    return callable(value) and not isinstance(value, LinearOperator | Operator)


def checked_matrix(value: Any, name: str) -> Any:
    """The value as a checked matrix, LowRank or operator, whichever term it is for."""
    if isinstance(value, LinearOperator):
        return checked_operator(value, name)
    if isinstance(value, LowRank | Operator):
        return value
    return explicit_matrix(value, name)


class Samples(NamedTuple):
    """Matrices at increasing times, and the `kind` of interpolation between them."""

    times: Array
    values: list[Any]
    kind: str

    def require_cover(self, start: float, end: float, name: str) -> None:
        """Raise ValueError unless the samples cover [start, end]."""
        last = max(end, self.times[-1]) if self.kind == "previous" else self.times[-1]
        if not within([start, end], self.times[0], last):
            raise ValueError(
                f"{name} has samples from t = {self.times[0]:g} to {self.times[-1]:g}; "
                f"expected them to cover {start:g} to {end:g}"
            )

    def interpolated(self, weights: Array, start: float, end: float) -> Piecewise:
        """The interpolant on [start, end] of a row of numbers for each sample."""
        breaks = np.r_[start, self.times[(self.times > start) & (self.times < end)], end]
        degree = INTERPOLATIONS[self.kind]
        if degree:
            times = breaks[:-1, None] + np.diff(breaks)[:, None] * nodes(degree)
            return Piecewise.exact(breaks, to_series(degree) @ self._spline(weights)(times))
        return Piecewise.exact(breaks, weights[self._last_sample_index(breaks[:-1]), None])

    def _spline(self, weights: Array) -> Any:
        """The linear or cubic spline through a row of `weights` at each sample's time."""
        from scipy.interpolate import CubicSpline, make_interp_spline  # slow to import

        if self.kind == "cubic":
            return CubicSpline(self.times, weights)
        return make_interp_spline(self.times, weights, 1)

    def _last_sample_index(self, times: Any) -> Any:
        """For each time, the index of the last sample at or before it; 0 if there is none."""
        return np.maximum(np.searchsorted(self.times, times, side="right") - 1, 0)

    def __call__(self, t: float) -> Any:
        self.require_cover(t, t, "this Varying")
        latest = self._last_sample_index(t)
        if self.kind == "previous":
            return self.values[latest]
        reach = _SPLINE_REACH if self.kind == "cubic" else 1
        near = slice(max(latest - reach, 0), latest + reach + 1)
        part = Samples(self.times[near], self.values[near], self.kind)
        return weighted_sum(part._spline(np.eye(len(part.times)))(t), part.values)


class Varying:
    """The matrix ``Σ fₖ(t) Aₖ``, for any of a problem's A, D, S and Q.

    A plain function of t is accepted too. This form is faster at large sizes, since only the scalar
    functions are sampled, and it can announce jumps. Call it for its value at a time.

    Parameters
    ----------
    terms : sequence of (f, A)
        Each f is a number or a function of t that returns one. Each A is a matrix of any type
        that the term accepts, or a function of t that returns one. Both may be complex.
    jumps : array_like
        Times at which the functions jump or have a kink. Others are found automatically, except
        for a pulse so short that it falls between the samples.

    Examples
    --------
    The equation x' = -x + cos t with x(0) = 0 has the solution (cos t + sin t - exp(-t))/2.

    >>> import numpy as np
    >>> import ndre
    >>> Q = ndre.Varying([(np.cos, [[1.0]])])
    >>> solution = ndre.solve(ndre.Problem(A=1, D=0, S=0, Q=Q), (0, 1))
    >>> x = solution(1).toarray()[0, 0]
    >>> print(f"{x:.8f} {(np.cos(1) + np.sin(1) - np.exp(-1)) / 2:.8f}")
    0.50694692 0.50694692
    """

    jumps: Array

    def __init__(self, terms: Iterable[tuple[Any, Any]], jumps: Any = ()) -> None:
        try:
            pairs = [(weight, matrix) for weight, matrix in terms]
        except (TypeError, ValueError):
            pairs = []
        if not pairs:
            raise ValueError("terms is not a list of pairs; expected [(f, A), …]")
        self.terms = [
            (
                f if callable(f) else finite_number(f, f"terms[{k}]'s weight"),
                A if is_function(A) else checked_matrix(A, f"terms[{k}]'s matrix"),
            )
            for k, (f, A) in enumerate(pairs)
        ]
        known = [real_array(jumps, "jumps").ravel()]
        for part in (part for pair in self.terms for part in pair):
            if isinstance(part, Varying):
                known.append(part.jumps)
            elif isinstance(part, Samples):
                known.append(part.times)
        self.jumps = np.unique(np.concatenate(known))
        shapes = {shape for _, A in self.terms if (shape := _known_shape(A)) is not None}
        if len(shapes) > 1:
            raise ValueError(f"terms has matrices of the shapes {sorted(shapes)}; expected one")
        # The shape of its values, or None if only calling a function would tell.
        self.shape: tuple[int, int] | None = next(iter(shapes), None)

    @classmethod
    def from_samples(cls, times: Any, values: Any, kind: str = "linear") -> Varying:
        """The interpolant of matrices at given times. A problem made of these can be saved.

        Parameters
        ----------
        times : array_like, shape (m,)
            Increasing, or decreasing.
        values : sequence of m matrices, or an array with time as its first axis
        kind : {"linear", "cubic", "previous"}
            "cubic" is the not-a-knot spline. "previous" holds each value until the next time,
            and the last for ever.
        """
        if kind not in INTERPOLATIONS:
            raise ValueError(f"kind is {kind!r}; expected 'linear', 'cubic' or 'previous'")
        times = real_array(times, "times")
        if times.size != max(times.shape, default=1) or times.size < 1 + (kind != "previous"):
            raise ValueError(f"times has shape {times.shape}; expected a vector of two or more")
        times = times.ravel()
        if sp.issparse(values) or not hasattr(values, "__len__") or len(values) != len(times):
            raise ValueError(
                f"values is not a sequence of {len(times)} matrices, one for each time"
            )
        matrices = [checked_matrix(value, f"values[{k}]") for k, value in enumerate(values)]
        if times[0] > times[-1]:
            times, matrices = times[::-1].copy(), matrices[::-1]
        if not (np.diff(times) > 0).all():
            raise ValueError("times is out of order or has repeats; expected distinct sorted times")
        if len(shapes := {matrix.shape for matrix in matrices}) > 1:
            raise ValueError(f"values has matrices of the shapes {sorted(shapes)}; expected one")
        return cls([(1, Samples(times, matrices, kind))])

    @property
    def samples(self) -> Samples | None:
        """The samples, if it was made by `from_samples`."""
        (weight, matrix), *others = self.terms
        return matrix if isinstance(matrix, Samples) and weight == 1 and not others else None

    def is_complex(self) -> bool:
        """Whether any of its numbers or matrices is complex. Its functions are not called."""
        parts = (part for pair in self.terms for part in pair)
        return any(
            any(map(is_complex, Z.values)) if isinstance(Z, Samples) else is_complex(Z)
            for Z in parts
            if isinstance(Z, Samples | Varying) or not is_function(Z)
        )

    def __call__(self, t: float) -> Any:
        weights = [finite_number(f(t), "a weight") if callable(f) else f for f, _ in self.terms]
        values = [A(t) if is_function(A) else A for _, A in self.terms]
        if weights == [1]:
            return values[0]
        return weighted_sum(np.array(weights), [checked_matrix(A, "a matrix") for A in values])

    def __repr__(self) -> str:
        if (samples := self.samples) is not None:
            return f"<Varying, {samples.kind} between {len(samples.times)} samples>"
        return f"<Varying, a sum of {len(self.terms)}>"


def _known_shape(matrix: Any) -> Any:
    """The shape of a matrix or of a function's values, or None if only a call would tell."""
    if isinstance(matrix, Samples):
        return matrix.values[0].shape
    return matrix.shape if isinstance(matrix, Varying) or not is_function(matrix) else None
