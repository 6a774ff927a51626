"""Refuse files that were made by other code or settings than the plan's."""

from typing import Any

from ndre.errors import FileFormatError
from ndre.io.hdf5 import load_metadata


def run_files(cells: list[dict[str, Any]]) -> dict[str, str]:
    """The run and reference files behind some cells, each with its due fingerprint."""
    return dict(cell[role] for cell in cells for role in ("run", "reference") if cell[role])


def verified(files: dict[str, str]) -> dict[str, dict[str, Any]]:
    """The metadata of each file, given its due fingerprint. Exits if any is wrong."""
    found, faults = {}, []
    for path, fingerprint in files.items():
        try:
            found[path] = load_metadata(path)
        except FileFormatError as error:
            faults.append(str(error))
            continue
        if found[path].get("fingerprint") != fingerprint:
            faults.append(
                f"{path} is stale: other code or settings made it; delete it and run again"
            )
    if faults:
        raise SystemExit("\n".join(faults))
    return found
