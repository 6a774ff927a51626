import copy
import gzip
import re
import tracemalloc

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
import yaml
from snakemake.utils import update_config

import ndre
from checkout import ROOT
from workflow.lib.planning import experiments, resources
from workflow.lib.planning.code_hash import closure
from workflow.lib.planning.config import ConfigError
from workflow.lib.planning.footprint import footprint
from workflow.lib.planning.plan import Plan
from workflow.lib.planning.resources import Footprint
from workflow.lib.planning.stored import verified

CONFIG = yaml.safe_load((ROOT / "config/config.yaml").read_text())
MINE = "experiments: {mine: {files: [model], lqr: true, methods: [default]}}"


def plan(text=""):
    update_config(config := copy.deepcopy(CONFIG), yaml.safe_load(text) or {})
    result = Plan(config)
    assert result.jobs
    return result


def test_the_papers_22_cells_are_planned():
    cells = [cell for k in "234" for cell in plan().experiments[f"example{k}"].cells if cell.run]
    assert sum(cell.method.startswith("eba") for cell in cells) == 22
    assert all(("cross-check" in c.reference[0]) == (c.method == "default") for c in cells)


def test_the_full_config_runs_newton_at_every_size_with_both_spaces():
    cells = plan((ROOT / "config/full.yaml").read_text()).products["table_newton"].cells
    assert len({cell.run for cell in cells}) == 16
    assert {cell.n for cell in cells} == {4000, 10000, 20000, 40000}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "experiments: {example2: {size: [1]}}",
            "experiments.example2.size: .*did you mean 'sizes'",
        ),
        ("experiments: {example2: {sizes: [1.5]}}", "experiments.example2.sizes.0: .*integer"),
        ("experiments: {example2: {methods: [eba-bfd1]}}", "example2.methods: .*'eba-bdf1'"),
        ("experiments: {example2: {problem: transprot}}", "example2.problem: .*'transport'"),
        ("experiments: {example2: {parameters: {alfa: 0}}}", "parameters: .*'alpha'"),
        ("experiments: {example2: {parameters: {c: 2}}}", "parameters: c is 2"),
        ("experiments: {example2: {table: all}}", "table: the name 'all' is taken"),
        ("experiments: {mine: {files: [none.mat], methods: [default]}}", "mine.files: .*none.mat"),
        ("methods: {eba-bdf1: {settings: {step: -1}}}", "methods.eba-bdf1: step is -1"),
        ("methods: {eba-bdf1: {settings: {stepp: 1}}}", "'stepp' does not occur"),
        ("methods: {eba-exp: {solver: 'Dense(Dubling())'}}", "methods.eba-exp: .*'Doubling'"),
        ("methods: {eba-exp: {solver: 'open(\"x\")'}}", "unknown name 'open'"),
        ("rtol: tight", "rtol: 'tight' is not of type 'number'"),
        ("time_limit: 1e300", "time_limit: .*greater than the maximum"),
        ("methods: {dense: {time_limit: " + "9" * 400 + "}}", "dense.time_limit: .*maximum"),
        *(
            (f"methods: {{dense: {{solver: '{text}'}}}}", "methods.dense: ")
            for text in ("Dense(" * 190 + ")" * 190, "(" * 9000, "-" * 9000 + "1", "1+" * 900 + "1")
        ),
    ],
    ids=lambda text: text[:60],
)
def test_a_mistake_is_named(text, message):
    with pytest.raises(ConfigError, match=message):
        plan(text)


def test_each_example_of_the_manual_adds_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scipy.io.savemat("my_model.mat", {"A": -1, "B": 1, "C": 1})
    examples = re.findall(r"```yaml\n(.*?)```", (ROOT / "config/README.md").read_text(), re.DOTALL)
    assert len(examples) >= 4
    for example in examples:
        assert plan(example).jobs.keys() - plan().jobs.keys()


def test_imports_are_followed_through_modules_but_not_through_re_exports():
    modules = closure(["ndre.methods.bdf_newton"])
    assert {"ndre.linalg.lowrank", "ndre.integrators.bdf", "ndre.accuracy.scales"} <= modules
    assert (
        not {"ndre.krylov.rational", "ndre.problems.control.equation", "ndre.methods.auto"}
        & modules
    )


def test_a_product_is_planned_alike_from_its_own_part_of_the_config():
    for name, product in plan().products.items():
        assert Plan(product.config()).products[name].fingerprint == product.fingerprint


def sweep(k):
    values = np.linspace(0.1, 0.9, k).round(4).tolist()
    entry = {"problem": "transport", "parameters": {"c": values, "alpha": values}, "sizes": [100]}
    return yaml.safe_dump({"experiments": {"s": entry | {"methods": ["eba-bdf1", "default"]}}})


def test_a_large_sweep_has_a_short_command_and_is_planned_in_linear_work(monkeypatch):
    made = []
    original = experiments.RunJob
    monkeypatch.setattr(experiments, "RunJob", lambda **k: made.append(1) or original(**k))
    table = plan(sweep(40)).products["table_s"]
    assert len(table.runs) == 3200 and len(str(table.config())) < 2000
    assert len(made) < 2 * 3200 + 500


def test_requests_grow_with_size_method_and_fill():
    jobs = plan().jobs
    eba, newton, default = (
        jobs[f"data/runs/example2/{m}-n4000.h5"] for m in ("eba-exp", "bdf1-newton-ba", "default")
    )
    small, large = (footprint(ndre.problems.transport(n, 0.5, 0.5)) for n in (4000, 40000))
    assert resources.run_mb(eba, small) < 1000 < resources.run_mb(eba, large)
    assert resources.run_minutes(eba, small) < resources.run_minutes(newton, small)
    assert resources.run_mb(default, Footprint(40000, 1, 10**6, 4 * 10**7)) > 8000


@pytest.mark.parametrize("shape", [(3000,), (90, 90), (18, 18, 18)])
def test_the_fill_of_a_mesh_is_covered_from_above(shape):
    laplacian = sp.linalg.LaplacianNd(shape, boundary_conditions="dirichlet", dtype=float)
    A = -sp.csc_array(laplacian.tosparse())
    fill = sp.linalg.splu(A, "MMD_AT_PLUS_A", diag_pivot_thresh=0).nnz
    ones = np.ones(A.shape[0])
    assert fill <= footprint(ndre.problems.lqr(A, ones, ones)).fill < 5 * fill


def write_model(form, A, ones):
    terms = {"A": A, "B": ones, "C": ones.T}
    if form in ("mat", "struct"):
        contents = {"sys": {"name": "x", **terms}} if form == "struct" else terms
        scipy.io.savemat("model/m.mat", contents, do_compression=True)
    elif form == "npz":
        np.savez_compressed("model/m.npz", **terms)
    for name, Z in terms.items():
        if form == "mtx":
            with gzip.open(f"model/{name}.mtx.gz", "wb", 1) as file:
                scipy.io.mmwrite(file, sp.coo_array(Z))
        elif form == "csv":
            options = {"header": "A title", "comments": "", "encoding": "utf-16"}
            np.savetxt(f"model/{name}.csv", Z, "%g", ";", **options)


@pytest.mark.parametrize("form", ["mat", "struct", "npz", "mtx", "csv"])
def test_planning_loads_no_matrix(form, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model").mkdir()
    n = 900
    write_model(form, -np.tri(n), np.ones((n, 1)))
    plan()
    tracemalloc.start()
    experiment = plan(MINE).experiments["mine"]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert experiment.cells[0].n == n and peak < 4 * n * n <= experiment.outline.bytes


def test_a_folder_reruns_what_its_files_change(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (folder := tmp_path / "model").mkdir()
    for name in "ABCE":
        (folder / f"{name}.txt").write_text("2")

    def fingerprint():
        return plan(MINE).jobs["data/problems/mine-n1.h5"].fingerprint

    with_mass = fingerprint()
    (folder / "E.txt").rename(folder / "unused.txt")
    without = fingerprint()
    (folder / "unused.txt").unlink()
    (folder / "notes.md").write_text("Nothing numeric")
    (folder / "A.txt").rename(folder / "model_A.txt")
    assert fingerprint() == without != with_mass
    (folder / "E.csv").write_text("2")
    assert fingerprint() == with_mass
    (folder / "E.csv").write_text("3")
    assert fingerprint() not in (without, with_mass)


def test_aggregation_itself_refuses_a_stale_or_foreign_file(tmp_path):
    stale, foreign = str(tmp_path / "old.h5"), str(tmp_path / "other.h5")
    ndre.save(stale, ndre.Problem(1, 1, 1, 1), {"fingerprint": "old"})
    h5py.File(foreign, "w").close()
    with pytest.raises(SystemExit, match="old.h5 is stale.*\n.*other.h5 is an HDF5 file that"):
        verified({stale: "new", foreign: "new"})
