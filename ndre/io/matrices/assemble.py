"""Build a Problem from users' files."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ndre.coefficients.checks import TERMS, coefficient, mass_matrix
from ndre.coefficients.functions import Varying
from ndre.errors import FileFormatError, UsageWarning
from ndre.io.atomic import PathLike
from ndre.io.hdf5 import load_problem, problem_shape
from ndre.io.matrices.catalog import Catalog
from ndre.io.matrices.hdf5_variables import saved_by_ndre
from ndre.io.matrices.stacks import is_stack, load_stack, times_of
from ndre.io.matrices.term_reader import RereadByColumns, TermReader
from ndre.io.matrices.variable import Variable, require_memory_to_load
from ndre.linalg.checks import real_matrix
from ndre.linalg.lowrank import LowRank
from ndre.problem import Problem
from ndre.problems.control import equation as control
from ndre.reductions.constraints import Partition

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
# The weights of an LQR cost. Model collections use their names for other things, so they are taken
# only when asked for.
_WEIGHTS = "Q", "R", "N", "terminal"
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
            _lqr_problem(reader, interpolation, any_plant)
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
        _required_lqr_variables(catalog) if lqr else {term: catalog.required(term) for term in "AD"}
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


def _order(matrix: Any) -> int:
    return matrix.shape[0] if getattr(matrix, "shape", ()) else 1


def _read_mass(reader: TermReader, term: str, order: int, interpolation: str | None = None) -> Any:
    """The mass matrix named `term`; None if the input has none. A stack needs `interpolation`."""
    variable = reader.catalog.find(term)
    if variable is None or 0 in variable.shape:
        return None
    # Model files often record their sizes as the scalars m and n.
    is_size = variable.name == term.lower() and np.prod(variable.shape) == 1 and order > 1
    if is_size and term not in reader.catalog.chosen:
        return None
    if interpolation is not None:
        return _read_whole(reader, term, variable, (order, order), interpolation)
    return reader.whole(term, variable, order, order)


def _read_factor(reader: TermReader, term: str, variable: Variable, rows: int) -> Any:
    """A factor as a full matrix with the given number of `rows`, transposed if need be."""
    value = reader.factor(term, variable, rows, 0)
    if sp.issparse(value):
        require_memory_to_load(f"{term} in full", value.shape)
    matrix = real_matrix(value, term)
    return matrix.T if len(matrix) != rows and matrix.shape[1] == rows else matrix


def _required_lqr_variables(catalog: Catalog) -> dict[str, Variable]:
    """The variables of the terms that a regulator has to have."""
    found = {term: catalog.required(term) for term in "AB"}
    if "Q" in catalog.chosen and "C" not in catalog.chosen:
        return found
    if catalog.find("C") is None and catalog.named("Q"):
        raise ValueError("no C in the input, but a Q; if that weighs the states, give --var Q=Q")
    return found | {"C": catalog.required("C")}


def _lqr_problem(
    reader: TermReader, interpolation: str, any_plant: bool
) -> Problem | dict[str, Any]:
    found, chosen = _required_lqr_variables(reader.catalog), reader.catalog.chosen

    def whole(term: str, variable: Variable, shape: Any) -> Any:
        return _read_whole(reader, term, variable, shape, interpolation)

    def thin(term: str, variable: Variable, axis: int) -> Any:
        if is_stack(variable):
            return whole(term, variable, None)
        if term == "B":
            return _read_factor(reader, term, variable, n)
        return reader.factor(term, variable, n, axis)

    A = whole("A", found["A"], (None, None))
    plant: dict[str, Any] = {"A": A if isinstance(A, Varying) else coefficient(A, "A")}
    n = _order(A := plant["A"])  # so that the matrix as it was read is freed
    plant["B"] = thin("B", found["B"], 0)
    m = plant["B"].shape[1]
    plant["C"] = thin("C", found["C"], 1) if "C" in found else None
    plant["E"] = E = _read_mass(reader, "E", n, interpolation)
    shapes = {"Q": (n, n), "R": (m, m), "terminal": (n, n)}
    plant |= {t: whole(t, chosen[t], shapes[t]) if t in chosen else None for t in shapes}
    plant["N"] = thin("N", chosen["N"], 0) if "N" in chosen else None
    reader.require_known_order()
    stacks = [term for term, value in plant.items() if isinstance(value, Varying)]
    if stacks and not any_plant:
        raise ValueError(
            f"{stacks[0]} is a stack of matrices, and a plant that varies needs a horizon; "
            "use `ndre solve --lqr`, or give Varying.from_samples to problems.regulator"
        )
    as_plant = stacks or (any_plant and E is not None and _has_constraints(E, n))
    problem = plant if as_plant else control.assembled(**plant)
    _warn_of_weights(reader.catalog, shapes | {"N": (n, m)})
    return problem


def _has_constraints(E: Any, n: int) -> bool:
    return Partition.of(mass_matrix(E, n, "E")).has_constraints


def _warn_of_weights(catalog: Catalog, shapes: dict[str, tuple[int, int]]) -> None:
    """Warn of unused variables that have the name and the shape of a weight."""
    for term in (term for term in _WEIGHTS if term not in catalog.chosen):
        for variable in catalog.named(term):
            # A number in lower case, such as q, is usually a size.
            number = np.prod(variable.shape) == 1 and variable.name != term.lower()
            fits = term != "N" if number else variable.shape == shapes[term] != (1, 1)
            if fits and variable.readable:
                source = variable.name or variable.path
                warnings.warn(
                    f"{variable} would fit as the weight {term}, but is not used; "
                    f"to use it, give --var {term}={source}",
                    UsageWarning,
                    stacklevel=2,
                )


def _read_times(reader: TermReader) -> Any:
    variable = times_of(reader.catalog)
    return reader.record("t", variable, reader.as_stored(variable, 1))


def _read_whole(
    reader: TermReader, term: str, variable: Variable, shape: Any, interpolation: str
) -> Any:
    """A term that is given as one variable: a matrix, or a `Varying` if it is a stack."""
    if not is_stack(variable):
        return reader.whole(term, variable, *shape)
    return Varying.from_samples(
        _read_times(reader), load_stack(reader, term, variable), interpolation
    )


def _general_problem(reader: TermReader, interpolation: str) -> Problem:
    found = {term: reader.catalog.required(term) for term in "AD"}
    A, D = (_read_whole(reader, term, found[term], (None, None), interpolation) for term in found)
    n, p = _order(A), _order(D)
    S = _read_whole_or_factors(reader, "S", ("S1", "S2"), (p, n), interpolation)
    Q = _read_whole_or_factors(reader, "Q", ("F", "G"), (n, p), interpolation)
    X0 = _read_whole_or_factors(reader, "X0", ("Z1", "Z2"), (n, p), interpolation)
    if S is None:
        raise reader.catalog.missing("S, nor S1 and S2,", "S")
    if Q is None:
        raise reader.catalog.missing("Q, nor F and G,", "Q")
    M, N = _read_mass(reader, "M", n), _read_mass(reader, "N", p)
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
        return _read_whole(reader, term, whole, shape, interpolation)
    if not any(parts):
        return None
    found = [*zip(factors, map(catalog.required, factors), shape, strict=True)]
    if any(is_stack(variable) for _, variable, _ in found):
        times = _read_times(reader)
        lefts, rights = (
            load_stack(reader, name, variable)
            if is_stack(variable)
            else [_read_factor(reader, name, variable, rows)] * np.size(times)
            for name, variable, rows in found
        )
        return Varying.from_samples(times, list(map(LowRank, lefts, rights)), interpolation)
    left, right = (_read_factor(reader, *entry) for entry in found)
    if (len(left), len(right)) != shape or left.shape[1] != right.shape[1]:
        raise ValueError(
            f"{factors[0]} has shape {left.shape} and {factors[1]} {right.shape}; "
            f"expected ({shape[0]}, r) and ({shape[1]}, r)"
        )
    return LowRank(left, right)
