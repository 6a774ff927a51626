"""From estimated errors to a status and its message."""

import math
from typing import NamedTuple

import numpy as np

from ndre.accuracy.scales import DECAY_NOISE, LEAST_ESTIMATE, UNDERFLOW, Errors, SolutionPath
from ndre.linalg.checks import Array

#: Largest estimate / rtol that passes at the rounding floor, where more work gains nothing. The
#: estimate is a distance between two solutions, about √2 times the error of one, so the manual's
#: promise of 10·rtol holds.
FLOOR_SLACK = 7.0
# Relative rounding error above which a steady state may be an artefact of rounding altogether.
_UNRESOLVED_LIMIT_ERROR = 1e-2
_UNRESOLVED_LIMIT_MESSAGE = (
    "X(t) has no limit that double precision can resolve: the value at which it settles changes "
    "with the last bits of the data"
)


class Verdict(NamedTuple):
    """A status and its message, with the largest estimated error and the error at each output."""

    converged: bool
    message: str
    estimate: float
    errors: Array
    #: The relative error of the feedback gain, if the norm has a `Gain`.
    gain: float = 0.0

    def failed(self, reason: str) -> "Verdict":
        """This verdict's errors, with the status of a solve that has not converged."""
        return self._replace(converged=False, message=reason)


def judge(path: SolutionPath, errors: Errors, rtol: float, due_to_data: bool = False) -> Verdict:
    """Compare with rtol errors that further work cannot lower.

    An output at which X has decayed has to meet rtol only on the scale between outputs.
    `due_to_data` says that the errors were shown to come from the last bits of the data.
    """
    errors |= path.uniform(LEAST_ESTIMATE)
    outputs = path.outputs
    vanished = (path.norms(outputs) <= UNDERFLOW) & (path.peaks(outputs) > UNDERFLOW)
    own = np.where(vanished & (outputs > 0), 1.0, errors.outputs)
    hidden = own > rtol
    hidden[hidden] = path.decayed(outputs[hidden]) if hidden.any() else False
    estimate = float(own[~hidden].max(initial=errors.interval))
    if path.flow.duration == math.inf and not estimate <= _UNRESOLVED_LIMIT_ERROR:
        return Verdict(False, _UNRESOLVED_LIMIT_MESSAGE, estimate, own, errors.gain)
    if not estimate <= FLOOR_SLACK * rtol:
        reason = out_of_reach(rtol, estimate, due_to_data=due_to_data)
        return Verdict(False, reason, estimate, own, errors.gain)
    message = (
        f"X dies away or passes through zero at {hidden.sum()} of {len(outputs)} output times, "
        "where the rounding of its earlier values hides it. There the error is within rtol of a "
        "thousandth of X's peak, and `errors` gives it relative to X itself"
    )
    return Verdict(True, message if hidden.any() else "", estimate, own, errors.gain)


def gain_error_message(error: float) -> str:
    """The message for a solution whose X meets rtol, and whose feedback gain does not."""
    return (
        "Rounding hides the gain where it is a small part of X, or where X is far below its peak. "
        f"There its relative error is up to {min(error, 1):.0e}. X itself meets rtol"
    )


def out_of_reach(rtol: float, best: float, what: str = "error", due_to_data: bool = False) -> str:
    """The message for an rtol that rounding errors prevent. `best` is the `what` that was reached.

    It blames the problem if the error is `due_to_data`, and otherwise the method.
    """
    cause = (
        "the last bits of the data move X, so that this problem can be solved to about"
        if due_to_data
        else f"this method could not get its {what} below about"
    )
    return f"rounding errors put rtol = {rtol:.1e} out of reach: {cause} {best:.1e}; raise rtol"


def report(path: SolutionPath, errors: Errors) -> Verdict:
    """A converged verdict that only reports the errors, for when they do not decide the status."""
    errors |= path.uniform(LEAST_ESTIMATE)
    visible = path.norms(path.outputs) >= DECAY_NOISE * path.peaks(path.outputs)
    estimate = float(errors.outputs[visible].max(initial=max(errors.interval, errors.gain)))
    return Verdict(True, "", estimate, errors.outputs, errors.gain)
