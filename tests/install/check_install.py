"""Install ndre outside the checkout, from a wheel and from a git URL, and use it as a new user."""

import csv
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

import h5py
import numpy as np
import scipy.io
import scipy.linalg as la

ROOT = Path(__file__).resolve().parents[2]
A, B, C = -np.tri(6), np.ones((6, 1)), np.arange(6.0)[None]


def statuses(table):
    with table.open(encoding="utf-8") as file:
        return {row["status"] for row in csv.DictReader(file)}


def main(folder):
    def run(*command, status=0):
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        assert done.returncode == status, (command, (done.stdout + done.stderr)[-4000:])
        return done.stdout + done.stderr

    def solve():
        run(ndre, "solve", "model.mat", "--lqr", "--t-final", "inf", "-fo", "result.h5")
        run(ndre, "show", "result.h5", "-f", "--plot", "result.png")
        with h5py.File(folder / "result.h5") as file:
            expected = B.T @ la.solve_continuous_are(A, B, C.T @ C, np.eye(1))
            np.testing.assert_allclose(file["metadata/gain"], expected, atol=1e-9)

    scipy.io.savemat(folder / "model.mat", {"A": A, "B": B, "C": C})
    venv.create(folder / "env", with_pip=True)
    pip, ndre = folder / "env/bin/pip", folder / "env/bin/ndre"
    install = pip, "install", "-q", "-c", ROOT / "requirements.txt"
    run(sys.executable, "-m", "build", "--no-isolation", "--outdir", "dist", ROOT)
    (wheel,) = folder.glob("dist/*.whl")
    run(*install, wheel)
    solve()
    assert "[workflow]" in run(ndre, "reproduce", "run", status=2)
    run(*install, f"{wheel}[workflow]")
    run(ndre, "reproduce", "run", "--smoke", "--cores", "2")
    assert statuses(folder / "run/figures/table_6_1.csv") == {"converged", "not_run"}
    run(*install, "--force-reinstall", "--no-deps", f"git+{ROOT.as_uri()}")
    solve()
    run(ndre, "reproduce", "from git", "--smoke", "--", "table_6_3")
    assert statuses(folder / "from git/figures/table_6_3.csv") == {"converged"}
    print("The wheel and the git URL both work.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(prefix="ndre-install-") as scratch:
        main(Path(scratch))
