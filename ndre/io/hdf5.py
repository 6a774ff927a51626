"""Problems and solutions in HDF5. docs/files.md gives the layout."""

import functools
import importlib
from collections.abc import Mapping
from typing import Any

import h5py
import numpy as np

from ndre.integrators.base import FACTORS, FLAGS, MATRICES, Flow, SmallProblem
from ndre.io.atomic import PathLike
from ndre.io.container import Reader, Writer, attributes, create, opened
from ndre.io.expressions import build
from ndre.io.provenance import provenance
from ndre.linalg.checks import Array
from ndre.linalg.lowrank import LowRank
from ndre.methods.base import Trajectory
from ndre.problem import TERMS, Problem
from ndre.solution import Solution


def save(
    path: PathLike, value: Problem | Solution, metadata: Mapping[str, Any] | None = None
) -> None:
    """Write a problem or a solution. An existing file is replaced only by a whole new one.

    `metadata` holds strings, numbers and arrays of your own; `load_metadata` returns them.
    ``save(path, solution.truncated())`` makes a smaller file, with the output times alone.
    """
    if not isinstance(value, Problem | Solution):
        raise ValueError(f"value is a {type(value).__name__}; expected a Problem or a Solution")
    with create(path, "problem" if isinstance(value, Problem) else "solution") as file:
        writer = Writer()
        if isinstance(value, Problem):
            _write_problem(file, writer, value)
        else:
            _write_solution(file, writer, value)
        _write_mapping(file, writer, "metadata", metadata or {})
        _write_mapping(file, writer, "provenance", provenance())


def load_problem(path: PathLike) -> Problem:
    """Read a problem that `save` wrote."""
    with opened(path, "problem") as file:
        reader = Reader()
        # By name, so that solving one kind of problem does not depend on the code of the others.
        kind = getattr(importlib.import_module("ndre.problems"), file.attrs["class"], Problem)
        if not (isinstance(kind, type) and issubclass(kind, Problem)):
            raise ValueError(f"unknown class {file.attrs['class']}")
        problem = kind(**{name: reader.matrix(file[name]) for name in TERMS if name in file})
        vars(problem).update(_read_mapping(file["extras"], reader))
        return problem


def problem_shape(path: PathLike) -> tuple[int, int]:
    """(n, p) of a saved problem, without reading its matrices."""
    with opened(path, "problem") as file:
        return len(file["Q/V"]), len(file["Q/W"])


def load_solution(path: PathLike) -> Solution:
    """Read a solution that `save` wrote."""
    with opened(path, "solution") as file:
        reader, attrs = Reader(), attributes(file)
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
            _Restored(file["flow"], reader) if "flow" in file else None,
            reader.array(file["errors"]) if "errors" in file else np.empty(0),
        )


def load_metadata(path: PathLike) -> dict[str, Any]:
    """A file's `metadata`, with its `kind` and `provenance`, without reading the matrices."""
    with opened(path) as file:
        own = {"kind": file.attrs["kind"], "provenance": attributes(file["provenance"])}
        return {**_read_mapping(file["metadata"], Reader()), **own}


def _write_problem(file: h5py.File, writer: Writer, problem: Problem) -> None:
    file.attrs["class"] = type(problem).__name__
    for name in TERMS:
        if getattr(problem, name) is not None:
            writer.matrix(file, name, getattr(problem, name))
    _write_mapping(file, writer, "extras", problem.extras())


def _write_solution(file: h5py.File, writer: Writer, solution: Solution) -> None:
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
        flow, group = trajectory.flow, file.create_group("flow")
        group.attrs.update(integrator=repr(flow.integrator), duration=flow.duration)
        group.attrs.update({name: int(getattr(flow.problem, name)) for name in FLAGS})
        writer.matrix(group, "start", trajectory.lift(flow.problem.Y0))
        for name in MATRICES:
            writer.array(group, name, getattr(flow.problem, name))
        for name in FACTORS:
            if (factors := getattr(flow.problem, name)) is not None:
                writer.matrix(group, name, LowRank.from_core(factors[0], None, factors[1]))


def _write_mapping(file: h5py.File, writer: Writer, name: str, values: Mapping[str, Any]) -> None:
    group = file.create_group(name, track_order=True)
    for key, value in values.items():
        if isinstance(value, np.ndarray):
            writer.array(group, key, value)
        elif isinstance(value, str | int | float | np.generic):
            group.attrs[key] = value
        else:
            raise ValueError(f"{name}[{key!r}] is {value!r}; expected a string, number or array")


def _read_mapping(group: h5py.Group, reader: Reader) -> dict[str, Any]:
    return {**attributes(group), **{key: reader.array(group[key]) for key in group}}


class _Restored(Trajectory):
    """The stored small equation, which is integrated again when it is first called."""

    def __init__(self, group: h5py.Group, reader: Reader) -> None:
        self._attrs, self._start = attributes(group), reader.matrix(group["start"])
        parts: dict[str, Any] = {name: reader.array(group[name]) for name in MATRICES}
        parts.update({name: bool(self._attrs.get(name, False)) for name in FLAGS})
        for name in set(FACTORS) & set(group):
            factors = reader.matrix(group[name])
            parts[name] = factors.V, factors.W
        self._problem = SmallProblem(**parts)

    @functools.cached_property
    def flow(self) -> Flow:  # type: ignore[override]
        with np.errstate(all="ignore"):
            return build(self._attrs["integrator"]).integrate(
                self._problem, self._attrs["duration"]
            )

    def lift(self, Y: Array) -> LowRank:
        return self._start.with_core(Y)
