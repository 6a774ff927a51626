"""What the rules ask of the plan: a job's inputs, settings and resources, given its wildcards."""

import json
import re
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeAlias

import yaml
from snakemake.exceptions import WorkflowError
from snakemake.io import ancient
from snakemake.logging import logger
from snakemake.utils import update_config

from ndre.errors import FileFormatError
from ndre.io.hdf5 import load_metadata
from workflow.lib.planning import internals, resources
from workflow.lib.planning.config import ConfigError
from workflow.lib.planning.experiments import slug
from workflow.lib.planning.footprint import Footprint
from workflow.lib.planning.jobs import FILES
from workflow.lib.planning.plan import Plan, Product
from workflow.lib.planning.recovery import claim_folder
from workflow.lib.planning.sources import ROOT
from workflow.lib.planning.staleness import audit

PROBLEM_FILE = "data/problems/{experiment}-n{n}.h5"
RUN_FILE = "data/runs/{experiment}/{method}-n{n}.h5"
# Assumed largest count of numbers for each state of a generated problem.
_NUMBERS_PER_STATE = 12

Function: TypeAlias = Callable[..., Any]


class Lookup:
    """Each method returns the function of the wildcards that a rule's directive wants."""

    def __init__(self, workflow: Any, config: Mapping[str, Any]) -> None:
        if "conda" in internals.deployments(workflow):
            raise WorkflowError(
                "--sdm conda is not offered: a job has to have the NumPy and SciPy that planned "
                "it. Install ndre[workflow] in your environment, and start Snakemake from there."
            )
        self._workflow, self._prefix = workflow, internals.prefix(workflow)
        self._stale: set[str] = set()
        # A `module` statement skips the configfile directive, and may give only a few keys.
        whole = yaml.safe_load((ROOT / "config/config.yaml").read_text("utf-8-sig"))
        update_config(whole, config)
        try:
            self.plan = Plan(whole)
            if internals.is_leader(workflow):
                self._audit()
        except ConfigError as error:
            raise WorkflowError(str(error)) from None
        if internals.is_leader(workflow) and not internals.is_dry_run(workflow):
            self._alive = claim_folder(Path(self._prefix))

    def launcher(self, wildcards: Any, input: Any) -> list[str]:
        """The start of every command. Snakemake does not track a function of `input`, so that
        moving the checkout reruns nothing."""
        plugins = [word for path in self.plan.plugins for word in ("--plugin", str(path))]
        return [sys.executable, str(ROOT / "workflow/job.py"), *plugins]

    def _audit(self) -> None:
        self._stale, unreadable, unplanned = audit(self.plan, Path(self._prefix))
        for message in unreadable:
            logger.warning(message)
        if self._stale:
            heading = "Other code or settings made these files; they are made again if needed:"
            logger.warning("\n  ".join([heading, *sorted(self._stale)]))
        if unplanned:
            logger.warning(f"Not in this config, and left as they are: {', '.join(unplanned)}")

    def _job(self, pattern: str, wildcards: Any) -> Any:
        path = pattern.format(**wildcards)
        if (job := self.plan.job(wildcards.experiment, path)) is None:
            raise WorkflowError(f"the config has no job for {path}; add its size or method there")
        return job

    def _is_current(self, path: str) -> bool:
        return path not in self._stale and Path(self._prefix + path).exists()

    def rerun_if_stale(self, pattern: str) -> Function:
        """No input, but a rerun if the stored problem or run is not what the plan would make."""

        def hook(wildcards: Any) -> list[str]:
            self._job(pattern, wildcards)
            if (path := pattern.format(**wildcards)) in self._stale:
                internals.force(self._workflow, self._prefix + path)
            return []

        return hook

    # Below a job that has to run, Snakemake looks at no job for its own sake, and it does not pass
    # through an ancient input. So whatever is not current gets a plain path to its problems.
    def ancient_if_current(self, problem: str) -> Function:
        """A run that is still right is kept, however new the file of its problem is."""

        def hook(wildcards: Any) -> Any:
            path = problem.format(**wildcards)
            return ancient(path) if self._is_current(RUN_FILE.format(**wildcards)) else path

        return hook

    def remake_if_stale(self, product: Product) -> Function:
        """The same for a table or figure. While it is current, this is no input."""

        def hook(wildcards: Any) -> list[str]:
            if all(map(self._is_current, product.outputs)):
                return []
            for path in self._stale.intersection(product.outputs):
                internals.force(self._workflow, self._prefix + path)
            runs = map(Path, [*product.runs, *product.references])
            sizes = {(run.parent.name, run.stem.rpartition("-n")[2]) for run in runs}
            return sorted(PROBLEM_FILE.format(experiment=name, n=n) for name, n in sizes)

        return hook

    def problem(self, name: str) -> Function:
        """A field of the `ProblemJob`."""
        return lambda wildcards: _as_argument(getattr(self._job(PROBLEM_FILE, wildcards), name))

    def run(self, name: str) -> Function:
        """A field of the `RunJob`."""
        return lambda wildcards: _as_argument(getattr(self._job(RUN_FILE, wildcards), name))

    def users_files(self, wildcards: Any) -> list[str]:
        """Absolute, so that a module's prefix does not move them."""
        if self._job(PROBLEM_FILE, wildcards).kind != FILES:
            return []
        return [str(p.absolute()) for p in self.plan.experiment(wildcards.experiment).outline.files]

    def reference_pattern(self) -> str:
        """What matches the files of the methods that are references and nothing else."""
        names = sorted(re.escape(slug(name)) for name in self.plan.reference_methods())
        return f"(?:{'|'.join(names) or '(?!)'})(?:-steady)?"

    def threads(self, wildcards: Any) -> int:
        """A job that claims every core runs alone. The script pins its BLAS threads itself."""
        job = self._job(RUN_FILE, wildcards)
        alone = job.exclusive and not internals.on_cluster(self._workflow)
        return int(self._workflow.cores if alone else job.threads)

    def exclusive_node(self) -> dict[str, Function]:
        """The resource that keeps other jobs off a node, after the site's own options."""
        if not self.plan.config["timing"]["exclusive"]:
            return {}
        return {
            "slurm_extra": internals.added_to_default(self._workflow, "slurm_extra", "--exclusive")
        }

    def problem_memory(self, wildcards: Any, attempt: int) -> int:
        size = 8 * _NUMBERS_PER_STATE * int(wildcards.n)
        if self._job(PROBLEM_FILE, wildcards).kind == FILES:
            size = self.plan.experiment(wildcards.experiment).outline.bytes
        return _doubled(resources.problem_mb(size), attempt)

    def problem_minutes(self, wildcards: Any, attempt: int) -> int:
        return _doubled(5 + self.problem_memory(wildcards, 1) // 1000, attempt)

    def run_memory(self, wildcards: Any, input: Any, attempt: int) -> int:
        job = self._job(RUN_FILE, wildcards)
        return _doubled(resources.run_mb(job, _footprint(wildcards, input)), attempt)

    def run_minutes(self, wildcards: Any, input: Any, attempt: int) -> int:
        job = self._job(RUN_FILE, wildcards)
        return _doubled(resources.run_minutes(job, _footprint(wildcards, input)), attempt)


def _doubled(request: int, attempt: int) -> int:
    return request << (attempt - 1)


def _footprint(wildcards: Any, input: Any) -> Footprint:
    """What the problem's job measured. Until that has run, only the order is known."""
    try:
        return Footprint(*map(int, load_metadata(input.problem)["footprint"]))
    except (FileNotFoundError, FileFormatError, KeyError):
        n = int(wildcards.n)
        return Footprint(n, 1, 8 * _NUMBERS_PER_STATE * n, n)


def _as_argument(value: Any) -> Any:
    if isinstance(value, dict):
        # Snakemake's report puts params into a script element as they are.
        return json.dumps(value, ensure_ascii=False).replace("<", "\\u003c")
    if isinstance(value, tuple):
        return ",".join(value) or "none"
    return str(value).lower() if isinstance(value, bool) else value


# These return functions because Snakemake would fill wildcards into a plain string's braces, and
# because a job on a cluster should not expand the experiments of other jobs.
def runs_of(product: Product) -> Function:
    return lambda wildcards: sorted(product.runs)


def references_of(product: Product) -> Function:
    return lambda wildcards: sorted(product.references.keys() - product.runs.keys())


def config_of(product: Product) -> Function:
    return lambda wildcards: _as_argument(product.config())


def fingerprint_of(product: Product) -> Function:
    return lambda wildcards: product.fingerprint


def caption_of(product: Product) -> Function:
    """The caption as literal reStructuredText."""
    return lambda wildcards: re.sub(r"([^\w\s]|_)", r"\\\1", " ".join(product.caption.split()))
