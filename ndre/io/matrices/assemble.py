"""Build a Problem from users' files."""

from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from ndre.io.atomic import PathLike
from ndre.io.hdf5 import load_problem, problem_shape
from ndre.io.matrices.catalog import Catalog
from ndre.io.matrices.stacks import is_stack, load_stack, times_of
from ndre.io.matrices.variable import SQUARE, Variable, require_room
from ndre.linalg.checks import real_matrix
from ndre.linalg.lowrank import LowRank
from ndre.problem import TERMS, Problem
from ndre.problems import control
from ndre.varying.terms import Varying

_GENERAL = {
    **dict.fromkeys(TERMS, ()),
    "S1": ("S_left", "SL"),
    "S2": ("S_right", "SR"),
    "F": ("Q1", "Q_left"),
    "G": ("Q2", "Q_right"),
    "Z1": ("Z01", "X01", "X0_left", "X0L"),
    "Z2": ("Z02", "X02", "X0_right", "X0R"),
}
_TIMES = {"t": ("times", "time")}
_LQR = dict.fromkeys(("A", "B", "C", "E", "R", "terminal"), ())


def read_problem(
    paths: PathLike | Iterable[PathLike],
    lqr: bool = False,
    variables: Mapping[str, str] | None = None,
    decimal: str | None = None,
    note: Callable[[str], Any] = lambda text: None,
    interpolation: str = "linear",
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
        Is told which variables were left unused.
    interpolation : {"linear", "cubic", "previous"}
        Between the matrices of a stack, which stand for a term at the times of the vector `t`.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal is {decimal!r}; expected '.' or ','")
    files = [Path(p) for p in ([paths] if isinstance(paths, str | Path) else paths)]  # type: ignore[union-attr]
    if len(files) == 1 and _is_saved(files[0]):
        problem = load_problem(files[0])
        if variables or (lqr and not isinstance(problem, control.LQR)):
            raise ValueError(f"{files[0]} is a whole saved problem; --var and --lqr do not apply")
        return problem
    catalog = Catalog(files, _LQR if lqr else _GENERAL | _TIMES, variables or {}, decimal)
    problem = _lqr(catalog) if lqr else _general(catalog, interpolation)
    if unused := [str(v) for v in catalog.variables if v not in catalog.used]:
        note("not used: " + ", ".join(unused))
    return problem


def term_headers(
    paths: Iterable[PathLike],
    lqr: bool = False,
    variables: Mapping[str, str] | None = None,
    decimal: str | None = None,
    interpolation: str = "linear",
) -> dict[str, Variable]:
    """The variable that `read_problem` would take for each term, with no matrix loaded."""
    files = [Path(path) for path in paths]
    if len(files) == 1 and _is_saved(files[0]):
        n, size = problem_shape(files[0])[0], files[0].stat().st_size
        return {"A": Variable(files[0], None, (n, n), lambda width: None, bytes=size)}
    catalog = Catalog(
        files, _LQR if lqr else _GENERAL | _TIMES, variables or {}, decimal, peek=True
    )
    found = {term: _required(catalog, term) for term in ("ABC" if lqr else "AD")}
    for term in ("E", *catalog.chosen) if lqr else _GENERAL:
        if (variable := catalog.find(term)) is not None:
            found[term] = variable
    if not lqr and any(map(is_stack, found.values())):
        found["t"] = times_of(catalog)
    for variable in found.values():
        if not variable.readable:
            variable.load(None)  # raises what is wrong with it
    return found


def _is_saved(path: Path) -> bool:
    if not path.is_file() or path.suffix.lower() == ".mat":
        return False
    with path.open("rb") as file:
        return file.read(4) == b"\x89HDF"


def _required(catalog: Catalog, term: str) -> Variable:
    if (variable := catalog.find(term)) is None:
        raise catalog.missing(term, term)
    return variable


def _order(matrix: Any) -> int:
    return matrix.shape[0] if getattr(matrix, "shape", ()) else 1


def _mass(catalog: Catalog, term: str, order: int) -> Any:
    variable = catalog.find(term)
    if variable is None or 0 in variable.shape:
        return None
    # Model files often record their sizes as the scalars m and n.
    is_size = variable.name == term.lower() and np.prod(variable.shape) == 1 and order > 1
    return None if is_size and term not in catalog.chosen else catalog.load(variable, SQUARE)


def _thin(catalog: Catalog, variable: Variable, term: str, rows: int, width: int | None) -> Any:
    """A matrix with `rows` rows; one that fits only when transposed is transposed."""
    value = catalog.load(variable, width)
    if sp.issparse(value):
        require_room(f"{term} in full", value.shape)
    matrix = real_matrix(value, term)
    return matrix.T if len(matrix) != rows and matrix.shape[1] == rows else matrix


def _lqr(catalog: Catalog) -> Problem:
    found = {term: _required(catalog, term) for term in "ABC"}
    for term, variable in found.items():
        if is_stack(variable):
            raise ValueError(
                f"{term} is a stack of matrices, which --lqr does not take; "
                "give A, D, S and Q, with their times as t"
            )
    A = catalog.load(found["A"], SQUARE)
    n = _order(A)
    B = _thin(catalog, found["B"], "B", n, None)
    C = catalog.load(found["C"], n if found["C"].shape[-1:] == (n,) else None)
    C = C.T if np.ndim(C) == 2 and C.shape[1] != n and C.shape[0] == n else C
    # Benchmark collections use the name R for other things, so these are never looked for.
    R, terminal = (
        catalog.load(catalog.chosen[term], SQUARE) if term in catalog.chosen else None
        for term in ("R", "terminal")
    )
    return control.lqr(A, B, C=C, E=_mass(catalog, "E", n), R=R, terminal=terminal)


def _whole(catalog: Catalog, variable: Variable, width: int, kind: str) -> Any:
    if not is_stack(variable):
        return catalog.load(variable, width)
    times = catalog.load(times_of(catalog), 1)
    return Varying.from_samples(times, load_stack(catalog, variable), kind)


def _general(catalog: Catalog, kind: str) -> Problem:
    found = [_required(catalog, term) for term in "AD"]
    A, D = (_whole(catalog, variable, SQUARE, kind) for variable in found)
    n, p = _order(A), _order(D)
    S = _term(catalog, "S", ("S1", "S2"), (p, n), kind)
    Q = _term(catalog, "Q", ("F", "G"), (n, p), kind)
    X0 = _term(catalog, "X0", ("Z1", "Z2"), (n, p), kind)
    if S is None or Q is None:
        raise catalog.missing(
            *(("S, nor S1 and S2,", "S") if S is None else ("Q, nor F and G,", "Q"))
        )
    return Problem(A, D, S, Q, X0, _mass(catalog, "M", n), _mass(catalog, "N", p))


def _term(
    catalog: Catalog, term: str, factors: tuple[str, str], shape: tuple[int, int], kind: str
) -> Any:
    """A term given whole or as two factors, or None."""
    whole = catalog.find(term)
    parts = [None if term in catalog.chosen else catalog.find(name) for name in factors]
    if whole is not None and not any(name in catalog.chosen for name in factors):
        if all(parts):
            raise ValueError(
                f"the input has both {term} and its factors {' and '.join(factors)}; "
                f"choose with --var {term}=SOURCE or --var {factors[0]}=SOURCE"
            )
        return _whole(catalog, whole, shape[1], kind)
    if not any(parts):
        return None
    found = [_required(catalog, name) for name in factors]
    if any(map(is_stack, found)):
        times = catalog.load(times_of(catalog), 1)
        lefts, rights = (
            load_stack(catalog, variable)
            if is_stack(variable)
            else [_thin(catalog, variable, name, rows, None)] * np.size(times)
            for variable, name, rows in zip(found, factors, shape, strict=True)
        )
        return Varying.from_samples(times, list(map(LowRank, lefts, rights)), kind)
    left, right = (
        _thin(catalog, *entry, None) for entry in zip(found, factors, shape, strict=True)
    )
    if (len(left), len(right)) != shape or left.shape[1] != right.shape[1]:
        raise ValueError(
            f"{factors[0]} has shape {left.shape} and {factors[1]} {right.shape}; "
            f"expected ({shape[0]}, r) and ({shape[1]}, r)"
        )
    return LowRank(left, right)
