"""Run the accuracy family, and print a table by kind. Exits with 1 if a target is missed."""

import argparse
import collections
import dataclasses
import math
import multiprocessing
import time
import traceback
import warnings
import zlib

import numpy as np
from threadpoolctl import threadpool_limits

import kinds_varying  # it and the modules that it imports register their kinds
import ndre
from cases import KINDS
from oracles import held_course
from reference import Pole

TOLERANCES = 1e-3, 1e-5, 1e-6, 1e-8, 1e-10, 1e-10
POLE_TOLERANCE = 1e-3


@dataclasses.dataclass
class Outcome:
    """`verdict` is solved, pole, left out, refused, false pole, missed pole or crash."""

    kind: str
    seed: int
    rtol: float
    verdict: str
    error: float = math.nan
    estimate: float = math.nan
    #: How far the oracle moves with the last bits of the data.
    noise: float = 0.0
    path: str = ""
    seconds: float = 0.0
    message: str = ""
    changed_course: bool = False

    @property
    def underestimated(self):
        return self.error > 10 * (self.estimate + self.noise) + 1e-13

    @property
    def overestimated(self):
        return self.estimate > 1000 * max(self.error, 1e-14)


def draw(kind, seed):
    """A case, its tolerance, the times at which it is compared, and which of those are outputs."""
    rng = np.random.default_rng([seed, zlib.crc32(kind.encode())])
    case, rtol = KINDS[kind](rng), TOLERANCES[rng.integers(len(TOLERANCES))]
    if case.horizon == math.inf:
        return case, rtol, np.array([math.inf]), np.array([True])
    outputs = [*(case.shares or 10 ** rng.uniform(-3, 0, rng.integers(3))), 1]
    shares = np.union1d(outputs, [10 ** rng.uniform(-4, -1), rng.uniform(0.1, 1)])
    return case, rtol, case.horizon * shares, np.isin(shares, outputs)


def right_answers(kind, seed):
    """The oracle's answer, and its answer with the last bits of the data changed."""
    case, _, times, _ = draw(kind, seed)
    other = (case.jitter or case.equation.jittered)(np.random.default_rng(seed))
    return case.oracle(case.equation, times), case.oracle(other, times)


def solve(case, rtol, times):
    options = {"method": case.method, "rtol": rtol, "on_failure": "return"}
    if case.horizon == math.inf:
        # Some kinds hide a growing mode from the cost on purpose.
        with warnings.catch_warnings(action="ignore", category=ndre.StabilityWarning):
            return ndre.steady_state(case.problem(), **options)
    return ndre.solve(case.problem(), (0, case.clock * case.horizon), case.clock * times, **options)


def run(kind, seed, answers=right_answers):
    """Where the default changes course, the worse of that and the projection that it left."""
    right = answers(kind, seed)
    if not (outcome := _run(kind, seed, *right)).changed_course:
        return outcome
    with held_course():
        held = _run(kind, seed, *right)
    return max(outcome, held, key=lambda o: (o.verdict not in ("solved", "pole"), o.error))


def _run(kind, seed, right, other):
    case, rtol, times, is_output = draw(kind, seed)
    outcome, started = Outcome(kind, seed, rtol, "solved"), time.perf_counter()
    try:
        sol = solve(case, rtol, times[is_output])
    except Exception:
        return dataclasses.replace(outcome, verdict="crash", message=traceback.format_exc())
    outcome.seconds, outcome.path = time.perf_counter() - started, sol.stats.get("path", "")
    outcome.message, outcome.estimate = sol.message, sol.error_estimate
    # A refusal or a pole has no stats to say so.
    outcome.changed_course = sol.stats.get("changed_course", not sol.converged)
    if isinstance(right, Pole) or isinstance(other, Pole):
        outcome.verdict = _judge_pole(sol, case, right, other)
        return outcome
    right, other = ([case.presented(X) for X in values] for values in (right, other))
    scales = _scales(case, times, is_output, right, sol)
    outcome.noise = max(np.linalg.norm(X - Z) / s for X, Z, s in zip(right, other, scales))
    if not outcome.noise <= rtol / 10:
        outcome.verdict = "left out"
    elif sol.status != "converged":
        outcome.verdict = "false pole" if sol.status == "blow_up" else "refused"
    else:
        ours = (sol(case.clock * t).toarray() for t in times)
        outcome.error = max(np.linalg.norm(X - Z) / s for X, Z, s in zip(ours, right, scales))
    return outcome


def _judge_pole(sol, case, right, other):
    if not (type(right) is type(other) and abs(other.time / right.time - 1) < POLE_TOLERANCE / 10):
        return "left out"
    if sol.status != "blow_up":
        return "missed pole" if sol.status == "converged" else "refused"
    miss = sol.stats["blow_up_time"] / case.clock / right.time - 1
    return "pole" if abs(miss) <= POLE_TOLERANCE else "false pole" if miss < 0 else "missed pole"


def _scales(case, times, is_output, right, sol):
    """What the promise makes each error relative to."""
    L, R = (case.given or case.equation).X0
    norms = np.array([np.linalg.norm(X) for X in right])
    peaks = np.maximum.accumulate(np.maximum(norms, np.linalg.norm(L @ R.T) if L.size else 0))
    between = np.maximum(norms, 1e-3 * np.maximum(peaks, peaks[np.argmax(is_output)]))
    own = is_output.copy()
    if sol.status == "converged" and sol.message:  # it says at which outputs rounding hides X
        own[is_output] = sol.errors <= sol.error_estimate
    return np.where(own, norms, between)


def misses(outcomes):
    """The targets that these outcomes do not meet."""
    count = collections.Counter(o.verdict for o in outcomes)
    judged, solved = len(outcomes) - count["left out"], [o for o in outcomes if o.error >= 0]
    within = sum(o.error <= o.rtol for o in solved) + count["pole"]
    targets = {
        "none above 10·rtol": all(o.error <= 10 * o.rtol for o in solved),
        "99% within rtol": within >= 0.99 * judged,
        "no false or missed pole": not (count["false pole"] or count["missed pole"]),
        "no crash": not count["crash"],
        "at most 1% refused": count["refused"] <= 0.01 * judged,
        "99% of estimates at least a tenth of the error": _share(solved, "underestimated") <= 0.01,
        "60% of them at most 1000 times the error": _share(solved, "overestimated") <= 0.4,
    }
    return [name for name, met in targets.items() if not met]


def _share(outcomes, name):
    return sum(getattr(o, name) for o in outcomes) / max(len(outcomes), 1)


def row(label, outcomes):
    count = collections.Counter(o.verdict for o in outcomes)
    solved = [o for o in outcomes if o.verdict == "solved"]
    paths = sorted({o.path[0] for o in outcomes if o.path})
    cells = [
        len(outcomes),
        count["left out"],
        count["pole"],
        sum(o.error <= o.rtol for o in solved),
        f"{max((o.error / o.rtol for o in solved), default=0):.2g}",
        count["refused"],
        count["false pole"] + count["missed pole"] + count["crash"],
        sum(o.underestimated for o in solved),
        sum(o.overestimated for o in solved),
        "".join(paths),
        f"{sum(o.seconds for o in outcomes):.1f}",
    ]
    return f"| {label} | " + " | ".join(map(str, cells)) + " |"


def _one_thread():
    threadpool_limits(1)


def seeds(kind, first, count):
    """Varying problems cost ten times as much, and have many kinds."""
    return range(first, first + (math.ceil(count / 3) if kind in kinds_varying.VARYING else count))


def main(work=run):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=list(KINDS))
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=20, help="of each kind; a third if it varies")
    args = parser.parse_args()
    heads = "Kind|Problems|Left out|Poles|Within rtol|Worst error/rtol|Refused|Wrong pole or crash"
    heads += "|Estimate low|Estimate high|Paths|Seconds"
    print(f"| {heads.replace('|', ' | ')} |\n" + "|---" * 12 + "|")
    outcomes = []
    with multiprocessing.Pool(initializer=_one_thread) as pool:
        pending = {
            k: pool.starmap_async(work, [(k, s) for s in seeds(k, args.first, args.count)], 1)
            for k in args.kinds
        }
        for kind, result in pending.items():
            outcomes += result.get()
            print(row(kind, result.get()), flush=True)
    print(row("All", outcomes) + "\n\nPaths: d dense, g general, s structured.")
    for o in outcomes:
        if o.verdict not in ("solved", "pole", "left out") or o.error > o.rtol or o.underestimated:
            print(
                f"{o.kind}, seed {o.seed}, rtol {o.rtol:g}: {o.verdict}, error {o.error:.1e}, "
                f"estimate {o.estimate:.1e}. {o.message}"
            )
    missed = misses(outcomes)
    print("\n".join(f"MISSED: {name}" for name in missed) or "Every target is met.")
    return int(bool(missed))


if __name__ == "__main__":
    raise SystemExit(main())
