import copy
import re

import h5py
import pytest
import scipy.io
import yaml
from snakemake.utils import update_config

import estimates
import ndre
from checked_config import ConfigError
from checkout import ROOT
from code_hash import closure
from plan import Plan
from stored import verified

CONFIG = yaml.safe_load((ROOT / "config/config.yaml").read_text())


def plan(text=""):
    update_config(config := copy.deepcopy(CONFIG), yaml.safe_load(text) or {})
    return Plan(config, ROOT)


def test_the_papers_22_cells_are_planned():
    cells = [cell for name in ("example2", "example3", "example4") for cell in plan().cells[name]]
    assert sum(cell["method"].startswith("eba") and bool(cell["run"]) for cell in cells) == 22
    assert all(
        ("cross-check" in c["reference"][0]) == (c["method"] == "default")
        for c in cells
        if c["run"]
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "experiments: {example2: {size: [1]}}",
            "experiments.example2.size: .*did you mean 'sizes'",
        ),
        ("experiments: {example2: {sizes: [1.5]}}", "experiments.example2.sizes.0: .*integer"),
        ("experiments: {example2: {methods: [eba-bfd1]}}", "example2.methods: .*'eba-bdf1'"),
        ("experiments: {example2: {parameters: {alfa: 0}}}", "parameters: .*'alpha'"),
        ("experiments: {example2: {parameters: {c: 2}}}", "parameters: c is 2"),
        ("experiments: {example2: {table: all}}", "table: the name 'all' is taken"),
        ("experiments: {mine: {files: [none.mat], methods: [default]}}", "mine.files: .*none.mat"),
        ("methods: {eba-bdf1: {settings: {step: -1}}}", "methods.eba-bdf1: step is -1"),
        ("methods: {eba-bdf1: {settings: {stepp: 1}}}", "'stepp' does not occur"),
        ("methods: {eba-exp: {solver: 'Dense(Dubling())'}}", "methods.eba-exp: .*'Doubling'"),
        ("methods: {eba-exp: {solver: 'open(\"x\")'}}", "unknown name 'open'"),
        ("rtol: tight", "rtol: 'tight' is not of type 'number'"),
    ],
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
    modules = closure(["run_method", "ndre.methods.bdf_newton"])
    assert {"ndre.linalg.lowrank", "ndre.integrators.bdf", "ndre.methods.control"} <= modules
    assert not {"ndre.krylov.rational", "ndre.problems.control", "ndre.methods.auto"} & modules


def test_estimates_grow_with_size_and_method():
    jobs = plan().jobs
    eba, newton = (
        jobs[f"data/runs/example2/{m}-n4000.h5"].spec for m in ("eba-exp", "bdf1-newton-ba")
    )
    assert estimates.memory_mb(eba, 4000) < 1000 < estimates.memory_mb(eba, 40000)
    assert estimates.minutes(eba, 4000) < estimates.minutes(newton, 4000)


def test_aggregation_itself_refuses_a_stale_or_foreign_file(tmp_path):
    stale, foreign = str(tmp_path / "old.h5"), str(tmp_path / "other.h5")
    ndre.save(stale, ndre.Problem(1, 1, 1, 1), {"fingerprint": "old"})
    h5py.File(foreign, "w").close()
    with pytest.raises(SystemExit, match="old.h5 is stale.*\n.*other.h5 is an HDF5 file that"):
        verified({stale: "new", foreign: "new"})
