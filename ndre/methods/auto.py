"""The default method."""

import dataclasses
import math

from ndre.integrators.doubling import Doubling
from ndre.krylov.basis import Basis, Space
from ndre.krylov.block import BlockKrylov
from ndre.krylov.rational import RationalKrylov
from ndre.linalg.checks import Array
from ndre.linalg.composite import as_operator
from ndre.linalg.operators import Operator
from ndre.methods.base import Method, Task
from ndre.methods.dense import Dense
from ndre.methods.projection import Projection
from ndre.methods.structured import solve_compressed
from ndre.problem import Problem
from ndre.solution import Solution


@dataclasses.dataclass(frozen=True)
class Auto(Method):
    """What ``method=None`` means. The solution's ``stats["method"]`` says what it picked.

    Doubling on the full matrices if they are small; otherwise doubling on rational Krylov
    spaces, or on block Krylov spaces where there is no solve. Large diagonal-plus-low-rank
    coefficients are compressed first, and ``stats["path"]`` is then "structured".
    """

    def run(self, task: Task) -> Solution:
        method = _pick(task.problem)
        path = "dense" if isinstance(method, Dense) else "structured"
        solution = None if path == "dense" else solve_compressed(task, method)
        if solution is None:
            solution = method.run(task)
            path = path.replace("structured", "general")
        solution.stats.update(method=repr(method), path=path)
        return solution


def _pick(problem: Problem) -> Method:
    order, rank = max(problem.shape), problem.Q.rank + problem.X0.rank
    # Some twenty blocks are typical; a basis that nears the full space only adds work.
    if order <= 64 or order <= min(12 * rank, 2000):
        return Dense(Doubling())
    solves = [as_operator(Z, "A").has_solve for Z in (problem.A, problem.D)]
    if all(solves):
        return Projection(RationalKrylov(), Doubling())
    return Projection(RationalOrBlockKrylov() if any(solves) else BlockKrylov(), Doubling())


@dataclasses.dataclass(frozen=True)
class RationalOrBlockKrylov(Space):
    """RationalKrylov on the side that has a solve, and BlockKrylov on the other."""

    max_steps: int = 1000

    def basis(self, operator: Operator, start: Array, horizon: float = math.inf) -> Basis:
        space = RationalKrylov() if operator.has_solve else BlockKrylov()
        return space.basis(operator, start, horizon)
