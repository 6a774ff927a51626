"""From estimated errors to a status, and the words that go with it."""

import math
from typing import NamedTuple

import numpy as np

from ndre.accuracy.scales import DECAY_NOISE, LEAST_ESTIMATE, UNDERFLOW, Errors, SolutionPath
from ndre.linalg.checks import Array

#: Largest estimate / rtol that passes at the rounding floor. The estimate is a distance between two
#: solutions, about √2 times the error of one, so the promise of 10·rtol holds.
FLOOR_SLACK = 7.0
# A steady state that rounding moves by more than this may be made of rounding altogether.
_UNRESOLVED = 1e-2
_MADE_OF_ROUNDING = (
    "X(t) has no limit that double precision can resolve: the value at which it settles changes "
    "with the last bits of the data"
)


class Verdict(NamedTuple):
    """What a solution says of its accuracy."""

    converged: bool
    message: str
    estimate: float
    errors: Array
    #: The error of what a front end returns.
    gain: float = 0.0

    def failed(self, reason: str) -> "Verdict":
        """The same errors, in a solve that has not converged."""
        return self._replace(converged=False, message=reason)


def judge(path: SolutionPath, errors: Errors, rtol: float, inherent: bool = False) -> Verdict:
    """The verdict on errors that further work cannot lower.

    `inherent` says that they were shown to come from the last bits of the data.
    """
    errors |= path.uniform(LEAST_ESTIMATE)
    outputs = path.outputs
    vanished = (path.norms(outputs) <= UNDERFLOW) & (path.peaks(outputs) > UNDERFLOW)
    own = np.where(vanished & (outputs > 0), 1.0, errors.outputs)
    hidden = own > rtol
    hidden[hidden] = path.decayed(outputs[hidden]) if hidden.any() else False
    estimate = float(own[~hidden].max(initial=errors.interval))
    if path.flow.duration == math.inf and not estimate <= _UNRESOLVED:
        return Verdict(False, _MADE_OF_ROUNDING, estimate, own, errors.gain)
    if not estimate <= FLOOR_SLACK * rtol:
        reason = out_of_reach(rtol, estimate, inherent=inherent)
        return Verdict(False, reason, estimate, own, errors.gain)
    message = (
        f"X dies away or passes through zero at {hidden.sum()} of {len(outputs)} output times, "
        "where the rounding of its earlier values hides it. There the error is within rtol of a "
        "thousandth of X's peak, and `errors` gives it relative to X itself"
    )
    return Verdict(True, message if hidden.any() else "", estimate, own, errors.gain)


def hidden_gain(error: float) -> str:
    """What a solution says where X meets rtol, and a front end's gain does not."""
    return (
        "Rounding hides the gain where it is a small part of X, or where X is far below its peak. "
        f"There its relative error is up to {min(error, 1):.0e}. X itself meets rtol"
    )


def out_of_reach(rtol: float, best: float, what: str = "error", inherent: bool = False) -> str:
    """Why rtol was missed. Only an `inherent` error says anything about the problem itself."""
    cause = (
        "the last bits of the data move X, so that this problem can be solved to about"
        if inherent
        else f"this method could not get its {what} below about"
    )
    return f"rounding errors put rtol = {rtol:.1e} out of reach: {cause} {best:.1e}; raise rtol"


def report(path: SolutionPath, errors: Errors) -> Verdict:
    """The errors as they are, where they do not decide the status."""
    errors |= path.uniform(LEAST_ESTIMATE)
    visible = path.norms(path.outputs) >= DECAY_NOISE * path.peaks(path.outputs)
    estimate = float(errors.outputs[visible].max(initial=max(errors.interval, errors.gain)))
    return Verdict(True, "", estimate, errors.outputs, errors.gain)
