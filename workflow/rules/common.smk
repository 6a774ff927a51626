import sys
from pathlib import Path

# Not workflow.basedir, which depends on which of the two Snakefiles was started.
ROOT = Path(str(workflow.current_basedir)).resolve().parents[1]
sys.path[:0] = [str(ROOT / "workflow" / "scripts"), str(ROOT)]


configfile: str(ROOT / "config" / "config.yaml")


import session

SESSION = session.Session(workflow, config, ROOT)
PLAN = SESSION.plan


wildcard_constraints:
    experiment=r"[\w.+-]+",
    method=r"[\w.+-]+",
    n=r"\d+",
