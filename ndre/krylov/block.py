"""Block Arnoldi, the paper's BA: an orthonormal basis of span{F, A F, A² F, …}."""

import dataclasses
import math

from ndre.krylov.basis import Basis, Space
from ndre.linalg.checks import Array
from ndre.linalg.operators import Operator
from ndre.registry import register


@register
@dataclasses.dataclass(frozen=True)
class BlockKrylov(Space):
    """The span of F, A F, A² F, …, in at most `max_steps` blocks.

    It needs products only, so it serves a singular matrix or a LinearOperator. It converges
    slowly on stiff problems.
    """

    max_steps: int = 1000
    factorises = False
    shareable = True

    def basis(self, operator: Operator, start: Array, horizon: float = math.inf) -> Basis:
        return _BlockBasis(operator, start)


class _BlockBasis(Basis):
    hessenberg = polynomial = True

    def __init__(self, operator: Operator, start: Array) -> None:
        super().__init__(operator)
        self.continue_from(start)

    def extend(self, remaining: int) -> None:
        self.append(self.operator @ self.V[:, self.last_block :])
