"""Galerkin projection onto Krylov spaces: the paper's Algorithm 1."""

import dataclasses
import math

from ndre.errors import BlowUpError, ConvergenceError, SolverError
from ndre.integrators.base import Flow, Integrator, SmallProblem
from ndre.integrators.equilibrium import stable_equilibrium
from ndre.krylov.basis import Space
from ndre.linalg.checks import whole_number
from ndre.linalg.machine import threads_for
from ndre.methods import control
from ndre.methods.base import Lifted, Method, Record, Task, as_columns, require_kind, zero_solution
from ndre.methods.galerkin import Frame, Galerkin
from ndre.methods.stopping import ErrorTest, ResidualTest
from ndre.solution import Solution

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
        Grow the bases until the estimated error over the whole interval is below `rtol`, or, as
        the paper does, until the residual at the final time is below ``rtol * ‖Q‖_F``.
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

    def run(self, task: Task) -> Solution:
        with threads_for(max(task.problem.shape) // 8):
            galerkin = Galerkin(task.problem, self.space, task.duration)
            if not (galerkin.left.size and galerkin.right.size):
                return zero_solution(task)
            return _Run(self, task, galerkin).finish()


class _Run:
    """The loop: grow, project, integrate, judge."""

    def __init__(self, method: Projection, task: Task, galerkin: Galerkin) -> None:
        self.method, self.task, self.galerkin = method, task, galerkin
        self.test = _TESTS[method.stop](task, galerkin)
        self.records: list[Record] = []
        self.failures: list[SolverError] = []
        self.best: tuple[float, float, Flow, Frame] | None = None

    def finish(self) -> Solution:
        failure = self._iterate()
        if self.best is None:
            raise self.failures[-1]
        _, estimate, flow, frame = self.best
        with threads_for(self.galerkin.dimension):
            estimate += control.stepping_error(self.task, flow)
        return Lifted(frame.left.V, frame.right.V, flow).solution(
            self.task.times,
            failure,
            error_estimate=estimate,
            history=as_columns(self.records),
            stats={
                **self.galerkin.work(),
                "checks": len(self.records),
                "rounding": self.test.rounding,
            },
        )

    def _iterate(self) -> str:
        """Return why the tolerance was not met, or nothing if it was."""
        method, galerkin, test, rtol = self.method, self.galerkin, self.test, self.task.rtol
        steps = method.check_every or 8
        while True:
            room = method.max_dimension * galerkin.steps / galerkin.dimension
            galerkin.grow_to(min(steps, method.space.max_steps, math.ceil(room)))
            flow = self._check()
            last = galerkin.steps >= method.space.max_steps
            last |= galerkin.dimension >= method.max_dimension
            if flow is not None and test.value <= rtol:
                # An error estimate takes two checks, even if the residual passes the first.
                if test.estimate < math.inf or last or galerkin.complete:
                    return ""
            elif flow is not None and (galerkin.complete or test.at_floor(flow)):
                return self._at_floor()
            elif last:
                return self._at_limit()
            wanted = test.next_steps() if flow else galerkin.steps * 1.4 + 2
            steps = galerkin.steps + method.check_every if method.check_every else math.ceil(wanted)

    def _check(self) -> Flow | None:
        galerkin, test = self.galerkin, self.test
        small, frame = galerkin.project(test.wants_grading())
        flow, record = None, {}
        try:
            with threads_for(galerkin.dimension):
                flow = self._integrate(small, frame)
                record = test.judge(flow, frame)
                if test.value <= self.task.rtol or test.progress.stalled(1):
                    flow.exact()  # fixed steps may have crossed a pole
        except SolverError as error:
            flow = None
            self._failed(error)
        self.task.report(self.records, step=galerkin.steps, dimension=galerkin.dimension, **record)
        if flow is not None:
            self.failures.clear()
            if self.best is None or not test.value > max(3 * self.best[0], self.task.rtol):
                self.best = (test.value, test.estimate, flow, frame)
        return flow

    def _integrate(self, small: SmallProblem, frame: Frame) -> Flow:
        flow = None
        if self.task.steady and small.pole_free and self.best and self.best[0] < 1:
            _, _, old, old_frame = self.best
            if not old.counts.get("restarts"):
                guess = frame.carry(old_frame, old.values(self.task.times))[0]
                flow = stable_equilibrium(small, guess)
        return flow or self.method.integrator.integrate(small, self.task.duration)

    def _failed(self, error: SolverError) -> None:
        """A failure of the small equation is the problem's own only if larger bases repeat it."""
        self.failures.append(error)
        if self.galerkin.complete:
            raise error
        times = [e.time for e in self.failures[-3:] if isinstance(e, BlowUpError)]
        if len(times) == 3 and max(times) - min(times) <= 1e-5 * min(max(times), 10.0):
            raise error
        if len(self.failures) >= 6 and not times:
            raise error

    def _at_floor(self) -> str:
        assert self.best is not None
        value, estimate, flow, frame = self.best
        if self.method.stop == "error" and not self.galerkin.complete:
            # The changes are noise here, and earn little credit for convergence.
            value = estimate = max(estimate, min(self.test.changes.values) / 3)
            self.best = (value, estimate, flow, frame)
        if self.task.steady and estimate > 1e-3:
            raise ConvergenceError("X(t) has no limit that double precision can resolve")
        return control.at_floor(self.task.rtol, value)

    def _at_limit(self) -> str:
        if self.best is None:
            raise ConvergenceError(
                f"the projected equation fails at every size up to {self.galerkin.dimension}; "
                "raise max_steps or max_dimension, or use another space"
            )
        if self.task.steady and self.best[1] > 0.1:
            raise ConvergenceError("X(t) seems to have no limit: larger bases give no steady value")
        return (
            f"the {self.method.stop} is still {self.best[0]:.1e}, above "
            f"rtol = {self.task.rtol:.1e}, "
            f"after {self.galerkin.steps} steps and {self.galerkin.dimension} columns; "
            "raise max_steps or max_dimension, or use another space"
        )
