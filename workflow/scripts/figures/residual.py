"""Figure 6.3: the residual against the number of Arnoldi steps."""

from typing import Any

from workflow.lib.reporting.cells import Cell
from workflow.lib.reporting.plotting import look, plain, problem_title


def draw(axes: Any, cells: list[Cell]) -> None:
    for cell in (c for c in cells if "residual" in c.solution.history):
        steps, cheap = (cell.solution.history[key] for key in ("step", "residual"))
        axes.semilogy(steps, cheap, label=plain(cell.label), **look(cell.label))
        style = {"color": "black", "marker": "x", "markersize": 8, "linestyle": "none"}
        axes.plot(steps[-1], cell.number("residual"), label="Measured from the factors", **style)
        axes.axhline(cell.metadata["rtol"], color="0.4", linestyle=":", label="Tolerance")
    axes.set_title(problem_title(cells[0]))
    axes.set(xlabel="Extended Arnoldi steps $m$", ylabel=r"$\|R_m(t_f)\|_F \,/\, \|FG^T\|_F$")
