"""The look that all figures share, and the frame in which each is drawn."""

import re
import zlib
from types import ModuleType
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure

from ndre.io.atomic import replacing
from workflow.lib.reporting.cells import Cell

# The colour and marker of each method, by its label without any part in parentheses. The first
# seven colours are Okabe and Ito's, which readers with colour blindness can tell apart.
_METHODS = {
    "Default": ("#0072B2", "o"),
    "EBA-BDF1": ("#D55E00", "s"),
    "EBA-exp": ("#009E73", "^"),
    "BDF1-Newton-BA": ("#CC79A7", "v"),
    "EBA-BDF2": ("#E69F00", "D"),
    "BA-exp": ("#56B4E9", "P"),
    "Direct exponential": ("#000000", "."),
    "EBA-BDF3": ("#882255", "X"),
    "EBA-Rosenbrock": ("#999933", "<"),
    "Radau": ("#332288", ">"),
    "Dense doubling": ("#777777", "*"),
    "Davison-Maki": ("#8C510A", "p"),
    "BDF1-Newton-EBA": ("#AA4499", "h"),
}
_OTHER_COLOURS = "#E41A1C", "#4DAF4A", "#984EA3", "#17BECF", "#F781BF", "#004D40", "#BCBD22"
_OTHER_MARKERS = "dH8123x+"
_SYMBOLS = {"c": "c", "alpha": r"\alpha"}
_STYLE: Any = {
    "font.family": "STIXGeneral",
    "mathtext.fontset": "stix",
    "font.size": 10,
    "axes.titlesize": 10,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "0.9",
    "lines.linewidth": 1.2,
    "lines.markersize": 4,
    "legend.fontsize": 8.5,
    "legend.edgecolor": "0.85",
    "pdf.fonttype": 42,
}


def look(method: str | int) -> dict[str, str]:
    """A method's colour and marker in every figure, by its label. A number counts through them."""
    if isinstance(method, int):
        method = [*_METHODS][method % len(_METHODS)]
    key = zlib.crc32(method.encode())
    other = _OTHER_COLOURS[key % len(_OTHER_COLOURS)], _OTHER_MARKERS[key % len(_OTHER_MARKERS)]
    colour, marker = _METHODS.get(method.partition(" (")[0], other)
    return {"color": colour, "marker": marker}


def problem_title(cell: Cell, with_size: bool = True) -> str:
    """A title, such as "Transport, c = 0.5, α = 0.5, n = 40"."""
    parts = [plain(cell.kind or cell.experiment).capitalize()]
    for key, value in cell.arguments.items():
        number = re.sub(r"^1e-0?(\d+)$", r"10^{-\1}", f"{value:g}")
        parts.append(
            f"${_SYMBOLS[key]} = {number}$" if key in _SYMBOLS else plain(f"{key} {value}")
        )
    return ", ".join(parts + [f"$n = {cell.n}$"] * with_size)


def plain(name: str) -> str:
    """Keep Matplotlib from reading a name as mathematics."""
    return name.replace("$", r"\$").lstrip("_")


def render(module: ModuleType, cells: list[Cell], stem: str) -> None:
    """Give a figure's `draw` its axes and the cells. It may set `PANELS` and `LEGEND_BELOW`."""
    panels, legend_below = getattr(module, "PANELS", 1), getattr(module, "LEGEND_BELOW", False)
    with mpl.rc_context(_STYLE):
        figure = Figure(
            figsize=(4.6 if panels == 1 else 7.2, 3.1 + 0.5 * legend_below), layout="constrained"
        )
        module.draw(figure.subplots(1, panels), cells)
        for axes in figure.axes:
            if not any(np.size(line.get_xydata()) for line in axes.lines):
                axes.set(xscale="linear", yscale="linear")
                axes.text(0.5, 0.5, "No run gave a result", ha="center", transform=axes.transAxes)
        labelled = [axes.get_legend_handles_labels() for axes in figure.axes]
        entries = {
            name: line for lines, names in labelled for line, name in zip(lines, names, strict=True)
        }
        if entries and legend_below:
            figure.legend(
                entries.values(),
                entries,
                loc="outside lower center",
                ncols=2 if panels == 1 else 4,
                frameon=False,
            )
        elif entries:
            figure.axes[0].legend(entries.values(), entries)
        for form in ("pdf", "png"):
            with replacing(f"{stem}.{form}") as file:
                figure.savefig(file, format=form, dpi=200)
