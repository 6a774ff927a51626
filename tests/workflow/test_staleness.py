"""No stale result, by any route."""

import contextlib
import os
import random
import shutil
import signal
import subprocess
import time

import pandas as pd
import pytest

from checkout import Checkout

BDF, EULER, ALTERED = "ndre/integrators/bdf.py", "1: (1.0, (1.0,))", "1: (0.5, (1.0,))"
TABLES = "workflow/lib/reporting/tables.py"
TINY = {"problem": "transport", "parameters": {"c": 0.5, "alpha": 0.5}, "sizes": [6, 8]}
TINY |= {"methods": ["eba-bdf1"], "reference": None}
MINE = {"files": ["model"], "lqr": True, "methods": ["dense"], "reference": None}
TARGETS, RUN = ("table_t", "table_mine"), "data/runs/t/eba-bdf1-n6.h5"
SEEDS = int(os.environ.get("NDRE_HISTORIES", 2))
pytestmark = pytest.mark.xdist_group("staleness")


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    checkout = Checkout.fresh(tmp_path_factory.mktemp("stale")).only({"t": TINY, "mine": MINE})
    (checkout.path / "model").mkdir()
    for name, text in {"A": "-2 1\n0 -3", "B": "1\n2", "C": "1 0", "E": "2 0\n0 2"}.items():
        (checkout.path / f"model/{name}.txt").write_text(text)
    checkout.run(*TARGETS)
    return checkout


@pytest.fixture
def work(finished, tmp_path):
    return finished.copy(tmp_path)


def products(work):
    """The tables without their times."""
    tables = [pd.read_csv(work.path / f"figures/{name}.csv") for name in TARGETS]
    notes = [
        (work.path / f"figures/{name}.md").read_text().partition("\n- ")[2] for name in TARGETS
    ]
    return [t.drop(columns="seconds").to_csv() for t in tables], notes


@contextlib.contextmanager
def running(work):
    """A run, from the moment that its first job starts."""
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    command = work.command(*TARGETS)
    with subprocess.Popen(command, cwd=work.path, start_new_session=True, **options) as process:
        next((line for line in process.stdout if line.startswith("localrule")), None)
        yield process
        process.communicate()


@pytest.mark.long
def test_code_that_changes_during_a_run_leaves_nothing_current(work, finished):
    for folder in ("data/runs/t", "data/problems", "figures"):
        shutil.rmtree(work.path / folder)
    with running(work):
        work.edit(BDF, EULER, ALTERED)
    work.edit(BDF, ALTERED, EULER)
    assert not work.files("runs/t/*.h5")
    assert "changed after this job" in (work.path / "logs/runs/t/eba-bdf1-n6.log").read_text()
    work.run(*TARGETS)
    assert products(work) == products(finished)


def test_a_job_runs_the_code_that_it_hashed(work):
    """The edit comes after the sources were read, and before the module is imported."""
    script = (
        "from workflow.lib.planning import sources; import pathlib; sources.freeze()\n"
        f"path = pathlib.Path({BDF!r})\n"
        f"path.write_text(path.read_text().replace({EULER!r}, {ALTERED!r}))\n"
        "from ndre.integrators.bdf import COEFFICIENTS; print(COEFFICIENTS[1][0])"
    )
    command = [work.command()[0], "-c", script]
    printed = [subprocess.check_output(command, cwd=work.path, text=True) for _ in range(2)]
    assert printed == ["1.0\n", "0.5\n"]


def test_a_table_follows_the_plan_without_snakemakes_records(work):
    shutil.rmtree(work.path / ".snakemake")
    work.only({"t": TINY | {"sizes": [6]}, "mine": MINE})
    assert work.planned(*TARGETS) == (set(), {"table_t"})


def test_a_renamed_mass_matrix_changes_the_answer(work):
    """Without E, X is twice as large."""
    before = work.norm("mine/dense-n2.h5")
    (work.path / "model/E.txt").rename(work.path / "model/unused.txt")
    work.run("table_mine")
    assert 1.9 < work.norm("mine/dense-n2.h5") / before < 2.4


@pytest.mark.long
def test_results_that_were_made_elsewhere_and_copied_in_are_kept(work, tmp_path):
    work.only({"t": TINY | {"t_final": 2}, "mine": MINE})
    (tmp_path / "cluster").mkdir()
    elsewhere = work.copy(tmp_path / "cluster")
    elsewhere.run("table_t")
    for folder in ("runs", "problems"):  # with their times, as by cp -p
        source, target = (c.path / "data" / folder for c in (elsewhere, work))
        shutil.copytree(source, target, dirs_exist_ok=True)
    assert work.planned(*TARGETS)[0] == set() and "table_t" in work.planned(*TARGETS)[1]


@pytest.mark.long
def test_results_of_other_code_are_made_again_however_often_they_are_copied_in(work, finished):
    work.edit(BDF, EULER, ALTERED)
    for _ in range(2):
        work.run("table_t")
        assert work.norm("t/eba-bdf1-n6.h5") != finished.norm("t/eba-bdf1-n6.h5")
        shutil.copy(finished.path / RUN, work.path / RUN)
        os.utime(work.path / RUN, (time.time() + 3600,) * 2)  # from a clock that is ahead
    assert work.planned("table_t") == ({RUN}, {"table_t"})


def test_an_edited_table_is_made_again(work):
    edit_a_table(work, None)
    assert work.planned("table_t") == (set(), {"table_t"})


def toggle(work, name, first, second):
    work.edit(
        name, *((first, second) if first in (work.path / name).read_text() else (second, first))
    )


def toggle_mass(work, rng):
    names = [work.path / "model/E.txt", work.path / "model/spare.txt"]
    old, new = names if names[0].exists() else names[::-1]
    old.rename(new)


def change_config(work, rng):
    changes = {"sizes": rng.choice([[6], [8, 6], [7]]), "t_final": rng.choice([1, 2])}
    work.only({"t": TINY | changes, "mine": MINE})


def delete(work, rng):
    found = [
        path
        for name in ("data/runs", "data/p[rl]*[nst]", "figures")
        for path in work.path.glob(f"{name}/*")
    ]
    path = rng.choice([*sorted(found), work.path / ".snakemake", work.path / ".snakemake"])
    shutil.rmtree(path, ignore_errors=True) if not path.is_file() else path.unlink()


def edit_a_table(work, rng):
    (work.path / "figures/table_t.csv").write_text("n,seconds\n6,0\n")


def interrupt(work, rng):
    with running(work) as process:
        if rng.random() < 0.5:
            toggle(work, BDF, EULER, ALTERED)
        time.sleep(rng.uniform(0, 2))
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(SEEDS))
def test_any_history_ends_as_a_clean_run_does(work, finished, tmp_path, seed):
    def copy_old_results(work, rng):
        name = rng.choice(["data/runs", "data/problems", "figures"])
        options = {"dirs_exist_ok": True, "copy_function": rng.choice([shutil.copy, shutil.copy2])}
        shutil.copytree(finished.path / name, work.path / name, **options)

    rng = random.Random(seed)
    steps = [
        lambda work, rng: toggle(work, BDF, EULER, ALTERED),
        lambda work, rng: toggle(work, TABLES, "is relative, at", "is a ratio, at"),
        lambda work, rng: work.run(*TARGETS),
        *(toggle_mass, change_config, delete, delete, edit_a_table, interrupt, copy_old_results),
    ]
    for step in rng.sample(steps, 8):
        step(work, rng)
    (tmp_path / "clean").mkdir()
    clean = work.copy(tmp_path / "clean")
    for name in (
        ".snakemake",
        "figures",
        "data/runs",
        "data/problems",
        "data/products",
        "data/plan",
    ):
        shutil.rmtree(clean.path / name, ignore_errors=True)
    for checkout in (work, clean):
        checkout.run(*TARGETS)
    assert products(work) == products(clean)
    # A deleted run is not made again while its table is right.
    for name in clean.files("runs/*/*.h5") & work.files():
        run = name.removeprefix("data/runs/")
        assert work.norm(run) == clean.norm(run)
