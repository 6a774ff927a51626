"""A job's hash covers all the code that it executes, and spares it what it cannot reach."""

import dataclasses
import functools
import inspect
import sys
import threading

import numpy as np
import pytest
import yaml
from snakemake.utils import update_config

import ndre
from checkout import ROOT
from ndre.coefficients.fitting import Fit
from ndre.linalg.multigrid import Multigrid
from workflow.lib.planning import reach, sources
from workflow.lib.planning.code_hash import closure
from workflow.lib.planning.footprint import footprint
from workflow.lib.planning.jobs import ProblemJob, RunJob, maker
from workflow.lib.planning.plan import Plan
from workflow.lib.planning.syntax import summary
from workflow.scripts.run_method import run


@functools.cache
def planned(*files):
    config = {}
    for name in ("config", *files):
        update_config(config, yaml.safe_load((ROOT / f"config/{name}.yaml").read_text()))
    return Plan(config)


def executed(work):
    """The files of the package of which a function was called."""
    files, home = set(), str(ROOT / "ndre")

    def note(frame, event, argument):
        files.add(frame.f_code.co_filename)

    for module in (sys, threading):
        module.settrace(note)
    try:
        work()
    finally:
        for module in (sys, threading):
            module.settrace(None)
    return {name.removeprefix(f"{ROOT}/") for name in files if name.startswith(home)}


def one_run_of_each_code():
    """The largest problem of each kind, since a small one goes straight to the dense method."""
    plan, found = planned("smoke"), {}
    for path, job in plan.jobs.items():
        if isinstance(job, RunJob):
            problem = plan.jobs[plan.problem_of(path)]
            key = problem.kind, tuple(job.code)
            if key not in found or found[key][2].arguments["n"] < problem.arguments["n"]:
                found[key] = path, job, problem
    return [pytest.param(job, problem, id=path) for path, job, problem in found.values()]


@pytest.mark.parametrize(("job", "problem_job"), one_run_of_each_code())
def test_all_that_a_run_executes_is_hashed(job, problem_job, tmp_path):
    def make():
        ndre.save(tmp_path / "problem.h5", maker(problem_job.kind)(**problem_job.arguments))

    def solve():
        run(job, ndre.load_problem(tmp_path / "problem.h5"), tmp_path / "run.h5", {})

    assert set() < executed(make) <= problem_job.code.keys()
    # Loading a problem makes its class, whose code reaches the run by the problem's fingerprint.
    assert set() < executed(solve) <= job.code.keys() | problem_job.code.keys()


@pytest.mark.parametrize("solver", ["Auto()", "Projection(ExtendedKrylov(), BDF(1, 0.1))"])
def test_so_it_is_for_a_problem_that_varies(solver, tmp_path):
    n, job = 80, planned("smoke").jobs["data/runs/example4/default-n70.h5"]
    Q = ndre.Varying.from_samples([0, 1], [np.ones((n, 1)), np.arange(n)[:, None]])
    problem = ndre.Problem(np.diag(np.arange(1.0, n + 1)), [[1]], 0, Q)
    job = dataclasses.replace(job, solver=solver, problem_needs=reach.needs_of_problem(problem))
    assert executed(lambda: run(job, problem, tmp_path / "run.h5", {})) <= job.code.keys()


def test_hashed_code_takes_no_constant_from_a_module_that_is_left_out():
    """Tracing would not see that."""
    left_out = reach._out_of_reach([])
    roots = "workflow.scripts.run_method", *(ndre.Projection.__module__, ndre.Auto.__module__)
    taken = [
        getattr(sys.modules[home], name)
        for module in closure(roots, left_out)
        for home, _, name in (use.rpartition(".") for use in summary(module).uses)
        if home in left_out
    ]
    assert taken and all(callable(value) for value in taken)


def file_of(part):
    return sources.modules()[inspect.getmodule(part).__name__].name


def reached_by(part):
    """The runs of the whole paper that an edit to this part's file makes again."""
    plan, name = planned(), file_of(part)
    return {
        path
        for path, job in plan.jobs.items()
        if isinstance(job, RunJob) and name in job.code | plan.jobs[plan.problem_of(path)].code
    }


def test_an_edit_spares_the_runs_that_cannot_reach_it():
    runs = {path: job for path, job in planned().jobs.items() if not isinstance(job, ProblemJob)}
    for part in (ndre.Radau, ndre.BlockKrylov):
        assert reached_by(part) == {k for k, job in runs.items() if part.__name__ in job.solver}
        assert reached_by(part)
    assert reached_by(Multigrid) == {k for k in runs if "example4" in k or "cyclic" in k}
    assert reached_by(Fit) == reached_by(footprint) == set()
    assert reached_by(ndre.LowRank) == runs.keys()
