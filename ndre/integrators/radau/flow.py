"""Radau's flow: its steps' polynomials, with a large start kept apart while it lasts."""

import numpy as np

from ndre.errors import SolverError
from ndre.integrators.base import Flow
from ndre.integrators.radau.adaptive import AdaptiveSteps, Step
from ndre.integrators.radau.bordered import BorderedSteps, blocks
from ndre.integrators.radau.tableau import STAGES, lagrange
from ndre.integrators.small import SmallProblem
from ndre.integrators.small_varying import VaryingProblem
from ndre.linalg.checks import Array
from ndre.linalg.lowrank import frobenius
from ndre.linalg.machine import require_memory

# Feedback lowers a start by at most ‖S‖‖Y0‖ times the duration. Up to this, three digits are lost.
_HARMLESS_FALL = 1e3
# Ratio of what is left of the start to the flow from zero, K, at which the two are joined.
_DESCENDED = 10.0
# Ratio of K to Y before which they are joined too, since the sum would cancel digits.
_MOST_CANCELLED = 1e3
# And the fraction to which G may shrink in one step. It shrinks further only before a pole.
_LEAST_SHARE = 0.3


class RadauFlow(Flow):
    """`problem` is the equation as it was given, and `varying` the form in which it is stepped."""

    def __init__(
        self,
        problem: SmallProblem,
        varying: VaryingProblem,
        duration: float,
        tol: float,
        floor: float,
    ) -> None:
        super().__init__(problem, duration)
        self.counts = {"time_steps": 0, "rejected_steps": 0, "newton_iterations": 0}
        self._steps: list[Step] = []
        t, Y = 0.0, varying.Y0
        if duration * (pull := frobenius(varying.S) * frobenius(Y)) > _HARMLESS_FALL:
            # Errors in G are measured against G at a step's end, but Y has G⁻¹ all along the step.
            # So the steps start at the pace of the fall, and differ between two tolerances.
            t, Y = self._descend(varying, tol, _HARMLESS_FALL / pull * tol ** (1 / (STAGES + 1)))
            if varying.S_rank is not None:
                self.cut_until, self.cut_rank = t, varying.S_rank
        if t < duration:
            for step in AdaptiveSteps(varying, duration, tol, floor, self.counts).steps(t, Y):
                self._keep(step)
        self.landmarks = np.minimum([step.end for step in self._steps], duration)
        #: The largest estimated error of a single step.
        self.local_error = max(step.error for step in self._steps)

    def _keep(self, step: Step) -> None:
        self._steps.append(step)
        numbers = len(self._steps) * (step.Y.size + step.Z.size)
        require_memory(2.0 * numbers, f"the polynomials of {len(self._steps)} steps", "raise rtol")

    def _descend(
        self, varying: VaryingProblem, tol: float, first_step: float
    ) -> tuple[float, Array]:
        """Step the bordered equation for as long as that is the more accurate."""
        t, Y, shape = 0.0, varying.Y0, varying.Y0.shape
        march = BorderedSteps(varying, self.duration, tol, self.counts)
        try:
            for step in march.steps(0.0, march.start, first_step):
                Ks, *_, Gs = blocks(step.Y + step.Z, shape)
                K, shares = Ks[-1], np.linalg.eigvals(Gs / blocks(step.Y, shape)[-1].diagonal())
                if not shares.real.min() > _LEAST_SHARE:
                    break
                joined = self._joined(step.Y + step.Z[-1])
                if not frobenius(K) < _MOST_CANCELLED * frobenius(joined):
                    break
                self._keep(step)
                t, Y = step.end, joined
                if frobenius(Y - K) <= _DESCENDED * frobenius(K):
                    break
            else:
                t = self.duration
        except (SolverError, np.linalg.LinAlgError):
            pass  # the flow from zero may fail where Y does not, and Y's own steps will tell
        return t, Y

    def _joined(self, Z: Array) -> Array:
        if Z.shape == self.problem.Y0.shape:
            return Z
        K, L, R, G = blocks(Z, self.problem.Y0.shape)
        Y = K - L @ np.linalg.solve(G, R)
        return (Y + Y.T) / 2 if self.problem.symmetric else Y

    def values(self, times: Array) -> list[Array]:
        owners = np.minimum(np.searchsorted(self.landmarks, times), len(self._steps) - 1)
        steps = [self._steps[owner] for owner in owners]
        weights = lagrange(np.clip(list(map(Step.share, steps, times)), 0, 1))
        return [
            self._joined(step.value(w)) if t else self.problem.Y0
            for step, t, w in zip(steps, times, weights, strict=True)
        ]
