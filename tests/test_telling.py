"""What a solve tells of itself: the log, the progress bar and the version."""

import io
import logging
import re
import sys
import threading
import time
from importlib import metadata

import numpy as np
import pytest

import ndre
from ndre import progress
from oracles import error, rectangular


def logged(caplog, solve):
    with caplog.at_level(logging.INFO, "ndre"):
        solve()
    return "\n".join(caplog.messages)


def test_the_log_tells_the_reductions_the_route_and_each_decision(caplog):
    text = logged(caplog, lambda: ndre.steady_state(ndre.problems.transport(2000, 1, 0)))
    in_order = [
        "reduction: the equation is critical",
        "reduction: compressed",
        "route: projection",
        "projection: grow, as the estimate is",
        "projection: accept, as the estimate is",
        "final check",
        "result: converged",
    ]
    assert re.search(".*".join(in_order), text, re.DOTALL), text


def test_the_log_tells_of_a_fit_and_of_a_blow_up(caplog):
    problem = ndre.Problem(0, 0, lambda t: 1 + t, lambda t: 1 + t)
    text = logged(caplog, lambda: ndre.solve(problem, (0, 2), on_failure="return"))
    assert re.search("are fitted.*full matrices.*has a pole.*result: blow_up", text, re.DOTALL)


def test_nothing_is_printed_unasked_or_off_a_terminal(capsys, monkeypatch):
    monkeypatch.setattr(progress, "_DELAY_SECONDS", 0)
    ndre.solve(rectangular(), (0, 1), progress=True)
    assert capsys.readouterr() == ("", "")


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_a_bar_only_for_a_long_solve_that_asks_for_it(monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    monkeypatch.setattr(progress, "_DELAY_SECONDS", 600)
    ndre.solve(rectangular(), (0, 1), progress=True)
    monkeypatch.setattr(progress, "_DELAY_SECONDS", 0)
    plain = ndre.solve(rectangular(), (0, 1))
    assert terminal.getvalue() == ""
    sol = ndre.solve(rectangular(), (0, 1), callback=lambda row: time.sleep(0.15), progress=True)
    assert "solving" in terminal.getvalue() and error(sol.X[0], plain.X[0]) == 0


def test_the_bar_moves_and_ends_with_a_solve_that_fails(monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    monkeypatch.setattr(progress, "_DELAY_SECONDS", 0)
    rows = []

    def slow(row):
        rows.append(row)
        time.sleep(0.15)
        if len(rows) == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        ndre.solve(
            rectangular(), (0, 1), None, ndre.BDFNewton(1, 0.25), callback=slow, progress=True
        )
    assert re.search("50%.*75%", terminal.getvalue(), re.DOTALL)
    assert not any("keep_drawing" in thread.name for thread in threading.enumerate())


@pytest.mark.parametrize(("estimate", "done"), [(np.inf, 0), (2, 0), (1e-4, 0.5), (1e-12, 1)])
def test_a_projection_is_as_far_as_its_digits(estimate, done):
    task = ndre.task.Task(None, 1.0, np.ones(1), 1e-8)
    assert progress.fraction_done({"error_estimate": estimate}, task) == pytest.approx(done)


def test_the_version_is_the_installed_one():
    assert ndre.__version__ == metadata.version("ndre")
