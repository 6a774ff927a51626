"""Write a whole run down: its targets beside this file, and its races and plot in the manual."""

import re
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from harness import Race, Ratio, median, spread

HERE = Path(__file__).resolve().parent
DOCS = HERE.parent / "docs"
TARGETS = "| Case | Median | Spread | Target | Verdict | Detail |\n|---|---|---|---|---|---|"
RACES = (
    "| Problem | ndre's time | Its error | Peer | Peer's time | Peer / ndre | Spread |\n"
    "|---|---|---|---|---|---|---|"
)


def save(ratios: list[Ratio], races: list[Race]) -> None:
    _replace_table(HERE / "README.md", TARGETS, list(map(str, ratios)))
    _replace_table(DOCS / "benchmarks.md", RACES, list(map(_row, races)))
    _plot([race for race in races if race.peer]).savefig(DOCS / "pictures/benchmarks.png", dpi=110)


def _replace_table(page: Path, head: str, rows: list[str]) -> None:
    table = "\n".join([head, *rows]) + "\n"
    pattern = re.escape(head) + r"\n(\|.*\n)*"
    text, count = re.subn(pattern, lambda _: table, page.read_text("utf-8"))
    if count != 1:
        raise ValueError(f"{page} has {count} tables with the head {head!r}; expected one")
    page.write_text(text, "utf-8")


def _figure(value: float) -> str:
    return np.format_float_positional(value, 2, fractional=False, trim="-")


def _seconds(rounds: object) -> str:
    value = median(rounds)
    return f"{_figure(1e3 * value)} ms" if value < 0.1 else f"{_figure(value)} s"


def _row(race: Race) -> str:
    cells = [race.problem, _seconds(race.ours), f"{race.error:.0e}", *"––––"]
    if race.peer:
        ratio = race.theirs / race.ours
        cells[3:] = race.peer, _seconds(race.theirs), _figure(median(ratio)), spread(ratio)
    return "| " + " | ".join(cells) + " |"


def _plot(races: list[Race]) -> Figure:
    races = sorted(races, key=lambda race: median(race.theirs / race.ours))
    figure = Figure((9, 1 + 0.36 * len(races)), layout="constrained")
    axes = figure.subplots()
    for place, race in enumerate(races):
        ratio = np.asarray(race.theirs / race.ours)
        colour = "tab:blue" if median(ratio) >= 1 else "tab:orange"
        axes.plot([ratio.min(), ratio.max()], [place] * 2, color=colour)
        axes.plot(median(ratio), place, "o", color=colour)
    axes.set_yticks(range(len(races)), [f"{r.problem}\nPeer: {r.peer}" for r in races], size=8)
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set(xscale="log", ylim=(-0.6, len(races) - 0.4))
    axes.set_xlabel("The peer's time over ndre's: ndre loses to the left of 1")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.grid(alpha=0.3)
    return figure
