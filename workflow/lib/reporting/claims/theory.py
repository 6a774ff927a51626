"""The paper's theorems and remarks."""

import math

import numpy as np

from workflow.lib.reporting.cells import distance, grouped
from workflow.lib.reporting.evidence import TABLES, Evidence, NotTested
from workflow.lib.reporting.markup import scientific
from workflow.lib.reporting.monotonicity import neighbours, share_above
from workflow.lib.reporting.verdicts import Finding, Verdict, claim, require_measured, span


@claim(
    "Section 3.1, remark after Theorem 3.2",
    "The norm of the block T(m+1, m) goes to zero as m grows",
    "at convergence it is below a thousandth of its value at the first check, in every example",
)
def subdiagonal(runs: Evidence) -> Finding:
    groups = grouped(runs.all(TABLES, "eba-bdf1"), "experiment").values()
    largest = [max(group, key=lambda cell: cell.n) for group in groups]
    norms = {c.experiment: c.solution.history.get("subdiagonal", [math.nan]) for c in largest}
    require_measured(*(x[0] for x in norms.values()))
    text = "; ".join(f"{k}: {scientific(x[0])} to {scientific(x[-1])}" for k, x in norms.items())
    return Finding(Verdict.of(all(x[-1] < 1e-3 * x[0] for x in norms.values())), text)


@claim(
    "Section 3.1, Theorem 3.3",
    "If a0 a1 is at most 1/4, the error is within the nonlocal bound",
    "the bound as printed is above the error in every run that meets its condition",
)
def printed_bound(runs: Evidence) -> Finding:
    cells = runs.all(("bound-cyclic", "bound-transport"), "first-steps", solved=False)
    products = [cell.number("condition_printed") for cell in cells]
    require_measured(*products, *(cell.worst_absolute_error for cell in cells))
    kept = {
        form: [
            cell.number(f"bound_{form}") >= cell.worst_absolute_error
            for cell in cells
            if math.isfinite(cell.number(f"bound_{form}"))
        ]
        for form in ("printed", "residual")
    }
    return Finding(
        Verdict.of(all(kept["printed"])) if kept["printed"] else Verdict.DOES_NOT_APPLY,
        f"a0 a1 is {span(products, scientific)}; with the residual in a1 the condition is met in "
        f"{len(kept['residual'])} of {len(cells)} runs, and that bound is above the error in "
        f"{sum(kept['residual'])}",
    )


def _monotone(runs: Evidence, key: str, other: str, sign: int) -> Finding:
    cells = [c for c in runs.all("monotonicity", "steady") if {key, other} <= c.parameters.keys()]
    pairs = [pair[::-sign] for pair in neighbours(cells, key)]
    if not pairs:
        raise NotTested(f"the sweep does not vary both {key} and {other}")
    share = np.mean([share_above(*pair) for pair in pairs])
    norms = sum(a.solution.X[-1].norm() > b.solution.X[-1].norm() for a, b in pairs)
    return Finding(
        Verdict.of(share == 1),
        f"{share:.1%} of the entries do; the Frobenius norm does in {norms} of {len(pairs)} pairs",
    )


@claim(
    "Section 5, Theorem 5.1, quoted from Juang and Lin",
    "The minimal solution increases with c",
    "every entry rises between neighbouring values of c",
)
def increasing_in_c(runs: Evidence) -> Finding:
    return _monotone(runs, "c", "alpha", 1)


@claim(
    "Section 5, Theorem 5.1, quoted from Juang and Lin",
    "The minimal solution decreases with alpha",
    "every entry falls between neighbouring values of alpha; the paper's order is by entries",
)
def decreasing_in_alpha(runs: Evidence) -> Finding:
    return _monotone(runs, "alpha", "c", -1)


@claim(
    "Section 5, Theorem 5.2, quoted from Juang; also Theorem 2.3",
    "From zero, X(t) rises monotonically to the minimal solution",
    "no entry of the exact flow falls by 1e-8 of the largest, "
    "and the last X is within 1e-8 of the steady state",
)
def monotone_convergence(runs: Evidence) -> Finding:
    moving, steady = runs.pairs("example1", "eba-exp", "steady")[-1]
    path = np.array([X.toarray() for X in moving.solution.X])
    fall = max(0.0, -np.diff(path, axis=0).min(initial=0) / path.max())
    gap = distance(moving.solution.X[-1], steady.solution.X[-1])
    return Finding(
        Verdict.of(fall < 1e-8 and gap < 1e-8),
        f"largest fall {scientific(fall)}; final distance {scientific(gap)}",
    )
