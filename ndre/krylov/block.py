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

    It needs products only, so it works for a singular matrix or a LinearOperator. It converges
    slowly on stiff problems.

    Examples
    --------
    The equation xᵢ' = 1 - i xᵢ has the solution xᵢ = (1 - exp(-i t))/i.

    >>> import numpy as np
    >>> import ndre
    >>> rates = np.arange(1.0, 101)
    >>> problem = ndre.Problem(A=np.diag(rates), D=0, S=0, Q=np.ones(100))
    >>> method = ndre.Projection(ndre.BlockKrylov(), ndre.Doubling())
    >>> x = ndre.solve(problem, (0, 1), method=method, rtol=1e-8)(1).toarray()
    >>> print(f"{x[0, 0]:.6f} {1 - np.exp(-1):.6f}")
    0.632121 0.632121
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
