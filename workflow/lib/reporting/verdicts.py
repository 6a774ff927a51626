"""What a claim is, what can be found of it, and how times are compared."""

import enum
import importlib
import math
import re
from collections.abc import Callable, Iterable
from typing import NamedTuple

import pandas as pd

from workflow.lib.reporting.cells import Cell
from workflow.lib.reporting.evidence import Evidence, NotTested
from workflow.lib.reporting.markup import seconds

# Least ratio of two run times, beyond the spread of their repeats, for one to count as slower.
_MARGIN = 1.1
# Least ratio of two run times where either has no repeats. It has to exceed what other jobs on the
# machine can add to one of them.
_WIDE_MARGIN = 2.0
NOTES = [
    "Verdicts on time are about this code on this machine, not the paper's MATLAB code.",
    "One method counts as slower only if its fastest repeat takes a tenth longer than the other's "
    "slowest. With no repeats (timing.repeats), it has to take twice as long.",
]


class Verdict(enum.StrEnum):
    HOLDS = "holds"
    FAILS = "does not hold"
    #: A theorem's condition is not met.
    DOES_NOT_APPLY = "does not apply"
    INCONCLUSIVE = "inconclusive"
    NOT_TESTED = "not tested"

    @classmethod
    def of(cls, holds: object) -> "Verdict":
        return cls.HOLDS if holds else cls.FAILS


class Finding(NamedTuple):
    """`sizes` are the values of n on which it rests, where the claim is about others too."""

    verdict: Verdict
    measurement: str
    sizes: tuple[int, ...] = ()


class Claim(NamedTuple):
    """`ours` names the method that was run, where that is not the authors' own."""

    key: str
    where: str
    text: str
    rule: str
    test: Callable[[Evidence], Finding]
    ours: str = ""


def claim(
    where: str, text: str, rule: str, ours: str = ""
) -> Callable[[Callable[[Evidence], Finding]], Claim]:
    """Make a claim of a function. `where` starts with its section, by which the table is sorted."""
    return lambda test: Claim(test.__name__, where, text, rule, test, ours)


def load_claims(modules: Iterable[str]) -> list[Claim]:
    """The claims that these modules define, in the paper's order."""
    values = (v for name in modules for v in vars(importlib.import_module(name)).values())
    claims = {value.key: value for value in values if isinstance(value, Claim)}
    return sorted(claims.values(), key=lambda c: [*map(int, re.findall(r"\d+", c.where))][:2])


def judge(claims: Iterable[Claim], runs: Evidence) -> pd.DataFrame:
    rows = []
    for key, where, text, rule, test, ours in claims:
        try:
            verdict, measurement, sizes = test(runs)
        except NotTested as reason:
            verdict, measurement, sizes = Finding(Verdict.NOT_TESTED, str(reason))
        qualified = ours and verdict is not Verdict.NOT_TESTED
        said = f"{verdict} for {ours}, which differs from theirs" if qualified else str(verdict)
        if len(set(sizes)) == 1:
            said += f" at n = {sizes[0]}, the only size that was run"
        rows.append((key, where, text, rule, measurement, said))
    return pd.DataFrame(rows, columns=["id", "section", "claim", "rule", "measurement", "verdict"])


def require_measured(*values: float) -> None:
    if any(map(math.isnan, values)):
        raise NotTested("a reference run or a measurement is missing")


def span(values: Iterable[float], form: Callable[[float], str] = seconds) -> str:
    values = list(values)
    return " to ".join(dict.fromkeys([form(min(values)), form(max(values))]))


def clearly_slower(a: Cell, b: Cell) -> bool:
    margin = _MARGIN if min(len(a.times), len(b.times)) > 1 else _WIDE_MARGIN
    return bool(a.times.min() > margin * b.times.max())


def slower(pairs: list[tuple[Cell, Cell]]) -> Finding:
    """Whether the first of each pair is the slower."""
    verdict = Verdict.INCONCLUSIVE
    if all(clearly_slower(a, b) for a, b in pairs):
        verdict = Verdict.HOLDS
    elif any(clearly_slower(b, a) for a, b in pairs):
        verdict = Verdict.FAILS
    (a, b), ratios = pairs[0], span(a.seconds / b.seconds for a, b in pairs)
    sizes = tuple(a.n for a, _ in pairs)
    text = f"{a.label} takes {ratios} times as long as {b.label} at n = {span(sizes, str)}"
    return Finding(verdict, text, sizes)
