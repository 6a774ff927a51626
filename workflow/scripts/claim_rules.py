"""The paper's claims, each with a rule that turns the run files into a verdict."""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from evidence import Evidence, NotTested
from markup import scientific, seconds
from results import Cell, distance, grouped

TABLES = ("example2", "example3", "example4")
Finding = tuple[bool, str]


class Claim(NamedTuple):
    key: str
    section: str
    text: str
    rule: str
    test: Callable[[Evidence], Finding]


CLAIMS: list[Claim] = []


def claim(section: str, text: str, rule: str) -> Callable[[Callable[[Evidence], Finding]], None]:
    return lambda test: CLAIMS.append(Claim(test.__name__, section, text, rule, test))


def _known(*values: float) -> None:
    if any(map(math.isnan, values)):
        raise NotTested("a reference run or a measurement is missing")


def _span(values: Any, form: Callable[[float], str] = seconds) -> str:
    return " to ".join(dict.fromkeys([form(min(values)), form(max(values))]))


@claim(
    "Example 1",
    "EBA-BDF1 agrees with the direct method",
    "the first entries differ by under 1% of their maximum at every output time",
)
def direct_method(runs: Evidence) -> Finding:
    ours, exact = (cell.first_entry() for cell in runs.pairs("example1", "eba-bdf1", "direct")[-1])
    gap = np.abs(ours - exact).max() / np.abs(exact).max()
    return gap < 0.01, f"largest difference {scientific(gap)}"


@claim(
    "Theorems 2.3 and 5.2",
    "X(t) rises monotonically to the minimal solution",
    "no entry of EBA-exp's X falls by 1e-8 of the largest, "
    "and the last X is within 1e-8 of the steady state",
)
def monotone_convergence(runs: Evidence) -> Finding:
    moving, steady = runs.pairs("example1", "eba-exp", "steady")[-1]
    path = np.array([X.toarray() for X in moving.solution.X])
    fall = max(0.0, -np.diff(path, axis=0).min(initial=0) / path.max())
    gap = distance(moving.solution.X[-1], steady.solution.X[-1])
    return (
        fall < 1e-8 and gap < 1e-8,
        f"largest fall {scientific(fall)}; final distance {scientific(gap)}",
    )


def _monotone(runs: Evidence, key: str, other: str, sign: int) -> Finding:
    cells = [c for c in runs.all("monotonicity", "steady") if {key, other} <= c.parameters.keys()]
    cells.sort(key=lambda c: (c.n, c.parameters[other], c.parameters[key]))
    pairs = [
        (a, b)
        for a, b in itertools.pairwise(cells)
        if (a.n, a.parameters[other]) == (b.n, b.parameters[other])
    ]
    if not pairs:
        raise NotTested(f"the sweep does not vary both {key} and {other}")
    matrices = [(a.solution.X[0].toarray(), b.solution.X[0].toarray()) for a, b in pairs]
    share = np.mean([np.mean(sign * (B - A) > 0) for A, B in matrices])
    norms = sum(sign * (np.linalg.norm(B) - np.linalg.norm(A)) > 0 for A, B in matrices)
    return bool(share == 1), (
        f"{share:.1%} of the entries do; the Frobenius norm does in {norms} of {len(pairs)} pairs"
    )


@claim(
    "Theorem 5.1",
    "The minimal solution increases with c",
    "every entry rises between neighbouring values of c",
)
def increasing_in_c(runs: Evidence) -> Finding:
    return _monotone(runs, "c", "alpha", 1)


@claim(
    "Theorem 5.1",
    "The minimal solution decreases with alpha",
    "every entry falls between neighbouring values of alpha",
)
def decreasing_in_alpha(runs: Evidence) -> Finding:
    return _monotone(runs, "alpha", "c", -1)


@claim(
    "Example 2",
    "EBA-BDF1 and BDF1-Newton agree to the order of 1e-10",
    "their relative distance is below 1e-9",
)
def newton_agreement(runs: Evidence) -> Finding:
    a, b = runs.pairs("comparison", "eba-bdf1", "bdf1-newton-ba")[-1]
    gap = distance(a.solution.X[-1], b.solution.X[-1])
    return gap < 1e-9, f"distance {scientific(gap)} at n = {a.n}"


@claim(
    "Example 2",
    "EBA-exp is less accurate than EBA-BDF1",
    "its distance from the reference run is the larger",
)
def exp_less_accurate(runs: Evidence) -> Finding:
    exp, bdf = runs.pairs("comparison", "eba-exp", "eba-bdf1")[-1]
    _known(exp.error, bdf.error)
    return (
        exp.error > bdf.error,
        f"errors: EBA-exp {scientific(exp.error)}, EBA-BDF1 {scientific(bdf.error)}",
    )


@claim(
    "Tables 6.1 to 6.3",
    "The methods reach the published residual levels",
    "every run converges, with a measured residual no larger than the paper's worst",
)
def residual_levels(runs: Evidence) -> Finding:
    cells = runs.all(TABLES, "eba-bdf1", "eba-exp", "bdf1-newton-ba", solved=False)
    worst = max(float(row["residual"]) for row in runs.paper)
    found = [np.nan_to_num(cell.number("residual"), nan=math.inf) for cell in cells]
    holds = all(cell.converged for cell in cells) and max(found) <= worst
    return (
        holds,
        f"{_span(found, scientific)} over {len(cells)} runs; "
        f"the paper's worst is {scientific(worst)}",
    )


def _slower(pairs: list[tuple[Cell, Cell]]) -> Finding:
    ratios = [a.seconds / b.seconds for a, b in pairs]
    return min(
        ratios
    ) > 1, f"{pairs[0][0].label} takes {_span(ratios)} times as long as {pairs[0][1].label}"


@claim(
    "Tables 6.1 and 6.2",
    "EBA-BDF1 is faster than EBA-exp on transport",
    "at every size; our EBA-exp composes its sub-steps by doubling, which the paper's did not",
)
def bdf_faster_than_exp(runs: Evidence) -> Finding:
    return _slower(runs.pairs(TABLES[:2], "eba-exp", "eba-bdf1"))


@claim(
    "Tables 6.1 and 6.2",
    "BDF1-Newton is the slowest method",
    "it is slower than both projections at every size",
)
def newton_slowest(runs: Evidence) -> Finding:
    findings = [
        _slower(runs.pairs(TABLES[:2], "bdf1-newton-ba", other))
        for other in ("eba-bdf1", "eba-exp")
    ]
    return all(holds for holds, _ in findings), "; ".join(text for _, text in findings)


@claim(
    "Tables 6.1 and 6.2",
    "EBA-BDF1's time grows no faster than n, as the published times do",
    "the slope of log time against log n is at most 1.1 in both tables",
)
def growth_with_n(runs: Evidence) -> Finding:
    groups = [
        g for g in grouped(runs.all(TABLES[:2], "eba-bdf1"), "experiment").values() if len(g) > 1
    ]
    if not groups:
        raise NotTested("it needs two sizes")
    slopes = [
        np.polyfit(np.log([c.n for c in group]), np.log([c.seconds for c in group]), 1)[0]
        for group in groups
    ]
    return max(slopes) <= 1.1, f"slope {_span(slopes)}"


@claim(
    "Section 6",
    "Rosenbrock does no better than BDF1",
    "no Rosenbrock run is both faster and more accurate than a BDF1 run",
)
def rosenbrock_no_better(runs: Evidence) -> Finding:
    ours, theirs = runs.all("accuracy", "rosenbrock"), runs.all("accuracy", "bdf1")
    a, b = runs.pairs("accuracy", "rosenbrock", "bdf1")[-1]
    _known(a.error, b.error)
    wins = sum(any(r.error < c.error and r.seconds < c.seconds for c in theirs) for r in ours)
    return not wins, (
        f"{wins} of {len(ours)} Rosenbrock runs are; at step {a.settings.get('step')}, "
        f"error {scientific(a.error)} in {seconds(a.seconds)} s "
        f"against {scientific(b.error)} in {seconds(b.seconds)} s"
    )


@claim(
    "Section 3.1",
    "Block Arnoldi is slower than extended Arnoldi",
    "it takes longer to the same residual",
)
def block_slower(runs: Evidence) -> Finding:
    return _slower(runs.pairs("accuracy", "ba-exp", "eba-exp"))


@claim(
    "Example 2",
    "Newton's method needs at most 10 iterations",
    "every time step meets its tolerance within 10",
)
def newton_steps(runs: Evidence) -> Finding:
    cells = runs.all((*TABLES, "comparison"), "bdf1-newton-ba", solved=False)
    if not (cells := [cell for cell in cells if "newton_steps" in cell.solution.history]):
        raise NotTested("no run of bdf1-newton-ba completed a step")
    most = max(cell.solution.history["newton_steps"].max() for cell in cells)
    solved = sum(cell.converged for cell in cells)
    return most <= 10 and solved == len(
        cells
    ), f"at most {most:.0f}; {solved} of {len(cells)} runs converged"


@claim(
    "Example 2",
    "1000 Davison-Maki sub-steps are enough at n = 4000",
    "that run converges, with an error below 1e-3",
)
def thousand_substeps(runs: Evidence) -> Finding:
    cell = max(runs.all("thousand-substeps", "eba-exp", solved=False), key=lambda c: c.n)
    if cell.n < 4000 or cell.status in ("time_limit", "refused"):
        raise NotTested(f"the run was at n = {cell.n}, with status {cell.status}")
    if cell.converged:
        _known(cell.error)
    outcome = (
        f"error {scientific(cell.error)}" if cell.converged else cell.solution.message.split(";")[0]
    )
    return cell.converged and cell.error < 1e-3, f"n = {cell.n}: {outcome}"


@claim(
    "After Theorem 3.2",
    "The norm of the block T(m+1, m) tends to zero",
    "at convergence it is below a thousandth of its value at the first check, in every example",
)
def subdiagonal(runs: Evidence) -> Finding:
    largest = [
        max(g, key=lambda c: c.n)
        for g in grouped(runs.all(TABLES, "eba-exp"), "experiment").values()
    ]
    norms = {c.experiment: c.solution.history.get("subdiagonal", [math.nan]) for c in largest}
    _known(*(x[0] for x in norms.values()))
    text = "; ".join(
        f"{name}: {scientific(x[0])} to {scientific(x[-1])}" for name, x in norms.items()
    )
    return all(x[-1] < 1e-3 * x[0] for x in norms.values()), text


@claim(
    "Theorem 3.3",
    "The nonlocal bound as printed can be used",
    "its condition a0 a1 <= 1/4 is met in at least one run",
)
def printed_bound(runs: Evidence) -> Finding:
    cells = runs.all(("bound-cyclic", "bound-transport"), "first-steps", solved=False)
    products = [cell.number("condition_printed") for cell in cells]
    _known(*products)
    usable = [cell for cell in cells if math.isfinite(cell.number("bound_residual"))]
    above = sum(cell.number("bound_residual") >= cell.worst_absolute_error for cell in usable)
    return min(products) <= 0.25, (
        f"a0 a1 is {_span(products, scientific)}; with the residual in its place the bound applies "
        f"in {len(usable)} of {len(cells)} runs, and is above the error in {above}"
    )
