"""The accuracy of the modified Davison–Maki method against its sub-steps."""

from typing import Any

from workflow.lib.reporting.cells import Cell
from workflow.lib.reporting.plotting import look, plain, problem_title


def draw(axes: Any, cells: list[Cell]) -> None:
    solved = [cell for cell in cells if cell.error > 0]
    counts = [cell.settings["substeps"] for cell in solved]
    axes.loglog(
        counts, [cell.error for cell in solved], label=plain(cells[0].label), **look(cells[0].label)
    )
    if failed := [cell.settings["substeps"] for cell in cells if not cell.solution.X]:
        style = {
            "color": "black",
            "marker": "x",
            "linestyle": "none",
            "transform": axes.get_xaxis_transform(),
        }
        axes.plot(failed, [0.96] * len(failed), label="Overflow", **style)
    if solved:
        norm = counts[-1] * solved[-1].number("step_norm")
        axes.axvline(norm / 10, color="0.3", linestyle="--", label=r"$h\|\mathcal{H}\| = 10$")
    axes.set(xlabel="Sub-steps", ylabel="Relative error at $t_f$", title=problem_title(cells[0]))
