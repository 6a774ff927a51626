"""Summarise a result, and plot it.

example:
  ndre show result.h5 --plot result.png
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from ndre.cli import gains
from ndre.cli.common import (
    add_plugins,
    check_output,
    load_plugins,
    print_rows,
    shape_and_type,
    summary,
)
from ndre.cli.inputs import require_no_input
from ndre.io.atomic import replacing
from ndre.io.hdf5 import load_metadata, load_problem, load_solution
from ndre.solution import Solution

_PLOT_SUFFIXES = (".png", ".pdf", ".svg")
# Number of evenly spread output times whose errors are listed, so that the list fits on a screen.
_MOST_ERROR_ROWS = 12
# Number of times at which ‖X(t)‖ is plotted. Each costs an evaluation of X(t).
_CURVE_POINTS = 61
# Smallest singular value that is plotted, relative to ‖X‖. Smaller ones are rounding error.
_SMALLEST_SHOWN = 1e-15


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "result", type=Path, metavar="RESULT.h5", help="a saved solution or problem"
    )
    parser.add_argument(
        "--plot",
        type=Path,
        metavar="FILE",
        help="draw convergence, singular values, norm and gain, as .png, .pdf or .svg",
    )
    parser.add_argument("-f", "--force", action="store_true", help="overwrite FILE if it exists")
    add_plugins(parser)


def run(args: argparse.Namespace) -> int:
    load_plugins(args)
    if args.result.suffix.lower() in (".mat", ".npz"):
        raise ValueError(f"{args.result} is an export; show reads the .h5 form of a result")
    if args.plot is not None:
        if args.plot.suffix.lower() not in _PLOT_SUFFIXES:
            raise ValueError(
                f"--plot {args.plot}: expected a name that ends in {', '.join(_PLOT_SUFFIXES)}"
            )
        require_no_input("--plot", args.plot, [args.result, *args.plugin])
        check_output(args.plot, args.force)
    metadata = load_metadata(args.result)
    if metadata["kind"] == "problem" and args.plot is None:
        print_rows({"problem": load_problem(args.result)})
        return 0
    solution = load_solution(args.result)
    rows = {"status": ": ".join(filter(None, [solution.status, solution.message]))}
    if solution.X:
        rows["X"] = shape_and_type(solution.X[-1])
        rows["output times"] = f"{len(solution.t)}, the last at t = {solution.t[-1]:g}"
        rows["norm of X"] = f"{solution.X[-1].norm():.11e}"
    if "gain" in metadata:
        rows |= gains.summary_rows(metadata)
    rows["made"] = "{created} by ndre {ndre} on {processor}".format(**metadata["provenance"])
    print_rows(rows | summary(solution))
    _print_errors(solution)
    if args.plot is not None:
        with replacing(args.plot) as file:
            _figure(solution, metadata).savefig(file, format=args.plot.suffix[1:].lower(), dpi=150)
    return 0


def _print_errors(solution: Solution) -> None:
    """Print each output's estimated error; of many, the worst and some evenly spread ones."""
    if np.isnan(solution.errors).all():
        return
    count = len(solution.errors)
    spread = np.linspace(0, count - 1, min(count, _MOST_ERROR_ROWS)).round().astype(int)
    shown = np.union1d(spread, [np.nanargmax(solution.errors)])
    note = f" (at {len(shown)} of {count} times, the worst among them)"
    if len(shown) == count:
        note = ""
    print(f"errors, each relative to X at its time{note}:")
    print_rows({f"  t = {solution.t[k]:.9g}": f"{solution.errors[k]:.1e}" for k in shown})


def _figure(solution: Solution, metadata: dict[str, Any]) -> Any:
    """Panels for the convergence, the singular values, ‖X(t)‖ and, if there is one, the gain."""
    from matplotlib.figure import Figure  # slow to import, and only needed here

    panels = 4 if "gain" in metadata else 3
    figure = Figure(figsize=(3.7 * panels, 3.3), layout="constrained")
    convergence, spectrum, norms, *gain_axes = figure.subplots(1, panels)
    for axes in gain_axes:
        gains.draw(axes, solution, metadata)
    history = solution.history
    x_key = "t" if "t" in history else "dimension"
    for key in ("error_estimate", "residual", "change"):
        if key in history and (np.isfinite(history[key]) & (history[key] > 0)).any():
            convergence.semilogy(history[x_key], history[key], "o-", label=key.replace("_", " "))
    convergence.set(title="Convergence", xlabel=x_key)
    if convergence.lines:
        convergence.legend()
    sigma = (
        solution.X[-1].truncate(_SMALLEST_SHOWN).singular_values() if solution.X else np.empty(0)
    )
    if len(sigma):
        spectrum.semilogy(np.arange(1, len(sigma) + 1), sigma, ".")
    spectrum.set(title="Singular values at the last time", xlabel="index")
    if solution.trajectory is not None:
        times = np.linspace(*solution.t_span, _CURVE_POINTS)
        norms.plot(times, [solution(t).norm() for t in times])
    elif np.isinf(solution.t).any():
        norms.axhline(solution.X[0].norm(), linestyle="--", label="steady state")
        norms.set_xticks([])
        norms.legend()
    else:
        norms.plot(solution.t, [X.norm() for X in solution.X], "o-")
    norms.set(title="Frobenius norm of X(t)", xlabel="t")
    return figure
