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
    internals.conda_folders(workflow),
    internals.has_storage(workflow),
]

def hook(wildcards):
    later = internals.on_cluster(workflow), internals.is_touching(workflow)
    print("SEEN", json.dumps([*seen, *later]))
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

    def run(*arguments):
        command = [sys.executable, "-m", "snakemake", "out/file", "-Fc1", *arguments]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
        printed = done.stdout + done.stderr
        extra = re.search("resources: .*slurm_extra=([^,\n]*)", printed)[1]
        return [extra, *json.loads(printed.partition("SEEN")[2].splitlines()[0])]

    site = "--default-resources", "slurm_extra='--qos=long'"
    assert run("-n", *site) == ["--qos=long --ours", "out/", True, True, None, False, False, False]
    assert run("--touch") == ["--ours", "out/", True, False, None, False, False, True]
    assert run("-n", "--mode", "remote")[2:7] == [False, True, None, False, True]
