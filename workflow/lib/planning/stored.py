"""What a stored result says of the job that made it, and the guards that hold jobs to the plan.

An HDF5 file says it in its metadata. A CSV or a PNG has no room for that, so a table or figure has
a *stamp* beside it. Below `data/plan`, a record says if the user has accepted a result by --touch.
"""

import hashlib
import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ndre.errors import FileFormatError
from ndre.io.atomic import replacing
from ndre.io.hdf5 import load_metadata
from workflow.lib.planning.code_hash import digest
from workflow.lib.planning.jobs import Job
from workflow.lib.planning.paths import acceptance_path

Record = dict[str, Any]


def record_of(job: Job) -> dict[str, str]:
    """What a result keeps of its job. The last two let a later plan name what has changed."""
    whole = {"settings": json.dumps(job.settings), "code": json.dumps(job.code)}
    return {"fingerprint": job.fingerprint, "code_hash": digest(job.code), **whole}


def require_planned(found: str, planned: str | None) -> None:
    """End a job that would not make what was asked of it. With no plan, anything goes."""
    if planned is not None and found != planned:
        raise SystemExit(
            "the code, the settings or an input changed after this job was planned, so it has "
            "written nothing; run Snakemake again"
        )


def verified(files: dict[str, str], base: Path = Path(), plans: Path | None = None) -> Record:
    """The metadata of each file below `base`, given its due fingerprint. Exits if any is wrong.

    That of a file which was accepted in its place has the date of this as `accepted`.
    """
    found, faults = {}, []
    for path, fingerprint in files.items():
        try:
            found[path] = load_metadata(base / path)
        except FileFormatError as error:
            faults.append(f"{error}. The workflow made this file, and will again if you delete it")
            continue
        if (own := found[path].get("fingerprint")) == fingerprint:
            continue
        if (record := acceptance(plans, path, fingerprint)) and record["stored"] in (None, own):
            found[path]["accepted"] = record["date"]
        else:
            faults.append(
                f"{base / path} is stale: other code or settings made it; run Snakemake again"
            )
    if faults:
        raise SystemExit("\n".join(faults))
    return found


def acceptance(plans: Path | None, path: str, planned: str) -> Record:
    """The record of a --touch that let a stored result stand for this plan, or an empty one."""
    record = {} if plans is None else read_json(acceptance_path(plans, path))
    return record if record.get("planned") == planned else {}


def read_json(path: Path) -> Record:
    """A missing or damaged record says nothing."""
    try:
        record = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return {}
    return record if isinstance(record, dict) else {}


def write_json(path: Path, record: Record, indent: int | None = 1) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as file:
        file.write(json.dumps(record, indent=indent).encode())


def stamp_path(base: Path, name: str) -> Path:
    return base / "data/products" / f"{name}.json"


def write_stamp(base: Path, name: str, job: Job, outputs: Iterable[str]) -> None:
    write_json(stamp_path(base, name), {**record_of(job), "outputs": _hashes(base, outputs)})


def read_stamp(base: Path, name: str, outputs: Iterable[str]) -> Record:
    """For files that are no longer the stamped ones, only a fingerprint that no plan has."""
    stamp, hashes = read_json(stamp_path(base, name)), _hashes(base, outputs)
    return stamp if stamp.get("outputs") == hashes else {"fingerprint": digest(hashes)}


def _hashes(base: Path, outputs: Iterable[str]) -> dict[str, str]:
    return {path: file_hash(base / path) for path in outputs if (base / path).exists()}


def file_hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]
