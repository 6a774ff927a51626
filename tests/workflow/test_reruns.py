"""What reruns after each kind of change, by real dry runs on the smoke config."""

import os
import re
import shutil
import time

import pandas as pd
import pytest

import ndre
from checkout import Checkout, compiles

pytestmark = [pytest.mark.xdist_group("smoke"), pytest.mark.long]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    checkout = Checkout.fresh(tmp_path_factory.mktemp("smoke"))
    checkout.run()
    return checkout


@pytest.fixture
def work(finished, tmp_path):
    return finished.copy(tmp_path)


def test_the_tables_and_claims(finished):
    table = pd.read_csv(finished.path / "figures/table_6_1.csv").set_index(["n", "method"])
    assert " ".join(table) == "status dimension residual error seconds paper_residual paper_seconds"
    assert table.status.pop((100, "bdf1-newton-ba")) == "not_run"
    assert table.residual.max() < 1e-9 and table.error[100, "eba-exp"] < 1e-10
    assert table.error[100, "eba-bdf1"] == pytest.approx(7.3e-4, rel=0.02)
    verdicts = pd.read_csv(finished.path / "figures/claims.csv").set_index("id").verdict
    verdicts = verdicts.str.partition(" at n = ")[0]
    assert verdicts.newton_agreement == "holds" and verdicts.exp_less_accurate == "does not hold"
    assert verdicts.thousand_substeps == "not tested" and verdicts.exp_gap == "holds"
    assert verdicts.printed_bound == "does not apply"
    assert verdicts.direct_method == verdicts.monotone_convergence == "holds"
    lines = (finished.path / "figures/table_6_1.md").read_text().splitlines()
    assert lines[2].count("|") == 8 and lines[2].count("The paper's") == 2
    assert (
        "- Final time: 1. Time step: 0.01 for EBA-BDF1, BDF1-Newton-BA. Tolerance: 1e-10." in lines
    )
    assert any(line.startswith("- EBA-exp (our doubling): this is not the") for line in lines)


def test_the_monotonicity_table_agrees_with_the_entries(finished):
    table = pd.read_csv(finished.path / "figures/table_monotonicity.csv").set_index(["c", "alpha"])
    X = [ndre.steady_state(ndre.problems.transport(20, 0.9, alpha)).X[0] for alpha in (0, 0.6)]
    row = table.loc[0.9, 0.6]
    assert 0 < row.risen_with_alpha == (X[1].toarray() > X[0].toarray()).mean()
    assert row.risen_with_c == 1 and row.norm == pytest.approx(X[1].norm())


def test_the_overview_follows_the_paper_and_then_the_snapshot(work):
    page = work.path / "figures/README.md"
    headings = re.findall(r"^#+ (.*?)(?::.*)?$", page.read_text(), re.MULTILINE)
    assert headings[1:11] == [
        *("What was run", "The paper's tables and figures", "Figure 6.1", "Figure 6.2"),
        *("Table 6.1", "Figure 6.3", "Table 6.2", "Table 6.3", "The paper's claims"),
        "Our additions",
    ]
    assert headings[-1] == "Beside the committed snapshot"
    work.run("snapshot")
    copy = (work.path / "figures/reference/README.md").read_text()
    assert (
        copy.partition("## This is the committed")[0] == page.read_text().partition("## Beside")[0]
    )
    for link in re.findall(r"\]\((?!http)(.+?)\)", copy):
        assert (work.path / "figures/reference" / link).exists()
    work.run()
    assert "No status, error or verdict differs" in page.read_text()
    table = pd.read_csv(committed := work.path / "figures/reference/table_6_3.csv")
    table.seconds, table.error = table.seconds * 100, table.error * 2
    table.to_csv(committed, index=False)
    work.edit("figures/reference/claims.csv", "does not apply", "holds")
    work.run()
    listed = page.read_text().partition("These differ")[2].splitlines()[4:-2]
    assert [line.split(" | ")[1:3] for line in listed] == [
        ["printed_bound", "verdict"],
        ["n = 70, eba-bdf1", "error"],
    ]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is missing")
def test_the_tables_compile(work):
    assert all(map(compiles, list(work.path.glob("figures/*.tex"))))


def test_touch_comments_docstrings_and_layout_rerun_nothing(work):
    work.edit("ndre/linalg/lowrank.py", '"""The Frobenius norm."""', '"""Other."""  # a note\n\n')
    work.edit("ndre/integrators/bdf.py", "known = alphas[0] * Y", "known = (\n alphas[0]*Y)")
    work.edit("workflow/lib/reporting/tables.py", "import math", "# a note\nimport math")
    work.edit("workflow/rules/runs.smk", "rule solve:", "# a note\nrule solve:")
    for path in work.path.rglob("*"):
        if path.suffix in (".py", ".smk", ".yaml") or path.name in ("Snakefile", "tables.csv"):
            os.utime(path, (time.time() + 60,) * 2)
    assert work.planned() == (set(), set())


def test_one_methods_code(work):
    work.change_code("ndre/methods/bdf_newton/inner.py")
    runs, products = work.planned()
    assert runs == work.files("runs/*/bdf1-newton-ba-*") != set()
    assert {"table_6_1", "claims"} <= products and not {"table_6_3", "figure_6_1"} & products


def test_the_default_methods_code_leaves_the_papers_methods_alone(work):
    work.change_code("ndre/krylov/shifts.py")
    expected = [
        work.files(f"runs/*/{name}*") for name in ("default", "reference", "steady", "radau")
    ]
    assert work.planned()[0] == set().union(*expected)


def test_shared_numerics(work):
    work.change_code("ndre/linalg/lowrank.py")
    assert work.planned()[0] == work.files()


def test_plotting_and_table_code(work):
    for name in (
        "workflow/scripts/figures/limit.py",
        "workflow/lib/reporting/tables.py",
        "ndre/cli/show.py",
    ):
        work.change_code(name)
    tables = {path.stem for path in (work.path / "figures").glob("*.tex")} - {"table_literature"}
    assert work.planned() == (set(), {"figure_6_2", "README", *tables})


def test_one_setting_and_one_parameter(work):
    work.edit("config/config.yaml", "max_inner=50", "max_inner=60")
    work.edit("config/config.yaml", "parameters: {seed: 0}", "parameters: {seed: 2}")
    patterns = "runs/*/bdf1-newton-ba-*", "runs/example4/*", "problems/example4-*.h5"
    assert work.planned()[0] == set().union(*map(work.files, patterns))


def test_a_size_added_and_one_removed(work):
    work.edit("config/smoke.yaml", "example4: {sizes: [70]}", "example4: {sizes: [70, 80]}")
    work.edit("config/smoke.yaml", "sizes: [50, 100]", "sizes: [50]")
    runs, products = work.planned()
    assert runs == {name.replace("n70", "n80") for name in work.files() if "example4" in name}
    assert products == {"table_6_1", "table_6_3", "scaling", "claims", "provenance", "README"}


def test_another_version_of_scipy(work, tmp_path):
    (record := tmp_path / "site/scipy-99.0.dist-info").mkdir(parents=True)
    (record / "METADATA").write_text("Metadata-Version: 2.1\nName: scipy\nVersion: 99.0\n")
    assert work.planned(env=os.environ | {"PYTHONPATH": str(record.parent)})[0] == work.files()


def test_results_without_metadata_are_checked_by_their_own_hash(work):
    shutil.rmtree(work.path / ".snakemake")
    assert work.planned()[0] == set()
    work.change_code("ndre/integrators/rosenbrock.py")
    stale = work.files("runs/*/rosenbrock*")
    assert work.planned()[0] == stale
    printed = work.run("error_vs_step")
    assert f"ndre/integrators/rosenbrock.py changed: {max(stale)}" in printed
    assert work.planned()[0] == set()


def test_the_report(work):
    work.run("--report", "report.html")
    page = (work.path / "report.html").read_text()
    assert all(name in page for name in ("table_6_1", "figure_6_3", "claims", "Provenance"))


def test_the_literature_table_follows_its_published_values(work):
    table = pd.read_csv(work.path / "figures/table_literature.csv")
    assert (table.digits_that_agree >= 3).all() and table.low_rank.notna().sum() == 6
    work.edit("data/literature/values.csv", "0.28616", "0.38616")
    assert work.planned() == (set(), {"table_literature", "README"})
