import contextlib
import os
import pty
import re
import termios
import warnings

import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
from numpy.testing import assert_allclose

import ndre
from ndre.cli import reproduce, show, solve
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
    def interrupt(*args, **options):
        raise KeyboardInterrupt

    monkeypatch.setattr(solve, "integrate", interrupt)
    assert run(f"{LQR} 1 -o r.h5") == 130 and not os.path.exists("r.h5")


def test_progress_shows_on_a_terminal(monkeypatch):
    monkeypatch.setattr("ndre.progress._DELAY_SECONDS", 0)
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 80))
    with open(theirs, "w") as terminal, contextlib.redirect_stderr(terminal):
        assert run(f"{LQR} 1") == 0
        assert b"solving:" in os.read(ours, 4096)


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


def test_it_says_what_it_read_and_what_it_found(capsys):
    assert run(f"{LQR} inf --var C=B --var R=2") == 0
    out = capsys.readouterr().out
    for line in ("A: +5×5, from model.mat:A", "C: +2×5, from model.mat:B, transposed"):
        assert re.search(f"^{line}$", out, re.MULTILINE)
    assert re.search(
        "not used: +C .*closed loop: +stable\nmethod: +doubling of the Cayley transform\n",
        out,
        re.DOTALL,
    )


def test_weights_are_used_on_request_and_otherwise_warned_of(capsys):
    Q, R, N, E = np.diag(np.arange(1.0, 6)), np.diag([2.0, 3]), B / 50, np.eye(5) + 0.1
    scipy.io.savemat("model.mat", {"A": A, "B": B, "C": C, "Q": Q, "R": R, "N": N, "E": E, "q": 1})
    assert run(f"{LQR} inf") == 0
    assert re.findall(r"not used; .* --var (\w=\w)", capsys.readouterr().err) == [
        "Q=Q",
        "R=R",
        "N=N",
    ]
    for name, weight in {"Q": Q, "E": E}.items():
        assert run(f"{LQR} inf --var Q={name} --var R=R --var N=N -o r.npz -f") == 0
        X = la.solve_continuous_are(A, B, weight, R, E, N, balanced=False)
        assert_allclose(np.load("r.npz")["gain"], la.solve(R, B.T @ X @ E + N.T), 1e-8)


def test_an_unstable_loop_is_said_to_be(capsys):
    np.savez("p.npz", A=np.diag([1.0, -1]), B=[1, 1], C=[0, 1])
    with warnings.catch_warnings(action="always"):
        assert run("solve p.npz --lqr --t-final inf") == 0
    out, err = capsys.readouterr()
    assert "unstable, with an eigenvalue at +1" in out and "does not stabilise" in err
    assert run("solve p.npz --lqr --t-final inf --stabilising") == 0
    assert re.search("closed loop: +stable", capsys.readouterr().out)


def test_the_gain_is_drawn_over_time():
    np.savez("p.npz", A=0, B=1, C=1)
    assert run("solve p.npz --lqr --t-final 2 -o r.h5") == 0
    (curve,) = show._figure(ndre.load_solution("r.h5"), ndre.load_metadata("r.h5")).axes[-1].lines
    assert len(curve.get_xdata()) > 20
    assert_allclose(curve.get_ydata(), np.tanh(curve.get_xdata()), atol=1e-10)


def test_the_best_answer_is_written_on_request(capsys):
    assert run(f"{LQR} 1 --rtol 1e-30") == 1 and "--keep-best" in capsys.readouterr().err
    assert run(f"{LQR} 1 --rtol 1e-30 -o r.h5 --keep-best") == 1
    assert ndre.load_solution("r.h5").status == "not_converged"
    assert run("solve tan.npz --t-final 2 --outputs 3 -o r.npz --keep-best") == 1
    kept = np.load("r.npz")
    assert kept["status"] == "blow_up" and kept["t"].tolist() == [0, 1]


def test_the_linear_solver_can_be_chosen():
    assert run("solve --problem cyclic(300) --t-final 1 --linear-solver multigrid -o r.h5") == 0
    assert "multigrid" in ndre.load_solution("r.h5").stats["linear_solver"]
    assert run(f"{LQR} 1 --linear-solver amg") == 2
