"""What the commands share."""

import argparse
import os
from pathlib import Path
from typing import Any

from ndre.cli.methods import in_words
from ndre.linalg.checks import is_complex
from ndre.linalg.lowrank import LowRank
from ndre.registry import load_plugin
from ndre.solution import Solution


def add_plugins(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--plugin",
        action="append",
        default=[],
        type=Path,
        metavar="FILE.py",
        help="run this Python file first, so that the names that it registers are known",
    )


def load_plugins(args: argparse.Namespace) -> None:
    for path in args.plugin:
        load_plugin(path)


def check_output(path: Path, force: bool) -> None:
    """Fail before the work if its result could not be written."""
    if path.is_dir():
        raise ValueError(f"{path} is a folder; expected the name of a file")
    if path.exists() and not force:
        raise ValueError(f"{path} exists; give --force to overwrite it")
    if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise ValueError(f"cannot write {path}: the folder {path.parent} is missing or read-only")


def print_rows(rows: dict[str, Any]) -> None:
    """Print a line `label: value` for each row, with the values aligned."""
    width = max(map(len, rows)) + 1
    for label, value in rows.items():
        print(f"{label + ':':<{width}} {value}", flush=True)


def shape_and_type(X: LowRank) -> str:
    return "{}×{}".format(*X.shape) + (", complex" if is_complex(X) else "")


def summary(solution: Solution) -> dict[str, Any]:
    """Rows for `print_rows` with a solution's method, rank, error estimate and run time."""
    stats = solution.stats
    note = " on compressed coefficients" if stats.get("path") == "structured" else ""
    return {
        "method": in_words(stats.get("method", "unknown")) + note,
        "rank": solution.X[-1].truncate().rank if solution.X else "none",
        "error estimate": f"{solution.error_estimate:.1e}",
        "time": f"{stats.get('seconds', float('nan')):.3g} s",
    }
