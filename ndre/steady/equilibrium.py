"""A steady state in the form of a flow, so that the error estimates for flows apply to it."""

import math

from ndre.integrators.base import Flow
from ndre.integrators.small import SmallProblem
from ndre.linalg.checks import Array

# Number of its own time scales after which the slowest mode has decayed to rounding: -log(eps).
_TIME_SCALES_TO_SETTLE = 36


class Equilibrium(Flow):
    """A flow of which only the limit Y is known. `decay` is its slowest rate of attraction."""

    is_reference = True

    def __init__(self, problem: SmallProblem, Y: Array, decay: float) -> None:
        super().__init__(problem, math.inf)
        self.Y, self.settling_time = Y, _TIME_SCALES_TO_SETTLE / decay

    def values(self, times: Array) -> list[Array]:
        return [self.Y] * len(times)
