"""Tracking and H∞ on the steel rail, and the control of Oseen flow."""

import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from harness import Ratio, error, fastest, in_own_process, side_by_side
from models import oseen, system
from ndre.io.provenance import peak_bytes
from ndre.problems import least_gamma, regulator

RTOL, TIGHT = 1e-8, 1e-10
RAIL_SPAN = 0, 4500
# Cells along a side, for about 15,000 and 150,000 unknowns.
FLOW_CELLS = 70, 224
VISCOSITY = 0.02


def tracking(path: Path) -> Iterator[Ratio]:
    """Each of the six outputs follows a sine wave of its own."""
    A, B, C, E = system(path)
    times = np.linspace(*RAIL_SPAN, 91)
    solved = functools.partial(regulator, A, B, C=C, E=E, t_span=RAIL_SPAN)

    def tracked(rtol: float = RTOL) -> Any:
        control = solved(rtol=rtol, reference=lambda t: np.sin(np.arange(1, 7) * t / 1500))
        return control.gain(times), control.feedforward(times)

    seconds, plain = side_by_side(tracked, lambda: solved(rtol=RTOL).gain(times))
    detail = f"{seconds:.1f} s; plain {plain:.2f} s"
    yield Ratio("Rail, tracking: time / the plain regulator", seconds / plain, "≤", 1.5, detail)
    worst = max(map(error, tracked()[1][:-1], tracked(TIGHT)[1][:-1]))
    yield Ratio("Rail, tracking: worst error of a feedforward", worst, "≤", RTOL)


def gamma(path: Path) -> Iterator[Ratio]:
    """The last three of the seven inputs are the disturbance. One solve is at the same rtol."""
    A, B, C, E = system(path)
    for name, span in ("finite", RAIL_SPAN), ("infinite", None):
        shared = {"C": C, "E": E, "t_span": span, "rtol": 1e-6}
        search = functools.partial(least_gamma, A, B[:, :4], B[:, 4:], **shared)
        seconds, one = side_by_side(search, functools.partial(regulator, A, B, **shared))
        case, detail = f"Rail, least γ, {name} horizon", f"{seconds:.1f} s; one solve {one:.2f} s"
        yield Ratio(f"{case}: time / one solve", seconds / one, "≤", 8, detail)
        yield Ratio(f"{case}: error", abs(search() / search(rtol=1e-9) - 1), "≤", 1e-6)


def _flow_gain(m: int, span: Any, rtol: float = RTOL) -> Any:
    A, B, C, E = oseen(m, VISCOSITY)
    return lambda: regulator(A, B, C=C, E=E, R=1e-3, t_span=span, rtol=rtol).gain(0)


def _flow_memory(m: int) -> float:
    """The memory that the solve adds to that of Python and the matrices, in bytes."""
    work, before = _flow_gain(m, (0, 1)), peak_bytes()
    work()
    return peak_bytes() - before


def _saddle_point_matrix(m: int) -> Any:
    A, _, _, E = oseen(m, VISCOSITY)
    return sp.csc_array(A - E)


def flow() -> Iterator[Ratio]:
    matrix = _saddle_point_matrix(m := FLOW_CELLS[0])
    runs = [functools.partial(splu, matrix, ordering) for ordering in ("COLAMD", "MMD_ATA")]
    factorise = runs[fastest(side_by_side(*runs))]
    for name, span in ("to t = 1", (0, 1)), ("steady", None):
        seconds, lu = side_by_side(ours := _flow_gain(m, span), factorise)
        case = f"Oseen flow, n = {matrix.shape[0]}, {name}"
        yield Ratio(f"{case}: time / splu", seconds / lu, "≤", 25, f"{seconds:.2f} s")
        yield Ratio(
            f"{case}: error of the gain", error(ours(), _flow_gain(m, span, TIGHT)()), "≤", RTOL
        )
    memory = [in_own_process(_flow_memory, cells) for cells in FLOW_CELLS]
    large = _saddle_point_matrix(FLOW_CELLS[1])
    fill = [splu(each).nnz for each in (matrix, large)]
    growth = memory[1] / memory[0] / (fill[1] / fill[0])
    detail = f"{memory[0] / 1e9:.2f} GB, and {memory[1] / 1e9:.2f} GB at n = {large.shape[0]}"
    yield Ratio(
        "Oseen flow, ten times as large: growth of memory / of the LU", growth, "≤", 1, detail
    )
