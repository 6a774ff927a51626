"""All that decides a problem file or a run file, and the fingerprint that stands for it.

The plan computes the fingerprint of what it wants. The job computes it again from its arguments
and the code that it has loaded, and writes nothing if the two differ.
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
from workflow.lib.planning import reach, sources
from workflow.lib.planning.code_hash import digest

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


def listed(text: str) -> tuple[str, ...]:
    """A script's option that holds several words."""
    return () if text == "none" else tuple(text.split(","))


@functools.cache
def _versions() -> dict[str, str]:
    return {
        f"the version of {m.__name__}": " or ".join(sorted({m.__version__, version(m.__name__)}))
        for m in (np, scipy)
    }


class Job:
    """A problem, a run, a table or a figure."""

    @property
    def code(self) -> dict[str, str]:
        """A hash of each source file that it can reach."""
        raise NotImplementedError

    @property
    def settings(self) -> dict[str, Any]:
        """All else that decides its result, by names that a message can use."""
        raise NotImplementedError

    @functools.cached_property
    def fingerprint(self) -> str:
        return digest([self.settings, self.code])


@dataclasses.dataclass(frozen=True)
class ProblemJob(Job):
    """`contents` identifies the user's matrices, where the problem is read from files."""

    kind: str
    arguments: dict[str, Any]
    needs: tuple[str, ...] = reach.ANY_PROBLEM
    contents: dict[str, list[str]] = dataclasses.field(default_factory=dict)

    @property
    def code(self) -> dict[str, str]:
        script = f"{KINDS}.{self.kind}"
        home = script if script in sources.modules() else maker(self.kind).__module__
        return reach.code_of_problem(("workflow.scripts.make_problem", home), self.needs)

    @property
    def settings(self) -> dict[str, Any]:
        files = {f"the file of {term}": digest(found) for term, found in self.contents.items()}
        return {**self.arguments, **files, "the kind of problem": self.kind, **_versions()}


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
    problem_needs: tuple[str, ...] = reach.ANY_PROBLEM

    @property
    def code(self) -> dict[str, str]:
        return _code_of_run(self.solver, self.measure, self.t_final == math.inf, self.problem_needs)

    @property
    def settings(self) -> dict[str, Any]:
        """Without the time limit, which makes no difference to a run that ends within it."""
        left_out = "time_limit", "problem_needs"
        own = {key: value for key, value in dataclasses.asdict(self).items() if key not in left_out}
        return own | _versions()


@functools.cache
def _code_of_run(
    solver: str, measure: tuple[str, ...], steady: bool, problem_needs: tuple[str, ...]
) -> dict[str, str]:
    """What the script looks up by name has to be among the roots."""
    measures = (f"workflow.scripts.measures.{what}" for what in measure)
    scripts = "workflow.scripts.run_method", *measures
    return reach.code_of_run(scripts, build_method(solver), steady, problem_needs)
