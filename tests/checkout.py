"""A private copy of the repository, in which Snakemake itself is run."""

import functools
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import yaml

import ndre

ROOT = Path(__file__).resolve().parents[1]
PARTS = ("Snakefile", "workflow", "config", "profiles", "data/paper", "data/literature", "ndre")

WARM = """
from workflow.lib.planning import sources
sources.freeze()
import workflow.scripts.run_method, workflow.scripts.make_problem, workflow.scripts.make_plan
from workflow.lib.planning.syntax import summary
[*map(summary, sources.modules())]
"""


@functools.cache
def warm_caches():
    """So that each copy does not compile and parse the same code again."""
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}
    subprocess.run([sys.executable, "-c", WARM], cwd=ROOT, env=environment, check=True)


class Checkout:
    def __init__(self, path, config="config/smoke.yaml"):
        self.path, self.config = path, config

    @classmethod
    def fresh(cls, parent):
        path = parent / "répertoire d'essai: 1"
        path.mkdir()
        warm_caches()
        for part in PARTS:
            (shutil.copytree if (ROOT / part).is_dir() else shutil.copy)(ROOT / part, path / part)
        return cls(path)

    def copy(self, parent):
        shutil.copytree(self.path, parent / self.path.name)
        return Checkout(parent / self.path.name, self.config)

    def only(self, experiments, **more):
        """Run these experiments in place of the paper's."""
        base = yaml.safe_load((self.path / "config/config.yaml").read_text())
        config = {"experiments": dict.fromkeys(base["experiments"]) | experiments}
        config |= {"literature": None, **more}
        self.config = "config/test.yaml"
        (self.path / self.config).write_text(yaml.safe_dump(config))
        return self

    def command(self, *arguments):
        return [sys.executable, "-m", "snakemake", *arguments, "--configfile", self.config, "-c2"]

    def run(self, *arguments, succeeds=True, **options):
        """Return all that Snakemake printed."""
        # As for most users. It also spares every job the compiling of the package.
        options["env"] = options.get("env", os.environ) | {"PYTHONDONTWRITEBYTECODE": ""}
        done = subprocess.run(
            self.command(*arguments), cwd=self.path, capture_output=True, text=True, **options
        )
        assert (done.returncode == 0) == succeeds, (done.stdout + done.stderr)[-4000:]
        return done.stdout + done.stderr

    def planned(self, *arguments, **options):
        """The HDF5 files that a dry run would write, and the tables and figures."""
        printed = self.run("--dry-run", *arguments, **options)
        outputs = re.findall(r"^ +output: ([^,\n]+)", printed, re.MULTILINE)
        products = {Path(name).stem for name in outputs if "figures/" in name}
        return {name for name in outputs if name.endswith(".h5")}, products

    def files(self, pattern="**/*.h5"):
        return {p.relative_to(self.path).as_posix() for p in (self.path / "data").glob(pattern)}

    def norm(self, run):
        return ndre.load_solution(self.path / "data/runs" / run).X[-1].norm()

    def edit(self, name, old, new):
        text = (self.path / name).read_text()
        assert old in text
        (self.path / name).write_text(text.replace(old, new, 1))

    def change_code(self, name):
        with (self.path / name).open("a") as file:
            file.write("\nCHANGED = True\n")


def compiles(table):
    start = r"\documentclass{article}\usepackage{graphicx}\begin{document}"
    (table.parent / "main.tex").write_text(start + rf"\input{{{table.name}}}\end{{document}}")
    command = ["pdflatex", "-halt-on-error", "-no-shell-escape", "main.tex"]
    done = subprocess.run(command, cwd=table.parent, capture_output=True, stdin=subprocess.DEVNULL)
    assert done.returncode == 0, done.stdout[-1500:]
    return (table.parent / "main.pdf").stat().st_size > 1000
