"""A quick test for a pole of a symmetric flow that only rises, as it does from zero if Q ⪰ 0.

K is then semidefinite, so J K has real eigenvalues. The flow has a pole in the second half of a
doubled step exactly if one of them has reached 1, whatever the sign of S. So one sequence of
doublings decides, where following the flow up to its pole takes some twenty.
"""

import math

import numpy as np

from ndre.integrators.doubling.flowmap import MAX_GROWTH, FlowMap, series_radius
from ndre.integrators.doubling.poles import has_safe_radius
from ndre.integrators.doubling.sequence import NEGLIGIBLE, base_step
from ndre.integrators.small import SmallProblem
from ndre.linalg.checks import TINY
from ndre.linalg.doubledouble import rounded

# Number of doublings after which an endless interval is undecided. They span 36 decades of time.
_MOST_DOUBLINGS = 120
# Largest size of J K in double-double arithmetic. Once rounded, its eigenvalues near 1 keep three
# digits.
_LARGEST_EXTENDED_JK = 1e13


def margin_to_pole(problem: SmallProblem, duration: float) -> float | None:
    """A number that is positive if the flow from zero has no pole in the interval, or a limit.

    It is made to pass smoothly through zero as the data change, for the sake of a root finder. On
    an infinite interval it is the square of a rate: that at which Y settles, or with a minus, that
    at which it blows up. None means that rounding could have decided the test.

    The problem is in its working precision.
    """
    h, doublings = base_step(problem.rate, series_radius(problem), duration)
    step, endless = FlowMap.short_step(problem, h), duration == math.inf
    for level in range(1, int(min(doublings, _MOST_DOUBLINGS)) + 1):
        if (gain := step.gain()) < NEGLIGIBLE:  # Y has settled
            return (math.log(gain + TINY) / h) ** 2 if endless else 1.0
        if not np.isfinite(JK := rounded(exact_JK := step.J @ step.K)).all():
            return None
        if level == doublings or not has_safe_radius(JK):
            values = np.linalg.eigvals(JK).real
            if values.min() < -(_LARGEST_EXTENDED_JK if problem.extended else MAX_GROWTH**2):
                return None
            if level == doublings:
                return max(1 - float(values.max()), -1.0)
            if values.max() >= 1:
                # x' = δ + x² decays at the rate 2√-δ, or else has its poles π/√δ apart.
                return -((2 * math.pi / (math.sqrt(2) * h)) ** 2) if endless else -1.0
        step, h = step.doubled(exact_JK, symmetric=True), 2 * h
    return 1.0 if doublings < _MOST_DOUBLINGS else None
