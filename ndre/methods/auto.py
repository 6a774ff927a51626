"""The default method, as an object that can be named and passed."""

import dataclasses

from ndre.answer import Answer
from ndre.methods.base import Method
from ndre.methods.full_rank import warn_of_high_rank
from ndre.methods.routes import follow, routes_from
from ndre.problem import Problem
from ndre.registry import register
from ndre.task import Task


@register
@dataclasses.dataclass(frozen=True)
class Auto(Method):
    """What ``method=None`` means. The solution's ``stats["method"]`` says what it picked.

    Doubling on the full matrices if they are small; otherwise doubling on rational Krylov
    spaces, or on block Krylov spaces where there is no solve. Large diagonal-plus-low-rank
    coefficients are compressed first, and ``stats["path"]`` is then "structured". On a
    problem of moderate order, the dense method takes over from a projection that is heading for
    the full space, and is tried as well where one misses `rtol`.
    Where the coefficients vary, `Radau` takes the place of doubling.

    Examples
    --------
    >>> import ndre
    >>> for n in 20, 200, 2000:
    ...     sol = ndre.solve(ndre.problems.transport(n, 0.5, 0.5), (0, 1), method=ndre.Auto())
    ...     print(n, sol.stats["path"])
    20 dense
    200 general
    2000 structured
    """

    @property
    def balances(self) -> bool:
        return True

    def require_varying(self) -> None:
        """It takes varying coefficients, so there is nothing to refuse."""

    def preview(self, problem: Problem) -> None:
        for name in () if problem.varies else ("Q", "X0"):
            term = getattr(problem, name)
            warn_of_high_rank(term, term.rank, name)

    def run(self, task: Task) -> Answer:
        """For other methods to call. `solve` itself goes down the whole table of routes."""
        return follow(task.replace(method=None), routes_from("dense"))
