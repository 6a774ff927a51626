"""Error, residual and the nonlocal bound against m."""

from typing import Any

import numpy as np

from workflow.lib.reporting.cells import Cell, grouped
from workflow.lib.reporting.plotting import look, plain

PANELS = 2
LEGEND_BELOW = True


def draw(panels: Any, cells: list[Cell]) -> None:
    for axes, (name, group) in zip(panels, grouped(cells, "experiment").items(), strict=False):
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
        for index, (label, values) in enumerate(curves.items()):
            axes.semilogy(steps, values, label=label, **look(index))
        title = f"{plain(name.removeprefix('bound-').capitalize())}, $n = {group[0].n}$"
        axes.set(xlabel="Extended Arnoldi steps $m$", title=title, xticks=np.nan_to_num(steps))
