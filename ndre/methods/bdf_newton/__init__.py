"""BDF on the full equation, with Newton's method at each step: the paper's section 4.

    X₊ = Σ αᵢ X₋ᵢ + hβ (Q - A X₊ - X₊ D + X₊ S X₊)

The module `time_loop` takes the steps, `newton` solves each, `inner` solves Newton's large
Sylvester equations, and `reference` estimates the error.
"""

import dataclasses

from ndre.answer import Answer
from ndre.errors import UnsuitableError
from ndre.integrators.bdf import COEFFICIENTS
from ndre.krylov.basis import Space
from ndre.krylov.block import BlockKrylov
from ndre.linalg.checks import positive_number, whole_number
from ndre.methods.base import Method, require_kind
from ndre.methods.bdf_newton.time_loop import TimeLoop
from ndre.registry import register
from ndre.task import Task
from ndre.trajectory import zero_solution


@register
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
        The time step. It is shortened if it does not divide the interval.
    space : BlockKrylov or ExtendedKrylov
    newton_tol : float
        The relative change of X below which Newton's method ends.
    max_newton : int
        The largest number of Newton iterations in a time step.
    inner_tol : float
        The relative residual at which a Sylvester solve ends.
    max_inner : int
        The largest number of Arnoldi iterations in a Sylvester solve.
    truncation : float
        The relative tolerance to which factors are recompressed after each solve.
    keep_steps : bool
        Keep every step. Otherwise ``sol(t)`` has to step again from the start.

    Examples
    --------
    x' = 1 - x², whose solution is 0.7616 at t = 1, by ten steps of BDF2:

    >>> import ndre
    >>> sol = ndre.solve(ndre.Problem(0, 0, -1, 1), (0, 1), method=ndre.BDFNewton(2, 0.1))
    >>> print(f"{sol.X[0][0, 0]:.2f}", sol.stats["time_steps"], sol.error_estimate < 1e-2)
    0.76 10 True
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
        object.__setattr__(self, "order", whole_number(self.order, "order", 1, max(COEFFICIENTS)))
        for name in ("step", "newton_tol", "inner_tol", "truncation"):
            object.__setattr__(self, name, positive_number(getattr(self, name), name))
        for name in ("max_newton", "max_inner"):
            object.__setattr__(self, name, whole_number(getattr(self, name), name))

    def run(self, task: Task) -> Answer:
        if task.problem.has_mass:
            raise UnsuitableError(
                "BDFNewton does not take mass matrices M and N; use the default method"
            )
        loop = TimeLoop(self, task.problem, task.duration)
        if not (task.problem.Q.norm() or task.problem.X0.norm()):
            return zero_solution(task)
        with loop.threads():
            return loop.solution(task)
