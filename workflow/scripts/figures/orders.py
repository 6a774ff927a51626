"""The error of each integrator against its step."""

from typing import Any

import numpy as np

from workflow.lib.reporting.cells import Cell, grouped
from workflow.lib.reporting.plotting import look, plain, problem_title

LEGEND_BELOW = True


def draw(axes: Any, cells: list[Cell]) -> None:
    solved = [cell for cell in cells if cell.converged and cell.error > 0]
    stepped = [cell for cell in solved if "step" in cell.settings]
    for label, group in grouped(stepped, "label").items():
        steps, errors = np.array(sorted((c.settings["step"], c.error) for c in group)).T
        if len(set(steps)) > 1:
            label += f", order {np.log(errors[1] / errors[0]) / np.log(steps[1] / steps[0]):.2f}"
        axes.loglog(steps, errors, label=plain(label), **look(group[0].label))
    ticks = sorted({cell.settings["step"] for cell in stepped})
    axes.set_xticks(ticks, [f"{step:g}" for step in ticks])
    axes.set_xticks([], minor=True)
    for cell in solved:
        if cell.method == "eba-exp":
            style = {"color": look(cell.label)["color"], "linestyle": "--"}
            axes.axhline(cell.error, label=f"{plain(cell.label)}, no steps", **style)
    axes.set(xlabel="Step $h$", ylabel="Relative error at $t_f$", title=problem_title(cells[0]))
