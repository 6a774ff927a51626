"""What the rules ask of the plan: a job's inputs, settings and resources, given its wildcards.

This module runs inside Snakemake. Like those that it imports, it needs nothing else.
"""

import datetime
import json
import re
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from types import SimpleNamespace
from typing import Any, TypeAlias

from snakemake.exceptions import WorkflowError
from snakemake.io import local
from snakemake.logging import logger

from . import internals, resources
from .paths import acceptance_path, plan_path
from .planner import job_script, read_plan
from .recovery import claim_folder

_PROBLEM_FILE = "data/problems/{experiment}-n{n}.h5"
_RUN_FILE = "data/runs/{experiment}/{method}-n{n}.h5"

Function: TypeAlias = Callable[..., Any]


class Lookup:
    """Most methods are, or return, the function of the wildcards that a rule's directive wants.

    Those for `params` take `input` too, so that Snakemake does not track them. The plan file
    stands for every setting that matters, and moving the checkout is no reason to rerun.
    """

    def __init__(self, root: Path, workflow: Any, config: Mapping[str, Any]) -> None:
        self._workflow, base = workflow, Path(internals.prefix(workflow))
        # Apart, since a local result that is right says nothing of the one in the storage.
        self._plans = base / "data/plan" / ("storage" if internals.has_storage(workflow) else "")
        index = read_plan(root, workflow, config, self._plans)
        self._index, self._jobs = index, index["jobs"]
        python = sys.executable if internals.conda_folders(workflow) is None else "python"
        plugins = [word for path in index["plugins"] for word in ("--plugin", path)]
        self._launcher = [python, *job_script(root), *plugins]
        if internals.is_leader(workflow):
            for message in index["messages"]:
                logger.warning(message)
            if not internals.is_dry_run(workflow):
                self._alive = claim_folder(base, index["partial_suffix"])

    def products(self, *groups: str) -> list[SimpleNamespace]:
        """The tables and figures of these groups, or all."""
        found = (SimpleNamespace(**product) for product in self._index["products"])
        return [product for product in found if product.group in groups or not groups]

    def launcher(self, wildcards: Any, input: Any) -> list[str]:
        """The start of every command."""
        return self._launcher

    def plan_file(self, product: SimpleNamespace | None = None) -> Function:
        """The input that is new whenever the result is out of date."""

        def find(wildcards: Any) -> Any:
            path = self._result(wildcards, product)
            if internals.is_touching(self._workflow) and path in self._index["outdated"]:
                self._accept(path)
            return local(str(plan_path(self._plans, path)))

        return find

    def _accept(self, path: str) -> None:
        today = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
        (file := acceptance_path(self._plans, path)).parent.mkdir(parents=True, exist_ok=True)
        file.write_text(json.dumps({**self._index["outdated"][path], "date": today}))

    def settings(self, product: SimpleNamespace | None = None) -> Function:
        """The options of the job's script."""

        def words(wildcards: Any, input: Any) -> list[str]:
            options = self._jobs[self._result(wildcards, product)]["options"]
            return [f"--{key.replace('_', '-')}={_as_text(x)}" for key, x in options.items()]

        return words

    def fingerprint(self, product: SimpleNamespace | None = None) -> Function:
        """Tracked where results are in a storage, since nothing else then says what made them."""

        def tracked(wildcards: Any) -> str:
            return str(self._jobs[self._result(wildcards, product)]["fingerprint"])

        if internals.has_storage(self._workflow):
            return tracked
        return lambda wildcards, input: tracked(wildcards)

    def inputs(self, product: SimpleNamespace) -> Function:
        """A function, because Snakemake would fill wildcards into a plain string's braces."""
        return lambda wildcards: product.inputs

    def caption(self, product: SimpleNamespace) -> Function:
        """As literal reStructuredText."""
        text = re.sub(r"([^\w\s]|_)", r"\\\1", " ".join(product.caption.split()))
        return lambda wildcards, input: text

    def users_files(self, wildcards: Any) -> list[Any]:
        """Local, so that neither a module's prefix nor a storage provider moves them."""
        return [local(path) for path in self._job(wildcards)["files"]]

    def reference_pattern(self) -> str:
        """What matches the files of the methods that are references and nothing else."""
        names = "|".join(map(re.escape, self._index["references"]))
        return f"(?:{names or '(?!)'})(?:-steady)?"

    def threads(self, wildcards: Any) -> int:
        """A job that claims every core runs alone. The script pins its BLAS threads itself."""
        job = self._job(wildcards)["options"]
        alone = job["exclusive"] and not internals.on_cluster(self._workflow)
        return int(self._workflow.cores if alone else job["threads"])

    def exclusive_node(self) -> dict[str, Function]:
        """The resource that keeps other jobs off a node, after the site's own options."""
        if not self._index["exclusive"]:
            return {}
        return {
            "slurm_extra": internals.added_to_default(self._workflow, "slurm_extra", "--exclusive")
        }

    def problem_memory(self, wildcards: Any, attempt: int) -> int:
        size = self._job(wildcards)["bytes"] or resources.assumed(int(wildcards.n)).bytes
        return _doubled(resources.problem_mb(size), attempt)

    def problem_minutes(self, wildcards: Any, attempt: int) -> int:
        return _doubled(5 + self.problem_memory(wildcards, 1) // 1000, attempt)

    def run_memory(self, wildcards: Any, input: Any, attempt: int) -> int:
        return _doubled(resources.run_mb(*self._run_and_size(wildcards, input)), attempt)

    def run_minutes(self, wildcards: Any, input: Any, attempt: int) -> int:
        return _doubled(resources.run_minutes(*self._run_and_size(wildcards, input)), attempt)

    def _run_and_size(self, wildcards: Any, input: Any) -> tuple[Any, resources.Footprint]:
        """The size is what the problem's job measured. Until then, only the order is known."""
        job = SimpleNamespace(**self._job(wildcards)["options"])
        try:
            measured = json.loads(Path(input.problem).with_suffix(".json").read_bytes())
            return job, resources.Footprint(**measured)
        except (OSError, ValueError, TypeError):
            return job, resources.assumed(int(wildcards.n))

    def _result(self, wildcards: Any, product: SimpleNamespace | None = None) -> str:
        if product is not None:
            return str(product.outputs[0])
        path = (_RUN_FILE if wildcards.get("method") else _PROBLEM_FILE).format(**wildcards)
        if path not in self._jobs:
            raise WorkflowError(f"the config has no job for {path}; add its size or method there")
        return path

    def _job(self, wildcards: Any) -> Any:
        return self._jobs[self._result(wildcards)]


def _doubled(request: int, attempt: int) -> int:
    return request << (attempt - 1)


def _as_text(value: Any) -> str:
    if isinstance(value, dict):
        # Snakemake's report puts params into a script element as they are.
        return json.dumps(value, ensure_ascii=False).replace("<", "\\u003c")
    if isinstance(value, list):
        return ",".join(value) or "none"
    return str(value).lower() if isinstance(value, bool) else str(value)
