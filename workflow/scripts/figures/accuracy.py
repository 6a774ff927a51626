"""The true error of every method: against run time, and along the interval."""

from typing import Any

from workflow.lib.reporting.cells import Cell, distance, grouped
from workflow.lib.reporting.plotting import look, plain, problem_title

PANELS = 2
LEGEND_BELOW = True


def draw(panels: Any, cells: list[Cell]) -> None:
    cost, along = panels
    solved = [cell for cell in cells if cell.converged and cell.error > 0]
    for index, (label, group) in enumerate(grouped(solved, "label").items()):
        cost.loglog(
            [c.seconds for c in group], [c.error for c in group], label=plain(label), **look(label)
        )
        best = min(group, key=lambda cell: cell.error)
        errors = [distance(X, exact) for X, exact in best.pairs()[1:]]
        along.semilogy(best.solution.t[1:], errors, markevery=(index % 3, 3), **look(label))
    cost.set(
        xlabel="Run time (s)",
        ylabel="Relative error",
        title="At the final time",
    )
    along.set(xlabel="$t$", title="Each method's most accurate run")
    cost.figure.suptitle(problem_title(cells[0]), size=10)
    along.sharey(cost)
    along.autoscale()
