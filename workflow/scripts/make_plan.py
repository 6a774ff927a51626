"""Check the config on standard input, bring the plan files up to date, and index the jobs."""

import argparse
import dataclasses
import json
import sys
from pathlib import Path
from typing import Any

from ndre.io.atomic import SUFFIX
from workflow.lib.planning import plan_files
from workflow.lib.planning.config import ConfigError
from workflow.lib.planning.experiments import Experiment, slug
from workflow.lib.planning.jobs import FILES, ProblemJob
from workflow.lib.planning.origin import origin
from workflow.lib.planning.plan import Plan
from workflow.lib.planning.stored import write_json


def main(words: list[str]) -> None:
    parser = argparse.ArgumentParser("make_plan", description=__doc__)
    parser.add_argument("index", type=Path, help="the file to write, in the folder data/plan")
    parser.add_argument("--remote", action="store_true", help="the results are in a storage")
    parser.add_argument("--follower", action="store_true", help="change no plan file")
    args = parser.parse_args(words)
    plans, review = args.index.parent, plan_files.Review([], {})
    try:
        plan = Plan(json.load(sys.stdin), plans)
        index = _index(plan, plans)
    except ConfigError as error:
        raise SystemExit(str(error)) from None
    if args.follower:
        plan_files.write_missing(plan, plans)
    else:
        review = plan_files.refresh(plan, plans, None if args.remote else plans.parent.parent)
    write_json(args.index, index | review._asdict(), indent=None)


def _index(plan: Plan, plans: Path) -> dict[str, Any]:
    """What `Lookup` reads."""
    jobs, commit = {}, origin()
    for experiment in plan.experiments.values():
        for path, job in experiment.jobs.items():
            if isinstance(job, ProblemJob):
                jobs[path] = _problem(job, experiment)
            else:
                jobs[path] = {"options": dataclasses.asdict(job) | commit | {"plans": str(plans)}}
            jobs[path]["fingerprint"] = job.fingerprint
    products = []
    for product in plan.products.values():
        options = {"config": product.config(), "plans": str(plans)}
        jobs[product.outputs[0]] = {"options": options, "fingerprint": product.fingerprint}
        fields = "name", "group", "caption", "inputs", "outputs"
        products.append({field: getattr(product, field) for field in fields})
    return {
        "jobs": jobs,
        "products": products,
        "references": sorted(map(slug, plan.reference_methods())),
        "exclusive": plan.config["timing"]["exclusive"],
        "plugins": [str(path) for path in plan.plugins],
        "partial_suffix": SUFFIX,
    }


def _problem(job: ProblemJob, experiment: Experiment) -> dict[str, Any]:
    options = {"kind": job.kind, "arguments": job.arguments, "needs": job.needs}
    if job.kind != FILES:
        return {"options": options, "files": [], "bytes": None}
    outline = experiment.outline
    return {"options": options, "files": [*map(str, outline.files)], "bytes": outline.bytes}
