"""The git commit that the jobs run, for their provenance."""

import subprocess

from workflow.lib.planning.sources import ROOT

# What decides the results. Figures, docs and the user's own files beside them do not.
_PARTS = "Snakefile", "workflow", "ndre", "config", "data/paper", "data/literature"


def origin() -> dict[str, str]:
    """The `commit`, and whether the `tree` is "clean" or "changed". Either may be "unknown"."""
    if (pinned := ROOT / "COMMIT").exists():  # unpacked for a `module` statement
        return {"commit": pinned.read_text(), "tree": "clean"}
    unknown = {"commit": "unknown", "tree": "unknown"}
    if not (ROOT / ".git").exists():  # git would answer for a repository that only encloses it
        return unknown
    try:
        commit, changes = _git("rev-parse", "HEAD"), _git("status", "--porcelain", "--", *_PARTS)
    except (OSError, subprocess.CalledProcessError):
        return unknown
    return {"commit": commit, "tree": "changed" if changes else "clean"}


def _git(*words: str) -> str:
    command = ["git", "--no-optional-locks", "-C", str(ROOT), *words]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()
