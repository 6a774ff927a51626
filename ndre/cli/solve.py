"""Solve the equation whose matrices are in the given files.

The equation is M X' N = -A X N - M X D + M X S X N + Q. Its terms are found by
name, in any case: A, D; S, or S1 and S2 with S = S1 S2^T; Q, or F and G with
Q = F G^T; and optionally X0 (or Z1 and Z2), M and N. With --lqr the names are
A, B, C and optionally E, for the system E x' = A x + B u, y = C x; the weights
Q (in place of C), R, N and terminal are taken only through --var. E may be
singular. A term that varies in time is a stack of matrices, with their times in
a vector t. For a plant those are its own times, and its horizon runs from
--t-start to --t-final.

examples:
  ndre solve model.mat --lqr --t-final 4500 -o result.h5
  ndre solve plant.xlsx --lqr --var Q=Q --var R=0.1 --t-final inf --stabilising
  ndre solve matrices/ --t-final inf --var S=0 --var F=load.csv -o result.mat
  ndre solve --problem 'cyclic(500)' --t-final 1 --plugin mine.py --method 'Dense(Mine())'
"""

import argparse
import math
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
from ndre.cli.inputs import files_in_source, paths_in_expression, require_no_input
from ndre.cli.methods import NAMES, method_from
from ndre.coefficients.functions import INTERPOLATIONS
from ndre.errors import SolverError
from ndre.io.export import export
from ndre.io.expressions import build_problem
from ndre.io.hdf5 import save
from ndre.io.matrices.assemble import Input, read_input
from ndre.io.matrices.term_reader import ORDERS
from ndre.linalg.checks import whole_number
from ndre.linalg.machine import require_memory
from ndre.linalg.sparse_solver import Kind
from ndre.methods.base import Method
from ndre.problem import Problem
from ndre.problems.control.equation import LQR
from ndre.problems.control.horizon import options_for
from ndre.problems.control.regular import RegularForm
from ndre.solution import Solution
from ndre.solving import Options, find_limit, integrate

_SUFFIXES = (".h5", ".hdf5", ".mat", ".npz")
# Memory of the Python objects of one output time, in float64s, not counting its matrices.
_NUMBERS_PER_OUTPUT = 1000.0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "files",
        nargs="*",
        type=Path,
        metavar="FILE",
        help="MATLAB, Octave, NumPy, HDF5, Excel, sparse or text files, or a folder",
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
        "--stabilising",
        action="store_true",
        help="with --t-final inf, the solution that stabilises, and not the limit from zero",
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
        "--triplets",
        action="append",
        default=[],
        metavar="NAME",
        help="this term is a table with the rows `i j value`; repeat it for others",
    )
    add("--order", choices=ORDERS, help="how a plain HDF5 file stores its arrays, if in doubt")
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
    add(
        "--linear-solver",
        choices=list(map(str, Kind)),
        help="for sparse matrices (default: multigrid where an LU would be expensive)",
    )
    add("-o", "--output", type=Path, metavar="RESULT", help="an .h5, .mat or .npz file to write")
    add(
        "-f",
        "--force",
        action="store_true",
        help="overwrite RESULT if it exists, unless it is an input",
    )
    add(
        "--keep-best",
        action="store_true",
        help="if the solve fails, write the best answer reached to RESULT, marked with its status",
    )
    add_plugins(parser)


def _var_sources(pairs: list[str]) -> dict[str, str]:
    """The NAME=SOURCE pairs of --var, as a mapping."""
    choices = {}
    for pair in pairs:
        name, _, source = pair.partition("=")
        if not (name and source) or name in choices:
            raise ValueError(f"--var {pair}: expected NAME=SOURCE, once for each NAME")
        choices[name] = source
    return choices


def _output_times(args: argparse.Namespace) -> Any:
    """The output times that the arguments ask for; None for the steady state."""
    if args.t_final == math.inf:
        if args.outputs != 1:
            raise ValueError("--outputs does not apply to the steady state")
        return None
    if args.stabilising:
        raise ValueError("--stabilising applies only to the steady state, --t-final inf")
    if not math.isfinite(args.t_final - args.t_start) or args.t_final == args.t_start:
        raise ValueError(
            f"--t-final is {args.t_final}; expected inf or a time other than {args.t_start}"
        )
    require_memory(
        _NUMBERS_PER_OUTPUT * whole_number(args.outputs, "--outputs"),
        f"{args.outputs} output times",
    )
    if args.outputs == 1:
        return [args.t_final]
    return np.linspace(args.t_start, args.t_final, args.outputs)


def _input(args: argparse.Namespace) -> Input:
    if args.problem is not None:
        if args.files or args.var or args.lqr:
            raise ValueError("--problem is the whole problem; FILE, --var and --lqr do not apply")
        return Input(build_problem(args.problem), {"problem": args.problem}, [], [])
    if not (args.files or args.var):
        raise ValueError("no input; give a FILE or a folder")
    decimal = {"point": ".", "comma": ","}.get(args.decimal)
    triplets = [name for names in args.triplets for name in names.split(",")]
    reading = decimal, args.interpolation, triplets, args.order
    return read_input(args.files, args.lqr, _var_sources(args.var), *reading, any_plant=True)


def _check_output(args: argparse.Namespace) -> None:
    if (output := args.output) is None:
        if args.keep_best:
            raise ValueError("--keep-best needs a file to write; give -o RESULT")
        return
    if output.suffix.lower() not in _SUFFIXES:
        raise ValueError(f"-o {output}: expected a name that ends in {', '.join(_SUFFIXES)}")
    sources = [file for text in _var_sources(args.var).values() for file in files_in_source(text)]
    quoted = [
        path for text in (args.problem or "", args.method) for path in paths_in_expression(text)
    ]
    require_no_input("-o", output, [*args.files, *args.plugin, *sources, *quoted])
    check_output(output, args.force)


def _best_solution(
    args: argparse.Namespace, problem: Problem, form: RegularForm | None, method: Method, times: Any
) -> Solution:
    """The solution or, if the solve fails, the best one reached, marked with its status."""
    # "return" follows X up to a blow-up, which is only worth it if that is to be kept.
    on_failure = "return" if args.keep_best else "raise"
    options = Options.checked(
        problem, method, args.rtol, None, on_failure, args.linear_solver, True
    )
    span = args.t_start, args.t_final
    if form is not None:
        options = options._replace(gain=options_for(form, problem, args.rtol).gain)
        if problem.varies:  # it is in the plant's own time, and is solved back from the end
            span, times = span[::-1], times[::-1] if len(times) > 1 else [args.t_start]
    try:
        if times is None:
            return find_limit(problem, options, args.stabilising)
        return integrate(problem, span, times, options)
    except SolverError as error:
        if error.solution is None:
            raise
        return error.solution


def run(args: argparse.Namespace) -> int:
    load_plugins(args)
    method, times, output = method_from(args.method, args.step), _output_times(args), args.output
    _check_output(args)
    problem, terms, unused, files = _input(args)
    # An earlier result in a folder may have been chosen by a variable's name.
    if output is not None:
        require_no_input("-o", output, files)
    print_rows(terms | ({"not used": ", ".join(unused)} if unused else {}))
    control = gains.Control(problem) if isinstance(problem, LQR) else None
    if isinstance(problem, dict):
        control = gains.Control.of_plant(problem, args.t_start, args.t_final)
        problem = control.problem
    solution = _best_solution(args, problem, control and control.form, method, times)
    if not (solution.converged or (args.keep_best and solution.X)):
        message = solution.message
        if solution.X:
            message += "; --keep-best with -o writes the best answer reached"
        elif args.keep_best:
            message += "; nothing was written"
        raise SolverError(message)
    exported = output is not None and output.suffix.lower() in (".mat", ".npz")
    extra = {}
    if control is not None:
        extra = gains.metadata_for(
            control, solution, with_curves=output is not None and not exported
        )
        solution = solution if control.form is None else control.form.in_given_states(solution)
    rows = {"input": f"X is {shape_and_type(solution.X[-1])}", "status": solution.status}
    rows["norm of X"] = f"{solution.X[-1].norm():.11e}"
    rows |= gains.summary_rows(extra) if extra else {}
    if output is not None:
        check_output(output, args.force)  # another process may have written it meanwhile
        (export if exported else save)(output, solution, extra)
        rows["written to"] = str(output)
    print()
    print_rows(rows | summary(solution))
    if not solution.converged:
        raise SolverError(f"{solution.message}; {output} has the best answer reached")
    return 0
