"""How large a problem is. Its job measures that, and the requests of its runs rest on it."""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ndre.coefficients.checks import TERMS, VARYING_TERMS
from ndre.linalg.lowrank import LowRank
from ndre.linalg.user_operators import as_operator
from ndre.problem import Problem
from workflow.lib.planning.resources import Footprint

# Factor on the rank by which varying coefficients enlarge the bases and the dense output.
_VARYING_WIDTH = 4


def footprint(problem: Problem) -> Footprint:
    stored = sum(_bytes(getattr(problem, name)) for name in TERMS)
    if problem.varies:
        jumps = [getattr(problem, name).jumps for name in VARYING_TERMS if problem.is_varying(name)]
        frozen = footprint(problem.at(max(times[0] if len(times) else 0.0 for times in jumps)))
        return frozen._replace(rank=_VARYING_WIDTH * frozen.rank, bytes=stored)
    sides = [(problem.A, problem.M), (problem.D, problem.N)][: 2 - problem.symmetric]
    return Footprint(
        max(problem.shape),
        problem.Q.rank + problem.X0.rank,
        stored,
        sum(_fill(*side) for side in sides),
    )


def _bytes(term: Any) -> int:
    """Of an array, or of the arrays that any other matrix holds."""
    if isinstance(term, np.ndarray):
        return term.nbytes
    if isinstance(term, LowRank):
        return term.V.nbytes + term.Y.nbytes + term.W.nbytes
    parts = term if isinstance(term, list | tuple) else getattr(term, "__dict__", {}).values()
    return sum(map(_bytes, parts))


def _fill(A: Any, mass: Any) -> int:
    """From the bandwidth, which stands for the largest separator of a mesh in any dimension."""
    n, operator = A.shape[0], as_operator(A, "A")
    if (entries := operator.as_entries()) is None or (operator.as_diagonal() and mass is None):
        return n
    if not sp.issparse(A := entries.matrix):
        return n * n
    pattern = abs(A) if mass is None else abs(A) + abs(mass)
    pattern = sp.csr_array(pattern + pattern.T)
    place = np.argsort(reverse_cuthill_mckee(pattern, symmetric_mode=True))
    rows, columns = pattern.nonzero()
    width = int(np.abs(place[rows] - place[columns]).max(initial=0)) + 1
    dissected = pattern.nnz + 8 * n * math.log2(width + 1) + 50 * width**2
    return int(min(n * n, 3 * n * (width + 4), dissected))
