"""An experiment's table: a row per size, and a group of columns per method."""

import math
from typing import Any

import numpy as np
import pandas as pd

from job_format import read_job
from markup import Grid, scientific, seconds, write_csv, write_documents
from results import Cell, distance, load_cells

_MARKS = {"blow_up": "blow-up"}


def records(cells: list[Cell], job: dict[str, Any]) -> pd.DataFrame:
    """Nine fixed columns, and after them only those that have something to say."""
    paper = {(int(row["n"]), row["method"]): row for row in job["paper"] or []}
    rows = []
    for cell in cells:
        published = paper.get((cell.n, cell.method), {})
        row = {"n": cell.n, "method": cell.method + cell.variant, "status": cell.status}
        row.update(dimension=cell.number("dimension"), residual=cell.number("residual"))
        row.update(error=cell.error, seconds=cell.seconds)
        row.update(
            {f"paper_{key}": float(published.get(key, "nan")) for key in ("residual", "seconds")}
        )
        row.update(cell.parameters)
        if len(cell.times) > 1:
            row["seconds_spread"] = float(np.ptp(cell.times))
        if cell.path and not cell.converged:
            row["reason"] = cell.solution.message
        if job["distances"]:
            row.update(
                {f"distance_{o.method}{o.variant}": _distance(cell, o) for o in _peers(cell, cells)}
            )
        rows.append(row)
    return pd.DataFrame(rows).astype({"dimension": "Int64"})


def _place(cell: Cell) -> tuple[str, ...]:
    return (*(f"{value:g}" for value in cell.parameters.values()), str(cell.n))


def _peers(cell: Cell, cells: list[Cell]) -> list[Cell]:
    return [other for other in cells if _place(other) == _place(cell)]


def _distance(cell: Cell, other: Cell) -> float:
    if not (cell.converged and other.converged and cell.solution.X and other.solution.X):
        return math.nan
    return distance(cell.solution.X[-1], other.solution.X[-1])


def _entries(cell: Cell, row: dict[str, Any], with_paper: bool) -> list[str]:
    time = seconds(cell.seconds)
    if len(cell.times) > 1:
        time += f" ± {seconds(row['seconds_spread'] / 2)}"
    residual = scientific(row["residual"])
    if not cell.converged:
        mark = _MARKS.get(cell.status, cell.status.replace("_", " "))
        residual = mark if math.isnan(row["residual"]) else f"{residual}, {mark}"
    if with_paper:
        residual += f" ({scientific(row['paper_residual'])})"
        time += " (–)" if math.isnan(row["paper_seconds"]) else f" ({row['paper_seconds']:g})"
    return [residual, scientific(cell.error), time]


def layout(cells: list[Cell], frame: pd.DataFrame, job: dict[str, Any]) -> Grid:
    """The paper's layout; with many methods, which would not fit side by side, a row for each."""
    published = {row["method"] for row in job["paper"] or []}
    rows: Any = frame.to_dict("records")
    entries = [_entries(c, row, c.method in published) for c, row in zip(cells, rows, strict=True)]
    keys, columns = [*cells[0].parameters, "n"], ["Res.", "Error", "Time (s)"]
    methods = _peers(cells[0], cells)
    if len(methods) > 5 and not published:
        rows = [[*_place(c), c.label + c.variant, *e] for c, e in zip(cells, entries, strict=True)]
        return Grid([*keys, "Method", *columns], rows)
    lines: dict[tuple[str, ...], list[str]] = {}
    for cell, entry in zip(cells, entries, strict=True):
        lines.setdefault(_place(cell), list(_place(cell))).extend(entry)
    groups = [("", len(keys)), *((cell.label + cell.variant, 3) for cell in methods)]
    return Grid(keys + columns * len(methods), list(lines.values()), groups)


def distances(cells: list[Cell]) -> Grid:
    names = [cell.label + cell.variant for cell in _peers(cells[0], cells)]
    rows = [
        [*_place(cell), cell.label + cell.variant, scientific(cell.error)]
        + [scientific(math.nan if o is cell else _distance(cell, o)) for o in _peers(cell, cells)]
        for cell in cells
    ]
    return Grid(
        [*cells[0].parameters, "n", "Distance of", "from exact", *(f"from {x}" for x in names)],
        rows,
    )


def notes(cells: list[Cell], job: dict[str, Any]) -> list[str]:
    ran = [cell for cell in cells if cell.path]
    processors = sorted({cell.metadata["provenance"]["processor"] for cell in ran})
    lines = [
        "Res. is the relative residual at the final time, measured before truncation. Error is the "
        "relative Frobenius distance of the stored factors from an exact-flow reference run.",
        f"Times are of the solve alone, on {' and '.join(processors) or 'no machine'}.",
    ]
    if len(processors) > 1:
        lines.append(
            "Warning: the rows come from different processors, so their times do not compare."
        )
    if any(len(cell.times) > 1 for cell in ran):
        lines.append("A time is the median of its repeats ± half their range.")
    if job["paper"]:
        lines.append(
            "The paper's published numbers are in parentheses; a dash there is a cell that it left "
            "blank. Its times and ours come from different machines (its own: MATLAB on a "
            "Core i7 laptop)."
        )
    for cell in ran:
        where = f"{cell.label}{cell.variant} at {', '.join(_place(cell)[:-1] + (f'n = {cell.n}',))}"
        if not cell.converged:
            lines.append(f"{where}: {cell.solution.message}.")
        if (short := cell.number("inner_solves_short")) > 0:
            total = cell.number("newton_steps")
            lines.append(f"{where}: {short:.0f} of {total:.0f} inner solves stopped short.")
        if cell.reference_path and cell.reference is None:
            lines.append(f"{where}: no error is given, as the reference run failed.")
        elif cell.reference is not None and cell.error < cell.reference.error_estimate:
            lines.append(_UNRESOLVED)
    return list(dict.fromkeys(lines))


_UNRESOLVED = "The smallest errors are below the reference run's own error estimate."


def main() -> None:
    job = read_job()
    cells = load_cells(job)
    frame = records(cells, job)
    grids = [layout(cells, frame, job), *([distances(cells)] if job["distances"] else [])]
    write_csv(job["stem"], frame)
    write_documents(job["stem"], job["caption"], grids, notes(cells, job), ("md", "tex", "html"))


if __name__ == "__main__":
    main()
