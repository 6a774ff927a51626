"""The end of every `solve` and `steady_state`: attempts, the final check, and the Solution.

An attempt follows the routes. Its answer is checked against the user's own equation, and if it
fails there is another attempt with fewer reductions. The last answer becomes the Solution.
"""

import dataclasses
import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ndre.accuracy import final_check, verdict
from ndre.accuracy.user_equation import UserEquation
from ndre.answer import Answer
from ndre.errors import BlowUpError, ConvergenceError, Overflow, TooNoisy
from ndre.linalg.checks import Array
from ndre.linalg.lowrank import LowRank
from ndre.linalg.machine import threads_for
from ndre.linalg.threads import helper_threads, shared_thread_pool
from ndre.logs import logger
from ndre.methods.blow_up import LARGEST_ERROR_BEFORE_BLOW_UP, confirmed, unconfirmed_message
from ndre.methods.routes import follow
from ndre.problem import is_shareable
from ndre.reductions.complex_data import restore_complex
from ndre.reductions.fitting import fit
from ndre.solution import Solution
from ndre.task import Reduction, Task
from ndre.trajectory import Lifted

# The reductions that seldom go wrong.
_SAFE_REDUCTIONS = Reduction.UNITS | Reduction.PROJECTION
# The reductions that each attempt may make, in order.
_ALLOWED_BY_ATTEMPT = Reduction.ALL, _SAFE_REDUCTIONS, Reduction.NONE
# Ratio of the tolerance that a message suggests to the error that noise has caused. The margin
# covers the scatter of that error.
_SUGGESTED_RTOL_FACTOR = 4.0


@dataclasses.dataclass(frozen=True)
class Request:
    """What the user asked for.

    Attributes
    ----------
    given : UserEquation
        The equation before any reduction.
    end, times : float, ndarray
        The end of the interval and the output times, on the user's clock.
    task : Task
        The request in elapsed time, with no reduction made.
    started : float
        The reading of `time.perf_counter` at the call.
    keep_flow : bool
        A steady state is to have a trajectory, for the sake of its bases and its small equation.
    """

    given: UserEquation
    end: float
    times: Array
    task: Task
    on_failure: str
    started: float
    keep_flow: bool = False


class _Attempt(NamedTuple):
    """An answer, and the names of the terms whose functions have more noise than rounding."""

    answer: Answer
    noisy: tuple[str, ...] = ()


def conclude(request: Request) -> Solution:
    """Solve, check, try again if need be, and build the Solution or raise the failure."""
    # The final check solves with the method's factorisations, so the threads that made them have to
    # last. NumPy's warnings are off, since overflow is tested for where it matters.
    order = max(request.given.constant.shape)
    with threads_for(order), shared_thread_pool(), np.errstate(all="ignore"):
        found = _attempt_until_confirmed(request)
        if request.given.problem._is_real_form:
            restore_complex(found.answer)
    stats = found.answer.stats
    stats.update(request.given.problem._factorise.stats())
    if request.task.steady:
        stats.setdefault("shifted", False)
    stats["seconds"] = time.perf_counter() - request.started
    return _solution(request, found)


def _attempt_until_confirmed(request: Request) -> _Attempt:
    """Solve with ever fewer reductions, until the final check does not contradict an answer."""
    tried: set[Reduction] = set()
    found, used = _Attempt(Answer()), Reduction.ALL
    for allowed in _ALLOWED_BY_ATTEMPT:
        if used & allowed in tried:  # it would do the same again
            continue
        if found.noisy and used in _SAFE_REDUCTIONS:  # no method can lower the effect of noise
            continue
        if tried:
            logger.info("new attempt, with these reductions at most: %s", allowed.name)
        latest = _attempt(request, allowed)
        wrong = is_contradicted(request, latest)
        tried.add(used := latest.answer.reductions & allowed)
        if latest.answer.failed and found.answer.X and not found.answer.failed:
            continue  # the earlier answer is the better, and may yet be near enough to rtol
        found = latest
        # A fit that has lost the digits of a small weight can cause a false blow-up or refusal.
        unsolved = latest.answer.failed or latest.answer.blow_up is not None
        if not (wrong or (unsolved and Reduction.LOOSE_FIT in used)):
            break
    else:  # no attempt has passed
        found = _after_the_last_attempt(request, found)
    found.answer.stats["attempts"] = len(tried)
    return found


def _attempt(request: Request, allowed: Reduction) -> _Attempt:
    """Fit any functions of t, and solve; with more digits, if rounding has left no answer."""
    task, used, noisy = request.task.replace(allowed=allowed), Reduction.NONE, tuple[str, ...]()
    if request.given.problem.varies:
        if task.norm.gain:  # it has to meet rtol however small a weight gets, so the fit is strict
            allowed &= ~Reduction.LOOSE_FIT
        equation, used, noisy = fit(request.given, request.end, request.times, allowed)
        task = task.replace(problem=equation.constant, equation=equation)
    if (answer := _solved(request, task)).needs_more_digits:
        logger.info("rounding errors may be why there is no answer, so it is tried with 30 digits")
        answer = _solved(request, task.replace(more_digits=True))
    answer.reductions |= used
    return _Attempt(answer, noisy)


def _solved(request: Request, task: Task) -> Answer:
    """Follow the routes, and confirm any blow-up."""
    if (answer := follow(task)).blow_up is None:
        return answer
    return confirmed(
        task, answer, follow, keep_outputs=request.on_failure == "return" and not task.steady
    )


def is_contradicted(request: Request, found: _Attempt) -> bool:
    """Whether the final check shows a larger error than both rtol and the method's estimate.

    It also raises the answer's estimates, in place, to what the check shows. Before a blow-up, the
    limit is LARGEST_ERROR_BEFORE_BLOW_UP.
    """
    answer, rtol, given = found.answer, request.task.rtol, request.given
    if answer.evidence is None or (answer.failed and not (found.noisy or answer.blow_up)):
        return False
    path, projectors, compression = answer.evidence
    order = 0 if compression else max(path.flow.problem.Y0.shape)
    shared = not (compression or projectors[0].is_full) and is_shareable(given.constant)
    with helper_threads() if shared else threads_for(order):
        errors = final_check.measure(given, answer.evidence, rtol)
        if not errors.worst:
            logger.info("final check: the given equation shows no error beyond rounding")
            return False
        seen = verdict.judge(path, errors, rtol)
    logger.info("final check: the given equation shows an error of %.1e", seen.estimate)
    claimed = answer.error_estimate
    answer.error_estimate = max(claimed, seen.estimate)
    answer.errors = np.fmax(answer.errors, seen.errors[: len(answer.errors)])
    answer.message = answer.message or (seen.message if seen.converged else "")
    if answer.blow_up is not None:
        return not seen.estimate <= LARGEST_ERROR_BEFORE_BLOW_UP
    answer.gain_error = max(answer.gain_error, errors.gain)
    return not seen.estimate <= max(rtol, claimed)


def _after_the_last_attempt(request: Request, found: _Attempt) -> _Attempt:
    """Refuse an answer that has failed the final check, unless it is within FLOOR_SLACK × rtol."""
    answer, rtol = found.answer, request.task.rtol
    if answer.blow_up is not None:
        return _Attempt(Answer().refuse(unconfirmed_message(answer.blow_up)))
    if not (answer.failed or answer.error_estimate <= verdict.FLOOR_SLACK * rtol):
        answer.refuse(
            f"this method could not meet rtol = {rtol:.1e}: the equation as it was given shows an "
            f"error of about {answer.error_estimate:.1e} in its answer; raise rtol"
        )
    return found


def _solution(request: Request, found: _Attempt) -> Solution:
    """The Solution on the user's clock. A failure is raised, unless it is to be returned."""
    (answer, noisy), given, task = found, request.given, request.task
    status, message = "not_converged" if answer.failed else "converged", answer.message
    end = request.end
    too_noisy = bool(noisy) and answer.failed and answer.error_estimate < math.inf
    if (blow_up := answer.blow_up) is not None:
        when, end = (given.start + given.sign * t for t in (blow_up.time, answer.reached))
        status, answer.stats["blow_up_time"] = "blow_up", when
        outcome = "it has no limit" if task.steady else "it blows up inside t_span"
        message = f"X(t) {blow_up} at t = {when:.7g}, so {outcome}"
    elif too_noisy:
        message = _noise_message(noisy, answer.error_estimate, task.rtol)
    elif not answer.failed and answer.gain_error > task.rtol:
        message = ". ".join(filter(None, [message, verdict.gain_error_message(answer.gain_error)]))
    if answer.gain_error:
        answer.stats["gain_error"] = answer.gain_error
    logger.info("result: %s, error estimate %.1e. %s", status, answer.error_estimate, message)
    solution = Solution(
        request.times[: len(answer.X)],
        answer.X,
        _derivatives(answer, request),
        status,
        message,
        answer.error_estimate,
        answer.history,
        answer.stats,
        (given.start, request.end if task.steady else end),
        _trajectory(answer, request),
        answer.errors[: len(answer.X)],
    )
    if solution.converged or request.on_failure == "return":
        return solution
    if blow_up is not None:
        raise (Overflow if isinstance(blow_up, Overflow) else BlowUpError)(message, when, solution)
    attached = "; this error's .solution has the best answer reached" if solution.X else ""
    raise (TooNoisy if too_noisy else ConvergenceError)(message + attached, solution)


def _trajectory(answer: Answer, request: Request) -> Callable[[float], LowRank] | None:
    if request.task.steady and not request.keep_flow:
        return None
    if request.keep_flow and answer.trajectory is None and answer.evidence is not None:
        path, (left, right), _ = answer.evidence  # of a root that is a sum of several
        return Lifted.on(left.V, right.V, path.flow, orthonormal=False)
    return answer.trajectory


def _derivatives(answer: Answer, request: Request) -> list[LowRank]:
    """X' at the outputs, with respect to the user's t."""
    if request.task.steady:
        return [X.with_core(np.zeros_like(X.Y)) for X in answer.X]
    return answer.X_dot if request.given.sign > 0 else [-X for X in answer.X_dot]


def _noise_message(names: tuple[str, ...], error: float, rtol: float) -> str:
    suggested = _SUGGESTED_RTOL_FACTOR * error
    remedy = f"rtol = {suggested:.0e} can be met" if suggested < 1 else "no tolerance can be met"
    return (
        f"{' and '.join(names)} {'is' if len(names) == 1 else 'are'} too rough for rtol = "
        f"{rtol:.1e}: noise in the values moves X by about {error:.1e}, so {remedy}"
    )
