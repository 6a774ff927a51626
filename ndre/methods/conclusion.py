"""The one way out of `solve` and `steady_state`: check an answer, try again, build the Solution."""

import dataclasses
import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ndre.accuracy import check, verdict
from ndre.accuracy.user_equation import UserEquation
from ndre.answer import Answer
from ndre.errors import BlowUpError, ConvergenceError, TooNoisy
from ndre.linalg.checks import Array
from ndre.linalg.lowrank import LowRank
from ndre.linalg.machine import threads_for
from ndre.linalg.threads import helper_threads, shared_thread_pool
from ndre.problem import is_shareable
from ndre.solution import Solution
from ndre.task import Reduction

# The reductions that seldom go wrong.
_SAFER = Reduction.UNITS | Reduction.PROJECTION
# The attempts, each with its reductions and the ratio of its tolerance to rtol.
_ATTEMPTS = (Reduction.ALL, 1.0), (_SAFER, 1.0), (_SAFER, 0.1), (Reduction.NONE, 1.0)
# A method's own refusal or blow-up may be due to these, so it is not believed while they are in.
_MAY_MISLEAD = Reduction.PENALTIES | Reduction.LOOSE_FIT
# Ratio of the tolerance that a message suggests to the error that noise has caused.
_SUGGESTED = 4.0


class Attempt(NamedTuple):
    """An answer and the time up to which it holds, both before any `blow_up`.

    `noisy` names the functions whose values have more noise than rounding.
    """

    answer: Answer
    reached: float
    blow_up: BlowUpError | None = None
    noisy: tuple[str, ...] = ()


@dataclasses.dataclass(frozen=True)
class Request:
    """What the user asked for, in the user's own time."""

    given: UserEquation
    end: float
    times: Array
    rtol: float
    on_failure: str
    started: float


def conclude(request: Request, attempt: Callable[[Reduction, float], Attempt]) -> Solution:
    """`attempt` solves with the reductions that it is allowed, to a tolerance."""
    with shared_thread_pool():  # the check solves with the factorisations that the method has made
        found = _best_attempt(request, attempt)
    found.answer.stats["seconds"] = time.perf_counter() - request.started
    return _delivered(request, found)


def _best_attempt(request: Request, attempt: Callable[[Reduction, float], Attempt]) -> Attempt:
    tried: set[tuple[Reduction, float]] = set()
    found, used = Attempt(Answer(), 0.0), Reduction.ALL
    for allowed, ratio in _ATTEMPTS:
        # Neither tighter steps nor the dense method would lower the effect of noise.
        if (used & allowed, ratio) in tried or (found.noisy and not used & ~_SAFER):
            continue
        latest = attempt(allowed, ratio * request.rtol)
        wrong, used = is_contradicted(request, latest), latest.answer.reductions & allowed
        tried.add((used, ratio))
        if ratio < 1 and latest.answer.failed:  # by a tolerance that nobody asked for
            continue
        found, failed = latest, latest.answer.failed or latest.blow_up is not None
        # The check of the time before a pole has seen what dropping the penalties did.
        checked = latest.blow_up is not None and latest.answer.evidence is not None
        doubted = used & _MAY_MISLEAD & ~(Reduction.PENALTIES if checked else Reduction.NONE)
        if not (wrong or (failed and doubted)):
            break
    else:
        found = _give_up(request, found)
    found.answer.stats["attempts"] = len(tried)
    return found


def is_contradicted(request: Request, found: Attempt) -> bool:
    """Check the answer against the user's equation, and raise its estimates to what that shows."""
    answer, rtol, given = found.answer, request.rtol, request.given
    if answer.evidence is None or (answer.failed and not found.noisy):
        return False
    path, projectors, compression = answer.evidence
    order = 0 if compression else max(path.flow.problem.Y0.shape)
    shared = not (compression or projectors[0].is_full) and is_shareable(given.constant)
    with np.errstate(all="ignore"), helper_threads() if shared else threads_for(order):
        errors = check.measure(given, answer.evidence, rtol)
        if not errors.worst:
            return False
        seen = verdict.judge(path, errors, rtol)
    claimed, answer.error_estimate = (
        answer.error_estimate,
        max(answer.error_estimate, seen.estimate),
    )
    answer.errors = np.fmax(answer.errors, seen.errors[: len(answer.errors)])
    answer.message = answer.message or (seen.message if seen.converged else "")
    if found.blow_up is not None:
        return not seen.estimate <= verdict.ACCURATE_BEFORE_POLE
    answer.gain_error = max(answer.gain_error, errors.gain)
    return not seen.estimate <= max(rtol, claimed)


def _give_up(request: Request, found: Attempt) -> Attempt:
    """No other way is left. As at the rounding floor, an error just above rtol still passes."""
    answer, rtol = found.answer, request.rtol
    if found.blow_up is not None:
        reason = (
            f"X(t) could not be resolved: it seems to blow up {found.blow_up.time:.3g} after the "
            "start, but does not satisfy the equation before that"
        )
        return Attempt(Answer().refuse(reason), 0.0)
    if not (answer.failed or answer.error_estimate <= verdict.FLOOR_SLACK * rtol):
        answer.refuse(
            f"this method could not meet rtol = {rtol:.1e}: the equation as it was given shows an "
            f"error of about {answer.error_estimate:.1e} in its answer; raise rtol"
        )
    return found


def _delivered(request: Request, found: Attempt) -> Solution:
    (answer, reached, blow_up, noisy), given = found, request.given
    status, message = "not_converged" if answer.failed else "converged", answer.message
    end, too_noisy = request.end, bool(noisy) and answer.failed and answer.error_estimate < math.inf
    if blow_up is not None:
        when, end = (given.start + given.sign * t for t in (blow_up.time, reached))
        status, answer.stats["blow_up_time"] = "blow_up", when
        outcome = "it has no limit" if request.end == math.inf else "it blows up inside t_span"
        message = f"X(t) {blow_up} at t = {when:.7g}, so {outcome}"
    elif too_noisy:
        message = _noise_message(noisy, answer.error_estimate, request.rtol)
    elif not answer.failed and answer.gain_error > request.rtol:
        message = ". ".join(filter(None, [message, verdict.hidden_gain(answer.gain_error)]))
    if answer.gain_error:
        answer.stats["gain_error"] = answer.gain_error
    solution = Solution(
        request.times[: len(answer.X)],
        answer.X,
        _derivatives(answer, request),
        status,
        message,
        answer.error_estimate,
        answer.history,
        answer.stats,
        (given.start, request.end if request.end == math.inf else end),
        None if request.end == math.inf else answer.trajectory,
        answer.errors[: len(answer.X)],
    )
    if solution.converged or request.on_failure == "return":
        return solution
    if blow_up is not None:
        raise BlowUpError(message, when, solution)
    attached = "; this error's .solution has the best answer reached" if solution.X else ""
    raise (TooNoisy if too_noisy else ConvergenceError)(message + attached, solution)


def _derivatives(answer: Answer, request: Request) -> list[LowRank]:
    if request.end == math.inf:
        return [X.with_core(np.zeros_like(X.Y)) for X in answer.X]
    return answer.X_dot if request.given.sign > 0 else [-X for X in answer.X_dot]


def _noise_message(names: tuple[str, ...], error: float, rtol: float) -> str:
    works = _SUGGESTED * error
    remedy = f"rtol = {works:.0e} can be met" if works < 1 else "no tolerance can be met"
    return (
        f"{' and '.join(names)} {'is' if len(names) == 1 else 'are'} too rough for rtol = "
        f"{rtol:.1e}: noise in the values moves X by about {error:.1e}, so {remedy}"
    )
