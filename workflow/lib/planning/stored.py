"""Hold stored files to the plan: HDF5 files by their own fingerprint, and products by a stamp."""

import hashlib
import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ndre.errors import FileFormatError
from ndre.io.atomic import replacing
from ndre.io.hdf5 import load_metadata


def require_planned(found: str, planned: str | None) -> None:
    """End a job that would not make what was asked of it. With no plan, anything goes."""
    if planned is not None and found != planned:
        raise SystemExit(
            "the code, the settings or an input changed after this job was planned, so it has "
            "written nothing; run Snakemake again"
        )


def verified(files: dict[str, str], base: Path = Path()) -> dict[str, dict[str, Any]]:
    """The metadata of each file below `base`, given its due fingerprint. Exits if any is wrong."""
    found, faults = {}, []
    for path, fingerprint in files.items():
        try:
            found[path] = load_metadata(base / path)
        except FileFormatError as error:
            faults.append(f"{error}. The workflow made this file, and will again if you delete it")
            continue
        if found[path].get("fingerprint") != fingerprint:
            faults.append(
                f"{base / path} is stale: other code or settings made it; run Snakemake again"
            )
    if faults:
        raise SystemExit("\n".join(faults))
    return found


def file_hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


def stamp_path(base: Path, name: str) -> Path:
    return base / "data/products" / f"{name}.json"


def _stamp(base: Path, fingerprint: str, outputs: Iterable[str]) -> dict[str, str]:
    return {"fingerprint": fingerprint, **{path: file_hash(base / path) for path in outputs}}


def write_stamp(base: Path, name: str, fingerprint: str, outputs: Iterable[str]) -> None:
    """Record which plan these very bytes came from. A CSV or a PNG has no room for that."""
    stamp_path(base, name).parent.mkdir(parents=True, exist_ok=True)
    with replacing(stamp_path(base, name)) as file:
        file.write(json.dumps(_stamp(base, fingerprint, outputs), indent=1).encode())


def is_stamped(base: Path, name: str, fingerprint: str, outputs: Iterable[str]) -> bool:
    try:
        return json.loads(stamp_path(base, name).read_bytes()) == _stamp(base, fingerprint, outputs)
    except (OSError, ValueError):
        return False
