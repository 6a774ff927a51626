"""Crashes, failing methods, bad files and odd names, with Snakemake itself."""

import os
import resource
import shutil
import signal
import subprocess
import time

import h5py
import numpy as np
import pandas as pd
import pytest

import ndre
from checkout import Checkout, compiles

pytestmark = pytest.mark.xdist_group("faults")
TINY = {"problem": "transport", "parameters": {"c": 0.5, "alpha": 0.5}, "sizes": [20]}
TINY |= {"methods": ["dense", "eba-exp"], "reference": None}
TARGET, RUN = "table_tiny", "data/runs/tiny/eba-exp-n20.h5"


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    checkout = Checkout.fresh(tmp_path_factory.mktemp("faults")).only({"tiny": TINY})
    checkout.run(TARGET)
    return checkout


@pytest.fixture
def work(finished, tmp_path):
    return finished.copy(tmp_path)


def contents(work):
    return {name: (work.path / name).read_bytes() for name in work.files()}


@pytest.mark.long
def test_a_live_run_keeps_its_lock_and_a_killed_one_loses_it(work):
    (work.path / RUN).unlink()
    before = contents(work)
    # Hold the job at the worst moment: written, but not yet renamed.
    (hooks := work.path.parent / "hooks").mkdir()
    (hooks / "sitecustomize.py").write_text(
        "import os, sys, time\nif 'run_method' in sys.argv:\n"
        "    os.fsync = lambda descriptor: time.sleep(100)\n"
    )
    process = subprocess.Popen(
        work.command(TARGET, RUN),
        cwd=work.path,
        env=os.environ | {"PYTHONPATH": str(hooks)},
        start_new_session=True,
    )
    try:
        deadline = time.monotonic() + 60
        while not work.files("runs/*/.*.partial"):
            assert time.monotonic() < deadline and process.poll() is None
            time.sleep(0.1)
        assert "cannot be locked" in work.run(TARGET, RUN, succeeds=False)
        assert work.files("runs/*/.*.partial")
    finally:
        os.killpg(process.pid, signal.SIGKILL)
        process.wait()
    assert contents(work) == before
    work.run(TARGET, RUN)
    assert before.items() < contents(work).items() and not work.files("runs/*/.*.partial")


@pytest.mark.long
def test_a_full_disk(work):
    (work.path / RUN).unlink()
    before = contents(work)

    def limit_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (20000, 20000))

    assert "File too large" in work.run(RUN, succeeds=False, preexec_fn=limit_file_size)
    assert contents(work) == before and not work.files("runs/*/.*")
    work.run(RUN)
    assert ndre.load_solution(work.path / RUN).status == "converged"


def test_a_bug_fails_the_job_with_its_log(work):
    work.edit("ndre/krylov/extended.py", "super().__init__(operator)", "raise ValueError('a bug')")
    assert "ValueError: a bug" in work.run(TARGET, succeeds=False)
    assert "Traceback" in (work.path / "logs/runs/tiny/eba-exp-n20.log").read_text()
    assert not (work.path / RUN).exists()


def test_unreadable_files_are_named_and_kept(work):
    (work.path / RUN).write_bytes((work.path / RUN).read_bytes()[:3000])
    with h5py.File(work.path / "data/runs/tiny/dense-n20.h5", "r+") as file:
        file.attrs["format_version"] = 99
    before, printed = contents(work), work.run(TARGET, succeeds=False)
    assert f"{RUN} is truncated" in printed and "delete it" in printed
    assert "dense-n20.h5 has format version 99" in printed and "Traceback" not in printed
    assert contents(work) == before


@pytest.mark.long
def test_failures_are_marked_cells_and_names_stay_text(work):
    odd = "=a b;$(touch hacked)'{n}%&_|é"
    np.savez(work.path / "my model.npz", A=0, D=0, S=1, Q=1)
    methods = {
        odd: {"solver": "Auto()"},
        "short": {"solver": "Projection(BlockKrylov(2), Doubling())"},
        "slow": {"solver": "Dense(BDF(1, 1e-7))", "time_limit": "3e-1"},
    }
    experiments = {
        odd: TINY | {"methods": list(methods), "table": "marks"},
        "mine": {"files": ["my model.npz"], "t_final": 2, "methods": ["dense", "eba-exp"]},
    }
    work.only(experiments, methods=methods, timing={"repeats": 3, "exclusive": True})
    printed = work.run("marks", "table_mine")
    assert "threads: 2" in printed and not (work.path / "hacked").exists()
    table = pd.read_csv(work.path / "figures/marks.csv")
    assert list(table.status) == ["converged", "not_converged", "time_limit"]
    assert table.method[0] == f"'{odd}" and table.seconds_spread[0] > 0
    assert "max_steps" in table.reason[1] and "0.3 s" in table.reason[2]
    assert (
        r"\$(touch hacked)'\{n\}\%\&\_\textbar{}" in (work.path / "figures/marks.tex").read_text()
    )
    assert list(pd.read_csv(work.path / "figures/table_mine.csv").status) == ["blow_up", "refused"]
    assert "pole at t = 1.5707" in (work.path / "figures/table_mine.md").read_text()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is missing")
def test_a_refusal_and_a_greek_label_compile(work):
    method = {"solver": "Dense(DavisonMaki(2))", "label": "β-scheme, Δt ≤ 0.1"}
    work.only({"tiny": TINY | {"methods": ["few"]}}, methods={"few": method}).run(TARGET)
    assert "ℋ" in (work.path / "figures/table_tiny.md").read_text()
    assert compiles(work.path / "figures/table_tiny.tex")


def test_config_spellings_and_mistakes(work):
    path = work.path / work.config
    path.write_text("rtol: 1e-10\n" + path.read_text(), encoding="utf-8-sig", newline="\r\n")
    more = "experiments={tiny: {sizes: [20, 3e1], parameters: {c: 5e-1}}}"
    assert work.planned(TARGET, "--config", more)[0] == {
        n.replace("20", "30") for n in work.files()
    }
    printed = work.run("--config", "rtoll=1e-8", succeeds=False)
    assert "rtoll: unknown; did you mean 'rtol'?" in printed


def test_a_table_warns_of_mixed_processors(work):
    with h5py.File(work.path / RUN, "r+") as file:
        file["provenance"].attrs["processor"] = "Another processor"
    work.run(TARGET)
    assert "different processors" in (work.path / "figures/table_tiny.md").read_text()
