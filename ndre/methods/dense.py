"""The direct method: an integrator on the full matrices."""

import dataclasses
import functools

import numpy as np

from ndre.accuracy import rounding, verdict
from ndre.accuracy.scales import Errors, Path
from ndre.accuracy.time_error import exact_path, stepping_errors
from ndre.errors import BlowUpError, ConvergenceError
from ndre.integrators.base import Factors, Integrator, Jitter, SmallProblem, jitterer
from ndre.integrators.doubling import Doubling, GaveUp
from ndre.integrators.doubling.equilibrium import polished
from ndre.linalg.checks import Array
from ndre.linalg.lowrank import LowRank
from ndre.linalg.machine import require_memory, threads_for
from ndre.methods.base import Lifted, Method, Record, Task, as_columns, require_kind
from ndre.problem import Problem
from ndre.solution import Solution

# About 60 matrices of order n + p are alive at once in a doubling of 30 levels.
_MATRICES = 60


@dataclasses.dataclass(frozen=True)
class Dense(Method):
    """`integrator` applied to the whole equation, at a cost of order (n + p)³.

    With a fixed-step integrator `rtol` is not used; the error of the steps is in the solution's
    `error_estimate`. Where rounding comes near `rtol`, a steady state gets Newton corrections, and
    doubling is repeated in double-double arithmetic.
    """

    integrator: Integrator = dataclasses.field(default_factory=Doubling)

    def __post_init__(self) -> None:
        require_kind(self.integrator, Integrator, "integrator", "Doubling()")

    @property
    def balances(self) -> bool:
        return True

    def run(self, task: Task) -> Solution:
        n, p = task.problem.shape
        require_memory(
            _MATRICES * (n + p) ** 2 + 2.0 * len(task.times) * n * p,
            f"the dense method at n = {n}, p = {p}",
            "use the default method",
        )
        with threads_for(max(n, p)):
            path, result, measured = self._solve(task)
            records: list[Record] = []
            task.report(records, step=1, dimension=max(n, p), error_estimate=result.estimate)
            return Lifted(np.eye(n), np.eye(p), path.flow).solution(
                path, result, history=as_columns(records), stats={"rounding": measured}
            )

    def _solve(self, task: Task) -> tuple[Path, verdict.Verdict, float]:
        small = _full(task.problem)
        if not self.integrator.exact:
            path = Path(self.integrator.integrate(small, task.duration), task.times, task.norm)
            exact = exact_path(path)
            return path, verdict.report(exact, stepping_errors(exact, path.values(task.times))), 0.0
        path, errors, inherent = self._exactly(task, small)
        measured, exact = errors.interval, exact_path(path)
        if exact is not path:
            errors, inherent = errors + stepping_errors(exact, path.values(task.times)), False
        if not self.integrator.safe:
            return path, verdict.report(exact, errors), measured
        return path, verdict.judge(exact, errors, task.rtol, inherent), measured

    def _exactly(self, task: Task, small: SmallProblem) -> tuple[Path, Errors, bool]:
        """The flow, what rounding costs it, and whether that is down to the data's last bits."""
        jittered = functools.partial(_jittered, task.problem, small)
        extended = dataclasses.replace(small, extended=True)
        try:
            path = Path(self.integrator.integrate(small, task.duration), task.times, task.norm)
        except BlowUpError as error:
            if small.extended or rounding.blows_up_too(jittered, task.duration, error):
                raise
            if not rounding.can_extend(small):
                raise rounding.uncertain(error) from None
            return self._exactly(task, extended)
        except ConvergenceError as error:
            if isinstance(error, GaveUp) or not rounding.can_extend(small):
                raise
            return self._exactly(task, extended)
        errors = rounding.rounding_errors(exact := exact_path(path), jittered, task.rtol)
        worst = verdict.report(exact, errors).estimate
        if small.extended or not rounding.needs_mending(worst, task.rtol):
            return path, errors, small.extended
        if task.steady and (mended := _corrected(task, path, jittered(jitterer(0)))) is not None:
            return *mended, True
        if rounding.is_inherent(exact, jittered, worst, task.rtol):
            return path, errors, True
        if rounding.can_extend(small, exact.flow.counts["doublings"], worst, task.rtol):
            return self._exactly(task, extended)
        return path, errors, False


def _corrected(task: Task, path: Path, jittered: SmallProblem) -> tuple[Path, Errors] | None:
    """The steady state after Newton's method, and how far the data's last bits move it."""
    ours = polished(path.flow.problem, path.values(task.times)[0])
    other = None if ours is None else polished(jittered, ours.Y)
    if ours is None or other is None:
        return None
    ours.counts = path.flow.counts
    path = Path(ours, task.times, task.norm)
    return path, path.errors(path.gaps_from(other.values))


def _full(problem: Problem) -> SmallProblem:
    left, right = problem.sides()
    S: Array | Factors = problem.S
    if not isinstance(S, np.ndarray):
        S = (problem.S.left, problem.S.right) if isinstance(S, LowRank) else problem.S.toarray()
    A, D = left.operator.toarray(), right.operator.toarray().T
    Q, X0 = (left.forcing, right.forcing), (left.initial, right.initial)
    flags = {"symmetric": problem.symmetric, "pole_free": problem.pole_free}
    return SmallProblem.from_factors(A, D, S, Q, X0, **flags)


def _jittered(problem: Problem, small: SmallProblem, changed: Jitter) -> SmallProblem:
    """Solving with a mass matrix rounds too, by as much as its last bits are worth."""
    if problem.has_mass:
        masses = {name: Z.copy() for name in "MN" if (Z := getattr(problem, name)) is not None}
        for mass in masses.values():
            mass.data = changed(mass.data)
        small = dataclasses.replace(_full(problem.derived(**masses)), extended=small.extended)
    return small.jittered(changed)
