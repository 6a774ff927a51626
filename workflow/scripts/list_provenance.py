"""A row for every run file: how it ended, what it cost, and where it came from."""

import numpy as np
import pandas as pd

from ndre.io.container import attributes, opened
from workflow.lib.reporting.markup import Grid, write_csv, write_documents
from workflow.lib.reporting.product import Making, making

_NOTES = [
    "The tree is 'changed' if the code, the config or the published data differed from the commit.",
    "A date under 'accepted' says that other code or settings made the run or its problem, and "
    "that this was accepted with --touch. Its other entries are those of the run as it was made.",
]


def main(words: list[str]) -> None:
    with making(words, __doc__) as job:
        write(job)


def write(job: Making) -> None:
    rows = []
    for path, metadata in job.metadata.items():
        with opened(job.base / path) as file:
            status = attributes(file)["status"]
        rows.append(
            {
                "file": path,
                "status": status,
                "wall_seconds": round(float(np.median(metadata["wall_seconds"])), 4),
                "cpu_seconds": round(float(np.median(metadata["cpu_seconds"])), 4),
                "peak_memory_mb": round(metadata["peak_memory"] / 1e6),
                "code_hash": metadata["code_hash"],
                **{key: metadata.get(key, "unknown") for key in ("commit", "tree")},
                "accepted": metadata.get("accepted", "no"),
                **metadata["provenance"],
                "solver": metadata["solver"],
                "rtol": metadata["rtol"],
            }
        )
    frame = pd.DataFrame(rows)
    write_csv(job.stem, frame)
    shown = frame.drop(columns=["solver", "rtol"], errors="ignore").astype(str)
    shared = [name for name in shown.columns[6:] if shown[name].nunique() == 1]
    notes = [f"{name}: {shown[name].iloc[0]}" for name in shared]
    notes += _NOTES
    shown = shown.drop(columns=shared)
    write_documents(
        job.stem, job.product.caption, [Grid(list(shown.columns), shown.values.tolist())], notes
    )
