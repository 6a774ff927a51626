"""Expand one of the config's experiments into problem files, runs and cells."""

import functools
import inspect
import itertools
import math
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from ndre import registry
from ndre.io.expressions import build_method, suggestion
from workflow.lib.planning.code_hash import digest, modules_of
from workflow.lib.planning.config import ConfigError
from workflow.lib.planning.jobs import FILES, ProblemJob, RunJob, kinds, maker
from workflow.lib.planning.reach import ANY_PROBLEM, needs_of_problem
from workflow.scripts.problems import _files

Entry = dict[str, Any]
Jobs = dict[str, ProblemJob | RunJob]
_FILE_OPTIONS = "lqr", "variables", "decimal", "interpolation", "order"


class Cell(NamedTuple):
    """One method at one size, as a table or figure sees it.

    `parameters` and `settings` are the swept ones of the problem and the method. `run` and
    `reference` are a path and its fingerprint, or None where the config asks for none. `given` has
    all of the method's settings, with `rtol` and `t_final`.
    """

    experiment: str
    parameters: Entry
    n: int
    method: str
    label: str
    settings: Entry
    note: str = ""
    given: Entry | None = None
    run: tuple[str, str] | None = None
    reference: tuple[str, str] | None = None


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


class Experiment:
    """Nothing is expanded, and none of the user's files is opened, until it is asked for."""

    def __init__(self, name: str, config: Entry) -> None:
        self.name, self.config, self.key = name, config, f"experiments.{name}"
        self.entry = config["experiments"][name]
        for field in ("methods", "overrides"):
            for method in self.entry.get(field, ()):
                require_known(method, config["methods"], f"{self.key}.{field}")
        self.references = {r for m in self.entry["methods"] if (r := self._reference_of(m))}
        for reference in self.references:
            require_known(reference, config["methods"], f"{self.key}.reference")
        #: The parameters of each problem and the swept ones, by the name of its files.
        self.folders = {
            _suffixed(name, varied): (parameters, varied)
            for parameters, varied in _sweep(self.entry.get("parameters", {}))
        }

    @property
    def jobs(self) -> Jobs:
        """By the path of their file. Listing them finishes the check of the config."""
        return self._expanded[0]

    @property
    def cells(self) -> list[Cell]:
        return self._expanded[1]

    @functools.cached_property
    def outline(self) -> _files.Outline:
        """The headers of the user's files."""
        try:
            return _files.outline(**self._file_arguments())
        except (ValueError, OSError) as error:
            raise ConfigError(f"{self.key}.files", str(error)) from None

    def runs(self, method: str) -> bool:
        """Whether the method runs at some size."""
        allowed = self._method(method).get("sizes")
        return allowed is None or bool(set(allowed) & set(self.entry.get("sizes", allowed)))

    def _file_arguments(self) -> Entry:
        options = {k: self.entry[k] for k in _FILE_OPTIONS if k in self.entry}
        return {"paths": self.entry["files"], **options}

    def _method(self, method: str) -> Entry:
        base, override = self.config["methods"][method], self.entry.get("overrides", {})
        override = override.get(method, {})
        shared = {key: self.config[key] for key in ("rtol", "truncation", "time_limit")}
        settings = {**base.get("settings", {}), **override.get("settings", {})}
        return {**shared, **base, **override, "settings": settings}

    def _t_final(self, steady: bool) -> float:
        return math.inf if steady else float(self.entry.get("t_final", 1))

    def _reference_of(self, method: str) -> str | None:
        reference = self.entry.get("reference", "reference")
        reference = reference and self._method(method).get("reference", reference)
        return None if reference == method else reference

    @functools.cached_property
    def _expanded(self) -> tuple[Jobs, list[Cell]]:
        jobs: Jobs = {}
        cells = []
        for folder, (parameters, varied) in self.folders.items():
            for n, problem in self._problems(parameters):
                jobs[f"data/problems/{folder}-n{n}.h5"] = problem
                for method in self.entry["methods"]:
                    place = Cell(self.name, varied, n, method, method, {})
                    cells += self._cells(place, folder, problem, jobs)
        return jobs, cells

    def _problems(self, parameters: Entry) -> Iterator[tuple[int, ProblemJob]]:
        generated = {"problem", "sizes", "parameters"} & self.entry.keys()
        from_files = {"files", *_FILE_OPTIONS} & self.entry.keys()
        if "files" in self.entry and not generated:
            contents = self.outline.contents
            yield self.outline.n, ProblemJob(FILES, self._file_arguments(), contents=contents)
            return
        if from_files or not {"problem", "sizes"} <= generated:
            raise ConfigError(self.key, "expected either problem and sizes, or files")
        needs = _tried(self.entry["problem"], parameters, self.key)
        for n in self.entry["sizes"]:
            yield n, ProblemJob(self.entry["problem"], {"n": n, **parameters}, needs)

    def _cells(self, place: Cell, folder: str, problem: ProblemJob, jobs: Jobs) -> list[Cell]:
        def add(stem: str, job: RunJob) -> tuple[str, str]:
            path = f"data/runs/{folder}/{stem}-n{place.n}.h5"
            if jobs.setdefault(path, job) != job:
                raise ConfigError(self.key, f"two different jobs would write {path}; rename one")
            return path, job.fingerprint

        entry, reference, cells = self._method(place.method), self._reference_of(place.method), []
        steady = entry.get("steady", False)
        for values, varied in _sweep({**entry["settings"], "rtol": entry["rtol"]}):
            cell = place._replace(
                label=entry.get("label", place.method),
                settings=varied,
                note=entry.get("note", ""),
                given={**values, "t_final": self._t_final(steady)},
            )
            if place.n in entry.get("sizes", [place.n]):
                run = self._run(place.method, entry, values, problem, steady, timed=True)
                cell = cell._replace(run=add(_suffixed(place.method, varied), run))
                if reference:
                    run = self._reference_run(reference, problem, steady)
                    cell = cell._replace(reference=add(slug(reference) + "-steady" * steady, run))
            cells.append(cell)
        return cells

    def _reference_run(self, name: str, problem: ProblemJob, steady: bool) -> RunJob:
        """It is neither timed nor measured, unless it is one of the experiment's own runs too."""
        timed = name in self.entry["methods"] and not steady
        entry = self._method(name) if timed else {"measure": [], **self._method(name)}
        values = {**entry["settings"], "rtol": entry["rtol"]}
        if any(isinstance(value, list) for value in values.values()):
            raise ConfigError(f"{self.key}.reference", f"{name!r} is a sweep, not one run")
        return self._run(name, entry, values, problem, steady, timed)

    def _run(
        self, name: str, entry: Entry, values: Entry, problem: ProblemJob, steady: bool, timed: bool
    ) -> RunJob:
        try:
            solver = _spelled_out(entry["solver"], *(i for i in values.items() if i[0] != "rtol"))
        except ValueError as error:
            override = self.entry.get("overrides", {}).get(name, {})
            overridden = "solver" in override or "settings" in override
            where = f"{self.key}.overrides" if overridden else "methods"
            raise ConfigError(f"{where}.{name}", str(error)) from None
        timing = self.config["timing"]
        return RunJob(
            problem=problem.fingerprint,
            solver=solver,
            rtol=float(values["rtol"]),
            t_final=self._t_final(steady),
            outputs=1 if steady else self.entry.get("outputs", 1),
            truncation=float(entry["truncation"]),
            time_limit=float(entry["time_limit"]),
            measure=tuple(entry.get("measure", ["residual"])),
            keep_factors=entry.get("keep_factors", True),
            repeats=timing["repeats"] if timed else 1,
            threads=timing["threads"],
            exclusive=timed and timing["exclusive"],
            problem_needs=problem.needs,
        )


@functools.cache
def _spelled_out(solver: str, *settings: tuple[str, float]) -> str:
    """With double quotes, which read better inside a shell's single ones."""
    method = build_method(solver, dict(settings))
    list(modules_of(method))  # raises if a part does not keep its arguments
    return registry.as_text(method).replace("'", '"')


def _tried(kind: str, parameters: Entry, key: str) -> tuple[str, ...]:
    """Check the parameters, and return what such a problem needs of the package.

    A kind that names a `TRIAL_SIZE` is made at that size, which shows both.
    """
    require_known(kind, kinds(), f"{key}.problem")
    signature = inspect.signature(make := maker(kind))
    for name in parameters:
        require_known(name, list(signature.parameters)[1:], f"{key}.parameters")
    try:
        signature.bind(n=1, **parameters)
        if trial := getattr(inspect.getmodule(make), "TRIAL_SIZE", None):
            return needs_of_problem(make(n=trial, **parameters))
    except (ValueError, TypeError) as error:
        raise ConfigError(f"{key}.parameters", str(error)) from None
    return ANY_PROBLEM
