"""All that decides a problem file or a run file, and the fingerprint that stands for it.

The plan computes the fingerprint of what it wants. The job computes it again from its arguments,
its input and the code that it has loaded, and writes nothing if the two differ.
"""

import dataclasses
import functools
import importlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from ndre import registry
from ndre.io.expressions import build_method
from ndre.io.provenance import version
from workflow.lib.planning import sources
from workflow.lib.planning.code_hash import code_hash, digest, modules_of

KINDS = "workflow.scripts.problems"
#: The kind of a problem that is read from the user's files.
FILES = "_files"


def kinds() -> list[str]:
    """The files in workflow/scripts/problems, and the kinds of problem that are registered."""
    return sorted({*sources.plug_ins(KINDS), *registry.known(registry.Role.PROBLEM)})


@functools.cache
def maker(kind: str) -> Callable[..., Any]:
    """What makes a kind of problem. By name, so that a job's hash covers no other kind."""
    if f"{KINDS}.{kind}" in sources.modules():
        return importlib.import_module(f"{KINDS}.{kind}").make
    return registry.known(registry.Role.PROBLEM)[kind]


@functools.cache
def _versions() -> dict[str, list[str]]:
    return {m.__name__: sorted({m.__version__, version(m.__name__)}) for m in (np, scipy)}


@dataclasses.dataclass(frozen=True)
class Job:
    @property
    def roots(self) -> tuple[str, ...]:
        """The modules that the job runs. What it looks up by name has to be among them."""
        raise NotImplementedError

    @property
    def code_hash(self) -> str:
        return code_hash(*self.roots)

    def describe(self) -> dict[str, Any]:
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {**fields, "code_hash": self.code_hash, "versions": _versions()}

    @functools.cached_property
    def fingerprint(self) -> str:
        return digest(self.describe())


@dataclasses.dataclass(frozen=True)
class ProblemJob(Job):
    """`contents` identifies the user's matrices, where the problem is read from files."""

    kind: str
    arguments: dict[str, Any]
    contents: dict[str, list[str]] = dataclasses.field(default_factory=dict)

    @property
    def roots(self) -> tuple[str, ...]:
        script = f"{KINDS}.{self.kind}"
        home = script if script in sources.modules() else maker(self.kind).__module__
        return "workflow.scripts.make_problem", home


@dataclasses.dataclass(frozen=True)
class RunJob(Job):
    """`problem` is the fingerprint of its input. An infinite `t_final` asks for the limit."""

    problem: str
    solver: str
    rtol: float
    t_final: float
    outputs: int
    truncation: float
    time_limit: float
    measure: tuple[str, ...]
    keep_factors: bool
    repeats: int
    threads: int
    exclusive: bool

    @property
    def roots(self) -> tuple[str, ...]:
        measures = (f"workflow.scripts.measures.{what}" for what in self.measure)
        steady = ["ndre.methods.stabilising"] * (self.t_final == math.inf)
        return "workflow.scripts.run_method", *_solver_modules(self.solver), *measures, *steady


@functools.cache
def _solver_modules(solver: str) -> tuple[str, ...]:
    return tuple(modules_of(build_method(solver)))
