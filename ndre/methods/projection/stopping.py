"""What a projection's stopping test does, and the paper's test on the residual."""

import abc
import enum
import functools
import math

import numpy as np

from ndre.accuracy import rounding, verdict
from ndre.accuracy.scales import LEAST_ESTIMATE, Errors, Norm, SolutionPath
from ndre.accuracy.time_error import exact_path, stepping_errors
from ndre.accuracy.verdict import Verdict
from ndre.errors import SolverError
from ndre.integrators.base import Flow, Integrator, flow_by
from ndre.integrators.doubling import reference_flow
from ndre.integrators.small import SmallProblem
from ndre.linalg.checks import Array
from ndre.linalg.lowrank import frobenius
from ndre.methods.projection.candidate import Candidate
from ndre.methods.projection.galerkin import Bases, Galerkin, Subspaces
from ndre.methods.projection.progress import Progress, furthest_check
from ndre.residuals import RESIDUAL_NOISE, residual_matrix, residual_scale
from ndre.steady.newton import stable_root_near
from ndre.task import Record, Task
from ndre.trajectory import Lifted

#: Fraction of the way to a pole at which the solution is checked, so that no mode comes earlier.
BEFORE_POLE = 0.9
#: The largest error at which a stall is put down to rounding that has not been measured.
LOUDEST_NOISE = 1e-6
# Factor by which the bases grow after a failure of the small equation.
_GROWTH_AFTER_FAILURE = 1.4
# Largest residual / rtol that passes where rounding keeps it from falling.
_RESIDUAL_SLACK = 5.0
# A new solution's error is taken to be between these shares of the last one's.
_BEST_GAIN, _WORST_GAIN = 0.1, 0.9
# A change below the first is rounding and not slow convergence. One below the second may be.
_PURE_NOISE, _POSSIBLE_NOISE = 1e-13, 1e-12


def fall_for(credit: float) -> float:
    """By what logarithm the error has to fall between two checks for this `credit`, if any does."""
    gain = 1 / (1 + 1 / credit)
    return -2 * math.log(gain) if gain >= _BEST_GAIN else math.inf


class Ending(enum.Enum):
    """Why the bases stopped growing."""

    TOLERANCE = enum.auto()
    LEAST_ESTIMATE = enum.auto()
    SIZE = enum.auto()


class StartOver(Exception):
    """The bases or the arithmetic have changed, so that earlier solutions no longer compare."""


class StoppingTest(abc.ABC):
    """Judges each projected solution, and says when to look again.

    Attributes
    ----------
    extended : bool
        The small equations have to be solved in double-double arithmetic.
    """

    #: What it compares with rtol.
    quantity: str
    #: Passing it means that the error is within rtol.
    bounds_error = False
    #: Successive bases on which the small equation has to fail, other than by a pole, to end it.
    failures_believed = 6

    def __init__(self, task: Task, galerkin: Bases) -> None:
        self.task, self.galerkin, self.extended = task, galerkin, False
        self.forget()

    def forget(self) -> None:
        """Drop the solutions so far."""
        self.progress, self.changes = Progress(), Progress()
        self.latest: Candidate | None = None

    @abc.abstractmethod
    def solve(
        self, small: SmallProblem, pair: Subspaces, integrator: Integrator, best: Candidate | None
    ) -> tuple[Candidate, Record]:
        """The small equation's solution with its `value`, and the history's entries."""

    def steps_after_failure(self) -> float:
        """The number of steps at which to try again where the small equation has failed."""
        return self.galerkin.steps * _GROWTH_AFTER_FAILURE + 2

    def first_steps(self) -> float:
        """The number of steps before which a check would decide nothing, going by the first few."""
        return 0.0

    @abc.abstractmethod
    def next_steps(self) -> float:
        """The number of steps at which the next check is best made."""

    @abc.abstractmethod
    def conclude(
        self, candidate: Candidate, ending: Ending, integrator: Integrator
    ) -> tuple[SolutionPath, Verdict]:
        """The integrator's path on the candidate's bases, and all its errors."""

    @abc.abstractmethod
    def at_floor(self) -> bool:
        """Whether rounding has stopped all progress."""

    def is_real(self, error: SolverError, small: SmallProblem, pair: Subspaces) -> bool:
        """Whether a failure that successive bases repeat belongs to the full equation."""
        return True

    def wants_rotation(self) -> bool:
        return False


class ConstantTest(StoppingTest):
    """A test for constant coefficients, where doubling gives the small equation's exact flow."""

    galerkin: Galerkin

    @abc.abstractmethod
    def judge(self, flow: Flow, pair: Subspaces) -> tuple[Candidate, Record]:
        """What `solve` returns, given the flow."""

    @abc.abstractmethod
    def verdict(self, candidate: Candidate, ending: Ending) -> Verdict:
        """The final word on a solution, but for the error of time steps."""

    def solve(
        self, small: SmallProblem, pair: Subspaces, integrator: Integrator, best: Candidate | None
    ) -> tuple[Candidate, Record]:
        flow: Flow | None = None
        benign = self.task.steady and small.structure.has_one_stable_root and not small.extended
        if benign and best and best.value < 1 and not best.path.flow.amplifies:
            # A steady state comes cheaper by Newton's method from the last one.
            guess = pair.carry(best.pair, best.path.values(self.task.times))[0]
            flow = stable_root_near(small, guess)
        flow = flow or flow_by(integrator, small, self.task.duration)
        new, record = self.judge(flow, pair)
        if new.value <= self.task.rtol or self.progress.stalled(1):
            reference_flow(flow)  # fixed steps may have crossed a pole
        return new, record

    def conclude(
        self, candidate: Candidate, ending: Ending, integrator: Integrator
    ) -> tuple[SolutionPath, Verdict]:
        path, result = candidate.path, self.verdict(candidate, ending)
        if (exact := exact_path(path)) is path:
            return path, result
        stepping = stepping_errors(exact, path.values(path.outputs))
        total = verdict.with_steps(result, exact, stepping)
        if self.bounds_error and integrator.exact and integrator.safe and result.converged:
            steps = verdict.judge(exact, stepping, self.task.rtol)
            return path, total if steps.converged else total.failed(steps.message)
        return path, total

    def _compare(self, path: SolutionPath, pair: Subspaces, times: Array, own: Array) -> Candidate:
        """Estimate the error from the change since the last check."""
        last, new = self.latest, Candidate(path, pair, self.galerkin.steps)
        self.latest = new
        if last is None:
            return new
        new.previous = last.projected
        new.change = last.next_change = change = new.distance(new.previous, times, own)
        # The change is the old solution's error. The new one is credited with only the
        # root of the gain that the recent rate promises.
        self.changes.add(last.steps, change)
        gain = math.exp(-self.changes.rate() * (new.steps - last.steps) / 2)
        gain = min(max(gain, _BEST_GAIN), _WORST_GAIN if change > _PURE_NOISE else 0.5)
        # A change that may be rounding, amplified or not, earns no credit.
        noise = 1.0 if path.flow.amplifies else min(1.0, _POSSIBLE_NOISE / (change or 1.0))
        new.credit = max(gain / (1 - gain), noise)
        return new

    def _perturbed(self, pair: Subspaces, small: SmallProblem) -> rounding.PerturbedProblem:
        return functools.partial(self.galerkin.perturbed, pair, small.extended)

    def _rounding(self, candidate: Candidate) -> Errors:
        if candidate.rounding is None:
            perturbed = self._perturbed(candidate.pair, candidate.path.flow.problem)
            exact = exact_path(candidate.path)
            candidate.rounding = rounding.rounding_errors(exact, perturbed, self.task.rtol)
        return candidate.rounding


class ResidualTest(ConstantTest):
    """The paper's test: the residual at the final time, relative to ‖Q‖_F."""

    quantity = "residual"

    def __init__(self, task: Task, galerkin: Galerkin) -> None:
        super().__init__(task, galerkin)
        self.scale = residual_scale(task.problem)

    def judge(self, flow: Flow, pair: Subspaces) -> tuple[Candidate, Record]:
        task, galerkin = self.task, self.galerkin
        path, end = SolutionPath(flow, task.times, Norm()), np.array([task.duration])
        path.samples = np.unique([task.times[0], task.duration])
        new = self._compare(path, pair, path.samples, np.array(False))
        if galerkin.complete:
            new.errors = self._rounding(new)
        Y = path.values(end)[0]
        if task.problem.has_mass:
            lift = Lifted.on(pair.left.V, pair.right.V, flow).lift
            size = residual_matrix(task.problem, lift(Y), lift(flow.problem.rhs(Y))).norm()
        else:
            size = galerkin.cheap_residual(Y)
        new.value = new.merit = size / self.scale
        self.progress.add(galerkin.steps, new.value)
        self._noise = RESIDUAL_NOISE * flow.problem.rate * frobenius(Y) / self.scale
        record = {"residual": new.value, "error_estimate": max(new.estimate, LEAST_ESTIMATE)}
        if galerkin.left.hessenberg:
            record["subdiagonal"] = float(np.linalg.norm(galerkin.left.subdiagonal(), 2))
        return new, record

    def next_steps(self) -> float:
        steps, rtol = self.galerkin.steps, self.task.rtol
        wanted = self.progress.steps_to(rtol / 2) if self.progress.values[-1] > rtol else 0
        return max(steps + 2, min(wanted, furthest_check(steps)))

    def at_floor(self) -> bool:
        return self.progress.has_levelled() and min(self.progress.values) < self._noise

    def verdict(self, candidate: Candidate, ending: Ending) -> Verdict:
        result = verdict.report(candidate.path, candidate.errors or candidate.changes(0))
        if ending is Ending.LEAST_ESTIMATE and candidate.value > _RESIDUAL_SLACK * self.task.rtol:
            return result.failed(verdict.out_of_reach(self.task.rtol, candidate.value, "residual"))
        return result
