"""Write one problem file, and beside it the sizes from which its runs' requests are estimated."""

import argparse
import importlib
import json
from pathlib import Path

from ndre.io.hdf5 import save
from workflow.lib.planning.footprint import footprint
from workflow.lib.planning.jobs import FILES, KINDS, ProblemJob, listed, maker
from workflow.lib.planning.reach import ANY_PROBLEM, needs_of_problem
from workflow.lib.planning.stored import record_of, require_planned, write_json


def main(words: list[str]) -> None:
    parser = argparse.ArgumentParser("make_problem", description=__doc__)
    parser.add_argument("output", type=Path)
    parser.add_argument("--kind", required=True, help="as in the config's `problem`")
    parser.add_argument("--arguments", required=True, type=json.loads, help="for its make, as JSON")
    parser.add_argument("--needs", default=ANY_PROBLEM, type=listed, help="as the plan took them")
    parser.add_argument("--planned", help="write nothing unless this is the fingerprint")
    args = parser.parse_args(words)

    def current() -> ProblemJob:
        if args.kind != FILES:
            return ProblemJob(args.kind, args.arguments, args.needs)
        # By name, so that the code that reads files is in the hash of no other kind.
        outline = importlib.import_module(f"{KINDS}.{FILES}").outline(**args.arguments)
        return ProblemJob(args.kind, args.arguments, args.needs, outline.contents)

    job = current()
    require_planned(job.fingerprint, args.planned)
    try:
        problem = maker(args.kind)(**args.arguments)
    except ValueError as error:  # the user's input, which needs no traceback
        raise SystemExit(str(error)) from None
    if unforeseen := set(needs_of_problem(problem)) - set(job.needs):
        raise SystemExit(
            f"this problem is {' and '.join(sorted(unforeseen))}, and that of its TRIAL_SIZE is "
            "not; remove TRIAL_SIZE from its file, or choose one that is typical"
        )
    require_planned(current().fingerprint, job.fingerprint)  # a file may have changed meanwhile
    write_json(args.output.with_suffix(".json"), footprint(problem)._asdict())
    made_by = {"maker": job.kind, "arguments": json.dumps(args.arguments)}
    save(args.output, problem, record_of(job) | made_by)
