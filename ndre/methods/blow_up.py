"""The confirmation of a blow-up, whichever method has met it.

A pole of a small equation can be an artefact of its bases, of its time steps or of rounding. So the
problem is solved again up to shortly before it, with error control. The small equation of that
solve, with the last bits of its data changed, then has to blow up at the same time.
"""

import numpy as np

from ndre.answer import Answer, Solve
from ndre.errors import BlowUpError, Overflow, SolverError
from ndre.integrators.doubling import Doubling
from ndre.integrators.radau import Radau
from ndre.integrators.small import random_perturbation
from ndre.linalg.machine import threads_for
from ndre.logs import logger
from ndre.task import Task

# Fractions of the blow-up's time up to which X is found. The second is for fixed steps, which can
# fail close to a pole.
_FRACTIONS_OF_THE_TIME = 0.99, 0.8
# Loosest tolerance of the solve up to there. Its small equation then gives the time of the blow-up
# to five digits or more.
_LOOSEST_RTOL = 1e-5
#: Relative error of X shortly before a blow-up above which the blow-up is not believed.
LARGEST_ERROR_BEFORE_BLOW_UP = 1e-3
#: Step tolerance that gives the time of a blow-up to the seven digits that are reported.
BLOW_UP_STEP_TOLERANCE = 1e-8
# Relative difference within which two computed times belong to one pole.
_POLE_TIME_TOLERANCE = 1e-4
# Relative difference between two times of one overflow, each extrapolated from a rate of growth.
_OVERFLOW_TIME_TOLERANCE = 0.1
# Number of times that the shorter solve may reveal a still earlier blow-up. More would mean that
# the times are artefacts.
_MOST_EARLIER_BLOW_UPS = 3


def confirmed(task: Task, claim: Answer, solve: Solve, keep_outputs: bool) -> Answer:
    """The answer up to shortly before the blow-up of `claim`; or a refusal, if that is in doubt.

    With `keep_outputs` it has X at the task's outputs up to then, to the task's tolerance. A method
    that does not control its error is taken at its word.
    """
    blow_up, reductions = claim.blow_up, claim.reductions
    assert blow_up is not None
    for _ in range(_MOST_EARLIER_BLOW_UPS + 1):
        logger.info("X(t) %s at an elapsed time of %.7g", blow_up, blow_up.time)
        if not (blow_up.time > 0 and (task.controls_error or keep_outputs)):
            return claim
        logger.info("solving again up to shortly before that, to confirm it")
        claim = _solved_before(task, blow_up.time, solve, keep_outputs)
        claim.reductions |= reductions
        if claim.blow_up is None:
            break
        blow_up = claim.blow_up
    # The paper's methods, coarse fixed steps and a user's own method may leave nothing to check.
    believed = task.method is not None and claim.evidence is None and not claim.needs_more_digits
    if not (believed or _blows_up_too(claim, blow_up, task.duration)):
        logger.info("the blow-up is not confirmed")
        refusal = Answer(reductions=claim.reductions, needs_more_digits=task.equation is None)
        return refusal.refuse(unconfirmed_message(blow_up))
    claim.blow_up = blow_up
    return claim


def unconfirmed_message(blow_up: BlowUpError) -> str:
    """The message for a blow-up that is not confirmed."""
    return (
        f"X(t) could not be resolved beyond {blow_up.time:.3g} after the start: it seems to blow "
        "up there, but the last bits of the data, or the method's own errors, decide that"
    )


def _solved_before(task: Task, time: float, solve: Solve, keep_outputs: bool) -> Answer:
    """The answer up to shortly before a blow-up at `time`; see `confirmed` for `keep_outputs`."""
    shorter = task.replace(
        rtol=min(task.rtol, _LOOSEST_RTOL) if keep_outputs else _LOOSEST_RTOL,
        callback=task.callback if keep_outputs else None,
    )
    for fraction in _FRACTIONS_OF_THE_TIME:
        duration = fraction * time
        outputs = task.times[(task.times <= duration) & keep_outputs]
        # The end is one more output, so that X is accurate there. It is removed below.
        answer = solve(shorter.replace(duration=duration, times=np.append(outputs, duration)))
        if answer.blow_up is not None or len(answer.X) > len(outputs):
            break
    answer.reached = duration if len(answer.X) > len(outputs) else 0.0
    del answer.X[len(outputs) :], answer.X_dot[len(outputs) :]
    return answer


def _blows_up_too(before: Answer, blow_up: BlowUpError, duration: float) -> bool:
    """Whether the small equation of the shorter solve, perturbed, blows up at the same time."""
    if before.evidence is None:
        return False
    small = before.evidence.path.flow.problem
    integrator = Radau(BLOW_UP_STEP_TOLERANCE) if small.varies else Doubling()
    tolerance = _OVERFLOW_TIME_TOLERANCE if isinstance(blow_up, Overflow) else _POLE_TIME_TOLERANCE
    end = min(duration, (1 + 2 * tolerance) * blow_up.time)
    try:
        with threads_for(max(small.Y0.shape)):
            integrator.integrate(small.perturbed(random_perturbation(0)), end)
    except BlowUpError as again:
        return abs(again.time - blow_up.time) <= tolerance * blow_up.time
    except SolverError:
        pass
    return False
