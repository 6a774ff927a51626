"""Run the smoke workflow with --sdm conda, from a Python that has Snakemake and nothing else."""

import os
import shutil
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

import pandas as pd

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from checkout import PARTS, ROOT, Checkout


def with_conda(folder):
    """The environment variables under which `conda` is found."""
    if shutil.which("conda"):
        return dict(os.environ)
    if not shutil.which("micromamba"):
        sys.exit("make test-conda needs conda, or micromamba with which to install it")
    create = "micromamba", "create", "-qy", "-p", folder / "conda", "-c", "conda-forge", "conda"
    subprocess.run(create, check=True)
    return os.environ | {"PATH": f"{folder}/conda/condabin:{os.environ['PATH']}"}


def main(folder):
    venv.create(folder / "env", with_pip=True)
    python, env = folder / "env/bin/python", with_conda(folder)
    install = python, "-m", "pip", "install", "-q", "-c", ROOT / "requirements.txt", "snakemake"
    subprocess.run(install, check=True)
    assert subprocess.run([python, "-c", "import scipy"], capture_output=True).returncode
    # conda cannot make an environment in a path with a colon, which `Checkout.fresh` has.
    work = Checkout(folder / "checkout")
    work.path.mkdir()
    for part in PARTS:
        (shutil.copytree if (ROOT / part).is_dir() else shutil.copy)(ROOT / part, work.path / part)
    plain = work.command
    work.command = lambda *words: [python, *plain(*words, "--sdm", "conda")[1:]]
    work.run(env=env)
    table = pd.read_csv(work.path / "figures/table_6_1.csv").set_index(["n", "method"])
    assert table.residual.max() < 1e-9 and table.error[100, "eba-exp"] < 1e-10
    assert len(list(work.path.glob(".snakemake/conda/*.yaml"))) == 1, "the plan took its own"
    assert work.planned(env=env) == (set(), set())
    work.change_code("ndre/integrators/rosenbrock.py")
    assert work.planned(env=env)[0] == work.files("runs/*/rosenbrock*") != set()
    print(f"{len(work.files())} problems and runs were made in conda's environment.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(prefix="ndre-conda-") as scratch:
        main(Path(scratch))
