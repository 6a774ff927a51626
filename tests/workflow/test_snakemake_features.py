"""Snakemake's own features, used as in any other workflow."""

import os
import shutil
import subprocess

import pandas as pd
import pytest

import ndre
from checkout import Checkout

pytestmark = [pytest.mark.xdist_group("features"), pytest.mark.long]
BDF, EULER, ALTERED = "ndre/integrators/bdf.py", "1: (1.0, (1.0,))", "1: (0.5, (1.0,))"
TINY = {"problem": "transport", "parameters": {"c": 0.5, "alpha": 0.5}, "sizes": [6]}
TINY |= {"methods": ["eba-bdf1"]}
RUN, REFERENCE = (f"data/runs/t/{name}-n6.h5" for name in ("eba-bdf1", "reference"))
TARGETS = "table_t", "provenance"


def git(work, *words):
    identity = "-c", "user.name=test", "-c", "user.email=test@example.invalid"
    return subprocess.check_output(["git", *identity, *words], cwd=work.path, text=True).strip()


def commit(work):
    git(work, "add", "Snakefile", "config", "data/paper", "data/literature", "ndre", "workflow")
    git(work, "commit", "-qm", "A commit")
    return git(work, "rev-parse", "HEAD")


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    checkout = Checkout.fresh(tmp_path_factory.mktemp("features")).only({"t": TINY})
    (checkout.path / ".gitignore").write_text("__pycache__\n")
    git(checkout, "init", "-q")
    commit(checkout)
    checkout.run(*TARGETS)
    return checkout


@pytest.fixture
def work(finished, tmp_path):
    return finished.copy(tmp_path)


def table(folder, name="table_t"):
    return pd.read_csv(folder / f"figures/{name}.csv", dtype={"commit": str})


@pytest.mark.skipif(not shutil.which("rsync"), reason="the storage plugin needs rsync")
def test_an_edit_reaches_results_in_storage(work, tmp_path_factory):
    """The checkout's own results are current at first, and must not stand in for those."""
    store = tmp_path_factory.mktemp("store")
    remote = "--default-storage-provider", "fs", "--default-storage-prefix", str(store)
    remote += ("--shared-fs-usage", "none")
    work.run("table_t", *remote)
    assert table(store).error[0] < 1e-3
    assert "Nothing to be done" in work.run("table_t", *remote)
    work.edit(BDF, EULER, ALTERED)
    assert f"{BDF} changed" in work.run("table_t", *remote)
    assert table(store).error[0] > 0.05
    work.edit(BDF, ALTERED, EULER)
    work.run("table_t", "-n")  # which finds the local results right again
    work.run("table_t", *remote)
    assert table(store).error[0] < 1e-3
    # A dry run of another config, while a run is alive, leaves plan files older than its results.
    work.run("table_t", "-n", *remote, "--config", "rtol=1e-3")
    for path in work.path.glob("data/plan/storage/**/*.json"):
        os.utime(path, (1e9, 1e9))
    assert "rule solve" in work.run("table_t", "-n", *remote, "--config", "rtol=1e-3")


def test_all_below_a_forced_problem_reruns(work):
    (work.path / "workflow/scripts/problems/outside.py").write_text(
        "import ndre\ndef make(n):\n    return ndre.Problem(1, 1, 0, float(open('q.txt').read()))\n"
    )
    work.only({"t": {"problem": "outside", "sizes": [6], "methods": ["eba-bdf1"]}})
    norms = []
    for source in ("1", "3"):
        (work.path / "q.txt").write_text(source)
        work.run("table_t", "-R", "problem")
        norms.append([work.norm(f"t/{name}-n6.h5") for name in ("eba-bdf1", "reference")])
        assert table(work.path).error[0] < 0.01
    assert norms[1] == pytest.approx([3 * norm for norm in norms[0]])


def test_a_users_rule_follows_its_params_and_its_own_config_key(work):
    with (work.path / "Snakefile").open("a") as file:
        file.write(
            '\nrule mine:\n    input: "figures/table_t.csv"\n    output: "mine.txt"\n'
            '    params: config["user"]["word"]\n    shell: "echo {params} > {output}"\n'
        )
    for word in ("one", "two"):
        work.only({"t": TINY}, user={"word": word})
        assert "rule solve" not in work.run("mine")
        assert (work.path / "mine.txt").read_text() == f"{word}\n"
    printed = work.only({"t": TINY}, user={"word": ""}, word="three").run("-n", succeeds=False)
    assert "word: unknown" in printed and "under `user`" in printed


@pytest.mark.parametrize("hosted", [False, True])
def test_a_module_from_git_runs_the_pinned_commit(work, tmp_path_factory, hosted):
    """The pinned commit has an altered BDF, unlike the working tree and the installed package."""
    work.edit(BDF, EULER, ALTERED)
    pinned, project = commit(work), tmp_path_factory.mktemp("project")
    work.edit(BDF, ALTERED, EULER)
    commit(work)
    git(work, "clone", "-q", ".", origin := tmp_path_factory.mktemp("origin") / "ndre")
    source = repr(f"git+file://{origin}/workflow/Snakefile@{pinned}")
    if hosted:
        source = f"github('ndre/ndre', path='workflow/Snakefile', commit='{pinned}')"
    (project / "mine.yaml").write_text("{}")
    (project / "Snakefile").write_text(
        f"module ndre:\n    snakefile: {source}\n    config: { {'experiments': {'t': TINY}} }\n"
        "use rule * from ndre as ndre_*\n"
    )
    # git takes the hosted address for the local one, so nothing leaves this machine.
    local = {"GIT_CONFIG_COUNT": "1", "GIT_CONFIG_KEY_0": f"url.{origin}.insteadOf"}
    local |= {"GIT_CONFIG_VALUE_0": "https://github.com/ndre/ndre", "GIT_ALLOW_PROTOCOL": "file"}
    local |= {"XDG_CACHE_HOME": str(project / "cache"), "GITHUB_TOKEN": ""}
    Checkout(project, "mine.yaml").run("ndre_table_t", env=os.environ | local)
    assert table(project).error[0] > 0.05
    metadata = ndre.load_metadata(project / RUN)
    assert (metadata["commit"], metadata["tree"]) == (pinned, "clean")


def test_touch_accepts_the_results_and_provenance_says_so(work):
    before = (work.path / RUN).read_bytes()
    work.edit(BDF, EULER, ALTERED)
    work.run(*TARGETS, "--touch", "-n")
    assert work.planned(*TARGETS)[0] == {RUN}
    work.run(*TARGETS, "--touch")
    assert work.planned(*TARGETS) == (set(), {"provenance"})
    (work.path / "figures/table_t.csv").unlink()
    work.run(*TARGETS)
    assert (work.path / RUN).read_bytes() == before and table(work.path).error[0] < 1e-3
    accepted = table(work.path, "provenance").set_index("file").accepted
    assert accepted[REFERENCE] == "no" and accepted[RUN].startswith("20")
    work.change_code(BDF)
    assert work.planned(*TARGETS)[0] == {RUN}


def test_a_run_may_use_a_problem_that_was_accepted(work):
    work.change_code("ndre/problems/scattering/radiative.py")
    work.run(*TARGETS, "--touch")
    work.only({"t": TINY | {"methods": ["eba-bdf1", "dense"]}})
    assert work.planned(*TARGETS)[0] == {"data/runs/t/dense-n6.h5"}
    assert "accepted with --touch: data/problems/t-n6.h5" in work.run(*TARGETS)
    assert "no" not in set(table(work.path, "provenance").accepted)


def test_the_overview_names_a_table_that_was_edited_and_accepted(work):
    work.run()
    work.edit("figures/table_t.md", "EBA-BDF1", "Another method")
    work.run("--touch")
    work.run()
    assert "accepted with `--touch`: table_t." in (work.path / "figures/README.md").read_text()
    work.run("-R", "table_t")
    assert "--touch" not in (work.path / "figures/README.md").read_text()


def test_the_overview_of_a_config_without_runs(work):
    nothing = {"overrides": {"eba-bdf1": {"sizes": [8]}}, "title": "Fig. 1: e.g. mine"}
    work.only({"t": TINY | nothing}).run()
    assert "### Fig. 1: e.g. mine\n" in (work.path / "figures/README.md").read_text()


def test_a_higher_time_limit_reruns_only_the_runs_that_hit_it(work):
    methods = {"slow": {"solver": "Dense(BDF(1, 1e-7))"}}
    experiments = {"t": TINY | {"methods": ["dense", "slow"], "reference": None}}
    work.only(experiments, methods=methods, time_limit=2).run("table_t")
    assert list(table(work.path).status) == ["converged", "time_limit"]
    assert work.planned("table_t") == (set(), set())
    work.only(experiments, methods=methods, time_limit=3)
    assert work.planned("table_t") == ({"data/runs/t/slow-n6.h5"}, {"table_t"})
    work.only(experiments, methods=methods, time_limit=1e-6)
    assert len(work.planned("table_t")[0]) == 2


def test_the_reason_for_a_rerun_is_named(work):
    work.change_code(BDF)
    printed = work.run("table_t", "-n")
    assert f"{BDF} changed: {RUN}" in printed and "Forced execution" not in printed
    assert "Updated input files: data/plan/runs/t/eba-bdf1-n6.json" in printed
    assert f"{BDF} changed" in (work.path / "data/plan/runs/t/eba-bdf1-n6.json").read_text()
    work.only({"t": TINY}, methods={"eba-bdf1": {"settings": {"step": 0.02}}})
    assert f"solver changed from step=0.01 to step=0.02: {RUN}" in work.run("table_t", "-n")
    work.only({"t": TINY | {"parameters": {"c": 0.6, "alpha": 0.5}}}, rtol=1e-6)
    printed = work.run("table_t", "-n")
    assert f"rtol changed from 1e-10 to 1e-06: {RUN}\n" in printed
    assert f"c changed from 0.5 to 0.6: data/problems/t-n6.h5, {RUN}, {REFERENCE}" in printed


def test_provenance_has_the_commit_and_says_if_the_tree_was_changed(work):
    work.change_code(BDF)
    work.run("provenance")
    rows = table(work.path, "provenance").set_index("file")
    assert set(rows.commit) == {git(work, "rev-parse", "HEAD")}
    assert (rows.tree[RUN], rows.tree[REFERENCE]) == ("changed", "clean")
