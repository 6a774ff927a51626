"""Write one table as CSV, Markdown, HTML and LaTeX."""

from workflow.lib.reporting.markup import write_csv, write_documents
from workflow.lib.reporting.product import making
from workflow.lib.reporting.tables import Table


def main(words: list[str]) -> None:
    with making(words, __doc__) as job:
        table, title = Table(job.cells, job.product.experiments), job.product.caption
        write_csv(job.stem, table.frame)
        notes, more = table.notes(), table.distances()
        first = table.monotonicity()
        write_documents(job.stem, title, [*first, table.for_reading(), *more], notes)
        notes += ["The paper's numbers are in parentheses."] * table.has_published
        write_documents(job.stem, title, [*first, table.as_in_the_paper(), *more], notes, ["tex"])
