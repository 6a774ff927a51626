"""Solve one problem by one method, and write the run file."""

import contextlib
import dataclasses
import importlib
import json
import signal
import sys
import time
from collections.abc import Iterator
from typing import Any, NoReturn

import numpy as np
from threadpoolctl import threadpool_limits

from job_format import read_job
from ndre.errors import FileFormatError, TooLargeError, UnsuitableError
from ndre.io.expressions import build_method
from ndre.io.hdf5 import load_problem, save
from ndre.io.provenance import peak_bytes
from ndre.problem import Problem
from ndre.solution import Solution
from ndre.solving import solve, steady_state
from stored import verified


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


def attempt(problem: Problem, method: Any, job: dict[str, Any]) -> Solution:
    """A failure of the method is a result; any other exception is a bug, and fails the job."""
    options = {"method": method, "rtol": job["rtol"], "on_failure": "return"}
    try:
        with time_limit(job["time_limit"]):
            if job["t_final"] is None:
                return steady_state(problem, **options)
            times = np.linspace(0, job["t_final"], job["outputs"]) if job["outputs"] > 1 else None
            return solve(problem, (0, job["t_final"]), times, **options)
    except TimeoutError as error:
        return Solution(np.empty(0), [], [], "time_limit", str(error))
    except (TooLargeError, UnsuitableError) as error:
        return Solution(np.empty(0), [], [], "refused", str(error))


def run(job: dict[str, Any]) -> None:
    verified({job["inputs"][0]: job["problem"]})
    problem, method = load_problem(job["inputs"][0]), build_method(job["solver"])
    wall, cpu = [], []
    for _ in range(job["timing"]["repeats"]):
        solution = Solution(np.empty(0), [], [])  # frees the last repeat's bases
        start = time.perf_counter(), time.process_time()
        solution = attempt(problem, method, job)
        wall.append(time.perf_counter() - start[0])
        cpu.append(time.process_time() - start[1])
        if solution.status != "converged":
            break
    metadata = {key: job[key] for key in ("fingerprint", "code_hash", "solver", "rtol")}
    metadata.update(
        settings=json.dumps(job), wall_seconds=np.array(wall), cpu_seconds=np.array(cpu)
    )
    metadata["solve_peak_memory"] = peak_bytes()
    if solution.trajectory is not None or (solution.X and job["t_final"] is None):
        for what in job["measure"] if solution.status != "blow_up" else ():
            # By name, so that only the runs that use a measurement depend on its code.
            metadata.update(importlib.import_module(f"measure_{what}").measure(problem, solution))
    if not job["keep_factors"]:
        solution = dataclasses.replace(solution, t=np.empty(0), X=[], X_dot=[])
    solution = solution.truncated(job["truncation"])
    save(job["output"], solution, {**metadata, "peak_memory": peak_bytes()})
    print(f"{solution.status} in {np.median(wall):.3g} s. {solution.message}")


def main() -> None:
    job = read_job()
    try:
        with threadpool_limits(job["timing"]["threads"]):
            run(job)
    except FileFormatError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
