"""An estimate of the size of a sparse LU, without computing it.

The number of entries in the factors grows as a power of the order: 1 on a line or a tree, about
1.15 on a 2D mesh and 1.5 on a 3D one. The power is measured by factorising two samples: subgraphs
of the nodes nearest to a corner. The envelope of a breadth-first ordering caps the result, for a
graph that is thinner as a whole than its samples are.
"""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components

from ndre.linalg.factorise import mesh_lu_entries

#: Number of nodes in the sample of a quick estimate. On a 3D mesh it takes a tenth of a second, and
#: may give as little as a third of the true count.
QUICK_SAMPLE = 6000
#: Number of nodes in the sample of a careful estimate. On a 3D mesh it takes seconds, and gives at
#: least two thirds of the true count.
CAREFUL_SAMPLE = 40_000
# Size of the larger sample / size of the smaller. Near 1, the fitted power would be noisy.
_SAMPLE_RATIO = 4


def factor_entries(matrix: Any, sample_size: int) -> float:
    """The estimated number of entries in L and U, if the pivots stay on the diagonal.

    `sample_size` is the number of nodes in the larger of the two samples.
    """
    n = matrix.shape[0]
    graph = sp.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), (n, n))
    labels, degrees = connected_components(graph, directed=False)[1], np.diff(graph.indptr)
    largest = np.flatnonzero(labels == np.bincount(labels).argmax())
    # A state of least degree is at a corner, from which the fronts are narrow.
    order, parents = breadth_first_order(graph, largest[degrees[largest].argmin()], directed=False)
    if len(order) <= sample_size:
        return _subgraph_lu_entries(graph, order) * n / len(order)
    small, large = (
        _subgraph_lu_entries(graph, order[:size])
        for size in (sample_size // _SAMPLE_RATIO, sample_size)
    )
    power = math.log(large / small, _SAMPLE_RATIO)
    positions = np.empty(n, int)
    positions[order] = np.arange(len(order))
    envelope = float((positions[order[1:]] - positions[parents[order[1:]]]).sum())
    component_entries = min(
        large * (len(order) / sample_size) ** power, 2 * (envelope + len(order))
    )
    return component_entries * n / len(order)


def _subgraph_lu_entries(graph: Any, states: Any) -> int:
    """The number of entries in the LU of a diagonally dominant matrix on the given nodes."""
    subgraph = graph[states][:, states]
    return mesh_lu_entries(sp.csc_array(subgraph + len(states) * sp.eye_array(len(states))))
