"""Reproduce the paper's tables and figures in a folder.

The workflow is copied into FOLDER and run there; the results are in
FOLDER/figures. Edit FOLDER/config and run again to change the experiments.
Anything after -- goes to Snakemake. Needs the extra [workflow].

example:
  ndre reproduce run --smoke --cores 2
"""

import argparse
import importlib.util
import json
import subprocess
import sys
from hashlib import sha256
from pathlib import Path

from ndre.io.atomic import replacing

_WORKFLOW_PATHS = ["Snakefile", "workflow", "config", "profiles", "data/paper", "data/literature"]
_WORKFLOW_PATHS += ["figures/reference"]  # with which a run is compared
# The file that records a hash of each copied file, which shows whether the user has edited it.
_MANIFEST = ".ndre-workflow.json"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folder",
        nargs="?",
        default=Path("reproduction"),
        type=Path,
        metavar="FOLDER",
        help="made if it does not exist (default: reproduction)",
    )
    parser.add_argument("--smoke", action="store_true", help="tiny sizes: about a minute")
    parser.add_argument("--cores", default="all", metavar="N", help="cores to use (default: all)")


def run(args: argparse.Namespace) -> int:
    if not all(importlib.util.find_spec(name) for name in ("snakemake", "pandas")):
        raise ValueError("reproduce needs Snakemake; install ndre with the extra [workflow]")
    if args.cores != "all" and not (args.cores.isdecimal() and int(args.cores)):
        raise ValueError(f"--cores is {args.cores}; expected a positive whole number or 'all'")
    _unpack(args.folder)
    own, others = _config_files(args.passed_on, args.folder)
    # A second --configfile would replace the first, so they all go into one.
    files = ["config/smoke.yaml", *own] if args.smoke else own
    command = [sys.executable, "-m", "snakemake", *(["--configfile", *files] if files else [])]
    status = subprocess.call([*command, "--cores", args.cores, *others], cwd=args.folder)
    if status == 0:
        print(f"The tables and figures are in {args.folder / 'figures'}")
    return status


def _config_files(words: list[str], folder: Path) -> tuple[list[str], list[str]]:
    """The config files among Snakemake's arguments, and the other arguments.

    A file is looked for in `folder` first, and then where the command was given.
    """
    files: list[str] = []
    others, listing = [], False
    for word in words:
        flag, _, value = word.partition("=")
        if flag in ("--configfile", "--configfiles"):
            if value:
                files.append(value)
            listing = not value
        elif listing and not word.startswith("-"):
            files.append(word)
        else:
            listing = False
            others.append(word)
    paths = [name if (folder / name).exists() else str(Path(name).absolute()) for name in files]
    return paths, others


def _workflow_root() -> Path:
    """The workflow packed into the wheel, or the checkout's in an editable install."""
    package = Path(__file__).resolve().parents[1]
    return package / "_workflow" if (package / "_workflow").is_dir() else package.parent


def _unpack(folder: Path) -> None:
    """Copy the workflow into the folder, keeping any file that the user has edited there."""
    root, manifest = _workflow_root(), folder / _MANIFEST
    if folder.resolve() == root:
        return
    if (folder / "Snakefile").exists() and not manifest.exists():
        raise ValueError(f"{folder} holds another workflow; choose a new folder")
    copied = json.loads(manifest.read_text()) if manifest.exists() else {}
    sources = {
        source.relative_to(root).as_posix(): source.read_bytes()
        for part in _WORKFLOW_PATHS
        for source in (root / part, *(root / part).rglob("*"))
        if source.is_file() and "__pycache__" not in source.parts
    }
    folder.mkdir(parents=True, exist_ok=True)
    try:
        for name, content in sources.items():
            target = folder / name
            if not target.exists() or sha256(target.read_bytes()).hexdigest() == copied.get(name):
                target.parent.mkdir(parents=True, exist_ok=True)
                with replacing(target) as file:
                    file.write(content)
                copied[name] = sha256(content).hexdigest()
    finally:
        with replacing(manifest) as file:
            file.write(json.dumps(copied, indent=1).encode())
