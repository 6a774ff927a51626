"""Tables as CSV, Markdown, LaTeX and HTML, in which every name stays plain text."""

import dataclasses
import html
import math
import re
from collections.abc import Iterable
from typing import Any

import pandas as pd

from ndre.io.atomic import replacing

_LATEX = {
    **{char: "\\" + char for char in "&%$#_{}"},
    **{char: f"{{{char}}}" for char in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "±": r"$\pm$",
    "α": r"$\alpha$",
    "–": "--",
}
_STYLE = (
    "body{font:15px sans-serif;margin:2em}table{border-collapse:collapse;margin:1em 0}"
    "td,th{padding:.3em .7em;border-bottom:1px solid #ccc;text-align:left;vertical-align:top}"
)


@dataclasses.dataclass
class Grid:
    """Rows of text under a header. `groups` puts titles over runs of columns."""

    header: list[str]
    rows: list[list[str]]
    groups: list[tuple[str, int]] = dataclasses.field(default_factory=list)


def scientific(value: float) -> str:
    """Two digits, such as 3.9e-9; a dash for a number that does not exist."""
    return "–" if math.isnan(value) else re.sub(r"e\+?(-?)0?", r"e\1", f"{value:.1e}")


def seconds(value: float) -> str:
    return "–" if math.isnan(value) else f"{float(f'{value:.3g}'):g}"


def _write(path: str, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode())


def write_csv(stem: str, frame: pd.DataFrame) -> None:
    def inert(value: Any) -> Any:
        """A spreadsheet would run a cell that starts like a formula."""
        return f"'{value}" if isinstance(value, str) and re.match(r"[-=+@\t\r]", value) else value

    text = {str(name): frame[name].map(inert) for name in frame.select_dtypes(exclude="number")}
    _write(f"{stem}.csv", frame.assign(**text).rename(columns=inert).to_csv(index=False))


def write_documents(
    stem: str,
    title: str,
    grids: list[Grid],
    notes: list[str],
    forms: Iterable[str] = ("md", "html"),
) -> None:
    for form in forms:
        render = {"md": _markdown, "tex": _latex, "html": _html}[form]
        _write(f"{stem}.{form}", "\n".join(render(title, grids, notes)) + "\n")


def _markdown(title: str, grids: list[Grid], notes: list[str]) -> list[str]:
    def text(value: str) -> str:
        return re.sub(r"([\\|*`<\[\]$~&]|\b_|_\b)", r"\\\1", " ".join(value.split()))

    lines = [f"**{text(title)}**", ""]
    for grid in grids:
        tops = [top for top, span in grid.groups for _ in range(span)] or [""] * len(grid.header)
        header = [f"{top} {name}" for top, name in zip(tops, grid.header, strict=True)]
        rows = ["| " + " | ".join(map(text, row)) + " |" for row in (header, *grid.rows)]
        lines += [rows[0], "|" + "---|" * len(header), *rows[1:], ""]
    return lines + [f"- {text(note)}" for note in notes]


def _latex(title: str, grids: list[Grid], notes: list[str]) -> list[str]:
    def text(value: str) -> str:
        escaped = "".join(_LATEX.get(char, char) for char in " ".join(value.split()))
        return re.sub(r"\b(\d\.\d)e(-?\d+)\b", r"$\1\\cdot10^{\2}$", escaped)

    lines = ["% Needs \\usepackage{graphicx}.", r"\begin{table}[ht]", r"\centering"]
    caption = re.sub(
        r"^Table [\d.]+: (.)", lambda match: match[1].upper(), title
    )  # LaTeX numbers it
    lines.append(rf"\caption{{{text(caption)}}}")
    for grid in grids:
        layout = "|".join("c" * span for _, span in grid.groups) or "c" * len(grid.header)
        lines.append(r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%")
        lines.append(rf"\begin{{tabular}}{{{layout}}}\hline")
        if grid.groups:
            tops = [rf"\multicolumn{{{span}}}{{c}}{{{text(top)}}}" for top, span in grid.groups]
            lines.append(" & ".join(tops) + r" \\")
        rows = [" & ".join(map(text, row)) + r" \\" for row in (grid.header, *grid.rows)]
        lines += [rows[0] + r" \hline", *rows[1:], r"\hline\end{tabular}}\par\medskip"]
    return [*lines, r"{\raggedright\footnotesize", *map(text, notes), r"\par}", r"\end{table}"]


def _html(title: str, grids: list[Grid], notes: list[str]) -> list[str]:
    def row(cells: Iterable[tuple[str, int]], tag: str) -> str:
        parts = (f'<{tag} colspan="{span}">{html.escape(text)}</{tag}>' for text, span in cells)
        return f"<tr>{''.join(parts)}</tr>"

    title = html.escape(title)
    lines = [f'<!doctype html><meta charset="utf-8"><title>{title}</title>']
    lines += [f"<style>{_STYLE}</style>", f"<h2>{title}</h2>"]
    for grid in grids:
        lines += ["<table>", row(grid.groups, "th"), row(((x, 1) for x in grid.header), "th")]
        lines += [*(row(((x, 1) for x in cells), "td") for cells in grid.rows), "</table>"]
    return lines + [f"<p>{html.escape(note)}</p>" for note in notes]
