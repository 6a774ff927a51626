import os
import pty
import re
import subprocess
import sys

import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
from numpy.testing import assert_allclose

import ndre
from ndre.cli import reproduce, solve
from ndre.cli.main import main

A, B, C = -np.tri(5) - np.eye(5), np.arange(10.0).reshape(5, 2), np.ones((1, 5))
LQR = "solve model.mat --lqr --t-final"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scipy.io.savemat("model.mat", {"A": A, "B": B, "C": C})
    np.savez("tan.npz", A=0, D=0, S=1, Q=1)


def run(line):
    try:
        return main(line.split())
    except SystemExit as stop:
        return stop.code


@pytest.mark.parametrize("end", ["inf", "40"])
@pytest.mark.parametrize(
    ("name", "load"),
    [("r.h5", ndre.load_metadata), ("r.npz", np.load), ("r.mat", scipy.io.loadmat)],
)
def test_solve_writes_the_gain_and_ends_with_a_summary(name, load, end, capsys):
    assert run(f"{LQR} {end} -o {name}") == 0
    assert_allclose(
        load(name)["gain"], B.T @ la.solve_continuous_are(A, B, C.T @ C, np.eye(2)), 1e-9
    )
    out, err = capsys.readouterr()
    labels = [line.partition(":")[0] for line in out.splitlines()]
    assert labels[-4:] == ["method", "rank", "error estimate", "time"] and not err


@pytest.mark.parametrize(
    "options", ["inf", "1 --outputs 5", "1 --method bdf1-newton-ba --step 0.25"]
)
def test_show(options, capsys):
    assert run(f"{LQR} {options} -o r.h5") == run("show r.h5 --plot r.png") == 0
    assert re.search(r"^status: +converged$", capsys.readouterr().out, re.MULTILINE)
    assert os.path.getsize("r.png") > 10000


def test_show_gives_the_error_at_each_output(capsys):
    assert run(f"{LQR} 1 --outputs 5 --method eba-bdf1 -o r.h5") == run("show r.h5") == 0
    rows = [line.split() for line in capsys.readouterr().out.splitlines() if " t = " in line[:6]]
    errors = ndre.load_solution("r.h5").errors
    assert_allclose([float(row[-1]) for row in rows], errors, rtol=0.05)
    assert errors[0] == 0 < 1e-5 < errors[1]


@pytest.mark.parametrize(
    ("line", "status", "cause"),
    [
        ("solve model.mat --t-final 1", 2, "found: A (5×5), B (5×2), C (1×5)"),
        ("solve nowhere.mat --t-final 1", 2, "nowhere.mat: No such file"),
        ("solve model.mat", 2, "--t-final"),
        (f"{LQR} nan", 2, "--t-final"),
        (f"{LQR} 1 --method eba-bfd1", 2, "did you mean 'eba-bdf1'"),
        (f"{LQR} 1 --method print(1)", 2, "unknown name 'print'"),
        (f"{LQR} 1 --var B", 2, "NAME=SOURCE"),
        (f"{LQR} 1 --var B=Z", 2, "names no variable or file"),
        (f"{LQR} 1 -o none/r.h5", 2, "folder"),
        (f"{LQR} 1 -o model.mat --force", 2, "also an input"),
        (f"{LQR} 1 --rtol 1e-30 -o r.h5", 1, "out of reach"),
        ("solve tan.npz --t-final 2 -o r.h5", 1, "pole at t = 1.5707"),
        ("show model.mat", 2, "export"),
        ("reproduce run --cores none", 2, "--cores"),
    ],
)
def test_errors_are_short_and_write_nothing(line, status, cause, capsys):
    assert run(line) == status
    err = capsys.readouterr().err
    assert cause in err and len(err.splitlines()) <= 2
    assert sorted(os.listdir()) == ["model.mat", "tan.npz"]


def test_a_result_is_overwritten_only_on_request():
    assert [run(f"{LQR} 1 -o r.h5"), run(f"{LQR} 2 -o r.h5")] == [0, 2]
    assert ndre.load_solution("r.h5").t[-1] == 1
    assert run(f"{LQR} 2 -o r.h5 --force") == 0 and ndre.load_solution("r.h5").t[-1] == 2


def test_ctrl_c(monkeypatch):
    def interrupt(*args):
        raise KeyboardInterrupt

    monkeypatch.setattr(solve, "solve", interrupt)
    assert run(f"{LQR} 1 -o r.h5") == 130 and not os.path.exists("r.h5")


def test_progress_shows_on_a_terminal():
    ours, theirs = pty.openpty()
    subprocess.run([sys.executable, "-m", "ndre", *f"{LQR} 1".split()], stderr=theirs, check=True)
    assert b"solving: step 1" in os.read(ours, 4096)


def test_reproduce_keeps_the_users_edits(tmp_path):
    folder = tmp_path / "run"
    reproduce._unpack(folder)
    (folder / "config/config.yaml").write_text("mine")
    (folder / "Snakefile").unlink()
    reproduce._unpack(folder)
    assert (folder / "config/config.yaml").read_text() == "mine" and (folder / "Snakefile").exists()


@pytest.mark.parametrize("words", ["--configfile mine.yaml -n", "-n --configfiles=mine.yaml"])
def test_a_users_config_is_laid_over_the_smoke_sizes(words, tmp_path, capfd):
    (tmp_path / "mine.yaml").write_text("experiments: {example4: {methods: [ba-exp]}}")
    assert run(f"reproduce run --smoke -- table_6_3 {words}") == 0
    printed = capfd.readouterr().out
    assert "example4/ba-exp-n70.h5" in printed and "n500" not in printed
