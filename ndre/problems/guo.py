"""A test problem with a cyclic matrix: the paper's Example 4, which it takes from Guo."""

import numpy as np
import scipy.sparse as sp

from ndre.linalg.checks import whole_number
from ndre.linalg.lowrank import LowRank
from ndre.linalg.machine import require_memory
from ndre.problem import Problem
from ndre.registry import register

# Floats of memory for each state: the sparse matrices with their copies, and F and G.
_NUMBERS_PER_STATE = 30.0


@register
def cyclic(n: int, seed: int = 0) -> Problem:
    """A = D = 2I minus the cyclic shift, S = diag(1, 1, 0, …, 0) and Q = F Gᵀ.

    F and then G, both n×2, are drawn uniformly from [0, 1) by ``numpy.random.default_rng(seed)``.
    For many seeds the solution has a pole between t = 3 and t = 10.

    Examples
    --------
    >>> import ndre
    >>> problem = ndre.problems.cyclic(100)
    >>> problem
    <Problem 100×100, Q of rank 2>
    >>> ndre.solve(problem, (0, 1), rtol=1e-6).converged
    True
    """
    n = whole_number(n, "n", 2)
    require_memory(_NUMBERS_PER_STATE * n, f"the cyclic problem with n = {n}")
    rng = np.random.default_rng(whole_number(seed, "seed", 0))
    A = 2 * sp.eye_array(n) - sp.eye_array(n, k=1) - sp.eye_array(n, k=1 - n)
    S = sp.coo_array(([1.0, 1.0], ([0, 1], [0, 1])), shape=(n, n))
    return Problem(A, A, S, LowRank(rng.random((n, 2)), rng.random((n, 2))))
