"""Write the table of the paper's claims and their verdicts."""

from workflow.lib.reporting.evidence import Evidence
from workflow.lib.reporting.markup import Grid, write_csv, write_documents
from workflow.lib.reporting.product import making
from workflow.lib.reporting.verdicts import NOTES, judge, load_claims


def main(words: list[str]) -> None:
    with making(words, __doc__) as job:
        frame = judge(load_claims(job.product.roots[1:]), Evidence(job.cells))
        write_csv(job.stem, frame)
        shown = frame[["section", "claim", "verdict", "measurement", "rule"]].values.tolist()
        grid = Grid(["Where", "Claim", "Verdict", "Measurement", "It holds if"], shown)
        write_documents(job.stem, job.product.caption, [grid], NOTES)
