"""Tables as CSV, Markdown, LaTeX and HTML, in which every name stays plain text."""

import dataclasses
import html
import math
import re
from collections.abc import Iterable
from typing import Any

import pandas as pd

from ndre.io.atomic import replacing
from workflow.lib.reporting import latex

# Numbers of table rows and of lines of notes that fit on a page.
_PAGE_ROWS, _PAGE_NOTES = 40, 12
_STYLE = (
    "body{font:15px sans-serif;margin:2em}table{border-collapse:collapse;margin:1em 0}"
    "td,th{padding:.3em .7em;border-bottom:1px solid #ccc;text-align:left;vertical-align:top}"
    "colgroup+colgroup{border-left:1px solid #888}colgroup:nth-of-type(3){background:#f2f2f2}"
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


def seconds(value: float, digits: int = 3) -> str:
    return "–" if math.isnan(value) else f"{float(f'{value:.{digits}g}'):g}"


def write_text(path: str, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode())


def write_csv(stem: str, frame: pd.DataFrame) -> None:
    def inert(value: Any) -> Any:
        """A spreadsheet would run a cell that starts like a formula."""
        return f"'{value}" if isinstance(value, str) and re.match(r"[-=+@\t\r]", value) else value

    text = {str(name): frame[name].map(inert) for name in frame.select_dtypes(exclude="number")}
    write_text(f"{stem}.csv", frame.assign(**text).rename(columns=inert).to_csv(index=False))


def write_documents(
    stem: str,
    title: str,
    grids: list[Grid],
    notes: list[str],
    forms: Iterable[str] = ("md", "html"),
) -> None:
    for form in forms:
        render = {"md": _markdown, "tex": _latex, "html": _html}[form]
        write_text(f"{stem}.{form}", "\n".join(render(title, grids, notes)) + "\n")


def markdown_text(value: str) -> str:
    return re.sub(r"([\\|*`<\[\]$~&]|\b_|_\b)", r"\\\1", " ".join(value.split()))


def markdown_table(grid: Grid) -> list[str]:
    tops = [top for top, span in grid.groups for _ in range(span)] or [""] * len(grid.header)
    header = [f"{top} {name}".strip() for top, name in zip(tops, grid.header, strict=True)]
    rows = ["| " + " | ".join(map(markdown_text, row)) + " |" for row in (header, *grid.rows)]
    return [rows[0], "|" + "---|" * len(header), *rows[1:]]


def _markdown(title: str, grids: list[Grid], notes: list[str]) -> list[str]:
    lines = [f"**{markdown_text(title)}**", ""]
    for grid in grids:
        lines += [*markdown_table(grid), ""]
    return lines + [f"- {markdown_text(note)}" for note in notes]


def _latex(title: str, grids: list[Grid], notes: list[str]) -> list[str]:
    """A float for each page: one box of a long table would be taller than TeX can measure."""
    # LaTeX numbers the table itself.
    caption = latex.text(re.sub(r"^Table [\d.]+: (.)", lambda match: match[1].upper(), title))
    pages: list[list[str]] = []
    room = 0
    for grid in grids:
        for start in range(0, len(grid.rows), _PAGE_ROWS):
            rows = grid.rows[start : start + _PAGE_ROWS]
            if len(rows) > room:
                pages.append([])
                room = _PAGE_ROWS
            pages[-1] += _tabular(grid, rows)
            room -= len(rows)
    for start in range(0, len(notes), _PAGE_NOTES):
        if start or room < _PAGE_NOTES:
            pages.append([])
        texts = map(latex.text, notes[start : start + _PAGE_NOTES])
        pages[-1] += [r"{\raggedright\footnotesize", *texts, r"\par}"]
    lines = ["% Needs \\usepackage{graphicx}."]
    for number, page in enumerate(pages):
        lines += [r"\clearpage"] * bool(number) + [r"\begin{table}[htp]", r"\centering"]
        lines += [rf"\caption[]{{{caption}}}"] * (not number) + [*page, r"\end{table}"]
    return lines


def _tabular(grid: Grid, rows: list[list[str]]) -> list[str]:
    layout = "|".join("c" * span for _, span in grid.groups) or "c" * len(grid.header)
    lines = [r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%"]
    lines.append(rf"\begin{{tabular}}{{{layout}}}\hline")
    if grid.groups:
        tops = [rf"\multicolumn{{{span}}}{{c}}{{{latex.text(top)}}}" for top, span in grid.groups]
        lines.append(" & ".join(tops) + r" \\")
    header, *body = (" & ".join(map(latex.text, row)) + r" \\" for row in (grid.header, *rows))
    return [*lines, header + r" \hline", *body, r"\hline\end{tabular}}\par\medskip"]


def _html(title: str, grids: list[Grid], notes: list[str]) -> list[str]:
    def row(cells: Iterable[tuple[str, int]], tag: str) -> str:
        parts = (f'<{tag} colspan="{span}">{html.escape(text)}</{tag}>' for text, span in cells)
        return f"<tr>{''.join(parts)}</tr>"

    title = html.escape(title)
    lines = [f'<!doctype html><meta charset="utf-8"><title>{title}</title>']
    lines += [f"<style>{_STYLE}</style>", f"<h2>{title}</h2>"]
    for grid in grids:
        lines += ["<table>", *(f'<colgroup span="{span}"></colgroup>' for _, span in grid.groups)]
        lines += [row(grid.groups, "th"), row(((x, 1) for x in grid.header), "th")]
        lines += [*(row(((x, 1) for x in cells), "td") for cells in grid.rows), "</table>"]
    return lines + [f"<p>{html.escape(note)}</p>" for note in notes]
