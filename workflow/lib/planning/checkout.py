"""Find the files that belong to the Snakefile, also where a `module` statement takes it from git.

Snakemake fetches this one file by itself, so it imports nothing of the workflow.
"""

import importlib
import io
import posixpath
import sys
import tarfile
import tempfile
import types
import zlib
from pathlib import Path
from typing import Any

from snakemake.exceptions import WorkflowError
from snakemake.sourcecache import HostingProviderFile, LocalGitFile, LocalSourceFile


def root_of(rules: Any) -> Path:
    """The top folder, given Snakemake's own handle on `workflow/rules`."""
    if isinstance(rules, LocalSourceFile):
        return Path(rules).resolve().parents[1]
    if isinstance(rules, HostingProviderFile):
        return _unpacked(rules.hosted_repo.repo, rules.ref, rules.path)
    if isinstance(rules, LocalGitFile):
        import git

        return _unpacked(git.Repo(rules.repo_path), rules.ref, rules.path)
    raise WorkflowError(
        f"{rules} gives single files, and this workflow needs the whole commit; name it as "
        'github("OWNER/REPOSITORY", path="workflow/Snakefile", commit=...), or likewise by gitlab()'
    )


def _unpacked(repository: Any, ref: str, rules: str) -> Path:
    """The commit's files, with the package. Jobs run these, whichever ndre is installed."""
    commit, top = repository.commit(ref).hexsha, posixpath.dirname(posixpath.dirname(rules))
    root = Path(".snakemake/ndre", commit).absolute()
    if not root.exists():
        root.parent.mkdir(parents=True, exist_ok=True)
        repository.archive(archive := io.BytesIO(), f"{commit}:{top}")
        archive.seek(0)
        with tempfile.TemporaryDirectory(dir=root.parent) as scratch:
            with tarfile.open(fileobj=archive) as files:
                files.extractall(partial := Path(scratch, commit), filter="data")
            (partial / "COMMIT").write_text(commit)
            if not root.exists():
                partial.rename(root)
    return root


def lookup(root: Path, workflow: Any, config: Any) -> Any:
    """This checkout's `Lookup`, under a name that neither a parent workflow nor another has."""
    name = f"ndre_planning_{zlib.crc32(bytes(root)):x}"
    package = sys.modules.setdefault(name, types.ModuleType(name))
    package.__path__ = [str(root / "workflow/lib/planning")]
    return importlib.import_module(f"{name}.lookup").Lookup(root, workflow, config)
