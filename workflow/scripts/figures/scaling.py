"""Time and memory against n."""

from typing import Any

from workflow.lib.reporting.cells import Cell, grouped
from workflow.lib.reporting.plotting import look, plain, problem_title

PANELS = 2
LEGEND_BELOW = True


def draw(panels: Any, cells: list[Cell]) -> None:
    time, memory = panels
    for label, group in grouped([c for c in cells if c.converged], "label").items():
        by_size = {cell.n: cell for cell in reversed(group)}
        sizes = sorted(by_size)
        time.loglog(sizes, [by_size[n].seconds for n in sizes], label=plain(label), **look(label))
        memory.loglog(
            sizes, [by_size[n].number("solve_peak_memory") / 1e6 for n in sizes], **look(label)
        )
    time.set(xlabel="$n$", ylabel="Time to the factors (s)")
    time.figure.suptitle(problem_title(cells[0], with_size=False), size=10)
    memory.set(xlabel="$n$", ylabel="Peak memory of the whole job (MB)")
    memory.yaxis.set_major_formatter("{x:g}")
    memory.yaxis.set_minor_formatter("{x:g}")
