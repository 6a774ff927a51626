"""What the jobs of all tables and figures share: their arguments, their runs and their stamp."""

import argparse
import contextlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from workflow.lib.planning.plan import Plan, Product, published
from workflow.lib.planning.stored import require_planned, verified, write_stamp
from workflow.lib.reporting.cells import Cell


class Making(NamedTuple):
    """`stem` is the outputs' path without a suffix. `metadata` is by the path below `base`."""

    product: Product
    base: Path
    stem: str
    cells: list[Cell]
    metadata: dict[str, dict[str, Any]]


@contextlib.contextmanager
def making(words: list[str], description: str | None) -> Iterator[Making]:
    """Plan the product from its config, check every run against that, and stamp what is written."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("output", type=Path, help="one of its files, in the folder figures")
    parser.add_argument("--config", required=True, type=json.loads, help="its config, as JSON")
    parser.add_argument("--plans", type=Path, help="the folder data/plan")
    parser.add_argument("--planned", help="write nothing unless this is the fingerprint")
    args = parser.parse_args(words)
    plan, base = Plan(args.config, args.plans), args.output.parents[1]
    product = plan.products[args.output.stem]
    require_planned(product.fingerprint, args.planned)
    metadata = verified({**product.runs, **product.references}, base, args.plans)
    paper = {(row["table"], int(row["n"]), row["method"]): row for row in published()}
    entries, cells = {e.name: e.entry for e in product.experiments}, []
    for cell in product.cells:
        entry = entries[cell.experiment]
        theirs = paper.get((entry.get("paper_table"), cell.n, cell.method), {})
        cells.append(Cell(cell, base, metadata, theirs, entry))
    yield Making(product, base, str(args.output.with_suffix("")), cells, metadata)
    write_stamp(base, product.name, product, product.outputs)
