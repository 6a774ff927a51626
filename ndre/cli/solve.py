"""Solve the equation whose matrices are in the given files.

The equation is M X' N = -A X N - M X D + M X S X N + Q. Its terms are found by
name, in any case: A, D; S, or S1 and S2 with S = S1 S2^T; Q, or F and G with
Q = F G^T; and optionally X0 (or Z1 and Z2), M and N. With --lqr the names are
A, B, C and optionally E, for the system E x' = A x + B u, y = C x. A term that
varies in time is a stack of matrices, with their times in a vector t.

examples:
  ndre solve model.mat --lqr --t-final 4500 -o result.h5
  ndre solve matrices/ --t-final inf --var S=0 --var F=load.csv -o result.mat
  ndre solve --problem 'cyclic(500)' --t-final 1 --plugin mine.py --method 'Dense(Mine())'
"""

import argparse
import math
from pathlib import Path
from typing import Any

import numpy as np

from ndre.cli.common import add_plugins, check_output, load_plugins, print_rows, progress, summary
from ndre.cli.methods import NAMES, method_from
from ndre.io.export import export
from ndre.io.expressions import build_problem
from ndre.io.hdf5 import save
from ndre.io.matrices.assemble import read_problem
from ndre.linalg.checks import whole_number
from ndre.linalg.machine import require_memory
from ndre.problem import Problem
from ndre.problems.control import LQR
from ndre.solving import solve, steady_state
from ndre.varying.terms import INTERPOLATIONS

_SUFFIXES = (".h5", ".hdf5", ".mat", ".npz")
# What the Python objects of one output time take, in float64s, before any of its matrices.
_NUMBERS_PER_OUTPUT = 1000.0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "files",
        nargs="*",
        type=Path,
        metavar="FILE",
        help=".mat, Matrix Market, .npy, .npz, CSV or text files, a folder, or a saved problem",
    )
    add(
        "--t-final",
        type=float,
        required=True,
        metavar="T",
        help="the final time; inf for the steady state",
    )
    add("--t-start", type=float, default=0.0, metavar="T", help="the time of X0 (default: 0)")
    add(
        "--outputs",
        type=int,
        default=1,
        metavar="N",
        help="evenly spaced output times (default: the final one)",
    )
    add(
        "--lqr",
        action="store_true",
        help="solve the LQR problem of A, B, C and E, and store its gain",
    )
    add(
        "--var",
        action="append",
        default=[],
        metavar="NAME=SOURCE",
        help="take a term from a variable, a FILE, FILE:VARIABLE or a number",
    )
    add(
        "--problem",
        metavar="CALL",
        help="in place of files, a registered kind of problem, such as 'transport(1000, 0.5, 0)'",
    )
    add(
        "--interpolation",
        choices=INTERPOLATIONS,
        default="linear",
        help="between the matrices of a stack (default: linear)",
    )
    add(
        "--decimal",
        choices=("point", "comma"),
        help="the decimal mark, where a text file leaves it open",
    )
    add(
        "--method",
        default="default",
        metavar="NAME",
        help=f"{', '.join(NAMES)}; or an expression such as 'Dense(BDF(2, 0.01))'",
    )
    add("--step", type=float, metavar="H", help="the time step of a named fixed-step method")
    add(
        "--rtol",
        type=float,
        default=1e-10,
        metavar="R",
        help="the relative tolerance (default: 1e-10)",
    )
    add("-o", "--output", type=Path, metavar="RESULT", help="an .h5, .mat or .npz file to write")
    add("-f", "--force", action="store_true", help="overwrite RESULT if it exists")
    add_plugins(parser)


def _choices(pairs: list[str]) -> dict[str, str]:
    choices = {}
    for pair in pairs:
        name, _, source = pair.partition("=")
        if not (name and source) or name in choices:
            raise ValueError(f"--var {pair}: expected NAME=SOURCE, once for each NAME")
        choices[name] = source
    return choices


def _times(args: argparse.Namespace) -> Any:
    if args.t_final == math.inf:
        if args.outputs != 1:
            raise ValueError("--outputs does not apply to the steady state")
        return None
    if not math.isfinite(args.t_final - args.t_start) or args.t_final == args.t_start:
        raise ValueError(
            f"--t-final is {args.t_final}; expected inf or a time other than {args.t_start}"
        )
    require_memory(
        _NUMBERS_PER_OUTPUT * whole_number(args.outputs, "--outputs"),
        f"{args.outputs} output times",
    )
    return (
        np.linspace(args.t_start, args.t_final, args.outputs)
        if args.outputs > 1
        else [args.t_final]
    )


def _problem(args: argparse.Namespace, notes: list[str]) -> Problem:
    if args.problem is not None:
        if args.files or args.var or args.lqr:
            raise ValueError("--problem is the whole problem; FILE, --var and --lqr do not apply")
        return build_problem(args.problem)
    if not (args.files or args.var):
        raise ValueError("no input; give a FILE or a folder")
    decimal = {"point": ".", "comma": ","}.get(args.decimal)
    return read_problem(
        args.files, args.lqr, _choices(args.var), decimal, notes.append, args.interpolation
    )


def run(args: argparse.Namespace) -> int:
    load_plugins(args)
    method, times, output = method_from(args.method, args.step), _times(args), args.output
    if output is not None:
        if output.suffix.lower() not in _SUFFIXES:
            raise ValueError(f"-o {output}: expected a name that ends in {', '.join(_SUFFIXES)}")
        if output.resolve() in [path.resolve() for path in args.files]:
            raise ValueError(f"-o {output} is also an input; choose another name")
        check_output(output, args.force)
    notes: list[str] = []
    problem = _problem(args, notes)
    with progress() as callback:
        if times is None:
            solution = steady_state(problem, args.rtol, method, callback)
        else:
            solution = solve(
                problem, (args.t_start, args.t_final), times, method, args.rtol, callback
            )
    rows = {"input": "; ".join(["X is {}×{}".format(*solution.X[-1].shape), *notes])}
    rows["norm of X"] = f"{solution.X[-1].norm():.11e}"
    extra = {}
    if isinstance(problem, LQR):
        gains = problem.gains(solution.X)
        extra["gain"] = gains[0] if len(gains) == 1 else np.moveaxis(gains, 0, -1)
        rows["norm of gain"] = f"{np.linalg.norm(gains[-1]):.11e}"
    if output is not None:
        check_output(output, args.force)  # another process may have written it meanwhile
        (export if output.suffix.lower() in (".mat", ".npz") else save)(output, solution, extra)
        rows["written to"] = str(output)
    print_rows(rows | summary(solution))
    return 0
