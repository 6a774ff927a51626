"""Problems and solutions in HDF5. docs/files.md gives the layout."""

import dataclasses
import functools
import urllib.parse
import warnings
from collections.abc import Mapping
from typing import Any

import h5py
import numpy as np

from ndre import registry
from ndre.coefficients.checks import TERMS, VARYING_TERMS
from ndre.coefficients.piecewise import Piecewise
from ndre.coefficients.structure import Structure
from ndre.errors import UnknownPart
from ndre.integrators.base import Flow, Integrator, integrate_with
from ndre.integrators.small import FACTORS, MATRICES, SmallProblem
from ndre.integrators.small_varying import VaryingProblem
from ndre.io.atomic import PathLike
from ndre.io.container import (
    VARYING_VERSION,
    MatrixReader,
    MatrixWriter,
    attributes,
    create,
    opened,
    require_version,
)
from ndre.io.expressions import build
from ndre.io.provenance import provenance
from ndre.linalg.complex_bases import ComplexBases
from ndre.linalg.lowrank import LowRank
from ndre.problem import Problem
from ndre.solution import Solution
from ndre.trajectory import ComplexTrajectory, Recipe, Trajectory

_REGISTER_ADVICE = "import or give as a plug-in the file that registers it"


def save(
    path: PathLike, value: Problem | Solution, metadata: Mapping[str, Any] | None = None
) -> None:
    """Write a problem or a solution. An existing file is replaced only by a whole new one.

    `metadata` holds strings, numbers and arrays of your own; `load_metadata` returns them.
    ``save(path, solution.truncated())`` makes a smaller file, with the output times alone.

    Examples
    --------
    >>> import ndre
    >>> problem = ndre.Problem(A=1, D=1, S=0, Q=2)  # x' = 2 - 2x, so x = 1 - exp(-2t)
    >>> ndre.save("problem.h5", problem)
    >>> ndre.save("result.h5", ndre.solve(problem, (0, 1)), metadata={"run": 7})
    >>> print(f"{ndre.load_solution('result.h5').X[-1][0, 0]:.6f}")
    0.864665
    """
    if not isinstance(value, Problem | Solution):
        raise ValueError(f"value is a {type(value).__name__}; expected a Problem or a Solution")
    with create(path, "problem" if isinstance(value, Problem) else "solution") as file:
        writer = MatrixWriter()
        if isinstance(value, Problem):
            _write_problem(file, writer, value)
        else:
            _write_solution(file, writer, value)
        _write_mapping(file, writer, "metadata", metadata or {})
        _write_mapping(file, writer, "provenance", provenance())


def load_problem(path: PathLike) -> Problem:
    """Read a problem that `save` wrote.

    A problem whose class is not registered comes back as a plain `Problem`, with a warning.

    Examples
    --------
    >>> import ndre
    >>> ndre.save("problem.h5", ndre.Problem(A=1, D=1, S=0, Q=2))  # x' = 2 - 2x, which tends to 1
    >>> problem = ndre.load_problem("problem.h5")
    >>> print(f"{ndre.steady_state(problem).X[0][0, 0]:.6f}")
    1.000000
    """
    with opened(path, "problem") as file:
        reader, name = MatrixReader(), file.attrs["class"]
        terms = {name: reader.matrix(file[name]) for name in TERMS if name in file}
        kind = registry.known(registry.Role.PROBLEM).get(name)
        known = kind if isinstance(kind, type) and issubclass(kind, Problem) else None
        problem = (known or Problem)._restored(terms, _read_mapping(file["extras"], reader))
    if known is None:
        warnings.warn(
            f"{path} holds a {name}, which is not registered, so it is loaded as a plain Problem "
            f"without that class's methods; {_REGISTER_ADVICE}",
            stacklevel=2,
        )
    return problem


def problem_shape(path: PathLike) -> tuple[int, int]:
    """(n, p) of a saved problem, without reading its matrices."""
    with opened(path, "problem") as file:
        if "X0/V" not in file:
            return load_problem(path).shape
        return len(file["X0/V"]), len(file["X0/W"])


def load_solution(path: PathLike) -> Solution:
    """Read a solution that `save` wrote.

    Examples
    --------
    A loaded solution can still be evaluated between its output times.

    >>> import math
    >>> import ndre
    >>> problem = ndre.Problem(A=1, D=1, S=0, Q=2)  # x' = 2 - 2x, so x = 1 - exp(-2t)
    >>> ndre.save("result.h5", ndre.solve(problem, (0, 1)))
    >>> solution = ndre.load_solution("result.h5")
    >>> print(f"{solution(0.5)[0, 0]:.6f} {1 - math.exp(-1):.6f}")
    0.632121 0.632121
    """
    with opened(path, "solution") as file:
        reader, attrs = MatrixReader(), attributes(file)
        t = reader.array(file["t"])
        X, X_dot = (
            [reader.matrix(file[f"{name}/{k}"]) for k in range(len(t))] for name in ("X", "X_dot")
        )
        return Solution(
            t,
            X,
            X_dot,
            attrs["status"],
            attrs["message"],
            attrs["error_estimate"],
            _read_mapping(file["history"], reader),
            _read_mapping(file["stats"], reader),
            (float(attrs["t_span"][0]), float(attrs["t_span"][1])),
            _read_trajectory(file["flow"], reader) if "flow" in file else None,
            reader.array(file["errors"]) if "errors" in file else np.empty(0),
        )


def load_metadata(path: PathLike) -> dict[str, Any]:
    """A file's `metadata`, with its `kind` and `provenance`, without reading the matrices.

    Examples
    --------
    >>> import ndre
    >>> ndre.save("problem.h5", ndre.Problem(A=1, D=1, S=0, Q=2), metadata={"mesh": "coarse"})
    >>> metadata = ndre.load_metadata("problem.h5")
    >>> metadata["kind"], metadata["mesh"]
    ('problem', 'coarse')
    """
    with opened(path) as file:
        own = {"kind": file.attrs["kind"], "provenance": attributes(file["provenance"])}
        return {**_read_mapping(file["metadata"], MatrixReader()), **own}


def _write_problem(file: h5py.File, writer: MatrixWriter, problem: Problem) -> None:
    file.attrs["class"] = registry.name_of(type(problem))
    for name in TERMS:
        if getattr(problem, name) is not None:
            writer.matrix(file, name, getattr(problem, name))
    _write_mapping(file, writer, "extras", problem.extras())


def _write_solution(file: h5py.File, writer: MatrixWriter, solution: Solution) -> None:
    for name in ("status", "message", "error_estimate", "t_span"):
        file.attrs[name] = getattr(solution, name)
    writer.array(file, "t", solution.t)
    writer.array(file, "errors", solution.errors)
    for name in ("X", "X_dot"):
        group = file.create_group(name)
        for k, X in enumerate(getattr(solution, name)):
            writer.matrix(group, str(k), X)
    _write_mapping(file, writer, "history", solution.history)
    _write_mapping(file, writer, "stats", solution.stats)
    if isinstance(trajectory := solution.trajectory, Trajectory):
        small, duration, integrator = trajectory.recipe()
        group = file.create_group("flow")
        group.attrs.update(integrator=integrator, duration=duration)
        flags = small.structure.flags() | {"extended": small.extended, "projected": small.projected}
        group.attrs.update({name: int(flag) for name, flag in flags.items()})
        writer.matrix(group, "start", trajectory.lift(small.Y0))
        for name in MATRICES:
            writer.array(group, name, getattr(small, name))
        for name in FACTORS:
            if (factors := getattr(small, name)) is not None:
                writer.matrix(group, name, LowRank.from_core(factors[0], None, factors[1]))
        if isinstance(trajectory, ComplexTrajectory):
            writer.array(group, "left", trajectory.bases.left)
            writer.array(group, "right", trajectory.bases.right)
        if isinstance(small, VaryingProblem):
            _write_time_dependence(group.create_group("varying"), writer, small)


def _write_time_dependence(group: h5py.Group, writer: MatrixWriter, small: VaryingProblem) -> None:
    require_version(group, VARYING_VERSION)
    for name, value in vars(small.profile).items():
        writer.array(group, name, value.astype(np.int8) if value.dtype == bool else value)
    for name, stack in zip(VARYING_TERMS, small.parts, strict=True):
        writer.array(group, name, stack)
    if small.S_owners is not None:
        writer.array(group, "S_owners", small.S_owners)
    if small.S_rank is not None:
        group.attrs["S_rank"] = small.S_rank


def _read_time_dependence(group: h5py.Group, reader: MatrixReader) -> dict[str, Any]:
    fields = {
        field.name: reader.array(group[field.name]) for field in dataclasses.fields(Piecewise)
    }
    return {
        "profile": Piecewise(**{**fields, "edges": fields["edges"].astype(bool)}),
        "parts": tuple(reader.array(group[name]) for name in VARYING_TERMS),
        "S_owners": reader.array(group["S_owners"]) if "S_owners" in group else None,
        "S_rank": int(group.attrs["S_rank"]) if "S_rank" in group.attrs else None,
    }


def _write_mapping(
    file: h5py.File, writer: MatrixWriter, name: str, values: Mapping[str, Any]
) -> None:
    """Write a mapping as the group `name`: arrays as datasets, and other values as attributes."""
    group = file.create_group(name, track_order=True)
    for key, value in values.items():
        if not (isinstance(key, str) and key and "\0" not in key):
            raise ValueError(f"{name} has the key {key!r}; expected a string that is not empty")
        if isinstance(value, np.ndarray) and value.dtype.kind in "OUMm":
            raise ValueError(f"{name}[{key!r}] is an array of {value.dtype}; expected numbers")
        if isinstance(value, np.ndarray) and ("/" in key or key == "."):
            # HDF5 would take it for a path.
            escaped = urllib.parse.quote(key, safe="").replace(".", "%2E")
            while escaped in values:
                escaped += "%"
            group.create_dataset(escaped, data=value).attrs["key"] = key
        elif isinstance(value, np.ndarray):
            writer.array(group, key, value)
        elif isinstance(value, str | int | float | complex | np.generic):
            group.attrs[key] = value
        else:
            raise ValueError(f"{name}[{key!r}] is {value!r}; expected a string, number or array")


def _read_mapping(group: h5py.Group, reader: MatrixReader) -> dict[str, Any]:
    values = attributes(group)
    for name, node in group.items():
        if isinstance(node, h5py.Group):  # a key with a slash may be stored as a path
            values |= {f"{name}/{key}": Z for key, Z in _read_mapping(node, reader).items()}
        else:
            values[node.attrs.get("key", name)] = reader.array(node)
    return values


def _read_trajectory(group: h5py.Group, reader: MatrixReader) -> Trajectory:
    stored = _StoredTrajectory(group, reader)
    if "left" not in group:
        return stored
    maps = (reader.array(group[name]) for name in ("left", "right"))
    return ComplexTrajectory(stored, ComplexBases(reader.matrix(group["start"]), *maps))


class _StoredTrajectory(Trajectory):
    """X(t) from a file: the stored small equation is integrated again on the first call."""

    def __init__(self, group: h5py.Group, reader: MatrixReader) -> None:
        attrs, self._start = attributes(group), reader.matrix(group["start"])
        parts: dict[str, Any] = {name: reader.array(group[name]) for name in MATRICES}
        parts.update({name: bool(attrs.get(name)) for name in ("extended", "projected")})
        for name in set(FACTORS) & set(group):
            factors = reader.matrix(group[name])
            parts[name] = factors.V, factors.W
        structure = Structure.from_flags(bool(attrs["symmetric"]), bool(attrs["pole_free"]))
        if "varying" in group:
            parts.update(_read_time_dependence(group["varying"], reader))
        problem_class = VaryingProblem if "varying" in group else SmallProblem
        small = problem_class(**parts, structure=structure)
        self._recipe = Recipe(small, attrs["duration"], attrs["integrator"])

    def recipe(self) -> Recipe:
        return self._recipe

    @functools.cached_property
    def flow(self) -> Flow:  # type: ignore[override]
        small, duration, text = self._recipe
        try:
            if not isinstance(integrator := build(text), Integrator):
                raise ValueError("it is not an integrator")
        except ValueError as error:
            raise UnknownPart(
                f"X between the output times needs the integrator {text}, which cannot be made "
                f"({error}); {_REGISTER_ADVICE}"
            ) from None
        with np.errstate(all="ignore"):
            return integrate_with(integrator, small, duration)

    def lift(self, Y: Any) -> LowRank:
        return self._start.with_core(Y)

    def __call__(self, t: float) -> LowRank:
        return super().__call__(t) if self._start.rank else self._start
