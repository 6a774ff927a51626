"""Solve the problems in data/literature, and write our values beside the published ones."""

import decimal
import math
from typing import Any

import numpy as np
import pandas as pd

from ndre.problems import critical_thickness, h_function, slab, transport
from ndre.solving import solve, steady_state
from workflow.lib.planning.plan import LITERATURE
from workflow.lib.planning.sources import ROOT
from workflow.lib.reporting.markup import Grid, write_csv, write_documents
from workflow.lib.reporting.product import making

_NOTES = [
    "Ours is from slab, h_function and critical_thickness, which double the equation's flow.",
    "Low rank is the default method on the paper's transport equation, where that has the answer.",
    "A digit agrees if we are within one unit of it. The worse of our two values counts.",
    "Intensities are diffuse, at azimuth 0, for a beam of flux π.",
]


def ours(row: Any, rtol: float) -> float:
    if row.quantity == "critical half-thickness":
        return critical_thickness(row.c, rtol=rtol) / 2
    if row.quantity == "Chandrasekhar's H":
        return h_function(row.c, row.mu, rtol=rtol)
    phase: dict[str, Any] = {}
    if row.phase == "Haze L":
        phase = {"legendre": np.array((ROOT / LITERATURE[1]).read_text().split(), float)}
    elif row.phase != "isotropic":
        phase = {"g": float(row.phase.removeprefix("g ="))}
    if row.quantity.startswith("plane"):
        light = slab(row.c, row.tau, [row.mu0], rtol=rtol, **phase)
        return getattr(light, row.quantity.replace(" ", "_"))[0]
    azimuth = 0 if row.mu0 < 1 else None
    light = slab(row.c, row.tau, [row.mu0, row.mu], rtol=rtol, azimuth=azimuth, **phase)
    function = light.transmission if row.quantity.startswith("transmitted") else light.reflection
    return function[1, 0] * (row.mu0 if row.quantity.endswith("intensity") else 1)


def in_low_rank(row: Any, rtol: float, nodes: int) -> float:
    """NaN for what the paper's equation does not give."""
    if row.phase != "isotropic" or row.c > 1 or row.quantity == "plane transmission":
        return math.nan
    problem = transport(nodes, row.c, 0, [mu for mu in (row.mu0, row.mu) if mu > 0])
    if row.quantity == "Chandrasekhar's H":
        return problem.h_function(steady_state(problem, rtol).X[0])[-1]
    X = solve(problem, (0, row.c * row.tau), rtol=rtol).X[0]
    return problem.reflection(X)[-1, -2] if row.mu > 0 else problem.plane_albedo(X)[-1]


def digits(published: str, values: list[float]) -> tuple[int, int]:
    """How many of its digits agree with all the values, and how many it has."""
    number = decimal.Decimal(published)
    printed, gap = (
        len(number.as_tuple().digits),
        np.nanmax(np.abs(np.array(values) - float(number))),
    )
    units = (10.0 ** (number.adjusted() - k) for k in range(printed))
    return sum(bool(gap <= unit) for unit in units), printed


def main(words: list[str]) -> None:
    with making(words, __doc__) as job:
        frame = pd.read_csv(ROOT / LITERATURE[0], dtype={"published": str})
        rtol, nodes = (job.product.entry["literature"][key] for key in ("rtol", "nodes"))
        frame["ours"] = [ours(row, rtol) for row in frame.itertuples()]
        frame["low_rank"] = [in_low_rank(row, rtol, nodes) for row in frame.itertuples()]
        counts = [digits(row.published, [row.ours, row.low_rank]) for row in frame.itertuples()]
        frame[["digits_that_agree", "digits_published"]] = counts
        write_csv(job.stem, frame)
        header = [
            "Source",
            "Quantity",
            "Case",
            "Published",
            "Ours",
            "Low rank",
            "Digits that agree",
        ]
        grid = Grid(header, [_shown(row) for row in frame.itertuples()])
        write_documents(job.stem, job.product.caption, [grid], _NOTES, ["md", "html", "tex"])


def _shown(row: Any) -> list[str]:
    given = {"c": row.c, "τ": row.tau, "μ₀": row.mu0, "μ": row.mu}
    case = ", ".join([row.phase, *(f"{k} = {x:g}" for k, x in given.items() if not math.isnan(x))])
    count = row.digits_published + 1
    values = ["–" if math.isnan(x) else f"{x:#.{count}g}" for x in (row.ours, row.low_rank)]
    agreement = f"{row.digits_that_agree} of {row.digits_published}"
    return [row.source, row.quantity, case, row.published, *values, agreement]
