"""Expand the config's experiments into problem files and runs."""

import dataclasses
import hashlib
import inspect
import itertools
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import scipy

import ndre
from checked_config import ConfigError
from code_hash import code_hash, digest, modules_of
from ndre.io.expressions import build_method, suggestion
from ndre.io.provenance import version

Entry = dict[str, Any]
VERSIONS = {m.__name__: sorted({m.__version__, version(m.__name__)}) for m in (np, scipy)}


@dataclasses.dataclass(frozen=True)
class Job:
    """One HDF5 file. `spec` is all that decides its contents."""

    path: str
    spec: Entry
    inputs: list[str]

    @property
    def fingerprint(self) -> str:
        return digest(self.spec)

    def describe(self) -> Entry:
        return {
            **self.spec,
            "inputs": self.inputs,
            "output": self.path,
            "fingerprint": self.fingerprint,
        }


def slug(name: str) -> str:
    """A name that is safe in a path. Others keep a hash, so that they stay distinct."""
    if re.fullmatch(r"\w[\w.+-]{0,99}", name, re.ASCII):
        return name
    return re.sub(r"\W+", "_", name, flags=re.ASCII)[:60] + digest(name)[:6]


def require_known(name: str, known: Iterable[str], key: str) -> None:
    if name not in known:
        raise ConfigError(key, f"{name!r} is unknown; {suggestion(name, known)}")


def _sweep(values: Mapping[str, Any]) -> Iterator[tuple[Entry, Entry]]:
    """Every combination of the listed values, with the part of it that varies."""
    lists = {key: value for key, value in values.items() if isinstance(value, list)}
    for combination in itertools.product(*lists.values()):
        varied = dict(zip(lists, combination, strict=True))
        yield {**values, **varied}, varied


def _suffixed(name: str, varied: Entry) -> str:
    return slug(name) + "".join(f"_{slug(key)}{value}" for key, value in varied.items())


class Runs:
    """All problem and solve jobs, and each experiment's cells.

    A cell describes one method at one size to a table or figure; its `run` is None if the config
    leaves that size out for that method.
    """

    def __init__(self, config: Entry) -> None:
        self.config = config
        self.jobs: dict[str, Job] = {}
        self.cells: dict[str, list[Entry]] = {}
        for name, experiment in config["experiments"].items():
            if experiment is not None:
                self.cells[name] = list(self._experiment(name, experiment))

    def _add(self, job: Job, key: str) -> Job:
        if self.jobs.setdefault(job.path, job) != job:
            raise ConfigError(key, f"two different jobs would write {job.path}; rename one")
        return job

    def _experiment(self, name: str, experiment: Entry) -> Iterator[Entry]:
        key = f"experiments.{name}"
        for field in ("methods", "overrides"):
            for method in experiment.get(field, ()):
                require_known(method, self.config["methods"], f"{key}.{field}")
        for parameters, varied in _sweep(experiment.get("parameters", {})):
            folder = _suffixed(name, varied)
            for n, spec in _problems(key, experiment, parameters):
                path = f"data/problems/{folder}-n{n}.h5"
                problem = self._add(Job(path, spec, experiment.get("files", [])), key)
                place = {"experiment": name, "parameters": varied, "n": n}
                for method in experiment["methods"]:
                    yield from self._cells(experiment, method, problem, folder, place)

    def _entry(self, experiment: Entry, method: str) -> Entry:
        base, override = (
            self.config["methods"][method],
            experiment.get("overrides", {}).get(method, {}),
        )
        shared = {key: self.config[key] for key in ("rtol", "truncation", "time_limit")}
        settings = {**base.get("settings", {}), **override.get("settings", {})}
        return {**shared, **base, **override, "settings": settings}

    def _cells(
        self, experiment: Entry, method: str, problem: Job, folder: str, place: Entry
    ) -> Iterator[Entry]:
        entry, n = self._entry(experiment, method), place["n"]
        key = f"experiments.{place['experiment']}"
        reference = experiment.get("reference", "reference")
        reference = reference and entry.get("reference", reference)
        steady = entry.get("steady", False)
        for values, varied in _sweep({**entry["settings"], "rtol": entry["rtol"]}):
            cell = {
                **place,
                "method": method,
                "label": entry.get("label", method),
                "settings": varied,
            }
            if n not in entry.get("sizes", [n]):
                yield {**cell, "run": None, "reference": None}
                continue
            path = f"data/runs/{folder}/{_suffixed(method, varied)}-n{n}.h5"
            run = self._run(
                path, experiment, method, {**entry, "steady": steady}, values, problem, key
            )
            cell.update(run=[run.path, run.fingerprint], reference=None)
            if reference and reference != method:
                require_known(reference, self.config["methods"], f"{key}.reference")
                other = {"measure": [], **self._entry(experiment, reference), "steady": steady}
                values = {**other["settings"], "rtol": other["rtol"]}
                if any(isinstance(value, list) for value in values.values()):
                    raise ConfigError(f"{key}.reference", f"{reference!r} is a sweep, not one run")
                path = f"data/runs/{folder}/{slug(reference)}{'-steady' * steady}-n{n}.h5"
                timed = reference in experiment["methods"] and not steady
                if timed:
                    other = {**self._entry(experiment, reference), "steady": False}
                run = self._run(path, experiment, reference, other, values, problem, key, timed)
                cell["reference"] = [run.path, run.fingerprint]
            yield cell

    def _run(
        self,
        path: str,
        experiment: Entry,
        name: str,
        entry: Entry,
        values: Entry,
        problem: Job,
        key: str,
        timed: bool = True,
    ) -> Job:
        try:
            method = build_method(entry["solver"], {k: v for k, v in values.items() if k != "rtol"})
        except ValueError as error:
            where = f"{key}.overrides" if name in experiment.get("overrides", {}) else "methods"
            raise ConfigError(f"{where}.{name}", str(error)) from None
        measure = entry.get("measure", ["residual"])
        roots = ["run_method", *modules_of(method), *(f"measure_{what}" for what in measure)]
        timing = self.config["timing"]
        spec = {
            "problem": problem.fingerprint,
            "solver": repr(method),
            "rtol": values["rtol"],
            "t_final": None if entry["steady"] else experiment.get("t_final", 1),
            "outputs": 1 if entry["steady"] else experiment.get("outputs", 1),
            "truncation": entry["truncation"],
            "time_limit": entry["time_limit"],
            "keep_factors": entry.get("keep_factors", True),
            "measure": measure,
            "timing": timing if timed else {**timing, "repeats": 1, "exclusive": False},
            "code_hash": code_hash(roots),
            "versions": VERSIONS,
        }
        return self._add(Job(path, spec, [problem.path]), key)


def _problems(key: str, experiment: Entry, parameters: Entry) -> Iterator[tuple[int, Entry]]:
    """The size and the spec of each problem file."""
    generated = {"problem", "sizes", "parameters"} & experiment.keys()
    from_files = {"files", "lqr", "variables", "decimal"} & experiment.keys()
    if "files" in experiment and not generated:
        yield _file_problem(key, experiment)
        return
    if from_files or not {"problem", "sizes"} <= generated:
        raise ConfigError(key, "expected either problem and sizes, or files")
    generator = getattr(ndre.problems, experiment["problem"])
    names = list(inspect.signature(generator).parameters)[1:]
    for name in parameters:
        require_known(name, names, f"{key}.parameters")
    try:
        generator(min(*experiment["sizes"], 4), **parameters)
    except (ValueError, TypeError) as error:
        raise ConfigError(f"{key}.parameters", str(error)) from None
    code = {"code_hash": code_hash(["make_problem", generator.__module__]), "versions": VERSIONS}
    for n in experiment["sizes"]:
        yield (
            n,
            {
                "maker": f"problems.{experiment['problem']}",
                "arguments": {"n": n, **parameters},
                **code,
            },
        )


def _file_problem(key: str, experiment: Entry) -> tuple[int, Entry]:
    """The files are read here already, for the size that names the runs, and to fail early."""
    arguments = {
        name: experiment[name] for name in ("lqr", "variables", "decimal") if name in experiment
    }
    try:
        problem = ndre.read_problem(experiment["files"], **arguments)
    except (ValueError, OSError) as error:
        raise ConfigError(f"{key}.files", str(error)) from None
    sources = [*experiment["files"], *experiment.get("variables", {}).values()]
    sources += [source.rpartition(":")[0] for source in sources if ":" in source]
    contents = []
    for path in map(Path, sources):
        for file in filter(Path.is_file, sorted(path.iterdir()) if path.is_dir() else [path]):
            with file.open("rb") as stream:
                contents.append(hashlib.file_digest(stream, "sha256").hexdigest()[:16])
    roots = ["make_problem", ndre.read_problem.__module__, type(problem).__module__]
    return problem.shape[0], {
        "maker": "read_problem",
        "arguments": {"paths": experiment["files"], **arguments},
        "contents": contents,
        "code_hash": code_hash(roots),
        "versions": VERSIONS,
    }
