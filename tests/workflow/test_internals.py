"""What is used of Snakemake beyond its documented interface, on a toy workflow with a module."""

import json
import re
import subprocess
import sys

from checkout import ROOT

MODULE = f"""
import json, sys
sys.path.insert(0, {str(ROOT)!r})
from workflow.lib.planning import internals

seen = [
    internals.prefix(workflow),
    internals.is_leader(workflow),
    internals.is_dry_run(workflow),
    sorted(internals.deployments(workflow)),
]

def hook(wildcards):
    internals.force(workflow, "out/forced")
    internals.force(workflow, "out/unwanted")
    print("SEEN", json.dumps([*seen, internals.on_cluster(workflow)]))
    return []

rule make:
    input: hook
    resources: slurm_extra=internals.added_to_default(workflow, "slurm_extra", "--ours")
    output: touch("{{name}}")
"""
MAIN = """
module toy:
    snakefile: "toy.smk"
    prefix: "out"
use rule * from toy
"""


def test_snakemake_still_behaves_as_the_workflow_needs(tmp_path):
    (tmp_path / "toy.smk").write_text(MODULE)
    (tmp_path / "Snakefile").write_text(MAIN)
    (tmp_path / "out").mkdir()
    for name in ("forced", "kept"):
        (tmp_path / "out" / name).touch()

    def run(*arguments):
        command = [sys.executable, "-m", "snakemake", "out/forced", "out/kept", "-c1", *arguments]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
        printed = done.stdout + done.stderr
        assert "output: out/forced" in printed
        assert "output: out/kept" not in printed and "unwanted" not in printed
        extra = re.search("resources: .*slurm_extra=([^,\n]*)", printed)[1]
        return [extra, *json.loads(printed.partition("SEEN")[2].splitlines()[0])]

    site = "--default-resources", "slurm_extra='--qos=long'"
    assert run("-n", "--sdm", "env-modules", *site) == [
        *("--qos=long --ours", "out/", True, True, ["env_modules"], False)
    ]
    assert run() == ["--ours", "out/", True, False, [], False]
    assert run("-n", "--mode", "remote") == ["--ours", "out/", False, True, [], True]
