"""Write one problem file."""

import argparse
import importlib
import json

import numpy as np

from ndre.io.hdf5 import save
from workflow.lib.planning.footprint import footprint
from workflow.lib.planning.jobs import FILES, KINDS, ProblemJob, maker
from workflow.lib.planning.stored import require_planned


def main(words: list[str]) -> None:
    parser = argparse.ArgumentParser("make_problem", description=__doc__)
    parser.add_argument("output")
    parser.add_argument("--kind", required=True, help="as in the config's `problem`")
    parser.add_argument("--arguments", required=True, type=json.loads, help="for its make, as JSON")
    parser.add_argument("--planned", help="write nothing unless this is the fingerprint")
    args = parser.parse_args(words)

    def current() -> ProblemJob:
        if args.kind != FILES:
            return ProblemJob(args.kind, args.arguments)
        # By name, so that the code that reads files is in the hash of no other kind.
        outline = importlib.import_module(f"{KINDS}.{FILES}").outline(**args.arguments)
        return ProblemJob(args.kind, args.arguments, outline.contents)

    job = current()
    require_planned(job.fingerprint, args.planned)
    try:
        problem = maker(args.kind)(**args.arguments)
    except ValueError as error:  # the user's input, which needs no traceback
        raise SystemExit(str(error)) from None
    require_planned(current().fingerprint, job.fingerprint)  # a file may have changed meanwhile
    metadata = {"fingerprint": job.fingerprint, "code_hash": job.code_hash, "maker": job.kind}
    more = {"arguments": json.dumps(args.arguments), "footprint": np.array(footprint(problem))}
    save(args.output, problem, {**metadata, **more})
