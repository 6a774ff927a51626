"""What section 6 says of the methods' accuracy."""

import math

import numpy as np

from workflow.lib.reporting.cells import Cell, distance
from workflow.lib.reporting.evidence import TABLES, Evidence, NotTested
from workflow.lib.reporting.markup import scientific
from workflow.lib.reporting.verdicts import Finding, Verdict, claim, require_measured, span


@claim(
    "Section 6, Example 1, Figure 6.1",
    "EBA-BDF1 agrees with the direct exponential method",
    "the first entries differ by under 1% of their maximum at every output time",
)
def direct_method(runs: Evidence) -> Finding:
    ours, exact = (cell.first_entry() for cell in runs.pairs("example1", "eba-bdf1", "direct")[-1])
    gap = np.abs(ours - exact).max() / np.abs(exact).max()
    return Finding(Verdict.of(gap < 0.01), f"largest difference {scientific(gap)}")


@claim(
    "Section 6, Example 2, first paragraph",
    "EBA-BDF1 and BDF1-Newton agree to the order of 1e-10",
    "their relative distance is below 1e-9",
)
def newton_agreement(runs: Evidence) -> Finding:
    a, b = runs.pairs("comparison", "eba-bdf1", "bdf1-newton-ba")[-1]
    gap = distance(a.solution.X[-1], b.solution.X[-1])
    return Finding(Verdict.of(gap < 1e-9), f"distance {scientific(gap)} at n = {a.n}")


@claim(
    "Section 6, Example 2, first paragraph",
    "EBA-exp differs from EBA-BDF1 by the order of 1e-4",
    "with their sub-steps, the relative distance is from 1e-5 to 1e-3",
)
def exp_gap(runs: Evidence) -> Finding:
    exp, bdf = runs.pairs("substeps", "eba-exp", "eba-bdf1")[-1]
    gap = distance(bdf.solution.X[-1], exp.solution.X[-1])
    return Finding(Verdict.of(1e-5 < gap < 1e-3), f"distance {scientific(gap)}", (exp.n,))


@claim(
    "Section 6, Example 2, first paragraph",
    "That gap is EBA-exp's loss of accuracy",
    "with their sub-steps, EBA-exp is further from the reference run than EBA-BDF1 is",
)
def exp_less_accurate(runs: Evidence) -> Finding:
    exp, bdf = runs.pairs("substeps", "eba-exp", "eba-bdf1")[-1]
    require_measured(exp.error, bdf.error)
    return Finding(
        Verdict.of(exp.error > bdf.error),
        f"the error of EBA-exp is {scientific(exp.error)}, and that of "
        f"EBA-BDF1's time steps {scientific(bdf.error)}",
        (exp.n,),
    )


@claim(
    "Section 6, Example 2, second paragraph",
    "Newton's method needed at most 10 iterations",
    "every time step meets its tolerance within 10, at the sizes that they ran",
)
def newton_steps(runs: Evidence) -> Finding:
    cells = runs.all((*TABLES, "comparison"), "bdf1-newton-ba", solved=False)
    cells = [cell for cell in cells if cell.n <= 4000 and "newton_steps" in cell.solution.history]
    if not cells:
        raise NotTested("no run of bdf1-newton-ba completed a step")
    most = max(cell.solution.history["newton_steps"].max() for cell in cells)
    solved = sum(cell.converged for cell in cells)
    return Finding(
        Verdict.of(most <= 10 and solved == len(cells)),
        f"at most {most:.0f}; {solved} of {len(cells)} runs converged",
    )


@claim(
    "Section 6, Example 2, after Table 6.1",
    "The modified Davison-Maki method converged with 1000 sub-steps at n = 4000",
    "that run converges, with an error below 1e-3",
)
def thousand_substeps(runs: Evidence) -> Finding:
    cell = max(runs.all("thousand-substeps", "eba-exp", solved=False), key=lambda c: c.n)
    if cell.n < 4000 or cell.status in ("time_limit", "refused"):
        raise NotTested(f"the run was at n = {cell.n}, with status {cell.status}")
    if not cell.converged:
        return Finding(Verdict.FAILS, f"n = {cell.n}: {cell.solution.message.split(';')[0]}")
    require_measured(cell.error)
    return Finding(Verdict.of(cell.error < 1e-3), f"n = {cell.n}: error {scientific(cell.error)}")


def _own_cells(cells: list[Cell]) -> Finding:
    if not (cells := [cell for cell in cells if cell.published]):
        raise NotTested("no run is at a size that the paper has")
    ratios = [
        np.nan_to_num(cell.number("residual"), nan=math.inf) / float(cell.published["residual"])
        for cell in cells
    ]
    met = sum(cell.converged and ratio <= 1 for cell, ratio in zip(cells, ratios, strict=True))
    return Finding(
        Verdict.of(met == len(cells)),
        f"{met} of {len(cells)} cells do; ours are {span(ratios, scientific)} times theirs",
    )


@claim(
    "Section 6, Examples 2 to 4, Tables 6.1 to 6.3",
    "EBA-BDF1, BDF1-Newton and Example 4's EBA-exp reach the published residuals",
    "each run converges, with a measured residual no larger than that of its own published cell",
)
def residual_levels(runs: Evidence) -> Finding:
    cells = runs.all(TABLES, "eba-bdf1", "eba-exp", "bdf1-newton-ba", solved=False)
    return _own_cells([c for c in cells if c.method != "eba-exp" or c.experiment == "example4"])


@claim(
    "Section 6, Examples 2 and 3, Tables 6.1 and 6.2",
    "EBA-exp reaches the published residuals on transport",
    "each run converges, with a measured residual no larger than that of its own published cell",
    ours="our EBA-exp by doubling",
)
def exp_residual_levels(runs: Evidence) -> Finding:
    return _own_cells(runs.all(TABLES[:2], "eba-exp", solved=False))
