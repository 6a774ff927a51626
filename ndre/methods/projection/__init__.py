"""Galerkin projection onto Krylov spaces: the paper's Algorithm 1."""

import dataclasses
import enum
import math

from ndre.accuracy import verdict
from ndre.accuracy.time_error import exact_path, stepping_errors
from ndre.errors import BlowUpError, ConvergenceError, SolverError
from ndre.integrators.base import Flow, Integrator, SmallProblem
from ndre.integrators.doubling.equilibrium import stable_equilibrium
from ndre.krylov.basis import Space
from ndre.linalg.checks import whole_number
from ndre.linalg.machine import threads_for
from ndre.methods.base import Lifted, Method, Record, Task, as_columns, require_kind, zero_solution
from ndre.methods.projection.audit import ErrorTest
from ndre.methods.projection.candidate import Candidate
from ndre.methods.projection.galerkin import Galerkin, Subspaces
from ndre.methods.projection.stopping import ResidualTest, StartOver
from ndre.solution import Solution

# Three successive bases have to give a pole's time to this.
_SAME_TIME = 1e-5
# So many bases in a row have to fail in another way before the failure is believed.
_REPEATED_FAILURES = 6
_TESTS = {"error": ErrorTest, "residual": ResidualTest}


@dataclasses.dataclass(frozen=True)
class Projection(Method):
    """X(t) ≈ V Y(t) Wᵀ, with bases from `space` and the small equation solved by `integrator`.

    With a fixed-step integrator, `rtol` governs the projection alone; the error of the steps
    is in the solution's `error_estimate`.

    Parameters
    ----------
    space : BlockKrylov, ExtendedKrylov or RationalKrylov
    integrator : Doubling, DavisonMaki, BDF or Rosenbrock
    stop : {"error", "residual"}
        Grow the bases until the estimated error over the whole interval is below `rtol` and an
        independent check agrees, or, as the paper does, until the residual at the final time is
        below ``rtol * ‖Q‖_F``.
    check_every : int, optional
        Test at every so many steps. By default the tests are placed by extrapolation.
    max_dimension : int
        Give up once a basis has this many columns.
    """

    space: Space
    integrator: Integrator
    stop: str = "error"
    check_every: int | None = None
    max_dimension: int = 2000

    def __post_init__(self) -> None:
        require_kind(self.space, Space, "space", "RationalKrylov()")
        require_kind(self.integrator, Integrator, "integrator", "Doubling()")
        if self.stop not in _TESTS:
            raise ValueError(f"stop is {self.stop!r}; expected 'error' or 'residual'")
        for name in ["max_dimension"] + ([] if self.check_every is None else ["check_every"]):
            object.__setattr__(self, name, whole_number(getattr(self, name), name))

    @property
    def balances(self) -> bool:
        return self.stop == "error"

    @property
    def factorises(self) -> bool:
        return self.space.factorises

    def run(self, task: Task) -> Solution:
        with threads_for(max(task.problem.shape) // 8):
            galerkin = Galerkin(task.problem, self.space, task.duration)
            if not (galerkin.left.size and galerkin.right.size):
                return zero_solution(task)
            return _Run(self, task, galerkin).finish()


class _End(enum.Enum):
    """Why the bases stopped growing."""

    TOLERANCE = enum.auto()
    ROUNDING = enum.auto()
    SIZE = enum.auto()


class _Run:
    """The loop: grow, project, integrate, judge."""

    def __init__(self, method: Projection, task: Task, galerkin: Galerkin) -> None:
        self.method, self.task, self.galerkin = method, task, galerkin
        self.test = _TESTS[method.stop](task, galerkin)
        self.records: list[Record] = []
        self.failures: list[SolverError] = []
        self.best: Candidate | None = None

    def finish(self) -> Solution:
        end = self._iterate()
        best = self._choose(end)
        path, pair = best.path, best.pair
        with threads_for(self.galerkin.dimension):
            failure = self._too_small(best) if end is _End.SIZE else ""
            result = self.test.verdict(best, end is _End.ROUNDING, failure)
            if (exact := exact_path(path)) is not path:
                stepping = stepping_errors(exact, path.values(path.outputs))
                result = verdict.with_steps(result, exact, stepping)
        stats: dict[str, float] = {**self.galerkin.work(), "checks": len(self.records)}
        stats["rounding"] = best.rounding.interval if best.rounding else 0.0
        return Lifted(pair.left.V, pair.right.V, path.flow).solution(
            path, result, history=as_columns(self.records), stats=stats
        )

    def _iterate(self) -> _End:
        method, galerkin, test = self.method, self.galerkin, self.test
        steps = method.check_every or 8
        while True:
            room = method.max_dimension * galerkin.steps / galerkin.dimension
            galerkin.grow_to(min(steps, method.space.max_steps, math.ceil(room)))
            try:
                new = self._check()
            except StartOver:
                test.forget()
                self.best = None
                steps = max(galerkin.steps, method.check_every or 8)
                continue
            last = galerkin.steps >= method.space.max_steps
            last |= galerkin.dimension >= method.max_dimension
            if new is not None and new.value <= self.task.rtol:
                # An error estimate takes two checks, even if the residual passes the first.
                if new.estimate < math.inf or last or galerkin.complete:
                    return _End.TOLERANCE
            elif new is not None and (galerkin.complete or test.at_floor()):
                return _End.ROUNDING
            elif last:
                return _End.SIZE
            wanted = test.next_steps() if new else galerkin.steps * 1.4 + 2
            steps = galerkin.steps + method.check_every if method.check_every else math.ceil(wanted)

    def _check(self) -> Candidate | None:
        galerkin, test = self.galerkin, self.test
        pair = galerkin.pair(test.wants_rotation())
        small = galerkin.project(pair, test.extended)
        new: Candidate | None = None
        record: Record = {}
        with threads_for(galerkin.dimension):
            try:
                new, record = test.judge(flow := self._integrate(small, pair), pair)
                if new.value <= self.task.rtol or test.progress.stalled(1):
                    flow.exact()  # fixed steps may have crossed a pole
            except SolverError as error:
                new = None
                self._failed(error, small, pair)
        self.task.report(self.records, step=galerkin.steps, dimension=galerkin.dimension, **record)
        if new is not None:
            self.failures.clear()
            if self.best is None or not new.merit > max(3 * self.best.merit, self.task.rtol):
                self.best = new
        return new

    def _integrate(self, small: SmallProblem, pair: Subspaces) -> Flow:
        flow, old = None, self.best
        benign = self.task.steady and small.pole_free and not small.extended
        if benign and old and old.value < 1 and not old.path.flow.amplifies:
            guess = pair.carry(old.pair, old.path.values(self.task.times))[0]
            flow = stable_equilibrium(small, guess)
        return flow or self.method.integrator.integrate(small, self.task.duration)

    def _failed(self, error: SolverError, small: SmallProblem, pair: Subspaces) -> None:
        """A failure of the small equation is the problem's own only if larger bases repeat it."""
        self.failures.append(error)
        times = [e.time for e in self.failures[-3:] if isinstance(e, BlowUpError)]
        repeated = (
            len(times) == 3 and max(times) - min(times) <= _SAME_TIME * max(times)
            if times
            else len(self.failures) >= _REPEATED_FAILURES
        )
        if (repeated or self.galerkin.complete) and self.test.is_real(error, small, pair):
            raise error
        if self.galerkin.complete:
            raise ConvergenceError(f"X(t) could not be resolved: the projected equation {error}")

    def _choose(self, end: _End) -> Candidate:
        """The best solution, unless a later one has shown it to be wrong."""
        best, latest = self.best, self.test.latest
        if best is None or latest is None:
            raise ConvergenceError(
                f"the projected equation fails at every size up to {self.galerkin.dimension}; "
                "raise max_steps or max_dimension, or use another space"
            )
        if end is _End.ROUNDING and best is not latest:
            times = latest.path.samples
            gap = latest.distance(best.path, best.pair, times, times == self.task.duration)
            return latest if gap > 10 * (latest.estimate + best.estimate) else best
        return best

    def _too_small(self, best: Candidate) -> str:
        return (
            f"the {self.method.stop} is still {best.value:.1e}, above "
            f"rtol = {self.task.rtol:.1e}, "
            f"after {self.galerkin.steps} steps and {self.galerkin.dimension} columns; "
            "raise max_steps or max_dimension, or use another space"
        )
