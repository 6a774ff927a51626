import runpy

checkout = runpy.run_path(workflow.source_path("../lib/planning/checkout.py"))
ROOT = checkout["root_of"](workflow.current_basedir)


configfile: str(ROOT / "config" / "config.yaml")


# Snakemake does not see the Python modules that a job imports. So each job has a plan file among
# its inputs, which lists its settings and a hash of each module, and is new when those change.
plan = checkout["lookup"](ROOT, workflow, config)


wildcard_constraints:
    experiment=r"[\w.+-]+",
    n=r"\d+",
