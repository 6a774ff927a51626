"""The table of the paper's claims and their verdicts."""

import pandas as pd

from claim_rules import CLAIMS
from evidence import Evidence, NotTested
from job_format import read_job
from markup import Grid, write_csv, write_documents
from results import load_cells


def judge(runs: Evidence) -> pd.DataFrame:
    rows = []
    for key, section, text, rule, test in CLAIMS:
        try:
            holds, measurement = test(runs)
            verdict = "holds" if holds else "does not hold"
        except NotTested as reason:
            verdict, measurement = "not tested", str(reason)
        rows.append((key, section, text, rule, measurement, verdict))
    return pd.DataFrame(rows, columns=["id", "section", "claim", "rule", "measurement", "verdict"])


def main() -> None:
    job = read_job()
    frame = judge(Evidence(load_cells(job), job["paper"]))
    write_csv(job["stem"], frame)
    shown = frame[["section", "claim", "verdict", "measurement", "rule"]]
    grid = Grid(["Where", "Claim", "Verdict", "Measurement", "It holds if"], shown.values.tolist())
    note = "Verdicts on time are about this code on this machine, not the paper's MATLAB code."
    write_documents(job["stem"], job["caption"], [grid], [note])


if __name__ == "__main__":
    main()
