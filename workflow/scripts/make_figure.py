"""Draw one figure as PNG and PDF."""

import importlib

from workflow.lib.reporting.plotting import render
from workflow.lib.reporting.product import making


def main(words: list[str]) -> None:
    with making(words, __doc__) as job:
        # By name, so that a figure's code hash covers no other figure.
        render(importlib.import_module(job.product.roots[1]), job.cells, job.stem)
