"""A run's tables beside those of the committed snapshot. Times are not compared."""

import math
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from workflow.lib.reporting.markup import Grid, scientific

#: The last section of the overview, which the snapshot's own copy does not have.
HEADING = "## Beside the committed snapshot"
# Relative difference of two errors that another processor's rounding may cause.
_SAME_ERROR = 0.1
# Errors below the default tolerance are mostly rounding, and differ freely between machines.
_NOISE = 1e-10
RULE = (
    f"Two errors count as equal within {_SAME_ERROR:.0%}, or if both are below {_NOISE:g}. "
    "Rows are matched by their names and sizes, so a changed config shows as differences too."
)
_OUTCOMES = "status", "verdict", "error", "digits_that_agree"
# The columns that say which problem a row is about, besides the swept parameters.
_NAMING = "id", "n", "method", "source", "quantity", "phase", "tau", "mu0", "mu", "c", "alpha"


class Comparison(NamedTuple):
    """The numbers of rows that the snapshot has, lacks, or was not asked of; and what differs."""

    compared: int
    new: int
    untested: int
    differences: Grid


def compare(tables: dict[str, tuple[Path, Path]], parameters: set[str]) -> Comparison:
    """`tables` has this run's CSV and the snapshot's, by name. `parameters` may be columns too."""
    compared, new, untested, found = 0, 0, 0, []
    for name, (ours, theirs) in tables.items():
        frame = pd.read_csv(ours)
        old = pd.read_csv(theirs) if theirs.exists() else frame[:0]
        keys = [key for key in frame if key in {*_NAMING, *parameters, "experiment"}]
        earlier = {_place(row, keys): row for row in old.to_dict("records")}
        for row in frame.to_dict("records"):
            if row.get("verdict") == "not tested":
                untested += 1
                continue
            if (other := earlier.get(place := _place(row, keys))) is None:
                new += 1
                continue
            compared += 1
            found += [
                [name, place, key.replace("_", " "), _shown(row[key]), _shown(other[key])]
                for key in _OUTCOMES
                if key in row and key in other and _differ(row[key], other[key])
            ]
    header = ["Table", "Row", "What", "This run", "Snapshot"]
    return Comparison(compared, new, untested, Grid(header, found))


def _place(row: dict[Any, Any], keys: list[Any]) -> str:
    values = {key: row[key] for key in keys if not pd.isna(row.get(key))}
    return ", ".join(x if isinstance(x, str) else f"{key} = {x:.12g}" for key, x in values.items())


def _differ(ours: Any, theirs: Any) -> bool:
    if not (isinstance(ours, float) and isinstance(theirs, float)):
        return bool(ours != theirs)
    if math.isnan(ours) or math.isnan(theirs):
        return math.isnan(ours) != math.isnan(theirs)
    return max(ours, theirs) > _NOISE and not math.isclose(ours, theirs, rel_tol=_SAME_ERROR)


def _shown(value: Any) -> str:
    return scientific(value) if isinstance(value, float) else str(value)
