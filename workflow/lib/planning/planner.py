"""Have the plan made in the Python that will run the jobs. Snakemake's own may lack NumPy."""

import hashlib
import importlib.util
import json
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml
from snakemake.exceptions import WorkflowError
from snakemake.utils import update_config

from . import internals

# The keys of the config that are not this workflow's: one for the user's rules, and Snakemake's.
_OTHERS_KEYS = "user", "pathvars"


def job_script(root: Path) -> list[str]:
    """A copy of the workflow without the package runs the one that is installed with Snakemake."""
    words = [str(root / "workflow/job.py")]
    if not (root / "ndre").is_dir() and (spec := importlib.util.find_spec("ndre")) and spec.origin:
        words += ["--package", str(Path(spec.origin).parent)]
    return words


def read_plan(root: Path, workflow: Any, config: Mapping[str, Any], plans: Path) -> dict[str, Any]:
    """The index of jobs that `scripts/make_plan.py` writes. A cluster's jobs use the leader's."""
    # A `module` statement skips the configfile directive, and may give only a few keys.
    whole = yaml.safe_load((root / "config/config.yaml").read_text("utf-8-sig"))
    update_config(whole, config)
    text = json.dumps({k: v for k, v in whole.items() if k not in _OTHERS_KEYS}, default=str)
    index = plans / f"index-{hashlib.sha256(text.encode()).hexdigest()[:16]}.json"
    if (leader := internals.is_leader(workflow)) or not index.exists():
        flags = ["--remote"] * internals.has_storage(workflow) + ["--follower"] * (not leader)
        _run([_python(root, workflow), *job_script(root), "make_plan", str(index), *flags], text)
    return dict(json.loads(index.read_bytes()))


def _python(root: Path, workflow: Any) -> str:
    """Snakemake creates environments only after planning, so a workflow of one rule does it now."""
    if (folders := internals.conda_folders(workflow)) is None:
        return sys.executable
    with tempfile.TemporaryDirectory() as scratch:
        command = [
            sys.executable,
            "-m",
            "snakemake",
            "--snakefile",
            f"{root}/workflow/envs/Snakefile",
        ]
        command += ["--directory", scratch, "--cores", "1", "--sdm", "conda", "--profile", "none"]
        command += [f"{option}={Path(path).absolute()}" for option, path in folders.items() if path]
        _run([*command, "--workflow-profile", "none"])
        return Path(scratch, "python").read_text().strip()


def _run(command: list[str], text: str = "") -> None:
    done = subprocess.run(command, input=text, capture_output=True, text=True)
    if done.returncode:
        raise WorkflowError(done.stderr.strip() or f"planning ended with status {done.returncode}")
