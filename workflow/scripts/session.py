"""What the rules ask of the plan, and the checks made before any job starts."""

import os
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from snakemake.exceptions import WorkflowError
from snakemake.logging import logger

import estimates
from checked_config import ConfigError
from job_format import pack
from ndre.errors import FileFormatError
from ndre.io.hdf5 import load_metadata
from plan import Plan, Product
from plan_runs import Job
from recovery import claim_folder


class Session:
    """One Snakemake process's view of the plan."""

    def __init__(self, workflow: Any, config: dict[str, Any], root: Path) -> None:
        self.workflow = workflow
        try:
            self.plan = Plan(config, root)
        except ConfigError as error:
            raise WorkflowError(str(error)) from None
        # In the environment and not in a param, so that moving the checkout reruns nothing.
        paths = [str(root / "workflow/scripts"), str(root), os.environ.get("PYTHONPATH")]
        os.environ.update(
            NDRE_PYTHON=sys.executable, PYTHONPATH=os.pathsep.join(filter(None, paths))
        )
        self.stale: set[str] = set()
        if workflow.is_main_process:
            self._alive = claim_folder()
            self._audit()

    def _audit(self) -> None:
        """Compare each stored file with the plan, since Snakemake's own records may be missing."""
        for path, job in self.plan.jobs.items():
            try:
                if (
                    Path(path).exists()
                    and load_metadata(path).get("fingerprint") != job.fingerprint
                ):
                    self.stale.add(path)
            except FileFormatError as error:
                logger.warning(str(error))
        if self.stale:
            heading = (
                "These files are stale (other code or settings made them), and will be made again:"
            )
            logger.warning("\n  ".join([heading, *sorted(self.stale)]))

    def _job(self, path: str) -> Job:
        if path not in self.plan.jobs:
            raise WorkflowError(f"the config has no job for {path}; add its size or method there")
        if path in self.stale:
            # The effect of --forcerun. Were that ever ignored, aggregation would still refuse.
            self.workflow.dag.forcefiles.add(path)
        return self.plan.jobs[path]

    def _problem(self, wildcards: Any) -> Job:
        return self._job("data/problems/{experiment}-n{n}.h5".format(**wildcards))

    def _run(self, wildcards: Any) -> Job:
        return self._job("data/runs/{experiment}/{method}-n{n}.h5".format(**wildcards))

    def problem_files(self, wildcards: Any) -> list[str]:
        return self._problem(wildcards).inputs

    def problem_job(self, wildcards: Any) -> str:
        return pack(self._problem(wildcards).describe())

    def problem_memory(self, wildcards: Any, attempt: int) -> int:
        return (400 + int(wildcards.n) // 2000) << (attempt - 1)

    def problem_minutes(self, wildcards: Any, attempt: int) -> int:
        return 5 << (attempt - 1)

    def run_problem(self, wildcards: Any) -> list[str]:
        return self._run(wildcards).inputs

    def run_job(self, wildcards: Any) -> str:
        return pack(self._run(wildcards).describe())

    def run_memory(self, wildcards: Any, attempt: int) -> int:
        return estimates.memory_mb(self._run(wildcards).spec, int(wildcards.n)) << (attempt - 1)

    def run_minutes(self, wildcards: Any, attempt: int) -> int:
        return estimates.minutes(self._run(wildcards).spec, int(wildcards.n)) << (attempt - 1)

    def run_threads(self, wildcards: Any) -> int:
        """A job that claims every core runs alone. The script pins its BLAS threads itself."""
        timing = self._run(wildcards).spec["timing"]
        on_cluster = self.workflow.remote_exec or self.workflow.non_local_exec
        return int(
            self.workflow.cores if timing["exclusive"] and not on_cluster else timing["threads"]
        )

    def slurm_extra(self, wildcards: Any) -> str:
        return "--exclusive" if self._run(wildcards).spec["timing"]["exclusive"] else ""

    # These return functions because Snakemake would fill wildcards into a plain string's braces.
    def product_job(self, product: Product) -> Callable[[Any], str]:
        return lambda wildcards: pack(product.describe())

    def caption(self, product: Product) -> Callable[[Any], str]:
        """The caption as literal reStructuredText."""
        return lambda wildcards: re.sub(r"([^\w\s]|_)", r"\\\1", " ".join(product.caption.split()))
