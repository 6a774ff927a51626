"""Write one problem file."""

import importlib
import json
import operator

from job_format import read_job
from ndre.io.hdf5 import save


def main() -> None:
    job = read_job()
    # By name, so that this job's code hash covers its own maker and no other.
    make = operator.attrgetter(job["maker"])(importlib.import_module("ndre"))
    metadata = {key: job[key] for key in ("fingerprint", "code_hash", "maker")}
    save(
        job["output"],
        make(**job["arguments"]),
        {**metadata, "arguments": json.dumps(job["arguments"])},
    )


if __name__ == "__main__":
    main()
