"""Every claim's rule on made-up runs: once so that it holds, and once so that it does not."""

import math
import types

import numpy as np
import pytest

from ndre import LowRank, Solution
from workflow.lib.planning import sources
from workflow.lib.planning.plan import CLAIMS as PACKAGE
from workflow.lib.reporting.evidence import Evidence
from workflow.lib.reporting.verdicts import judge, load_claims

CLAIMS = {c.key: c for c in load_claims(f"{PACKAGE}.{name}" for name in sources.plug_ins(PACKAGE))}
FAST, SLOW = [1.0, 1.1, 1.05], [2.0, 2.1, 2.2]


def run(experiment, method, X=(1.0,), times=FAST, history=None, numbers=None, **fields):
    values = [LowRank(x, 1) for x in X]
    defaults = {"n": 4000, "parameters": {}, "settings": {}, "published": {}, "error": 1e-9}
    return types.SimpleNamespace(
        **{**defaults, "converged": True, "status": "converged", **fields},
        experiment=experiment,
        method=method,
        label=method,
        path="made up",
        solution=Solution(np.arange(len(X)), values, [], message="overflow", history=history or {}),
        times=np.array(times),
        seconds=np.median(times),
        number=lambda key: (numbers or {}).get(key, math.nan),
        first_entry=lambda: np.array(X),
    )


def timed(experiment, slow, fast):
    def runs(ok):
        return [
            run(experiment, slow, times=SLOW if ok else FAST),
            run(experiment, fast, times=FAST if ok else SLOW),
        ]

    return runs


def swept(key, other, rising):
    def runs(ok):
        values = (1.0, 2.0) if ok == rising else (2.0, 1.0)
        return [
            run("monotonicity", "steady", [x], parameters={key: k, other: 0})
            for k, x in enumerate(values)
        ]

    return runs


def residuals(method):
    """The run that fails is far below the paper's worst residual, but above its own cell's."""

    def runs(ok):
        cells = (4000, "5e-8", 1e-9), (10000, "2e-9", 1e-9 if ok else 3e-9)
        return [
            run("example2", method, n=n, published={"residual": theirs}, numbers={"residual": ours})
            for n, theirs, ours in cells
        ]

    return runs


def bound(condition, printed):
    numbers = {"condition_printed": condition, "bound_printed": printed, "bound_residual": 1.0}
    return [run("bound-cyclic", "first-steps", numbers=numbers, worst_absolute_error=1e-3)]


RUNS = {
    "subdiagonal": lambda ok: [
        run("example4", "eba-bdf1", history={"subdiagonal": [1, 1e-5 if ok else 1]})
    ],
    "printed_bound": lambda ok: bound(0.1, 1e-2 if ok else 1e-4),
    "increasing_in_c": swept("c", "alpha", True),
    "decreasing_in_alpha": swept("alpha", "c", False),
    "monotone_convergence": lambda ok: [
        run("example1", "eba-exp", [0, 1 if ok else 3, 2]),
        run("example1", "steady", [2]),
    ],
    "direct_method": lambda ok: [
        run("example1", "eba-bdf1", [0, 1.001 if ok else 1.1]),
        run("example1", "direct", [0, 1]),
    ],
    "newton_agreement": lambda ok: [
        run("comparison", "eba-bdf1", [1 + (1e-11 if ok else 1e-7)]),
        run("comparison", "bdf1-newton-ba"),
    ],
    "exp_gap": lambda ok: [
        run("substeps", "eba-exp", [1 + (3e-4 if ok else 1e-9)]),
        run("substeps", "eba-bdf1"),
    ],
    "exp_less_accurate": lambda ok: [
        run("substeps", "eba-exp", error=1e-3 if ok else 1e-12),
        run("substeps", "eba-bdf1", error=1e-4),
    ],
    "newton_steps": lambda ok: [
        run("example2", "bdf1-newton-ba", history={"newton_steps": np.array([10])}, converged=ok)
    ],
    "thousand_substeps": lambda ok: [run("thousand-substeps", "eba-exp", converged=ok)],
    "residual_levels": residuals("eba-bdf1"),
    "exp_residual_levels": residuals("eba-exp"),
    "block_slower": timed("spaces", "ba-exp", "eba-exp"),
    "bdf_faster_than_exp": timed("substeps", "eba-exp", "eba-bdf1"),
    "newton_slowest": timed("example2", "bdf1-newton-ba", "eba-bdf1"),
    "rosenbrock_no_better": lambda ok: [
        run("accuracy", "rosenbrock", times=SLOW if ok else FAST, error=1e-6),
        run("accuracy", "bdf1", times=FAST if ok else SLOW, error=1e-3),
    ],
}


def verdict(key, runs):
    return judge([CLAIMS[key]], Evidence(runs)).verdict[0].partition(" at n = ")[0]


@pytest.mark.parametrize("key", CLAIMS)
def test_a_rule_can_hold_fail_and_go_untested(key):
    ours = f" for {CLAIMS[key].ours}, which differs from theirs" * bool(CLAIMS[key].ours)
    assert verdict(key, RUNS[key](True)) == "holds" + ours
    assert verdict(key, RUNS[key](False)) == "does not hold" + ours
    assert verdict(key, []) == "not tested"
    assert CLAIMS[key].where.startswith("Section ")


def test_a_theorem_whose_condition_is_unmet_does_not_apply():
    assert verdict("printed_bound", bound(300, math.inf)) == "does not apply"


@pytest.mark.parametrize("times", [[1.0, 2.5, 2.6], [1.15, 1.16], [1.9], [0.6]])
def test_a_verdict_on_time_needs_a_margin_beyond_the_spread(times):
    runs = [run("spaces", "ba-exp", times=times), run("spaces", "eba-exp")]
    assert verdict("block_slower", runs) == "inconclusive"


@pytest.mark.parametrize(("seconds", "expected"), [(2.5, "holds"), (0.4, "does not hold")])
def test_a_wide_gap_needs_no_repeats(seconds, expected):
    runs = [run("spaces", "ba-exp", times=[seconds]), run("spaces", "eba-exp", times=[1.0])]
    assert verdict("block_slower", runs) == expected


def test_a_verdict_says_if_it_rests_on_one_size():
    def at(*sizes):
        methods = ("eba-exp", SLOW), ("eba-bdf1", FAST)
        runs = [run("substeps", name, times=times, n=n) for n in sizes for name, times in methods]
        return judge([CLAIMS["bdf_faster_than_exp"]], Evidence(runs)).verdict[0]

    assert at(100) == "holds at n = 100, the only size that was run" and at(100, 200) == "holds"
