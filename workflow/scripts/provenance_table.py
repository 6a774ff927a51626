"""A row for every run file: how it ended, what it cost, and where it came from."""

import numpy as np
import pandas as pd

from job_format import read_job
from markup import Grid, write_csv, write_documents
from ndre.io.container import attributes, opened
from stored import run_files, verified


def main() -> None:
    job = read_job()
    rows = []
    for path, metadata in verified(run_files(job["cells"])).items():
        with opened(path) as file:
            status = attributes(file)["status"]
        rows.append(
            {
                "file": path,
                "status": status,
                "wall_seconds": round(float(np.median(metadata["wall_seconds"])), 4),
                "cpu_seconds": round(float(np.median(metadata["cpu_seconds"])), 4),
                "peak_memory_mb": round(metadata["peak_memory"] / 1e6),
                "code_hash": metadata["code_hash"],
                **metadata["provenance"],
                "solver": metadata["solver"],
                "rtol": metadata["rtol"],
            }
        )
    frame = pd.DataFrame(rows)
    write_csv(job["stem"], frame)
    shown = frame.drop(columns=["solver", "rtol"], errors="ignore").astype(str)
    shared = [name for name in shown.columns[6:] if shown[name].nunique() == 1]
    notes = [f"{name}: {shown[name].iloc[0]}" for name in shared]
    shown = shown.drop(columns=shared)
    write_documents(
        job["stem"], job["caption"], [Grid(list(shown.columns), shown.values.tolist())], notes
    )


if __name__ == "__main__":
    main()
