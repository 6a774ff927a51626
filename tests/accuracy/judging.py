"""Solve a problem as it is written, and compare with the oracle's answer."""

import contextlib
import dataclasses
import math
import signal
import time
import traceback
import warnings
from typing import NamedTuple

import numpy as np

import ndre
from outcomes import WORK
from reference import Pole

POLE_TOLERANCE = 1e-3
REFUSALS = ndre.SolverError, ndre.UnsuitableError, ndre.TooLargeError


class Answers(NamedTuple):
    """X at the times of comparison or a Pole; and the same for other last bits of the data."""

    right: object
    other: object
    #: For a regulator: a random matrix of the size of each X's rounding in the oracle.
    rounding: object = None

    @property
    def has_pole(self):
        return isinstance(self.right, Pole) or isinstance(self.other, Pole)


class TooSlow(BaseException):
    """Not an Exception, so that no handler in the solver takes it for a failure of its own."""


@contextlib.contextmanager
def time_limit(seconds):
    """It counts processor time, so that a busy machine does not change the verdict."""

    def expire(*_):
        raise TooSlow

    if not seconds:
        yield
        return
    previous = signal.signal(signal.SIGPROF, expire)
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, previous)


def solved(problem, case, rtol, times):
    """`times` are the outputs, on the oracle's clock."""
    options = {"method": case.method, "rtol": rtol, "on_failure": "return"}
    if case.horizon == math.inf:
        # Some kinds hide a growing mode from the cost on purpose.
        with warnings.catch_warnings(action="ignore", category=ndre.StabilityWarning):
            return ndre.steady_state(problem, **options)
    return ndre.solve(problem, (0, case.clock * case.horizon), case.clock * times, **options)


def judged(outcome, written, answers, times, is_output, limit=None):
    """The outcome, with its verdict and errors filled in."""
    outcome, started = dataclasses.replace(outcome), time.perf_counter()
    sol = control = response = None
    if written.plant:  # its only output is the start of the horizon
        is_output = times == times[-1]
    try:
        try:
            with time_limit(limit):
                sol, control, response = _attempt(written, times[is_output])
        except TooSlow:
            outcome.verdict = "too slow"
        except REFUSALS as refusal:
            outcome.verdict = "false pole" if isinstance(refusal, ndre.BlowUpError) else "refused"
            outcome.message, outcome.changed_course = str(refusal), True
        outcome.seconds = time.perf_counter() - started
        if sol is not None:
            outcome.path, outcome.message = sol.stats.get("path", ""), sol.message
            outcome.estimate = float(sol.error_estimate)
            outcome.work = {name: int(sol.stats[name]) for name in WORK if name in sol.stats}
            # A refusal or a pole has no stats to say so.
            outcome.changed_course = bool(sol.stats.get("changed_course", not sol.converged))
        if answers.has_pole:
            outcome.verdict = _judge_pole(sol, written.case, *answers[:2]) or outcome.verdict
        else:
            _judge_values(outcome, sol, control, written, answers, is_output)
        if response and outcome.verdict == "solved":
            error = _response_error(response, written, answers.right)
            outcome.gain_error = max(outcome.gain_error, error)
        if outcome.verdict == "refused" and outcome.rtol > written.rtol:
            outcome.verdict = "left out"  # the noise in the data does put rtol out of reach
    except Exception:
        outcome.verdict, outcome.message = "crash", traceback.format_exc()
    return outcome


def _attempt(w, outputs):
    if not w.plant:
        return solved(w.problem, w.case, w.rtol, outputs), None, None
    # The horizon ends at zero, so that the time to go is not rounded.
    span = None if w.steady else (-w.elapsed[-1], 0)
    control = ndre.problems.regulator(**w.plant, t_span=span, rtol=w.rtol)
    response = w.case.response and control.simulate(np.ones(w.shape[0]), -w.elapsed[::-1])
    return control.solution, control, response


def _judge_pole(sol, case, right, other):
    if not (type(right) is type(other) and abs(other.time / right.time - 1) < POLE_TOLERANCE / 10):
        return "left out"
    if sol is None:
        return None
    if sol.status != "blow_up":
        return "missed pole" if sol.status == "converged" else "refused"
    miss = sol.stats["blow_up_time"] / case.clock / right.time - 1
    return "pole" if abs(miss) <= POLE_TOLERANCE else "false pole" if miss < 0 else "missed pole"


def _distance(Y, Z):
    return float(np.nan_to_num(np.linalg.norm(Y - Z), nan=np.inf, posinf=np.inf))


def _judge_values(outcome, sol, control, w, answers, is_output):
    right = [w.answer(X, t) for X, t in zip(answers.right, w.elapsed)]
    scales = _scales(w.case, is_output, right, sol)
    outcome.noise = float(max(_distance(X, Z) / s for X, Z, s in zip(*answers[:2], scales)))
    if not outcome.noise <= outcome.rtol / 10:
        outcome.verdict = "left out"
    elif sol is not None and not sol.converged:
        outcome.verdict = "false pole" if sol.status == "blow_up" else "refused"
    elif sol is not None:
        sign = -1 if control else np.sign(w.case.clock)
        ours = sol.X if w.steady else (sol(sign * t) for t in w.elapsed)
        errors = (_distance(X.toarray(), Z) / s for X, Z, s in zip(ours, right, scales))
        outcome.error = float(max(errors))
        if control:
            outcome.gain_error = _gain_error(control, w, answers, outcome.seed, outcome.rtol)


def _scales(case, is_output, right, sol):
    """What the promise makes each error relative to."""
    L, R = (case.given or case.equation).X0
    norms = np.array([np.linalg.norm(X) for X in right], float)
    peaks = np.maximum.accumulate(np.maximum(norms, np.linalg.norm(L @ R.T) if L.size else 0))
    between = np.maximum(norms, 1e-3 * np.maximum(peaks, peaks[np.argmax(is_output)]))
    own = is_output.copy()
    if sol is not None and sol.converged and sol.message:  # it says where rounding hides X
        # A regulator may have outputs of its own before the last.
        own[is_output] = sol.errors[-is_output.sum() :] <= sol.error_estimate
    return np.where(own, norms, between)


def _gain_error(control, w, answers, seed, rtol):
    """The worst relative error of the gains and the cost, of those that the oracle knows.

    The oracle's X is only sure in norm. A gain below its rounding, as where a signal has yet to
    travel down a chain, can be wrong in the same way for any last bits.
    """
    B, R, E = (w.plant.get(name) for name in "BRE")

    def gain(X, t):
        K = B.T @ X / (1 if R is None else R(t))  # R is a number or a 1×1 matrix
        return K if E is None else K @ E

    def costs(X):
        Z = starts if E is None else E @ starts
        return (Z * (X @ Z)).sum(axis=0)

    found = [
        (control.gain(None if w.steady else -t), gain(X, -t), gain(Z + W, -t))
        for t, X, Z, W in zip(w.elapsed, *answers)
    ]
    # The dearest of some random starts, since one alone may cost almost nothing by chance.
    starts = np.random.default_rng(seed).standard_normal((len(B), 8))
    right, other = (costs(values[-1]) for values in answers[:2])
    k = np.argmax(right)
    found.append((control.cost(starts[:, k]), right[k], other[k]))
    errors = [
        _distance(ours, right) / size
        for ours, right, other in found
        if _distance(other, right) < rtol / 10 * (size := float(np.linalg.norm(right)))
    ]
    return max(errors, default=0.0)


def _response_error(response, w, right):
    """The worst error of the states and inputs, scaled by rtol / the tolerance of `simulate`."""
    states, errors = w.case.response(w.case.equation, w.elapsed), []
    for ours, u, x, X in zip(response.states[::-1], response.inputs[::-1], states, right):
        K, size = w.plant["B"].T @ X, np.linalg.norm(x)
        # An input may pass through zero, so its scale is that of the gain times the state.
        errors += [_distance(ours, x) / size, _distance(u, -K @ x) / size / np.linalg.norm(K)]
    return float(max(errors)) * w.rtol / min(max(100 * w.rtol, 1e-8), 1e-2)
