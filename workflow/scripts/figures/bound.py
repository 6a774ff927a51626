"""Error, residual and the nonlocal bound against m."""

from typing import Any

import numpy as np

from workflow.lib.reporting.cells import Cell, grouped
from workflow.lib.reporting.plotting import look, plain, problem_title

PANELS = 2
LEGEND_BELOW = True
# All curves are of one method, so only its error has its colour.
_STYLES: list[dict[str, str]] = [
    {},
    {"color": "black", "marker": "s", "linestyle": "--"},
    {"color": "0.5", "marker": "o", "linestyle": ":"},
    {"color": "black", "marker": "x", "linestyle": "-."},
]


def draw(panels: Any, cells: list[Cell]) -> None:
    for axes, group in zip(panels, grouped(cells, "experiment").values(), strict=False):
        steps = [cell.number("steps") for cell in group]
        curves = {
            r"Error, $\max_t \|X - X_m\|_2$": [cell.worst_absolute_error for cell in group],
            "Bound from the residual": [cell.number("bound_residual") for cell in group],
            "Relative residual at $t_f$": [cell.number("residual") for cell in group],
        }
        printed = [cell.number("bound_printed") for cell in group]
        if np.isfinite(printed).any():
            curves["Bound as printed"] = printed
        else:
            note = "The bound as printed\napplies at no $m$"
            axes.text(0.97, 0.96, note, ha="right", va="top", size=8.5, transform=axes.transAxes)
        for (label, values), style in zip(curves.items(), _STYLES, strict=False):
            axes.semilogy(steps, values, label=label, **look(group[0].label) | style)
        title = problem_title(group[0])
        axes.set_ylabel(f"Error, bound or residual of {plain(group[0].label)}")
        axes.set(xlabel="Extended Arnoldi steps $m$", title=title, xticks=np.nan_to_num(steps))
