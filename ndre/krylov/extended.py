"""Extended block Arnoldi, the paper's EBA (section 3.1 and Algorithm 1).

It builds an orthonormal basis of span{F, A⁻¹F, A F, A⁻²F, …}. Each block has two halves, of which
A continues the first and A⁻¹ the second.
"""

import dataclasses
import math

import numpy as np

from ndre.errors import SingularError
from ndre.krylov.basis import Basis, Space
from ndre.linalg.checks import EPS, Array
from ndre.linalg.operators import Operator
from ndre.registry import register

# Relative residual of a solve with a random vector at which A counts as singular. It is generous,
# so that a matrix that is only badly scaled passes.
_SINGULAR_RESIDUAL = 1e-4
# Condition number at which A counts as singular. Badly scaled ones are solved well beyond 1/eps.
_SINGULAR_CONDITION = 1e3 / EPS


@register
@dataclasses.dataclass(frozen=True)
class ExtendedKrylov(Space):
    """The span of F, A⁻¹F, A F, A⁻²F, …, in at most `max_steps` pairs of blocks.

    A is factorised once, and has to be invertible. So has D, for the basis of the other side.

    Examples
    --------
    The equation xᵢ' = 1 - i xᵢ has the solution xᵢ = (1 - exp(-i t))/i.

    >>> import numpy as np
    >>> import ndre
    >>> rates = np.arange(1.0, 101)
    >>> problem = ndre.Problem(A=np.diag(rates - 0.5), D=0.5, S=0, Q=np.ones(100))
    >>> method = ndre.Projection(ndre.ExtendedKrylov(), ndre.Doubling())
    >>> x = ndre.solve(problem, (0, 1), method=method, rtol=1e-8)(1).toarray()
    >>> print(f"{x[0, 0]:.6f} {1 - np.exp(-1):.6f}")
    0.632121 0.632121
    """

    shareable = True

    def basis(self, operator: Operator, start: Array, horizon: float = math.inf) -> Basis:
        return _ExtendedBasis(operator, start)


class _ExtendedBasis(Basis):
    """A basis whose last block has `_forward` columns that A continues; A⁻¹ continues the rest."""

    hessenberg = True

    def __init__(self, operator: Operator, start: Array) -> None:
        super().__init__(operator)
        self._solve, self.factorisations = operator.solver(), 1
        # Rounding usually hides a zero pivot, but not the size of the solution.
        probe = np.random.default_rng(0).standard_normal((self.n, 1))
        x = self._solve(probe)
        residual = np.linalg.norm(operator @ x - probe) / np.linalg.norm(probe)
        condition = np.abs(x).max() * np.abs(operator @ probe).max()
        if not (residual < _SINGULAR_RESIDUAL and condition < _SINGULAR_CONDITION):
            raise SingularError("the matrix is singular to working precision")
        self.continue_from(start)

    def seed(self, block: Array) -> None:
        before = self.size
        self._forward = len(self.append(block))
        self.solves += self._forward
        if self._forward:
            self.append(self._solve(self.V[:, before:]))

    def extend(self, remaining: int) -> None:
        block, forward = self.V[:, self.last_block :], self._forward
        parts = [self.operator @ block[:, :forward]]
        if block.shape[1] > forward:
            parts.append(self._solve(block[:, forward:]))
            self.solves += block.shape[1] - forward
        self._forward = sum(i < forward for i in self.append(np.hstack(parts)))
