"""What the paper says of the methods' run times."""

import contextlib

from workflow.lib.reporting.evidence import TABLES, Evidence, NotTested
from workflow.lib.reporting.markup import scientific, seconds
from workflow.lib.reporting.verdicts import (
    Finding,
    Verdict,
    claim,
    clearly_slower,
    require_measured,
    slower,
)


@claim(
    "Section 3.1, after the extended Arnoldi relations",
    "Block Arnoldi generally takes longer than extended Arnoldi",
    "it is slower to the same residual, with the same integrator on both",
)
def block_slower(runs: Evidence) -> Finding:
    return slower(runs.pairs("spaces", "ba-exp", "eba-exp"))


@claim(
    "Section 6, the list of methods",
    "Rosenbrock did not perform better than BDF1",
    "no Rosenbrock run is both faster and more accurate than a BDF1 run",
    ours="our Rosenbrock with corrected stages",
)
def rosenbrock_no_better(runs: Evidence) -> Finding:
    ours, theirs = runs.all("accuracy", "rosenbrock"), runs.all("accuracy", "bdf1")
    require_measured(*(cell.error for cell in ours + theirs))
    closer = [(r, b) for r in ours for b in theirs if r.error < b.error]
    wins = [(r, b) for r, b in closer if clearly_slower(b, r)]
    verdict = Verdict.FAILS if wins else Verdict.INCONCLUSIVE
    if all(clearly_slower(r, b) for r, b in closer):
        verdict = Verdict.HOLDS
    r, b = max(
        wins or closer or [(ours[-1], theirs[-1])], key=lambda p: p[1].seconds / p[0].seconds
    )
    return Finding(
        verdict,
        f"at best, error {scientific(r.error)} in {seconds(r.seconds)} s against BDF1's "
        f"{scientific(b.error)} in {seconds(b.seconds)} s",
    )


@claim(
    "Section 6, Example 2, after Table 6.1",
    "EBA-BDF1 is faster than EBA-exp on transport",
    "with their sub-steps, EBA-exp is slower. Their number grows as n², so the size is small",
)
def bdf_faster_than_exp(runs: Evidence) -> Finding:
    verdict, text, sizes = slower(runs.pairs("substeps", "eba-exp", "eba-bdf1"))
    with contextlib.suppress(NotTested):
        doubling = slower(runs.pairs(TABLES[:2], "eba-exp", "eba-bdf1"))
        text += f". {doubling.measurement}"
    return Finding(verdict, text, sizes)


@claim(
    "Section 6, Examples 2 and 3, Tables 6.1 and 6.2",
    "EBA-BDF1 is faster than BDF1-Newton",
    "BDF1-Newton is slower at every size",
)
def newton_slowest(runs: Evidence) -> Finding:
    return slower(runs.pairs(TABLES[:2], "bdf1-newton-ba", "eba-bdf1"))
