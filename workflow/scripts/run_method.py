"""Solve one problem by one method, and write the run file."""

import argparse
import contextlib
import dataclasses
import importlib
import json
import math
import signal
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
from threadpoolctl import threadpool_limits

from ndre.errors import FileFormatError, TooLargeError, UnsuitableError
from ndre.io.expressions import build_method
from ndre.io.hdf5 import load_metadata, load_problem, save
from ndre.io.provenance import peak_bytes
from ndre.problem import Problem
from ndre.registry import as_text
from ndre.solution import Solution
from ndre.solving import solve, steady_state
from workflow.lib.planning.jobs import RunJob, listed
from workflow.lib.planning.reach import ANY_PROBLEM
from workflow.lib.planning.stored import record_of, require_planned, verified


@contextlib.contextmanager
def time_limit(seconds: float) -> Iterator[None]:
    def expire(*_: Any) -> NoReturn:
        raise TimeoutError(f"stopped at the time limit of {seconds:g} s")

    signal.signal(signal.SIGALRM, expire)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


def attempt(problem: Problem, method: Any, job: RunJob) -> Solution:
    """A failure of the method is a result; any other exception is a bug, and fails the job."""
    options: dict[str, Any] = {"method": method, "rtol": job.rtol, "on_failure": "return"}
    try:
        with time_limit(job.time_limit):
            if job.t_final == math.inf:
                solution = steady_state(problem, **options)
            else:
                times = np.linspace(0, job.t_final, job.outputs) if job.outputs > 1 else None
                solution = solve(problem, (0, job.t_final), times, **options)
            # The default forms its long factors only on demand, and has to pay for them too.
            for X in solution.X[-1:] if solution.converged else ():
                X.factors(job.truncation)
            return solution
    except TimeoutError as error:
        return Solution(np.empty(0), [], [], "time_limit", str(error))
    except (TooLargeError, UnsuitableError) as error:
        return Solution(np.empty(0), [], [], "refused", str(error))


def run(job: RunJob, problem: Problem, output: str, origin: dict[str, str]) -> None:
    method = build_method(job.solver)
    wall, cpu = [], []
    for _ in range(job.repeats):
        solution = Solution(np.empty(0), [], [])  # frees the last repeat's bases
        start = time.perf_counter(), time.process_time()
        solution = attempt(problem, method, job)
        wall.append(time.perf_counter() - start[0])
        cpu.append(time.process_time() - start[1])
        if not solution.converged:
            break
    metadata: dict[str, Any] = {**record_of(job), **origin, "solver": as_text(method)}
    metadata.update(rtol=job.rtol, solve_peak_memory=peak_bytes())
    metadata.update(time_limit=job.time_limit, timed_out=int(solution.status == "time_limit"))
    metadata.update(wall_seconds=np.array(wall), cpu_seconds=np.array(cpu))
    if solution.trajectory is not None or (solution.X and job.t_final == math.inf):
        for what in job.measure if solution.status != "blow_up" else ():
            # By name, so that only the runs that use a measurement depend on its code.
            module = importlib.import_module(f"workflow.scripts.measures.{what}")
            metadata.update(module.measure(problem, solution))
    if not job.keep_factors:
        solution = dataclasses.replace(solution, t=np.empty(0), X=[], X_dot=[])
    solution = solution.truncated(job.truncation)
    save(output, solution, {**metadata, "peak_memory": peak_bytes()})
    print(f"{solution.status} in {np.median(wall):.3g} s. {solution.message}")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("run_method", description=__doc__)
    add = parser.add_argument
    add("input", help="a problem file")
    add("output")
    add("--solver", required=True, help="a method, as in the config")
    for name in ("rtol", "t-final", "truncation", "time-limit"):
        add(f"--{name}", required=True, type=float)
    for name in ("outputs", "repeats", "threads"):
        add(f"--{name}", default=1, type=int)
    add("--measure", default=(), type=listed)
    add("--keep-factors", default=True, type=json.loads, metavar="true|false")
    add("--exclusive", default=False, type=json.loads, metavar="true|false", help="for the record")
    add("--problem", help="the fingerprint that the input has to have")
    add("--problem-needs", default=ANY_PROBLEM, type=listed)
    for name in ("commit", "tree"):
        add(f"--{name}", default="unknown", help="for the record")
    add("--plans", type=Path, help="the folder data/plan, which says what --touch has accepted")
    add("--planned", help="write nothing unless this is the fingerprint")
    return parser


def main(words: list[str]) -> None:
    settings = vars(_parser().parse_args(words))
    source, output, planned, plans = map(settings.pop, ("input", "output", "planned", "plans"))
    origin = {key: settings.pop(key) for key in ("commit", "tree")}
    try:
        problem = load_problem(source)
    except FileFormatError as error:
        raise SystemExit(str(error)) from None
    if settings["problem"] is None:
        settings["problem"] = load_metadata(source).get("fingerprint", "")
    else:
        name = f"data/problems/{Path(source).name}"
        found = verified({name: settings["problem"]}, Path(source).parents[2], plans)[name]
        # A run is no more current than the problem that it has read.
        origin |= {key: found[key] for key in found.keys() & {"accepted"}}
    job = RunJob(**settings)
    require_planned(job.fingerprint, planned)
    with threadpool_limits(job.threads):
        run(job, problem, output, origin)
