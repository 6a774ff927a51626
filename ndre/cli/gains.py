"""What the commands store, print and draw of a regulator's gain."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ndre.coefficients.functions import Varying
from ndre.linalg.checks import Array
from ndre.linalg.lowrank import LowRank
from ndre.problem import Problem
from ndre.problems.control.equation import LQR, riccati_equation
from ndre.problems.control.plant import Plant
from ndre.problems.control.regular import RegularForm
from ndre.solution import Solution

# Number of times at which a gain is plotted. Each costs an evaluation of X(t).
_CURVE_POINTS = 61
# Largest number of curves in one plot. More would hide one another.
_MOST_CURVES = 8
# Largest number of states for which a steady gain is drawn as markers. More would overlap.
_MOST_MARKERS = 61


class Control(NamedTuple):
    """A regulator's equation. `form` is that of a plant which varies or has constraints."""

    problem: Problem
    form: RegularForm | None = None

    @classmethod
    def of_plant(cls, arguments: dict[str, Any], start: float, end: float) -> "Control":
        """The equation of `Plant`'s arguments, whose stacks have to cover a finite horizon."""
        stacks = [name for name, value in arguments.items() if isinstance(value, Varying)]
        if stacks and not start < end < math.inf:
            raise ValueError(
                f"{stacks[0]} varies in time, so --t-start and --t-final are the start and the end "
                f"of the horizon; expected a finite --t-final after {start:g}"
            )
        for name in stacks:
            arguments[name].samples.require_cover(start, end, name)
        form = RegularForm(Plant(**arguments, horizon=(start, end) if stacks else None))
        return cls(riccati_equation(form.plant), form)

    def gains(self, times: Array, X: Sequence[LowRank]) -> Array:
        """The gains on the user's states, with time as the first axis."""
        if (form := self.form) is None:
            assert isinstance(self.problem, LQR)
            return self.problem.gains(X)
        pairs = zip(times, X, strict=True)
        return np.array([form.at(t).gain(form.plant.gain(t, Z)) for t, Z in pairs])


def metadata_for(control: Control, solution: Solution, with_curves: bool) -> dict[str, Any]:
    """The gains to store with a solution, and whether the last one stabilises a constant plant.

    Time is the last axis of the gains. `with_curves` adds finer samples for plotting.
    """
    gains, problem = control.gains(solution.t, solution.X), control.problem
    extra: dict[str, Any] = {"gain": gains[0] if len(gains) == 1 else np.moveaxis(gains, 0, -1)}
    if isinstance(problem, LQR):
        loop = "stable" if solution.stats.get("stable") else str(problem.stability(solution.X[-1]))
        held = f" (with the gain of t = {solution.t[-1]:g} held)"
        extra["closed_loop"] = loop + (held if np.isfinite(solution.t[-1]) else "")
    else:
        extra["clock"] = "the plant's time"
    if with_curves and solution.trajectory is not None:
        # A gain moves fastest near the horizon's end.
        start, end = solution.t_span
        times = start + (end - start) * np.linspace(0, 1, _CURVE_POINTS) ** 2
        curves = [_curves(control.gains(np.array([t]), [solution(t)])[0]) for t in times]
        extra.update(gain_curve_times=times, gain_curves=np.array(curves))
    return extra


def summary_rows(metadata: dict[str, Any]) -> dict[str, str]:
    """Rows for `print_rows` with the norm of the last gain, and the closed loop's stability."""
    last = np.atleast_3d(metadata["gain"])[..., -1]
    rows = {"norm of gain": f"{np.linalg.norm(last):.11e}"}
    if "closed_loop" in metadata:
        rows["closed loop"] = metadata["closed_loop"]
    if "clock" in metadata:
        rows["t"] = f"{metadata['clock']}, from the horizon's end back to its start"
    return rows


def _curves(K: Array) -> Array:
    """The entries of a small gain, or the norm of each input's row."""
    return K.ravel() if K.size <= _MOST_CURVES else np.linalg.norm(K, axis=1)


def draw(axes: Any, solution: Solution, metadata: dict[str, Any]) -> None:
    """Plot a steady gain against the states, and any other gain against time."""
    gains = np.moveaxis(np.atleast_3d(metadata["gain"]), -1, 0)
    _, m, n = gains.shape
    if np.isinf(solution.t).any():
        axes.plot(np.arange(1, n + 1), gains[-1].T, "o" if n <= _MOST_MARKERS else "-")
        axes.set(title="Gain of each input", xlabel="state")
        return
    if "gain_curves" in metadata:
        drawn = axes.plot(metadata["gain_curve_times"], metadata["gain_curves"])
    else:
        drawn = axes.plot(solution.t, [_curves(K) for K in gains[: len(solution.t)]], "o-")
    small = m * n <= _MOST_CURVES
    entries = [f"K[{i + 1}, {j + 1}]" for i in range(m) for j in range(n)] if small else None
    if m <= _MOST_CURVES:
        labels = entries or [f"input {i + 1}" for i in range(m)]
        axes.legend(drawn, labels, fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))
    clock = metadata.get("clock", "the time to go")
    axes.set(title="Gain" if small else "Norm of each input's gain", xlabel=f"t, {clock}")
