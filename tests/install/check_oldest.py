"""Run the library's tests with every dependency at its declared minimum."""

import subprocess
import sys
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
ENVIRONMENT = ROOT / "build/oldest"
TOOLS = (
    "pytest",
    "pytest-xdist",
    "hypothesis",
    "pyyaml",
    "mpmath",
    "PythonicDISORT",
    "openpyxl==3.1.0",
    "pyamg==5.2.1",
)
# These need the workflow.
SKIPPED = "--ignore", "tests/workflow", "-k", "not laid_over_the_smoke_sizes and not cores"
SKIPPED += "-m", "not public and not slow_kind"

if __name__ == "__main__":
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    minimums = [requirement.replace(">=", "==") for requirement in project["dependencies"]]
    assert all("==" in requirement for requirement in minimums), "a dependency has no minimum"
    venv.create(ENVIRONMENT, with_pip=True)
    python = ENVIRONMENT / "bin/python"
    subprocess.run(
        [python, "-m", "pip", "install", "-q", *minimums, *TOOLS, "-e", ROOT], check=True
    )
    print("Testing with", ", ".join(minimums), flush=True)
    command = python, "-m", "pytest", "-q", "-n", "2", *SKIPPED, *sys.argv[1:]
    raise SystemExit(subprocess.call(command, cwd=ROOT))
