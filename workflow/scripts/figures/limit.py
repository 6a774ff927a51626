"""Figure 6.2: the first entry's approach to the minimal solution."""

from typing import Any

import numpy as np

from workflow.lib.reporting.cells import Cell
from workflow.lib.reporting.plotting import look, plain, problem_title


def draw(axes: Any, cells: list[Cell]) -> None:
    limits = {
        c.n: c.first_entry()[0] for c in cells if c.converged and np.isinf(c.solution.t).any()
    }
    moving = [c for c in cells if c.n in limits and c.method.startswith("eba") and c.solution.X]
    for index, cell in enumerate(moving):
        # A gap of exactly zero is drawn at the spacing of doubles.
        gap = np.maximum(np.abs(cell.first_entry() - limits[cell.n]), np.spacing(limits[cell.n]))
        every = (5 * index, 10)
        axes.semilogy(
            cell.solution.t, gap, markevery=every, label=plain(cell.label), **look(cell.label)
        )
    axes.set(xlabel="$t$", ylabel="$|X_{11}(t) - X^*_{11}|$", title=problem_title(cells[0]))
