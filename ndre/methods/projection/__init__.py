"""Galerkin projection onto Krylov spaces: the paper's Algorithm 1.

Let V be an orthonormal basis grown from (A, F), and W one from (Dᵀ, G), where Q = F Gᵀ. Put
X = V Y Wᵀ, and ask that the residual R satisfy VᵀR W = 0. That leaves the projected equation

    Y' = -(VᵀA V) Y - Y (WᵀD W) + Y (WᵀS V) Y + (VᵀF)(WᵀG)ᵀ,      Y(0) = VᵀX0 W,

which is the paper's (3.4). With mass matrices the first terms are (VᵀM V)⁻¹VᵀA V and its like.

The module `galerkin` forms this *small equation*, and `iteration` runs the loop. In each round an
`Estimator` solves the small equation and puts its estimates of the error into a `Check`. From that
the `Policy` decides what comes next.

Where the coefficients vary, each term is a sum Σ φₖ(t) Aₖ. One pair of bases serves the whole
interval, and each Aₖ is projected once; the modules for that begin with `varying_`.
"""

import dataclasses
import functools

from ndre.answer import Answer
from ndre.fitted import FittedEquation
from ndre.integrators.base import Integrator, require_varying
from ndre.krylov.basis import Space
from ndre.linalg.checks import whole_number
from ndre.linalg.machine import threads_for
from ndre.linalg.threads import helper_threads
from ndre.methods.base import Method, best_attempt, require_kind
from ndre.methods.projection.error_estimator import ErrorEstimator
from ndre.methods.projection.estimator import Estimator
from ndre.methods.projection.galerkin import Galerkin
from ndre.methods.projection.iteration import ProjectionRun
from ndre.methods.projection.residual_estimator import ResidualEstimator
from ndre.methods.projection.varying_estimator import VaryingEstimator
from ndre.methods.projection.varying_galerkin import VaryingGalerkin
from ndre.problem import is_shareable
from ndre.registry import register
from ndre.task import Task
from ndre.trajectory import zero_solution

# Length n of a thin basis / the order of a square matrix that gains as much from BLAS's threads.
_LENGTH_PER_ORDER = 8
# Relative residual / rtol that an iterative solve may leave. About as much ends up in X.
_SOLVE_TOLERANCE_RATIO = 0.1


@register
@dataclasses.dataclass(frozen=True)
class Projection(Method):
    """X(t) ≈ V Y(t) Wᵀ, with bases from `space` and the small equation solved by `integrator`.

    With a fixed-step integrator, `rtol` governs the projection alone; the error of the steps
    is in the solution's `error_estimate`.

    Parameters
    ----------
    space : BlockKrylov, ExtendedKrylov or RationalKrylov
    integrator : Doubling, Radau, DavisonMaki, BDF or Rosenbrock
    stop : {"error", "residual"}
        Grow the bases until the estimated error over the whole interval is below `rtol` and an
        independent check agrees, or, as the paper does, until the residual at the final time is
        below ``rtol * ‖Q‖_F``. Varying coefficients always get "error", and ignore `check_every`.
    check_every : int, optional
        The number of steps between two tests. By default the tests are placed by extrapolation.
    max_dimension : int
        The number of columns of a basis at which it gives up.

    Examples
    --------
    The paper's method: extended Krylov spaces, implicit Euler, and a test on the residual.

    >>> import ndre
    >>> problem = ndre.problems.transport(200, 0.5, 0.5)
    >>> method = ndre.Projection(ndre.ExtendedKrylov(), ndre.BDF(1, 0.01), stop="residual")
    >>> sol = ndre.solve(problem, (0, 1), method=method)
    >>> print(ndre.residual(problem, sol) < 1e-9, f"{sol.error_estimate:.0e}")
    True 7e-04
    """

    space: Space
    integrator: Integrator
    stop: str = "error"
    check_every: int | None = None
    max_dimension: int = 2000

    def __post_init__(self) -> None:
        require_kind(self.space, Space, "space", "RationalKrylov()")
        require_kind(self.integrator, Integrator, "integrator", "Doubling()")
        if self.stop not in ("error", "residual"):
            raise ValueError(f"stop is {self.stop!r}; expected 'error' or 'residual'")
        for name in ["max_dimension"] + ([] if self.check_every is None else ["check_every"]):
            object.__setattr__(self, name, whole_number(getattr(self, name), name))

    @property
    def balances(self) -> bool:
        return self.stop == "error"

    @property
    def factorises(self) -> bool:
        return self.space.factorises

    def require_varying(self) -> None:
        require_varying(self.integrator)

    def _for_varying(self) -> Method:
        return dataclasses.replace(self, stop="error", check_every=None)

    def run(self, task: Task) -> Answer:
        shared = task.equation is None and self.space.shareable and is_shareable(task.problem)
        order = max(task.problem.shape) // _LENGTH_PER_ORDER
        with helper_threads() if shared else threads_for(order):
            if task.equation is not None:
                return self._run_varying(task, task.equation)
            if self.stop == "residual":
                return self._run(task, next(self.integrator.attempts(task.rtol)))
            return best_attempt(task, self.integrator, functools.partial(self._run, task))

    def _run_varying(self, task: Task, equation: FittedEquation) -> Answer:
        if not (equation.constant.X0.norm() or any(Q.norm() for Q in equation.Q.parts)):
            return zero_solution(task)
        bases = VaryingGalerkin(equation, self.space, task.duration, task.rtol)
        estimator = VaryingEstimator(task, bases, self.integrator)
        return ProjectionRun(estimator, None, self.max_dimension).answer()

    def _run(self, task: Task, integrator: Integrator) -> Answer:
        bases = Galerkin(task.problem, self.space, task.duration)
        if not (bases.left.size and bases.right.size):
            return zero_solution(task)
        estimator: Estimator[Galerkin]
        if self.stop == "residual":
            estimator = ResidualEstimator(task, bases, integrator)
        else:
            bases.allow_inexact_solves(_SOLVE_TOLERANCE_RATIO * task.rtol)
            estimator = ErrorEstimator(task, bases, integrator)
        return ProjectionRun(estimator, self.check_every, self.max_dimension).answer()
