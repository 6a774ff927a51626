import sys
from pathlib import Path

# Not workflow.basedir, which depends on which Snakefile was started.
ROOT = Path(str(workflow.current_basedir)).resolve().parents[1]
sys.path.insert(0, str(ROOT))


configfile: str(ROOT / "config" / "config.yaml")


# Parsing writes nothing, not even bytecode.
writes_bytecode, sys.dont_write_bytecode = not sys.dont_write_bytecode, True
from workflow.lib.planning.rules import (
    PROBLEM_FILE,
    RUN_FILE,
    Lookup,
    caption_of,
    config_of,
    fingerprint_of,
    references_of,
    runs_of,
)

# Every job has a fingerprint: a hash of its settings, its inputs and the code that it runs. An
# output that carries another one is stale, and a job that arrives at another one writes nothing.
planned = Lookup(workflow, config)
plan = planned.plan
sys.dont_write_bytecode = not writes_bytecode


wildcard_constraints:
    experiment=r"[\w.+-]+",
    n=r"\d+",
