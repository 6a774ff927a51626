"""Compare two logs of the family: the verdicts that changed, and the work of those that did not.

usage: python tests/accuracy/compare.py BEFORE.jsonl AFTER.jsonl
"""

import json
import sys
from pathlib import Path

from outcomes import WORK


def read(path):
    rows = map(json.loads, Path(path).read_text().splitlines())
    return {(row["kind"], row["seed"], row["form"]): row for row in rows}


def grade(row):
    if row["verdict"] == "solved" and not row["error/rtol"] <= 1:
        return "above rtol" if row["error/rtol"] <= 10 else "WRONG"
    return row["verdict"]


def differences(before, after):
    """Lines of a report on the problems that both logs have."""
    pairs = {key: (before[key], after[key]) for key in before if key in after}
    same = sum(
        all(old[name] == new[name] for name in ("verdict", "error", "estimate"))
        for old, new in pairs.values()
    )
    yield f"{len(pairs)} problems, of which {same} have the very same error and estimate"
    for key, (old, new) in pairs.items():
        if grade(old) != grade(new):
            yield f"{' '.join(map(str, key))}: {grade(old)} -> {grade(new)}"
    for name in WORK:
        counts = [[row["work"].get(name) for row in pair] for pair in pairs.values()]
        if counts := [pair for pair in counts if None not in pair]:
            old, new = map(sum, zip(*counts))
            yield f"{name}: {old} -> {new}"


if __name__ == "__main__":
    print(*differences(*map(read, sys.argv[1:])), sep="\n")
