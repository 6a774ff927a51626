"""Tell Snakemake which results are out of date, by a small input file for each job.

Snakemake reruns a job whose input is newer than its output, and has other contents than last time.
So a job's *plan file* is written anew if the stored result is not what the job would now make, and
is dated far back if it is. A result in remote storage cannot be looked at. Its plan file is written
when the plan changes.
"""

import json
import os
import re
import time
from pathlib import Path
from typing import Any, NamedTuple

from ndre.errors import FileFormatError
from ndre.io.hdf5 import load_metadata
from workflow.lib.planning.jobs import Job, RunJob
from workflow.lib.planning.paths import plan_path
from workflow.lib.planning.plan import Plan, Product
from workflow.lib.planning.stored import (
    Record,
    acceptance,
    read_json,
    read_stamp,
    stamp_path,
    write_json,
)

# The second day of 1980, in seconds. Some file systems and archives take no earlier date.
_LONG_AGO = 315_619_200
# Number of files that a message names for each reason.
_NAMED_FILES = 3
_OUT_OF_DATE = "These results are out of date, and are made again if a target needs them."
_PLAN_CHANGED = "The plan for these results has changed since it was last made."


class Review(NamedTuple):
    """Lines for the user; and for each result that is out of date, the record that accepts it."""

    messages: list[str]
    outdated: dict[str, Record]


def refresh(plan: Plan, plans: Path, base: Path | None) -> Review:
    """Bring every plan file up to date with the results below `base`, which is None if remote."""
    reasons: dict[str, list[str]] = {}
    accepted = []
    review = Review([], {})
    for path, job in plan.results.items():
        file, wanted = plan_path(plans, path), _contents(job)
        previous, stored = read_json(file), {}
        try:
            stored = {} if base is None else _stored(base, path, job)
        except FileFormatError as error:  # it may be of a newer format, so it is left in place
            review.messages.append(str(error))
        record = {"planned": job.fingerprint, "stored": stored.get("fingerprint")}
        record["time_limit"] = wanted.get("time_limit")
        if base is None:
            why = _changes(previous, wanted) if previous and previous != wanted else []
        else:
            why = _faults(stored, wanted) if stored else []
            if why and record.items() <= acceptance(plans, path, job.fingerprint).items():
                accepted.append(path)
                why = []
        if why or base is None:
            review.outdated[path] = record
        reasons[path] = _with_cause(why, reasons.get(plan.problem_of(path), []))
        if why and base is not None:
            _predate(base, job.outputs if isinstance(job, Product) else [path])
            # The time makes the contents new, even where the same stale result is back again.
            write_json(file, {"rerun_because": reasons[path], "noticed": time.time(), **wanted})
            continue
        if previous != wanted:
            write_json(file, wanted)
        if base is not None:
            os.utime(file, (_LONG_AGO, _LONG_AGO))
    if accepted:
        review.messages.append(f"Out of date, but accepted with --touch: {_some(accepted)}")
    review.messages.extend(_summary(reasons, _OUT_OF_DATE if base else _PLAN_CHANGED))
    review.messages.extend(_unplanned(plan, base) if base else [])
    return review


def write_missing(plan: Plan, plans: Path) -> None:
    """For a job on a machine that shares no files with the one that planned it."""
    for path, job in plan.results.items():
        if not plan_path(plans, path).exists():
            write_json(plan_path(plans, path), _contents(job))


def _contents(job: Job) -> Record:
    limit = {"time_limit": job.time_limit} if isinstance(job, RunJob) else {}
    settings = json.loads(json.dumps(job.settings))  # as it will be read
    return {"fingerprint": job.fingerprint, **limit, "settings": settings, "code": job.code}


def _stored(base: Path, path: str, job: Job) -> Record:
    """What the result says of its making, in the form of a plan file. Empty if there is none."""
    if isinstance(job, Product):
        exists = any((base / output).exists() for output in job.outputs)
        found = read_stamp(base, job.name, job.outputs) if exists else {}
    else:
        found = load_metadata(base / path) if (base / path).exists() else {}
    if "code" not in found:  # an earlier release made it, or the workflow did not
        return {"fingerprint": found.get("fingerprint", "")} if found else {}
    return found | {key: json.loads(found[key]) for key in ("settings", "code")}


def _faults(stored: Record, wanted: Record) -> list[str]:
    """Why a stored result will not do."""
    limit = wanted.get("time_limit")
    limited = limit and (stored.get("timed_out") or max(stored.get("wall_seconds", [0])) > limit)
    if not limited:
        stored = stored | {"time_limit": limit}
    if (stored["fingerprint"], stored["time_limit"]) == (wanted["fingerprint"], limit):
        return []
    return _changes(stored, wanted)


def _changes(old: Record, new: Record) -> list[str]:
    if "code" not in old:
        return ["it was edited, or has no record of the code that made it"]
    before, after = ({**r["settings"], "time_limit": r.get("time_limit")} for r in (old, new))
    keys = [key for key in before | after if before.get(key) != after.get(key)]
    files = [name for name, value in new["code"].items() if old["code"].get(name, value) != value]
    found = [_changed(key, before.get(key), after.get(key)) for key in keys]
    return found + [f"{name} changed" for name in files] or ["source files were moved"]


def _changed(key: str, old: Any, new: Any) -> str:
    """Keys of several words, and `problem`, stand for hashes, whose values would say nothing."""
    if " " in key or key == "problem":
        return f"{key} changed"
    if key == "solver":  # which is spelled with every argument, so only those that differ are given
        first, second = (re.findall(r"[^(), ]+", text) for text in (old, new))
        pairs = (first, second), (second, first)
        old, new = (", ".join(word for word in a if word not in b) or "…" for a, b in pairs)
    return f"{key} changed from {old} to {new}"


def _with_cause(reasons: list[str], of_problem: list[str]) -> list[str]:
    """A run whose problem has changed is out of date for that problem's reasons."""
    own = _changed("problem", None, None)
    if own not in reasons or not of_problem:
        return reasons
    return list(dict.fromkeys(of_problem + [reason for reason in reasons if reason != own]))


def _predate(base: Path, outputs: list[str]) -> None:
    """A file from a machine whose clock is ahead would be newer than any plan file."""
    for path in (base / output for output in outputs):
        if path.exists() and path.stat().st_mtime > time.time():
            os.utime(path, (time.time() - 1,) * 2)


def _summary(reasons: dict[str, list[str]], heading: str) -> list[str]:
    paths: dict[str, list[str]] = {}
    for path, own in reasons.items():
        for reason in own:
            paths.setdefault(reason, []).append(path)
    lines = [f"{reason}: {_some(found)}" for reason, found in paths.items()]
    return ["\n  ".join([heading, *lines])] if paths else []


def _some(paths: list[str]) -> str:
    more = len(paths) - _NAMED_FILES
    return ", ".join(paths[:_NAMED_FILES]) + f" and {more} more" * (more > 0)


def _unplanned(plan: Plan, base: Path) -> list[str]:
    made = (stamp.stem for stamp in stamp_path(base, "any").parent.glob("*.json"))
    left = sorted(n for n in made if n not in plan.products and any(base.glob(f"figures/{n}.*")))
    return [f"Not in this config, and left as they are: {', '.join(left)}"] if left else []
