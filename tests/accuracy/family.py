"""Run the accuracy family, with tables by kind and by form. Exits with 1 if a target is missed."""

import argparse
import contextlib
import dataclasses
import functools
import json
import math
import multiprocessing
import os
import pickle
import time
import traceback
import zlib
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import forms
import kinds_complex  # noqa: F401
import kinds_control  # noqa: F401  (these and the modules that they import register their kinds)
import kinds_front_ends  # noqa: F401
import kinds_growth  # noqa: F401
import kinds_stiff  # noqa: F401
from cases import KINDS, VARYING
from forms import AS_DRAWN, FORMS
from judging import Answers, judged, solved
from oracles import without_dense_fallback
from outcomes import Outcome, misses, table
from questions import QUESTIONS, judged_question

TOLERANCES = 1e-3, 1e-5, 1e-6, 1e-8, 1e-10, 1e-10
# Allowed error / the effect of the noise in a kind's functions, where that exceeds rtol.
NOISE_FACTOR = 20
# Kinds that take over a second a problem, with the oracle.
DEAR = {"structured_steady", "terminal_cost_large", "pole_by_feedback", "twin_flutter"}
DEAR |= {f"flutter_{end}" for end in ("structured", "in_a_crowd", "pole", "lqr", "in_the_mass")}
DEAR |= {f"units_{end}" for end in ("structured", "hidden", "downstream", "large")}
DEAR |= {f"paced_flutter{end}" for end in ("", "_pole", "_structured", "_in_the_mass")}
DEAR |= {f"paced_{end}" for end in ("pole_by_feedback", "defective", "wind", "oscillating")}
DEAR |= {f"paced_{end}" for end in ("units_masses", "terminal_cost", "structured_stiff")}
DEAR |= {"varying_poles", "small_poles", "spring_chain"}
# Larger answers are closed forms, which are as quick to compute as to read.
LARGEST_CACHED_BYTES = 4e6


def _generator(seed, *names):
    return np.random.default_rng([seed, *(zlib.crc32(name.encode()) for name in names)])


def draw(kind, seed):
    """A case, its tolerance, the times at which it is compared, and which of those are outputs."""
    rng = _generator(seed, kind)
    case = KINDS[kind](rng)
    tolerances = case.tolerances or TOLERANCES
    rtol = tolerances[rng.integers(len(tolerances))]
    if case.horizon == math.inf:
        return case, rtol, np.array([math.inf]), np.array([True])
    outputs = [*(case.shares or 10 ** rng.uniform(-3, 0, rng.integers(3))), 1]
    shares = np.union1d(outputs, [10 ** rng.uniform(-4, -1), rng.uniform(0.1, 1)])
    return case, rtol, case.horizon * shares, np.isin(shares, outputs)


def right_answers(kind, seed):
    """The oracle's answer, and its answer with the last bits of the data changed."""
    case, _, times, _ = draw(kind, seed)
    right = case.oracle(case.equation, times)
    if case.noise_effect:
        return right, [X + change for X, change in zip(right, case.noise_effect(times))]
    other = (case.jitter or case.equation.jittered)(np.random.default_rng(seed))
    return right, case.oracle(other, times)


def cached_answers(folder, kind, seed):
    """A change to the kinds or the oracles makes the files of earlier runs unused."""
    here = Path(__file__).parent
    sources = [here / "cases.py", here / "reference.py", here.parent / "oracles.py"]
    version = zlib.crc32(b"".join(map(Path.read_bytes, sources + sorted(here.glob("kinds_*.py")))))
    path = folder / f"{version:08x}" / f"{kind}-{seed}.pickle"
    if path.exists():
        return pickle.loads(path.read_bytes())
    answers = right_answers(kind, seed)
    if len(data := pickle.dumps(answers)) <= LARGEST_CACHED_BYTES:
        path.parent.mkdir(parents=True, exist_ok=True)
        (partial := path.with_suffix(f".{os.getpid()}")).write_bytes(data)
        partial.replace(path)
    return answers


def solve(case, rtol, times):
    return solved(case.problem(), case, rtol, times)


def outcomes(kind, seed, names, answers=right_answers, limit=None):
    """An Outcome for each of these forms that applies. The oracle runs once for all.

    Where the default changes course, the worse of that and the projection that it left.
    """
    started = time.process_time()
    if kind in QUESTIONS:  # it has one form
        if AS_DRAWN in names:
            rng = _generator(seed, kind)
            outcome = Outcome(kind, seed, TOLERANCES[rng.integers(len(TOLERANCES))], "solved")
            outcome = judged_question(outcome, KINDS[kind](rng), limit)
            yield dataclasses.replace(outcome, total_seconds=time.process_time() - started)
        return
    case, rtol, times, is_output = draw(kind, seed)
    found, norms = (original := Answers(*answers(kind, seed))), None
    if not found.has_pole:
        found = Answers(*([case.presented(X) for X in values] for values in found[:2]))
        norms = np.array([np.linalg.norm(X) for X in found.right], float)
    if case.noise_effect:  # no solver can be closer to the clean answer than the noise allows
        noise = max(np.linalg.norm(X - Z) / size for X, Z, size in zip(*found[:2], norms))
        allowed = max(rtol, NOISE_FACTOR * float(noise))
    else:
        allowed = rtol
    drawn = forms.Written(case, rtol, abs(case.clock) * times, norms, case.problem())
    for name in names:
        if not (written := forms.rewritten(drawn, name, _generator(seed, kind, name))):
            continue
        if written.plant and not found.has_pole:
            found = found._replace(rounding=[case.presented(_rounding(X)) for X in original.right])
        arguments = Outcome(kind, seed, allowed, "solved", name), written, found, times, is_output
        outcome = judged(*arguments, limit)
        if outcome.changed_course and outcome.verdict != "left out":
            with without_dense_fallback():
                held = judged(*arguments, limit)
            seconds = outcome.seconds + held.seconds
            outcome = dataclasses.replace(max(outcome, held, key=_badness), seconds=seconds)
        outcome.total_seconds = time.process_time() - started
        yield outcome
        started = time.process_time()


def _rounding(X):
    Z = np.random.default_rng(0).standard_normal(X.shape)
    return Z * float(10 * np.finfo(X.dtype).eps * np.linalg.norm(X) / np.linalg.norm(Z))


def _badness(outcome):
    wrong = outcome.verdict in ("false pole", "missed pole", "crash")
    wrong |= outcome.worst_error > 10 * outcome.rtol
    return wrong, outcome.verdict not in ("solved", "pole"), outcome.worst_error


def run(kind, seed, answers=right_answers, form=AS_DRAWN, limit=None):
    """The Outcome of one problem in one form; None if that does not apply."""
    return next(outcomes(kind, seed, [form], answers, limit), None)


def _guarded(kind, seed, *arguments):
    """An exception in an oracle or a form counts as a crash, and the run goes on."""
    try:
        yield from outcomes(kind, seed, *arguments)
    except Exception:
        message = f"In the family itself: {traceback.format_exc()}"
        yield Outcome(kind, seed, math.nan, "crash", "all", message=message)


def _work(args, task):
    answers = functools.partial(cached_answers, args.cache) if args.cache else right_answers
    names = list(FORMS) if args.forms == "all" else [args.forms]
    if args.forms == "one":
        names = forms.in_random_order(_generator(task[1], task[0], "form"))
    found = []
    for outcome in _guarded(*task, names, answers, args.limit):
        found.append(outcome)
        if args.log:
            with args.log.open("a") as log:
                log.write(_as_json(outcome) + "\n")
        if args.forms == "one":
            break
    return found


def _as_json(outcome):
    """JSON has no NaN or infinity."""
    first = {name: getattr(outcome, name) for name in ("kind", "seed", "form", "verdict")}
    first["error/rtol"] = outcome.worst_error / outcome.rtol
    fields = first | dataclasses.asdict(outcome)
    lacking = {k: None for k, x in fields.items() if isinstance(x, float) and not math.isfinite(x)}
    return json.dumps(fields | lacking)


def seeds(kind, first, count):
    """Varying and dear kinds cost several times as much as the others."""
    share = (3 if kind in VARYING else 1) * (5 if kind in DEAR else 1)
    return range(first, first + math.ceil(count / share))


def _arguments(argv):
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("kinds", nargs="*", default=list(KINDS))
    add("--first", type=int, default=0, help="the first seed")
    add("--seed", type=int, help="this seed alone")
    add("--count", type=int, default=20, help="of each kind; fewer if it varies or is dear")
    add(
        "--forms",
        choices=["all", "one", *FORMS],
        default="one",
        help="all that apply, one that the seed picks, or the one of this name",
    )
    add("--jobs", type=int, default=os.cpu_count(), help="the number of processes")
    add("--limit", type=float, default=20, help="processor seconds for a solve; 0 for no limit")
    add("--log", type=Path, help="a file to which each outcome is appended as a line of JSON")
    add("--cache", type=Path, help="a folder that keeps the oracle's answers between runs")
    add("--varying", action="store_true", help="only the kinds whose coefficients vary")
    args = parser.parse_args(argv)
    if args.seed is not None:
        args.first, args.count = args.seed, 1
    if unknown := set(args.kinds) - set(KINDS):
        parser.error(f"unknown kinds: {', '.join(sorted(unknown))}")
    if args.count < 1:
        parser.error("--count must be at least 1")
    args.kinds = [kind for kind in args.kinds if kind in VARYING or not args.varying]
    return args


def _one_thread():
    threadpool_limits(1)


def _run_all(args):
    tasks = [(kind, seed) for kind in args.kinds for seed in seeds(kind, args.first, args.count)]
    # The log of a run that is stopped early then covers every kind.
    tasks.sort(key=lambda task: (task[1] - args.first) / len(seeds(task[0], 0, args.count)))
    print(f"{len(tasks)} problems\n", flush=True)
    with contextlib.ExitStack() as stack:
        stack.enter_context(threadpool_limits(1))
        apply = map
        if args.jobs > 1:
            apply = stack.enter_context(multiprocessing.Pool(args.jobs, _one_thread)).imap
        return [o for found in apply(functools.partial(_work, args), tasks) for o in found]


def main(argv=None):
    args = _arguments(argv)
    if not (found := _run_all(args)):
        print("The form applies to none of these problems.")
        return 1
    totals = {"All": found, "Varying kinds": [o for o in found if o.kind in VARYING]}
    by_kind = {kind: [o for o in found if o.kind == kind] for kind in args.kinds}
    by_form = {form: [o for o in found if o.form == form] for form in FORMS}
    print(table("Kind", by_kind | totals), table("Form", by_form), sep="\n\n")
    print("\nPaths: d dense, g general, s structured.")
    for outcome in (o for group in by_kind.values() for o in group if o.failed):
        print(f"{outcome}\n    {outcome.command}")
    mean = sum(o.total_seconds for o in found) / max(len(found), 1)
    print(f"{len(found)} outcomes, at {mean:.2f} processor seconds each with the oracle.")
    missed = [f"MISSED ({label}): {name}" for label, o in totals.items() for name in misses(o)]
    print("\n".join(missed) or "Every target is met.")
    return int(bool(missed))


if __name__ == "__main__":
    raise SystemExit(main())
