"""Radau's flow: its steps' polynomials, with a large Y0 carried separately until it decays."""

import itertools

import numpy as np

from ndre.errors import SolverError
from ndre.integrators.base import Flow
from ndre.integrators.radau.adaptive import AdaptiveSteps
from ndre.integrators.radau.bordered import BorderedSteps, blocks
from ndre.integrators.radau.step import Step
from ndre.integrators.radau.tableau import STAGES, Tableau
from ndre.integrators.small import SmallProblem
from ndre.integrators.small_varying import VaryingProblem
from ndre.linalg.checks import Array
from ndre.linalg.lowrank import frobenius
from ndre.linalg.machine import require_memory

# ‖S‖‖Y0‖ × duration above which Y0 is carried separately. Feedback reduces Y0 by at most that
# factor, so that below the limit no more than three digits are lost.
_MAX_HARMLESS_DECAY = 1e3
# ‖Y - K‖ / ‖K‖, with K the flow from zero, below which Y0 has decayed enough to be joined to K.
_JOIN_RATIO = 10.0
# ‖K‖ / ‖Y‖ at which the two parts are joined in any case, since their sum would cancel digits.
_MAX_CANCELLATION = 1e3
# Least ratio of G within a step to G at its start. G shrinks further only before a pole, so the
# parts are joined then too.
_MIN_G_RATIO = 0.3


class RadauFlow(Flow):
    """The flow by Radau's steps, of which every polynomial is stored.

    `problem` is the equation as it was given, and `varying` the form in which it is stepped.
    """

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
        decay_rate = frobenius(varying.S) * frobenius(Y)
        if duration * decay_rate > _MAX_HARMLESS_DECAY:
            # Errors in G are measured against G at a step's end, but Y has G⁻¹ all along the step.
            # So the steps start on the time scale of the decay, and differ between two tolerances.
            first_step = _MAX_HARMLESS_DECAY / decay_rate * tol ** (1 / (STAGES + 1))
            t, Y = self._take_bordered_steps(varying, tol, first_step)
            if varying.S_rank is not None:
                self.cut_until, self.cut_rank = t, varying.S_rank
        if t < duration:
            for step in AdaptiveSteps(varying, duration, tol, floor, self.counts).steps(t, Y):
                self._keep(step)
        self.landmarks = np.minimum([step.end for step in self._steps], duration)
        #: The logarithm of the largest factor by which the flow can amplify a small change in Y.
        self.growth = sum(step.growth for step in self._steps)
        #: The largest estimated error of a single step.
        self.local_error = max(step.error for step in self._steps)

    @property
    def kinds_of_step(self) -> frozenset[Tableau]:
        """The polynomials of its steps, of which each method has its own."""
        return frozenset(step.polynomial for step in self._steps)

    def _keep(self, step: Step) -> None:
        self._steps.append(step)
        numbers = len(self._steps) * (step.Y.size + step.Z.size)
        require_memory(2.0 * numbers, f"the polynomials of {len(self._steps)} steps", "raise rtol")

    def _take_bordered_steps(
        self, varying: VaryingProblem, tol: float, first_step: float
    ) -> tuple[float, Array]:
        """Step the bordered equation while that is the more accurate. Returns the last (t, Y)."""
        t, Y, shape = 0.0, varying.Y0, varying.Y0.shape
        stepper = BorderedSteps(varying, self.duration, tol, self.counts)
        try:
            for step in stepper.steps(0.0, stepper.start, first_step):
                Ks, *_, Gs = blocks(step.Y + step.Z, shape)
                *_, G_before = blocks(step.Y, shape)
                K, ratios = Ks[-1], np.linalg.eigvals(Gs / G_before.diagonal())
                if not ratios.real.min() > _MIN_G_RATIO:
                    break
                joined = self._joined(step.Y + step.Z[-1])
                if not frobenius(K) < _MAX_CANCELLATION * frobenius(joined):
                    break
                self._keep(step)
                t, Y = step.end, joined
                if frobenius(Y - K) <= _JOIN_RATIO * frobenius(K):
                    break
            else:
                t = self.duration
        except (SolverError, np.linalg.LinAlgError):
            pass  # the flow from zero may fail where Y does not, and Y's own steps will tell
        return t, Y

    def _joined(self, Z: Array) -> Array:
        """Y from the value of a step, which is either Y itself or the bordered matrix."""
        if Z.shape == self.problem.Y0.shape:
            return Z
        K, L, R, G = blocks(Z, self.problem.Y0.shape)
        Y = K - L @ np.linalg.solve(G, R)
        return (Y + Y.T) / 2 if self.problem.symmetric else Y

    def values(self, times: Array) -> list[Array]:
        owners = np.minimum(np.searchsorted(self.landmarks, times), len(self._steps) - 1)
        found: list[Array] = []
        for owner, run in itertools.groupby(range(len(times)), owners.__getitem__):
            found += map(self._joined, self._steps[owner].values(times[list(run)]))
        return [Y if t else self.problem.Y0 for Y, t in zip(found, times.tolist(), strict=True)]
