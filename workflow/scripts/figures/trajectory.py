"""Figure 6.1: the first entry of X(t)."""

from typing import Any

import numpy as np

from workflow.lib.reporting.cells import Cell
from workflow.lib.reporting.plotting import look, plain, problem_title


def draw(axes: Any, cells: list[Cell]) -> None:
    for cell in cells:
        t, label = cell.solution.t, plain(cell.label)
        if cell.method == "direct":
            axes.plot(t, cell.first_entry(), color=look(cell.label)["color"], label=label, zorder=1)
        elif cell.method == "eba-bdf1":
            shown = np.union1d(np.flatnonzero(t <= 1), np.arange(0, len(t), 8))
            style = {**look(cell.label), "marker": "o", "linestyle": "none", "fillstyle": "none"}
            axes.plot(t[shown], cell.first_entry()[shown], label=label, **style)
    axes.set(xlabel="$t$", ylabel="$X_{11}(t)$", title=problem_title(cells[0]))
