"""The result of a solve."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from ndre.linalg.checks import Array, real_number, within
from ndre.linalg.lowrank import LowRank


@dataclasses.dataclass(repr=False, eq=False)
class Solution:
    """X at the output times, and how far to trust it. Call it for X at any other time.

    Attributes
    ----------
    t : ndarray
        The output times.
    X, X_dot : list of LowRank
        X at those times, and its derivative as the method sees it.
    status, message : str
        "converged"; or "not_converged" or "blow_up", with the reason in `message`. A converged
        solution has a message only if rounding limits the accuracy of X at an output where
        it has decayed, or that of a regulator's gain.
    error_estimate : float
        The largest estimated relative Frobenius error, time-stepping error included.
    history : dict of ndarray
        A column per quantity, with a row per convergence check or time step.
    stats : dict
        The method that ran, and counts of its work.
    t_span : tuple of float
        The interval on which the solution can be called.
    errors : ndarray
        The estimated error at each output time, relative to that X itself; NaN if unknown.

    Examples
    --------
    >>> import ndre
    >>> sol = ndre.solve(ndre.Problem(A=0, D=0, S=-1, Q=1), (0, 2), t_eval=[1, 2])  # x = tanh t
    >>> print(sol.t, sol.converged, sol.error_estimate < 1e-10)
    [1. 2.] True True
    >>> print(f"{sol.X[-1][0, 0]:.6f} {sol(0.5)[0, 0]:.6f}")
    0.964028 0.462117
    """

    t: Array
    X: list[LowRank]
    X_dot: list[LowRank]
    status: str = "converged"
    message: str = ""
    error_estimate: float = float("nan")
    history: dict[str, Array] = dataclasses.field(default_factory=dict)
    stats: dict[str, Any] = dataclasses.field(default_factory=dict)
    t_span: tuple[float, float] = (0.0, float("inf"))
    #: X as a function of the time elapsed since t_span[0].
    trajectory: Callable[[float], LowRank] | None = None
    errors: Array = dataclasses.field(default_factory=lambda: np.empty(0))

    def __post_init__(self) -> None:
        if len(self.errors) != len(self.t):
            self.errors = np.full(len(self.t), np.nan)

    @property
    def converged(self) -> bool:
        """Whether `status` is "converged"."""
        return self.status == "converged"

    def __call__(self, t: float) -> LowRank:
        """X at any time of the interval."""
        if np.ndim(t) == 0 and len(stored := np.flatnonzero(self.t == t)):
            return self.X[stored[0]]
        t = real_number(t, "t")
        if self.trajectory is None:
            raise ValueError(f"t is {t}, but this solution holds only the times in its .t")
        t0, t1 = self.t_span
        if not within(t, t0, t1):
            raise ValueError(f"t is {t}; expected a time in the solved interval {self.t_span}")
        return self.trajectory(min(abs(t - t0), abs(t1 - t0)))

    def truncated(self, rtol: float = 1e-12) -> Solution:
        """A copy that holds only the output times, with factors truncated at the relative `rtol`.

        The derivatives are truncated at √rtol, as their rounding noise has full rank.
        """
        return dataclasses.replace(
            self,
            X=[X.truncate(rtol) for X in self.X],
            X_dot=[X.truncate(rtol**0.5) for X in self.X_dot],
            trajectory=None,
        )

    def __repr__(self) -> str:
        return (
            f"<Solution {self.status}, {len(self.t)} output times on {self.t_span}, "
            f"error estimate {self.error_estimate:.1e}>"
        )
