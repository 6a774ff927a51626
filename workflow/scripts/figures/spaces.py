"""Block against extended Arnoldi."""

from typing import Any

import numpy as np

from workflow.lib.reporting.cells import Cell
from workflow.lib.reporting.plotting import look, plain, problem_title


def draw(axes: Any, cells: list[Cell]) -> None:
    for cell in (c for c in cells if "residual" in c.solution.history):
        columns, residuals = (cell.solution.history[key] for key in ("dimension", "residual"))
        # The cheap residual of a full basis is zero by definition, so the measured one stands in.
        residuals = np.where(residuals == 0, cell.number("residual"), residuals)
        axes.semilogy(
            columns,
            residuals,
            label=f"{plain(cell.label)}, {cell.seconds:.2g} s",
            **look(cell.label),
        )
    axes.set(
        xlabel="Columns of each basis",
        ylabel="Relative residual",
        title=problem_title(cells[0]),
    )
