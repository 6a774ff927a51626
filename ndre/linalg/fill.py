"""The size of a sparse LU, estimated without making it.

The factors' entries grow as a power of the order: the first on a line or a tree, about 1.15 on a
plane mesh and 1.5 on a solid one. Two small balls of the graph show that power. The envelope of a
breadth-first order caps the result, for a graph that is thinner as a whole than its balls are.
"""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components

from ndre.linalg.factorise import mesh_entries

#: On a solid mesh, a ball of the first size takes a tenth of a second, and gives down to a third of
#: the true count. One of the second takes seconds, and gives two thirds or more.
QUICK, CAREFUL = 6000, 40_000
# Ratio of the sizes of the larger and the smaller ball.
_RATIO = 4


def factor_entries(matrix: Any, ball: int) -> float:
    """About the number of entries in L and U, where the pivots stay on the diagonal."""
    n = matrix.shape[0]
    graph = sp.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), (n, n))
    labels, degrees = connected_components(graph, directed=False)[1], np.diff(graph.indptr)
    largest = np.flatnonzero(labels == np.bincount(labels).argmax())
    # A state of least degree is at a corner, from which the fronts are narrow.
    order, parents = breadth_first_order(graph, largest[degrees[largest].argmin()], directed=False)
    if len(order) <= ball:
        return _entries(graph, order) * n / len(order)
    small, large = (_entries(graph, order[:size]) for size in (ball // _RATIO, ball))
    power = math.log(large / small, _RATIO)
    places = np.empty(n, int)
    places[order] = np.arange(len(order))
    envelope = float((places[order[1:]] - places[parents[order[1:]]]).sum())
    whole = min(large * (len(order) / ball) ** power, 2 * (envelope + len(order)))
    return whole * n / len(order)


def _entries(graph: Any, states: Any) -> int:
    ball = graph[states][:, states]
    return mesh_entries(sp.csc_array(ball + len(states) * sp.eye_array(len(states))))
