"""Write figures/README.md, the one page that tells the result."""

import collections
from pathlib import Path

import pandas as pd

from workflow.lib.planning.plan import SNAPSHOT, Product
from workflow.lib.planning.sources import ROOT
from workflow.lib.planning.stored import read_stamp
from workflow.lib.reporting import snapshot
from workflow.lib.reporting.markup import markdown_table, markdown_text, write_text
from workflow.lib.reporting.product import making

_OPENING = """\
# The reproduction

This page reproduces V. Angelova, M. Hached and K. Jbilou, *Approximate solutions to large \
nonsymmetric differential Riccati problems with applications to transport theory* \
([arXiv:1801.01291](https://arxiv.org/abs/1801.01291)). They solve `X' = -AX - XD + XSX + FGᵀ` for \
an n×n matrix X(t) of low rank, mostly for particle transport with the parameters c and α.

A method's name says how it projects, and how it then integrates. BA is block Arnoldi, and EBA \
extended block Arnoldi. BDF1 is implicit Euler, and exp a matrix exponential. BDF1-Newton takes \
Euler steps on the large equation, and projects inside Newton's method. "Default" is what ndre \
does if it is given no method. A *residual* is what the projection leaves over in the equation. \
An *error* is the distance from the true X, which time steps add to."""


def main(words: list[str]) -> None:
    with making(words, __doc__) as job:
        folder, shown = Path(job.stem).parent, job.product.shows
        papers = sorted((p for p in shown if p.place_in_paper), key=lambda p: p.place_in_paper or 0)
        own = [p for p in shown if not p.place_in_paper and p.group not in ("claims", "provenance")]
        parts = [_OPENING]
        if any(product.group == "provenance" and product.runs for product in shown):
            parts += ["## What was run", *_what_was_run(pd.read_csv(folder / "provenance.csv"))]
        parts += _accepted_products(job.product, job.base)
        parts += _section("The paper's tables and figures", papers, folder)
        if any(product.group == "claims" for product in shown):
            parts += ["## The paper's claims", _tally(folder), _body(folder / "claims.md")]
        parts += _section("Our additions", own, folder)
        parts += [snapshot.HEADING, *_beside_the_snapshot(shown, folder)]
        write_text(f"{job.stem}.md", "\n\n".join(parts) + "\n")


def _what_was_run(runs: pd.DataFrame) -> list[str]:
    def values(*columns: str, form: str = "{}") -> str:
        rows = runs[[*columns]].drop_duplicates().itertuples(index=False)
        return markdown_text("; ".join(form.format(*row) for row in rows))

    statuses = ", ".join(f"{count} {k}" for k, count in runs.status.value_counts().items())
    days = " to ".join(dict.fromkeys([runs.created.min()[:10], runs.created.max()[:10]]))
    software = "python", "numpy", "scipy", "blas"
    lines = [
        f"Runs: {len(runs)}, each its own job ({statuses.replace('_', ' ')}). "
        "In the default config some are meant to fail, to show where a method does.",
        f"Made on: {days}",
        f"Commit: {values('commit', 'tree', form='{!s:.12}, with the tree {}')}",
        f"Processor: {values('processor')}, with {values('threads')} of its threads for a run",
        f"Software: {values(*software, form='Python {}, NumPy {}, SciPy {}, {}')}",
    ]
    if accepted := int((runs.accepted != "no").sum()):
        lines.append(
            f"Runs of other code or settings that were accepted with `--touch`: {accepted}"
        )
    return ["\n".join(f"- {line}" for line in lines), "[Every run](provenance.md) is listed."]


def _accepted_products(page: Product, base: Path) -> list[str]:
    names = [
        product.name
        for product in page.shows
        if product.outputs[0] in page.accepted
        and read_stamp(base, product.name, product.outputs)["fingerprint"] != product.fingerprint
    ]
    text = f"Edited or out of date, and accepted with `--touch`: {markdown_text(', '.join(names))}."
    return [text] if names else []


def _section(title: str, products: list[Product], folder: Path) -> list[str]:
    parts = [f"## {title}"] if products else []
    for product in products:
        parts.append(f"### {markdown_text(product.caption.removesuffix('.'))}")
        parts += filter(None, [markdown_text(product.what_to_see)])
        picture = f"![{product.name}]({product.name}.png)"
        parts.append(
            picture if product.group == "figures" else _body(folder / f"{product.name}.md")
        )
    return parts


def _body(table: Path) -> str:
    """A table's own page, without its title."""
    return table.read_text("utf-8").partition("\n")[2].strip()


def _tally(folder: Path) -> str:
    verdicts = pd.read_csv(folder / "claims.csv").verdict
    counts = collections.Counter(verdicts.str.replace(r" (for|at) .*", "", regex=True))
    listed = ", ".join(f"{verdict}: {count}" for verdict, count in counts.most_common())
    return (
        f"Each of {len(verdicts)} claims is judged on the runs, by the rule beside it ({listed})."
    )


def _beside_the_snapshot(shown: tuple[Product, ...], folder: Path) -> list[str]:
    tables = {
        p.name: (folder / f"{p.name}.csv", ROOT / SNAPSHOT / f"{p.name}.csv")
        for p in shown
        if "csv" in p.suffixes and p.group != "provenance"
    }
    entries = (experiment.entry for product in shown for experiment in product.experiments)
    found = snapshot.compare(tables, {key for e in entries for key in e.get("parameters", ())})
    if not found.compared:
        return ["The snapshot has none of this run's rows."]
    counts = f"{found.compared} rows of these tables are in the snapshot too"
    counts += f", and {found.new} are not" * bool(found.new)
    counts += f". Claims that this run did not test: {found.untested}" * bool(found.untested)
    rule = f"Times are not judged. {snapshot.RULE}"
    if not found.differences.rows:
        return [f"{counts}. No status, error or verdict differs.", rule]
    return [f"{counts}. These differ:", "\n".join(markdown_table(found.differences)), rule]
