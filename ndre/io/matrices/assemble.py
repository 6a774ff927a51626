"""Build a Problem from users' files."""

from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ndre.coefficients.checks import TERMS
from ndre.coefficients.functions import Varying
from ndre.errors import FileFormatError
from ndre.io.atomic import PathLike
from ndre.io.hdf5 import load_problem, problem_shape
from ndre.io.matrices.catalog import Catalog
from ndre.io.matrices.hdf5_variables import saved_by_ndre
from ndre.io.matrices.plants import lqr_problem, required_lqr_variables
from ndre.io.matrices.stacks import is_stack, load_stack, times_of
from ndre.io.matrices.term_reader import RereadByColumns, TermReader
from ndre.io.matrices.terms import order_of, read_factor, read_mass, read_times, read_whole
from ndre.io.matrices.variable import Variable
from ndre.linalg.lowrank import LowRank
from ndre.problem import Problem
from ndre.problems.control import equation as control

# Each term of the general equation, with the other names that it may have in a file.
_GENERAL_ALIASES = {
    **dict.fromkeys(TERMS, ()),
    "S1": ("S_left", "SL"),
    "S2": ("S_right", "SR"),
    "F": ("Q1", "Q_left"),
    "G": ("Q2", "Q_right"),
    "Z1": ("Z01", "X01", "X0_left", "X0L"),
    "Z2": ("Z02", "X02", "X0_right", "X0R"),
}
_INITIAL_VALUE_TERMS = "X0", "Z1", "Z2"
_TIME_ALIASES = {"t": ("times", "time")}
_LQR_ALIASES = dict.fromkeys(("A", "B", "C", "E", "Q", "R", "N", "terminal"), ())
# The weights on the states. A mass matrix that is chosen as one, as by --var Q=E, is still used as
# the mass matrix too.
_STATE_WEIGHTS = "Q", "terminal"


class Input(NamedTuple):
    """A problem, each term's shape and source, the unused variables, and the files used.

    In place of a problem there may be `Plant`'s arguments; see `read_input`.
    """

    problem: Problem | dict[str, Any]
    terms: dict[str, str]
    unused: list[str]
    files: list[Path]


def read_problem(
    paths: PathLike | Iterable[PathLike],
    lqr: bool = False,
    variables: Mapping[str, str] | None = None,
    decimal: str | None = None,
    note: Callable[[str], Any] = lambda text: None,
    interpolation: str = "linear",
    *,
    triplets: Iterable[str] = (),
    order: str | None = None,
) -> Problem:
    """The problem in a file, several files or a folder. docs/files.md lists formats and names.

    Parameters
    ----------
    paths : path or paths
    lqr : bool
        Look for A, B, C and E, and build ``problems.lqr``.
    variables : mapping, optional
        Term → a variable's name, a file, "FILE:VARIABLE" or a number.
    decimal : {".", ","}, optional
        The decimal mark of text files, where it cannot be told from them.
    note : callable
        Called with a message that lists the unused variables, if there are any.
    interpolation : {"linear", "cubic", "previous"}
        How to interpolate a stack of matrices, which gives a term at the times in the vector `t`.
    triplets : names of terms
        The terms that are given as tables with the rows ``i j value``.
    order : {"row", "column"}, optional
        How a plain HDF5 file stores its arrays, where their shapes do not show it.

    Examples
    --------
    The file calls the constant term `load`. The steady state of x' = 2 - 2x is 1.

    >>> import numpy as np
    >>> import ndre
    >>> np.savez("model.npz", A=[[1.0]], D=[[1.0]], S=[[0.0]], load=[[2.0]])
    >>> problem = ndre.read_problem("model.npz", variables={"Q": "load"})
    >>> print(f"{ndre.steady_state(problem).X[0][0, 0]:.6f}")
    1.000000
    """
    found = read_input(paths, lqr, variables, decimal, interpolation, triplets, order)
    assert isinstance(found.problem, Problem)
    if found.unused:
        note("not used: " + ", ".join(found.unused))
    return found.problem


def read_input(
    paths: PathLike | Iterable[PathLike],
    lqr: bool,
    variables: Mapping[str, str] | None,
    decimal: str | None,
    interpolation: str,
    triplets: Iterable[str],
    order: str | None,
    any_plant: bool = False,
) -> Input:
    """The problem that `read_problem` returns, with where each term came from.

    With `any_plant`, a plant that varies or has constraints comes as its arguments, since its
    equation alone does not give the gain.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal is {decimal!r}; expected '.' or ','")
    files = [Path(p) for p in ([paths] if isinstance(paths, str | Path) else paths)]  # type: ignore[union-attr]
    problem: Problem | dict[str, Any]
    if _is_saved_problem(files):
        problem = load_problem(files[0])
        if variables or (lqr and not isinstance(problem, control.LQR)):
            raise ValueError(f"{files[0]} is a whole saved problem; --var and --lqr do not apply")
        return Input(problem, {"problem": f"{problem}, from {files[0]}"}, [], files)
    catalog = _catalog(files, lqr, variables, decimal, peek=False)
    reader = TermReader(catalog, triplets, order)
    try:
        problem = (
            lqr_problem(reader, interpolation, any_plant)
            if lqr
            else _general_problem(reader, interpolation)
        )
    except RereadByColumns:
        return read_input(
            files, lqr, variables, decimal, interpolation, triplets, "column", any_plant
        )
    optional = (
        ["E"] if lqr else ["M", "N", *([] if _has_initial_value(reader) else _INITIAL_VALUE_TERMS)]
    )
    catalog.warn_of_skipped(dict.fromkeys([*reader.descriptions, *optional]))
    if not (lqr or _has_initial_value(reader)):
        catalog.warn_of_results(files)
    return Input(problem, reader.descriptions, catalog.unused(), [v.path for v in catalog.used])


def term_headers(
    paths: Iterable[PathLike],
    lqr: bool = False,
    variables: Mapping[str, str] | None = None,
    decimal: str | None = None,
    interpolation: str = "linear",
    order: str | None = None,
) -> dict[str, Variable]:
    """The variable that `read_problem` would take for each term, with no matrix loaded."""
    files = [Path(path) for path in paths]
    if _is_saved_problem(files):
        n, size = problem_shape(files[0])[0], files[0].stat().st_size
        return {"A": Variable(files[0], None, (n, n), lambda width: None, bytes=size)}
    catalog = _catalog(files, lqr, variables, decimal, peek=True)
    found = (
        required_lqr_variables(catalog) if lqr else {term: catalog.required(term) for term in "AD"}
    )
    for term in ("E", *catalog.chosen) if lqr else _GENERAL_ALIASES:
        if (variable := catalog.find(term)) is not None:
            found[term] = variable
    if not lqr and any(map(is_stack, found.values())):
        found["t"] = times_of(catalog)
    for variable in found.values():
        if not variable.readable:
            variable.load(None)  # raises what is wrong with it
    if found["A"].is_table and found["A"].shape[0] != found["A"].shape[1] == 3:
        raise FileFormatError(
            f"{found['A']} is not square, and triplets do not give the order before they are "
            "read; use Matrix Market"
        )
    return found


def _catalog(
    files: list[Path], lqr: bool, chosen: Mapping[str, str] | None, decimal: str | None, peek: bool
) -> Catalog:
    if lqr:
        return Catalog(
            files, _LQR_ALIASES | _TIME_ALIASES, chosen or {}, decimal, peek, _STATE_WEIGHTS
        )
    return Catalog(files, _GENERAL_ALIASES | _TIME_ALIASES, chosen or {}, decimal, peek)


def _is_saved_problem(files: list[Path]) -> bool:
    """Whether the input is a single file that `ndre.save` wrote."""
    if len(files) != 1 or not files[0].is_file():
        return False
    with files[0].open("rb") as file:
        if file.read(4) != b"\x89HDF":
            return False
    try:
        return saved_by_ndre(files[0])
    except OSError:
        return True  # `load_problem` says what is wrong with it


def _has_initial_value(reader: TermReader) -> bool:
    return any(term in reader.descriptions for term in _INITIAL_VALUE_TERMS)


def _general_problem(reader: TermReader, interpolation: str) -> Problem:
    found = {term: reader.catalog.required(term) for term in "AD"}
    A, D = (read_whole(reader, term, found[term], (None, None), interpolation) for term in found)
    n, p = order_of(A), order_of(D)
    S = _read_whole_or_factors(reader, "S", ("S1", "S2"), (p, n), interpolation)
    Q = _read_whole_or_factors(reader, "Q", ("F", "G"), (n, p), interpolation)
    X0 = _read_whole_or_factors(reader, "X0", ("Z1", "Z2"), (n, p), interpolation)
    if S is None:
        raise reader.catalog.missing("S, nor S1 and S2,", "S")
    if Q is None:
        raise reader.catalog.missing("Q, nor F and G,", "Q")
    M, N = read_mass(reader, "M", n), read_mass(reader, "N", p)
    reader.require_known_order()
    return Problem(A, D, S, Q, X0, M, N)


def _read_whole_or_factors(
    reader: TermReader,
    term: str,
    factors: tuple[str, str],
    shape: tuple[int, int],
    interpolation: str,
) -> Any:
    """A term that is given whole or as its two `factors`; None if the input has neither."""
    catalog = reader.catalog
    whole = catalog.find(term)
    parts = [None if term in catalog.chosen else catalog.find(name) for name in factors]
    if whole is not None and not any(name in catalog.chosen for name in factors):
        if all(parts):
            raise ValueError(
                f"the input has both {term} and its factors {' and '.join(factors)}; "
                f"choose with --var {term}=SOURCE or --var {factors[0]}=SOURCE"
            )
        return read_whole(reader, term, whole, shape, interpolation)
    if not any(parts):
        return None
    found = [*zip(factors, map(catalog.required, factors), shape, strict=True)]
    if any(is_stack(variable) for _, variable, _ in found):
        times = read_times(reader)
        lefts, rights = (
            load_stack(reader, name, variable)
            if is_stack(variable)
            else [read_factor(reader, name, variable, rows)] * np.size(times)
            for name, variable, rows in found
        )
        return Varying.from_samples(times, list(map(LowRank, lefts, rights)), interpolation)
    left, right = (read_factor(reader, *entry) for entry in found)
    if (len(left), len(right)) != shape or left.shape[1] != right.shape[1]:
        raise ValueError(
            f"{factors[0]} has shape {left.shape} and {factors[1]} {right.shape}; "
            f"expected ({shape[0]}, r) and ({shape[1]}, r)"
        )
    return LowRank(left, right)
