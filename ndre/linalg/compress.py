"""Factors L Rᵀ for matrices that users give in full, by elimination with complete pivoting."""

from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from ndre.linalg.checks import EPS, Array
from ndre.linalg.lowrank import LowRank
from ndre.linalg.machine import require_memory

# Rank above which elimination with complete pivoting stops, since blocked QR is then faster.
_MOST_PIVOTS = 64
# Largest number of rounds of equilibration. Each halves log₂ of the ratio of the largest entry to
# the smallest, which is at most about 2000.
_EQUILIBRATION_ROUNDS = 12
# Upper bound on a row's or a column's scale. The product of two has to stay finite, even where an
# entry is subnormal.
_LARGEST_SCALE = 2.0**480
# Pivot / first pivot below which a pivot is rounding error, from the data or from one step of the
# elimination.
_RANK_RTOL = 16 * EPS
# Memory of a factorisation, in copies of the full block: the block, its equilibrated copy, and the
# work space of its QR.
_WORKSPACE_COPIES = 4.0


def as_lowrank(X: Any, name: str) -> LowRank:
    """An array or a sparse matrix as a LowRank, exact to rounding. `name` is for messages."""
    if isinstance(X, LowRank):
        return X
    if not sp.issparse(X):
        left, right = _rank_factors(X)
        return LowRank.from_core(left, None, right)
    rows, columns = (np.unique(index) for index in X.nonzero())
    require_memory(
        _WORKSPACE_COPIES * len(rows) * len(columns) + sum(X.shape) * min(len(rows), len(columns)),
        f"factorising {name}, with its {len(rows)} nonzero rows and {len(columns)} columns,",
        f"give {name} as LowRank(left, right)",
    )
    block = sp.csr_array(X)[rows][:, columns]
    if block.count_nonzero() == len(rows) == len(columns):  # a diagonal, perhaps permuted
        left, right = block.toarray(), np.eye(len(columns))
    else:
        left, right = _rank_factors(block.toarray())
    V, W = (np.zeros((order, left.shape[1]), np.result_type(left, right)) for order in X.shape)
    V[rows], W[columns] = left, right
    return LowRank.from_core(V, None, W)


def equilibration(X: Any) -> tuple[Array, Array]:
    """Row and column scales that bring the largest entry of each near 1 (Ruiz, 2001).

    They are powers of two, so that scaling is exact.
    """
    size = abs(X)
    row_scales, column_scales = np.ones(X.shape[0]), np.ones(X.shape[1])
    for _ in range(_EQUILIBRATION_ROUNDS):
        rows = _equilibration_step(size.max(axis=1), row_scales)
        columns = _equilibration_step(size.max(axis=0), column_scales)
        if (rows == 1).all() and (columns == 1).all():
            break
        size = size * rows[:, None] * columns
        row_scales, column_scales = row_scales * rows, column_scales * columns
    return row_scales, column_scales


def _equilibration_step(peaks: Any, scales: Array) -> Array:
    """Powers of two near 1/√peaks, clipped so that their product with `scales` stays in range."""
    exponents = np.frexp(peaks.toarray().ravel() if sp.issparse(peaks) else peaks)[1]
    step = np.ldexp(1.0, -(exponents // 2))
    return np.asarray(np.clip(step, 1 / _LARGEST_SCALE / scales, _LARGEST_SCALE / scales))


def _rank_factors(X: Array) -> tuple[Array, Array]:
    """L and R with X = L Rᵀ, and as many columns as X's numerical rank.

    X is equilibrated first, since a small row or column is data and not noise.
    """
    if not X.any():
        return np.zeros((len(X), 0)), np.zeros((X.shape[1], 0))
    rows, columns = (d[:, None] for d in equilibration(X))
    left, right = _complete_pivoting(rows * X * columns.T) or _pivoted_qr(rows * X * columns.T)
    if left.shape[1] == X.shape[1]:
        return X, np.eye(X.shape[1])
    if left.shape[1] == X.shape[0]:
        return np.eye(len(X)), X.T
    return left / rows, right / columns


def _complete_pivoting(X: Array) -> tuple[Array, Array] | None:
    """L and R with X = L Rᵀ, by Gaussian elimination; None if the rank is not low.

    X is overwritten. Unlike orthogonal factors, L and R keep X's zeros and the relative accuracy of
    its small entries.
    """
    X = np.ascontiguousarray(X)
    is_real = not np.iscomplexobj(X)
    largest, update = (la.blas.idamax, la.blas.dger) if is_real else (la.blas.izamax, la.blas.zgeru)
    left: list[Array] = []
    right: list[Array] = []
    while len(left) <= _MOST_PIVOTS:
        i, j = divmod(int(largest(X.ravel())), X.shape[1])
        if X.shape[0] == X.shape[1] and abs(X[i, i]) > abs(X[i, j]) / 2:
            j = i  # keeps the factors of a symmetric matrix parallel
        # Every step adds its own rounding to that of the data.
        if abs(X[i, j]) <= _RANK_RTOL * len(left):
            return np.column_stack(left), np.column_stack(right)
        root = abs(X[i, j]) ** 0.5
        left.append(X[:, j] / (root * np.sign(X[i, j])))
        right.append(X[i] / root)
        X = update(-1.0, right[-1], left[-1], a=X.T, overwrite_a=True).T
        X[i], X[:, j] = 0, 0
    return None


def _pivoted_qr(X: Array) -> tuple[Array, Array]:
    """L and R with X = L Rᵀ, by QR with column pivoting. X is overwritten."""
    Q, R, order = la.qr(X, mode="economic", pivoting=True, overwrite_a=True)
    rank = int(np.count_nonzero(np.abs(np.diag(R)) > _RANK_RTOL * abs(R[0, 0])))
    return Q[:, :rank], R[:rank, np.argsort(order)].T
