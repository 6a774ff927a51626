"""Solve the problems in data/literature, and write our values beside the published ones."""

import decimal
import math
from typing import Any

import numpy as np
import pandas as pd

from ndre.problems import atmosphere, critical_thickness, h_function, slab, transport
from ndre.solving import solve, steady_state
from workflow.lib.planning.plan import LITERATURE
from workflow.lib.planning.sources import ROOT
from workflow.lib.reporting.markup import Grid, write_csv, write_documents
from workflow.lib.reporting.product import making

_NOTES = [
    "Ours is from slab, atmosphere, h_function and critical_thickness, which double the flow.",
    "Low rank is the default method on the paper's transport equation, where that has the answer.",
    "A digit agrees if we are within one unit of it. The worse of our two values counts.",
    "Intensities and fluxes are diffuse, for a beam of flux π. Intensities are at azimuth 0.",
    "DISORT's values are for its number of streams, and so are ours beside them.",
]


def ours(row: Any, rtol: float) -> float:
    if row.quantity == "critical half-thickness":
        return critical_thickness(row.c, rtol=rtol) / 2
    if row.quantity == "Chandrasekhar's H":
        return h_function(row.c, row.mu, rtol=rtol)
    if row.quantity.startswith("flux"):
        return flux(row, rtol)
    phase = phase_of(row)
    if row.quantity.startswith("plane"):
        light = slab(row.c, row.tau, [row.mu0], rtol=rtol, **phase)
        return getattr(light, row.quantity.replace(" ", "_"))[0]
    azimuth = 0 if row.mu0 < 1 else None
    light = slab(row.c, row.tau, [row.mu0, row.mu], rtol=rtol, azimuth=azimuth, **phase)
    function = light.transmission if row.quantity.startswith("transmitted") else light.reflection
    return function[1, 0] * (row.mu0 if row.quantity.endswith("intensity") else 1)


def phase_of(row: Any) -> dict[str, Any]:
    if path := {"Haze L": LITERATURE[1], "Cloud C.1": LITERATURE[2]}.get(row.phase):
        return {"legendre": np.array((ROOT / path).read_text().split(), float)}
    if row.phase == "Rayleigh":
        return {"legendre": [1, 0, 0.5]}
    return {} if row.phase == "isotropic" else {"g": float(row.phase.removeprefix("g ="))}


def flux(row: Any, rtol: float) -> float:
    if row.phase == "six warm layers":
        up, down = disort_problem_9c([row.depth], rtol)
    else:
        case = {"mu0": row.mu0, "beam": math.pi, "depths": [row.depth], "n": int(row.streams) // 2}
        sky = atmosphere(row.tau, row.c, rtol=rtol, **case, **phase_of(row))
        up, down = sky.up, sky.down
    return float((up if row.quantity == "flux up" else down)[0])


def disort_problem_9c(depths: Any, rtol: float) -> tuple[Any, Any]:
    """The fluxes up and down in six layers over a grey floor, with every kind of source."""
    k = np.arange(1, 7)
    tau, c, g = k, 0.6 + 0.05 * k, k / 7
    shared: dict[str, Any] = {"floor": 0.5, "n": 4, "rtol": rtol}
    heat = {"planck": _radiance(600 + 10 * np.arange(7)), "floor_planck": _radiance(700)}
    sky = atmosphere(tau, c, g=g, mu0=0.5, beam=math.pi, depths=depths, **heat, **shared)
    # Isotropic light from above is the emission of an opaque black layer.
    planck, below = np.r_[[1 + _radiance(550)] * 2, np.zeros(7)], np.add(depths, 100)
    tau, c, g = np.r_[100, 0, tau], np.r_[0, 0, c], np.r_[0, 0, g]
    diffuse = atmosphere(tau, c, g=g, beam=0, planck=planck, depths=below, **shared)
    return sky.up + diffuse.up, sky.down + diffuse.down


def _radiance(kelvin: Any) -> Any:
    """Planck's radiance from 999 to 1000 cm⁻¹ in W/(m² sr), with DISORT's constants."""
    stefan, second = 5.67032e-8, 1.438786
    return 15 * stefan / math.pi**5 * second**4 * 999.5**3 / np.expm1(second * 999.5 / kelvin)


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
    given |= {"depth": row.depth, "streams": row.streams}
    case = ", ".join([row.phase, *(f"{k} = {x:g}" for k, x in given.items() if not math.isnan(x))])
    count = row.digits_published + 1
    values = ["–" if math.isnan(x) else f"{x:#.{count}g}" for x in (row.ours, row.low_rank)]
    agreement = f"{row.digits_that_agree} of {row.digits_published}"
    return [row.source, row.quantity, case, row.published, *values, agreement]
