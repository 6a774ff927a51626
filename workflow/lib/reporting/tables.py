"""A table of residuals, errors and times, laid out for reading and as the paper has it."""

import math
from typing import Any

import numpy as np
import pandas as pd

from workflow.lib.reporting.cells import Cell, distance
from workflow.lib.reporting.markup import Grid, scientific, seconds
from workflow.lib.reporting.monotonicity import neighbours, share_above

_MARKS = {"blow_up": "blow-up"}
_CONDITIONS = {"t_final": "Final time", "step": "Time step", "rtol": "Tolerance"}
# More methods than this do not fit side by side on a page.
_MOST_ABREAST = 5


class Table:
    """The cells of one experiment, or of several that name the same table."""

    def __init__(self, cells: list[Cell], experiments: list[Any]) -> None:
        self.cells = cells
        entries = {experiment.name: experiment.entry for experiment in experiments}
        self.has_published = any(entry.get("paper_table") for entry in entries.values())
        self._with_distances = any(entry.get("distances") for entry in entries.values())
        given = [cell.arguments for cell in cells]
        if len(entries) > 1 and len({repr(e.get("parameters")) for e in entries.values()}) == 1:
            given = [{"experiment": c.experiment, **p} for c, p in zip(cells, given, strict=True)]
        swept = {key for cell in cells for key in cell.parameters}
        #: The parameters that tell the rows apart.
        self._keys = [
            key
            for key in dict.fromkeys(key for values in given for key in values)
            if key in swept or len({values.get(key) for values in given}) > 1
        ]
        self._values = {
            cell: {key: values.get(key, math.nan) for key in self._keys}
            for cell, values in zip(cells, given, strict=True)
        }
        self._places: dict[tuple[str, ...], list[Cell]] = {}
        for cell in cells:
            self._places.setdefault(self._place(cell), []).append(cell)
        monotone = any(entry.get("monotonicity") for entry in entries.values())
        #: For each swept parameter, the share of a cell's entries that have risen with it.
        self._risen = {
            key: {upper: share_above(upper, lower) for lower, upper in neighbours(cells, key)}
            for key in self._keys
            if monotone and key in swept
        }
        self._rows = {cell: self._record(cell) for cell in cells}
        self.frame = pd.DataFrame(self._rows.values()).astype({"dimension": "Int64"})

    def _place(self, cell: Cell) -> tuple[str, ...]:
        values = self._values[cell].values()
        return (*(v if isinstance(v, str) else f"{v:.12g}" for v in values), str(cell.n))

    def _record(self, cell: Cell) -> dict[str, Any]:
        """Nine fixed columns, and after them only those that have something to say."""
        row = {"n": cell.n, "method": cell.method + cell.variant, "status": cell.status}
        row.update(dimension=cell.number("dimension"), residual=cell.number("residual"))
        row.update(error=cell.error, seconds=cell.seconds)
        row.update(
            {f"paper_{k}": float(cell.published.get(k, "nan")) for k in ("residual", "seconds")}
        )
        row.update(self._values[cell])
        if len(cell.times) > 1:
            row["seconds_spread"] = float(np.ptp(cell.times))
        if cell.path and not cell.converged:
            row["reason"] = cell.solution.message
        if self._risen and cell.converged and cell.solution.X:
            row["norm"] = cell.solution.X[-1].norm()
            row |= {f"risen_with_{k}": own.get(cell, math.nan) for k, own in self._risen.items()}
        for other in self._places[self._place(cell)] if self._with_distances else ():
            row[f"distance_{other.method}{other.variant}"] = _distance(cell, other)
        return row

    def _ours(self, cell: Cell) -> list[str]:
        row = self._rows[cell]
        time, residual = seconds(row["seconds"]), scientific(row["residual"])
        if "seconds_spread" in row:
            time += f" ± {seconds(row['seconds_spread'] / 2, 1)}"
        if not cell.converged:
            mark = _MARKS.get(cell.status, cell.status.replace("_", " "))
            residual = mark if math.isnan(row["residual"]) else f"{residual}, {mark}"
        return [residual, scientific(row["error"]), time]

    def _theirs(self, cell: Cell) -> list[str]:
        row = self._rows[cell]
        time = "–" if math.isnan(row["paper_seconds"]) else f"{row['paper_seconds']:g}"
        return [scientific(row["paper_residual"]), time]

    def for_reading(self) -> Grid:
        """A row for each cell, with the paper's figures in columns of their own."""
        header = [*self._keys, "n", "Method", "Residual", "Error", "Time (s)"]
        groups = [("", len(header) - 3), ("Our", 3), ("The paper's", 2)] * self.has_published
        header += ["Residual", "Time (s)"] * self.has_published
        rows = [
            [*self._place(c), c.label + c.variant, *self._ours(c)]
            + self._theirs(c) * self.has_published
            for c in self.cells
        ]
        lower = [
            name.lower() if groups and i >= groups[0][1] else name for i, name in enumerate(header)
        ]
        return Grid(lower, rows, groups)

    def as_in_the_paper(self) -> Grid:
        """A row for each size, and a group of columns for each method."""
        names = [[c.label + c.variant for c in group] for group in self._places.values()]
        if len(names[0]) > _MOST_ABREAST or any(row != names[0] for row in names):
            return self.for_reading()
        published = {cell.method for cell in self.cells if cell.published}
        rows = []
        for place, group in self._places.items():
            rows.append(list(place))
            for cell in group:
                ours, theirs = self._ours(cell), self._theirs(cell)
                if cell.method in published:
                    ours = [f"{ours[0]} ({theirs[0]})", ours[1], f"{ours[2]} ({theirs[1]})"]
                rows[-1] += ours
        header = [*self._keys, "n", *["Residual", "Error", "Time (s)"] * len(names[0])]
        return Grid(header, rows, [("", len(self._keys) + 1), *((name, 3) for name in names[0])])

    def distances(self) -> list[Grid]:
        """The distances between the methods' results, if they were asked for."""
        if not self._with_distances:
            return []
        names = list(dict.fromkeys((c.method + c.variant, c.label + c.variant) for c in self.cells))
        rows = [
            [*self._place(cell), cell.label + cell.variant, scientific(cell.error)]
            + [
                scientific(
                    math.nan
                    if own == cell.method + cell.variant
                    else row.get(f"distance_{own}", math.nan)
                )
                for own, _ in names
            ]
            for cell, row in self._rows.items()
        ]
        header = [*self._keys, "n", "Distance of", "from exact", *(f"from {x}" for _, x in names)]
        return [Grid(header, rows)]

    def monotonicity(self) -> list[Grid]:
        """How X moves with each swept parameter, if that was asked for."""
        if not self._risen:
            return []
        rows = [
            [*self._place(cell), f"{row['norm']:.5g}" if "norm" in row else "–"]
            + [f"{own[cell]:.1%}" if cell in own else "–" for own in self._risen.values()]
            for cell, row in self._rows.items()
        ]
        shares = (f"Entries that rose with {key}" for key in self._risen)
        return [Grid([*self._keys, "n", "Norm of X", *shares], rows)]

    def _conditions(self) -> list[str]:
        """The final time, the step and the tolerance, and what a method's own note says."""
        lines = []
        for key, noun in _CONDITIONS.items():
            cells = [c for c in self.cells if key in c.given and key not in c.settings]
            labels: dict[float, list[str]] = {}
            for cell in cells:
                labels.setdefault(cell.given[key], []).append(cell.label)
            shared = len(labels) == 1 and len(cells) == len(self.cells)
            values = [
                ("none, for the steady state" if value == math.inf else f"{value:g}")
                + ("" if shared else f" for {', '.join(dict.fromkeys(own))}")
                for value, own in labels.items()
            ]
            if any(key in cell.settings for cell in self.cells):
                values.append("else as in the row" if values else "as in the row")
            lines += [f"{noun}: {'; '.join(values)}."] * bool(values)
        return [" ".join(lines), *(f"{c.label}: {c.note}" for c in self.cells if c.note)]

    def notes(self) -> list[str]:
        ran = [cell for cell in self.cells if cell.path]
        processors = sorted({cell.metadata["provenance"]["processor"] for cell in ran})
        lines = [
            *self._conditions(),
            "The residual is relative, at the final time, and measured before truncation. "
            "The error is the relative Frobenius distance of the stored factors from an exact-flow "
            "reference run.",
            "Times are of the solve and of forming the last factors, on "
            f"{' and '.join(processors) or 'no machine'}.",
        ]
        if self._risen:
            lines.append(
                "An entry rose if it is larger than at the next lower value of that parameter."
            )
        if len(processors) > 1:
            lines.append(
                "Warning: the rows come from different processors, so times do not compare."
            )
        if any(len(cell.times) > 1 for cell in ran):
            lines.append("A time is the median of its repeats ± half their range.")
        if self.has_published:
            lines.append(
                "A dash among the paper's numbers is a cell that it does not have. Its times are "
                "from another machine: MATLAB on a Core i7 laptop."
            )
        for cell in ran:
            lines += self._remarks(cell)
        return list(dict.fromkeys(lines))

    def _remarks(self, cell: Cell) -> list[str]:
        place = zip([*self._keys, "n"], self._place(cell), strict=True)
        where = f"{cell.label}{cell.variant} at {', '.join(f'{k} = {v}' for k, v in place)}"
        lines = [] if cell.converged else [f"{where}: {cell.solution.message}."]
        if (short := cell.number("inner_solves_short")) > 0:
            total = cell.number("newton_steps")
            lines.append(f"{where}: {short:.0f} of {total:.0f} inner solves stopped short.")
        if cell.reference_path and cell.reference is None:
            lines.append(f"{where}: no error is given, as the reference run failed.")
        elif cell.reference is not None and cell.error < cell.reference.error_estimate:
            lines.append("The smallest errors are below the reference run's own error estimate.")
        return lines


def _distance(cell: Cell, other: Cell) -> float:
    if not (cell.converged and other.converged and cell.solution.X and other.solution.X):
        return math.nan
    return distance(cell.solution.X[-1], other.solution.X[-1])
