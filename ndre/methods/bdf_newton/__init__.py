"""BDF on the full equation, with Newton's method at each step: the paper's section 4."""

import collections
import dataclasses
import math
from collections.abc import Iterator

import numpy as np
import scipy.linalg as la

from ndre.accuracy import verdict
from ndre.accuracy.scales import Norm, Path
from ndre.accuracy.time_error import stepping_errors
from ndre.errors import ConvergenceError, UnsuitableError
from ndre.integrators.base import Flow, SmallProblem
from ndre.integrators.bdf import bdf_step
from ndre.integrators.doubling import Doubling
from ndre.integrators.stepping import interpolate, stencil, step_count
from ndre.krylov.basis import Space
from ndre.krylov.block import BlockKrylov
from ndre.linalg.checks import Array, positive_number, whole_number
from ndre.linalg.composite import Shifted, Updated, as_operator
from ndre.linalg.lowrank import LowRank
from ndre.linalg.machine import threads_for
from ndre.methods.base import Method, Record, Task, as_columns, require_kind, zero_solution
from ndre.methods.bdf_newton.inner import solve_sylvester
from ndre.problem import Problem
from ndre.solution import Solution


@dataclasses.dataclass(frozen=True)
class BDFNewton(Method):
    """BDF steps in low-rank form. Each Newton iteration solves a large Sylvester equation.

    The tolerances below take the place of `rtol`. ``stats["inner_solves_short"]`` counts the
    Sylvester solves that ended above `inner_tol`. The solution's `error_estimate` includes their
    effect and the error of the time steps. Mass matrices are not supported.

    Parameters
    ----------
    order : {1, 2, 3}
    step : float
        Shortened where it does not divide the interval.
    space : BlockKrylov or ExtendedKrylov
    newton_tol, max_newton : float, int
        Newton's method ends when X changes by less than this, relatively, or after so many steps.
    inner_tol, max_inner : float, int
        The same for a Sylvester solve's relative residual and Arnoldi iterations.
    truncation : float
        The relative tolerance to which factors are recompressed after each solve.
    keep_steps : bool
        Keep every step. Otherwise ``sol(t)`` has to step again from the start.
    """

    order: int = 1
    step: float = 0.01
    space: Space = dataclasses.field(default_factory=BlockKrylov)
    newton_tol: float = 1e-10
    max_newton: int = 10
    inner_tol: float = 1e-12
    max_inner: int = 50
    truncation: float = 1e-14
    keep_steps: bool = False

    def __post_init__(self) -> None:
        require_kind(self.space, Space, "space", "BlockKrylov()")
        object.__setattr__(self, "order", whole_number(self.order, "order", 1, 3))
        for name in ("step", "newton_tol", "inner_tol", "truncation"):
            object.__setattr__(self, name, positive_number(getattr(self, name), name))
        for name in ("max_newton", "max_inner"):
            object.__setattr__(self, name, whole_number(getattr(self, name), name))

    def run(self, task: Task) -> Solution:
        if task.problem.has_mass:
            raise UnsuitableError(
                "BDFNewton does not take mass matrices M and N; use the default method"
            )
        march = _March(self, task.problem, task.duration)
        if not (task.problem.Q.norm() or task.problem.X0.norm()):
            return zero_solution(task)
        with threads_for(max(task.problem.shape) // 100):
            return march.solution(task)


class _Newton:
    """Solves X = C + τ f(X), and keeps count."""

    def __init__(self, method: BDFNewton, problem: Problem) -> None:
        self.method, self.problem = method, problem
        self.operators = as_operator(problem.A, "A"), as_operator(problem.D, "D").T
        self.shifted: dict[float, list[Shifted]] = {}
        self.counts = collections.Counter(inner_solves_short=0, newton_solves_short=0)
        self.record: Record = {}
        self.defect = 0.0
        self.untruncated = problem.X0

    def solve(self, C: LowRank, tau: float, X: LowRank) -> LowRank:
        m, known = self.method, C / tau + self.problem.Q
        if tau not in self.shifted:
            self.shifted[tau] = [Shifted(operator, 0.5 / tau) for operator in self.operators]
        A, Dt = self.shifted[tau]
        for iteration in range(1, m.max_newton + 1):  # noqa: B007
            XS, SX = _times(X, self.problem.S), _times(X.T, self.problem.S.T)
            rhs = (known - XS @ X).truncate(m.truncation / 10)
            closed = Updated(A, -XS.left, XS.right), Updated(Dt, -SX.left, SX.right)
            inner = solve_sylvester(*closed, rhs, X, m.space, m.inner_tol, m.max_inner)
            self.counts.update(newton_steps=1, inner_iterations=inner.iterations)
            self.counts["inner_solves_short"] += inner.residual > m.inner_tol
            X, old = inner.X.truncate(m.truncation), X
            change = (X - old).norm() / (X.norm() or 1.0)
            if change < m.newton_tol or not inner.residual < math.inf:
                break
        if not (change < 1e-3 and inner.residual < 1):
            raise ConvergenceError("Newton's method found no solution of a BDF step")
        self.counts["newton_solves_short"] += change >= m.newton_tol
        # The step's operator is the identity or more, so its residual bounds what it adds.
        self.defect += tau * inner.residual * rhs.norm() + change**2 * X.norm()
        self.untruncated = inner.X
        self.record = {"newton_steps": iteration, "change": change, "residual": inner.residual}
        return X


def _times(X: LowRank, S: Array | LowRank) -> LowRank:
    """X S, with the thinner of the two pairs of factors."""
    if isinstance(S, LowRank) and S.rank <= X.rank:
        return LowRank.from_core(X @ S.left, None, S.right)
    return LowRank.from_core(X.left, None, S.T @ X.right)


class _March:
    """The time loop, which holds only the last few steps."""

    def __init__(self, method: BDFNewton, problem: Problem, duration: float) -> None:
        self.method, self.problem, self.duration = method, problem, duration
        self.count = step_count(duration, method.step)
        self.h = duration / self.count
        self.kept: list[LowRank] = []

    def steps(self, newton: _Newton) -> Iterator[tuple[int, list[LowRank]]]:
        m, recent = self.method, [self.problem.X0.truncate(self.method.truncation)]
        for k in range(1, self.count + 1):
            X = bdf_step(newton.solve, recent, m.order, self.h, recent[-1])
            recent = [*recent[-m.order :], X.truncate(m.truncation) if k < m.order else X]
            yield k, recent

    def __call__(self, t: float) -> LowRank:
        first, last, x = stencil(t, self.h, self.count, self.method.order)
        if self.kept:
            return interpolate(self.kept[first : last + 1], x)
        with np.errstate(all="ignore"):
            steps = self.steps(_Newton(self.method, self.problem))
            return interpolate(next(recent for k, recent in steps if k == last), x)

    def solution(self, task: Task) -> Solution:
        m, newton, reference = (
            self.method,
            _Newton(self.method, self.problem),
            _Reference(self.problem),
        )
        stencils = collections.deque(stencil(t, self.h, self.count, m.order) for t in task.times)
        result = Solution(task.times, [], [], trajectory=self)
        records: list[Record] = []
        try:
            for k, recent in self.steps(newton):
                X = recent[-1]
                reference.include(X)
                self.kept += recent[-1 if k > 1 else 0 :] * m.keep_steps
                task.report(records, step=k, t=k * self.h, dimension=X.rank, **newton.record)
                # Truncation would inflate the residual that is measured from the output.
                window = [*recent[:-1], newton.untruncated if k >= m.order else X]
                while stencils and stencils[0][1] == k:
                    x = stencils.popleft()[2]
                    result.X.append(interpolate(window, x))
                    result.X_dot.append(interpolate(window, x, derivative=True) / self.h)
        except ConvergenceError as error:
            reference.flow(self.duration)  # raises if a pole is the cause
            result.trajectory, result.history = None, as_columns(records)
            message = f"{error} (step {len(records) + 1}); try a smaller step than {self.h:.3g}"
            raise ConvergenceError(message, result) from None
        inner = newton.defect / (X.norm() or 1.0)
        steps = reference.verdict(task, result.X, inner)
        result.error_estimate, result.errors = steps.estimate, steps.errors
        result.history = as_columns(records)
        result.stats.update(newton.counts, time_steps=self.count, dimension=X.rank)
        result.stats["inner_error"] = inner
        if short := newton.counts["newton_solves_short"]:
            result.status = "not_converged"
            result.message = (
                f"Newton's method stopped above newton_tol in {short} of {self.count} time steps; "
                "raise max_inner or max_newton, or use ExtendedKrylov()"
            )
        return result


class _Reference:
    """Bases that span the path so far. The exact flow on them shows time errors and poles."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.V, self.W = (np.zeros((size, 0)) for size in problem.shape)
        self.include(problem.Q.truncate())
        self.include(problem.X0.truncate())

    def include(self, X: LowRank) -> None:
        if size := X.norm():
            self.V, self.W = _widened(self.V, X.left / size), _widened(self.W, X.T.left / size)

    def verdict(self, task: Task, outputs: list[LowRank], inner: float) -> verdict.Verdict:
        """The error of the time steps at the output times, with that of the inner solves."""
        exact = Path(self.flow(task.duration), task.times, Norm())
        stepping = stepping_errors(exact, [self.V.T @ (X @ self.W) for X in outputs])
        return verdict.report(exact, stepping + exact.uniform(inner))

    def flow(self, duration: float) -> Flow:
        p, V, W = self.problem, self.V, self.W
        A, D = V.T @ (p.A @ V), W.T @ (p.D @ W)
        Q, X0 = ((V.T @ Z.left, W.T @ Z.right) for Z in (p.Q, p.X0))
        return Doubling().integrate(
            SmallProblem.from_factors(A, D, W.T @ (p.S @ V), Q, X0), duration
        )


def _widened(V: Array, Z: Array) -> Array:
    for _ in range(2):
        Z = Z - V @ (V.T @ Z)
    U, sigma, _ = la.svd(Z, full_matrices=False)
    return np.hstack([V, U[:, sigma > 1e-9]])
