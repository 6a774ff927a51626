"""The look that all figures share, and the frame in which each is drawn."""

from types import ModuleType
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure

from ndre.io.atomic import replacing
from workflow.lib.reporting.cells import Cell

# Okabe and Ito's colours, which readers with colour blindness can tell apart, and three more.
_COLOURS = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#E69F00",
    "#56B4E9",
    "#777777",
    "#882255",
    "#000000",
    "#999933",
)
_MARKERS = "os^vDPX<*>"
_STYLE: Any = {
    "font.family": "STIXGeneral",
    "mathtext.fontset": "stix",
    "font.size": 10,
    "axes.titlesize": 10,
    "axes.grid": True,
    "grid.color": "0.9",
    "lines.linewidth": 1.2,
    "lines.markersize": 4,
    "legend.fontsize": 8.5,
    "legend.edgecolor": "0.85",
    "pdf.fonttype": 42,
}


def look(index: int) -> dict[str, str]:
    """A colour and a marker, so that curves also differ in grey."""
    return {"color": _COLOURS[index % len(_COLOURS)], "marker": _MARKERS[index % len(_MARKERS)]}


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
                ncols=2 if panels == 1 else 5,
                frameon=False,
            )
        elif entries:
            figure.axes[0].legend(entries.values(), entries)
        for form in ("pdf", "png"):
            with replacing(f"{stem}.{form}") as file:
                figure.savefig(file, format=form, dpi=200)
