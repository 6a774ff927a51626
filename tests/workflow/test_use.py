"""The workflow as its users meet it: pasted commands, modules, sites and additions."""

import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

from checkout import ROOT, Checkout

pytestmark = pytest.mark.xdist_group("use")
TINY = {"problem": "transport", "parameters": {"c": 0.5, "alpha": 0.5}, "sizes": [6]}
TINY |= {"methods": ["eba-exp"], "reference": None}


@pytest.fixture
def work(tmp_path):
    return Checkout.fresh(tmp_path).only({"t": TINY})


def tree(work):
    own = {"log", "iocache", "plan", "__pycache__"}  # any dry run writes these
    files = (p for p in work.path.rglob("*") if p.is_file() and own.isdisjoint(p.parts))
    return {path: path.stat().st_mtime_ns for path in files}


@pytest.mark.long
def test_a_dry_run_writes_only_the_plan_and_prints_commands_that_can_be_pasted(work):
    (work.path / ".snakemake/locks").mkdir(parents=True)
    (work.path / ".snakemake/locks/0.input.lock").touch()
    before = tree(work)
    commands = re.findall(r"^Shell command: (.+job\.py.+)", work.run("table_t", "-np"), re.M)
    assert tree(work) == before and len(commands) == 3
    assert 'ExtendedKrylov(max_steps=400), integrator=Doubling(), stop="residual"' in commands[1]
    for folder in ("data/problems", "data/runs/t", "figures"):
        for path in (folder, f"logs/{folder.removeprefix('data/')}"):
            (work.path / path).mkdir(parents=True)  # Snakemake's part, in any workflow
    for command in commands:
        subprocess.run(["bash", "-c", command], cwd=work.path, env={}, check=True)
    assert list(pd.read_csv(work.path / "figures/table_t.csv").status) == ["converged"]
    assert work.planned("table_t") == (set(), set())


@pytest.mark.long
def test_as_a_module_with_a_prefix_and_part_of_a_config(work, tmp_path):
    (project := tmp_path / "project/workflow").mkdir(parents=True)
    (project.parent / "mine.yaml").write_text("{}")
    parent = Checkout(project.parent, "mine.yaml")

    def configure(rtol):
        (project / "Snakefile").write_text(
            f"module ndre:\n    snakefile: {str(work.path / 'workflow/Snakefile')!r}\n"
            f"    config: { {'experiments': {'t': TINY}, 'rtol': rtol} }\n"
            "    prefix: 'results/riccati'\nuse rule * from ndre as ndre_*\n"
        )

    configure(1e-6)
    parent.run("ndre_table_t")
    assert pd.read_csv(parent.path / "results/riccati/figures/table_t.csv").residual[0] < 1e-6
    assert not any((parent.path / name).exists() for name in ("data", "figures", "logs"))
    shutil.rmtree(parent.path / ".snakemake")
    assert "Nothing to be done" in parent.run("ndre_table_t", "-n")
    configure(1e-7)
    assert parent.planned("ndre_table_t")[0] == {"results/riccati/data/runs/t/eba-exp-n6.h5"}


@pytest.mark.parametrize("exclusive", [False, True])
def test_a_sites_slurm_options_survive(work, exclusive):
    work.only({"t": TINY | {"reference": "reference"}}, timing={"exclusive": exclusive})
    printed = work.run("table_t", "-n", "--default-resources", "slurm_extra='--qos=long'")
    options = dict(re.findall(r"^rule (\w+):.*?slurm_extra=([^,\n]*)", printed, re.M | re.S))
    assert options["solve"] == "--qos=long" + " --exclusive" * exclusive
    assert options["problem"] == options["reference"] == "--qos=long"


@pytest.mark.long
def test_a_kind_a_figure_and_a_claim_are_one_file_each(work):
    files = {
        "scripts/problems/decay.py": """
import ndre
def make(n, rate):
    return ndre.Problem(rate, 0, 0, n)
""",
        "scripts/figures/bars.py": """
def draw(axes, cells):
    axes.plot([cell.n for cell in cells], [cell.seconds for cell in cells], label="seconds")
""",
        "lib/reporting/claims/mine.py": """
from workflow.lib.reporting.verdicts import Finding, Verdict, claim
@claim("Section 9", "It decays", "X is below n")
def decays(runs):
    value = runs.all("d", "dense")[0].first_entry()[-1]
    return Finding(Verdict.of(value < 3), f"{value:.4f}")
""",
    }
    for name, text in files.items():
        (work.path / "workflow" / name).write_text(text)
    experiment = TINY | {"problem": "decay", "parameters": {"rate": 1}, "sizes": [3]}
    work.only(
        {"d": experiment | {"methods": ["dense"]}},
        figures={"mine": {"script": "figure_bars", "experiments": ["d"], "caption": "Mine"}},
        claims={"experiments": ["d"]},
    )
    work.run("mine", "claims")
    last = pd.read_csv(work.path / "figures/claims.csv").iloc[-1]
    assert (last.id, last.verdict, last.measurement) == ("decays", "holds", "1.8964")  # 3(1 - 1/e)
    assert (work.path / "figures/mine.png").stat().st_size > 10000


@pytest.mark.long
def test_users_text_stays_text_in_the_report(work):
    odd = "</script><!-- <b>x</b> {{ 7*7 }} β"
    work.only(
        {odd: TINY | {"title": odd, "table": "odd", "overrides": {"eba-exp": {"label": odd}}}},
        figures={"f": {"script": "figure_residual", "experiments": [odd], "caption": odd}},
    )
    work.run()
    work.run("--report", "report.html")
    page = (work.path / "report.html").read_text()
    assert "<b>x</b>" not in page and "<!-- <b>" not in page and "7*7" in page
    assert "<b>" not in (work.path / "figures/odd.html").read_text()


@pytest.mark.long
def test_parts_from_a_plug_in_run_and_are_part_of_the_fingerprint(work):
    for source in ("docs/trapezoid.py", "tests/extending/mine.py"):
        shutil.copy(ROOT / source, work.path)
    methods = {"own": {"solver": "Dense(Trapezoid(step))", "settings": {"step": [0.02, 0.01]}}}
    decay = {"problem": "Decay", "parameters": {"rate": 0.5}, "sizes": [4], "methods": ["own"]}
    work.only({"t": decay}, methods=methods, plugins=["trapezoid.py", "mine.py"]).run("table_t")
    coarse, fine = pd.read_csv(work.path / "figures/table_t.csv").error
    assert coarse / fine == pytest.approx(4, rel=0.01)
    work.change_code("trapezoid.py")
    assert work.planned("table_t")[0] == work.files("runs/t/own*") != set()


@pytest.mark.long
def test_a_problem_given_by_samples(work):
    """x' = 2t (1 + x²) in the first of two states."""
    rising = np.array([0, 2.0])[:, None, None]
    terms = {"S": rising * [[1, 0]], "Q": rising * [[1], [0]], "t": [0, 1]}
    np.savez(work.path / "m.npz", A=np.ones((2, 1, 1)) * np.eye(2), D=-1, **terms)
    experiment = {"files": ["m.npz"], "interpolation": "cubic", "methods": ["eba-bdf1", "eba-exp"]}
    work.only({"t": experiment}).run("table_t")
    assert list(pd.read_csv(work.path / "figures/table_t.csv").status) == ["converged", "refused"]
    assert work.norm("t/reference-n2.h5") == pytest.approx(np.tan(1), rel=1e-11)
