"""Factors L Rᵀ for matrices that users give in full, by elimination with complete pivoting."""

from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from ndre.linalg.checks import EPS, Array
from ndre.linalg.lowrank import LowRank
from ndre.linalg.machine import require_memory

# Beyond this rank, blocked QR is faster than elimination with complete pivoting.
_MOST_PIVOTS = 64
# Each round of equilibration halves the logarithm of the spread, which is at most 2000.
_EQUILIBRATION_ROUNDS = 12
# The product of two scales has to stay finite, although an entry may be subnormal.
_LARGEST_SCALE = 2.0**480
# Pivot / the first pivot that is only rounding, in the data or in one step of the elimination.
_RANK_NOISE = 16 * EPS
# The full block, its equilibrated copy, and the work space of its QR.
_COPIES = 4.0


def as_lowrank(X: Any, name: str) -> LowRank:
    """Factorise an array or a sparse matrix, to rounding."""
    if isinstance(X, LowRank):
        return X
    if not sp.issparse(X):
        return LowRank.from_core(*_skeleton(X))
    rows, columns = (np.unique(index) for index in X.nonzero())
    require_memory(
        _COPIES * len(rows) * len(columns) + sum(X.shape) * min(len(rows), len(columns)),
        f"factorising {name}, with its {len(rows)} nonzero rows and {len(columns)} columns,",
        f"give {name} as LowRank(left, right)",
    )
    block = sp.csr_array(X)[rows][:, columns]
    if block.count_nonzero() == len(rows) == len(columns):  # a diagonal, perhaps permuted
        left, right = block.toarray(), np.eye(len(columns))
    else:
        left, _, right = _skeleton(block.toarray())
    V, W = np.zeros((X.shape[0], left.shape[1])), np.zeros((X.shape[1], left.shape[1]))
    V[rows], W[columns] = left, right
    return LowRank.from_core(V, None, W)


def equilibration(X: Any) -> tuple[Array, Array]:
    """Powers of two for the rows and columns that bring the peak of each near 1 (Ruiz, 2001)."""
    size, scales = abs(X), [np.ones(n) for n in X.shape]
    for _ in range(_EQUILIBRATION_ROUNDS):
        peaks = (size.max(axis=axis) for axis in (1, 0))
        rows, columns = (
            np.ldexp(1.0, -(np.frexp(z.toarray().ravel() if sp.issparse(z) else z)[1] // 2))
            for z in peaks
        )
        rows, columns = (
            np.clip(step, 1 / _LARGEST_SCALE / old, _LARGEST_SCALE / old)
            for step, old in zip((rows, columns), scales, strict=True)
        )
        if (rows == 1).all() and (columns == 1).all():
            break
        size = size * rows[:, None] * columns
        scales = [scales[0] * rows, scales[1] * columns]
    return scales[0], scales[1]


def _skeleton(X: Array) -> tuple[Array, None, Array]:
    """Rows and columns of very different size are data, not noise: the rank is judged without."""
    if not X.any():
        return np.zeros((len(X), 0)), None, np.zeros((X.shape[1], 0))
    rows, columns = (d[:, None] for d in equilibration(X))
    left, right = _eliminated(rows * X * columns.T) or _pivoted_qr(rows * X * columns.T)
    if left.shape[1] == X.shape[1]:
        return X, None, np.eye(X.shape[1])
    if left.shape[1] == X.shape[0]:
        return np.eye(len(X)), None, X.T
    return left / rows, None, right / columns


def _eliminated(X: Array) -> tuple[Array, Array] | None:
    """Gaussian elimination with complete pivoting, in place; None if the rank is not low.

    Unlike an orthogonal factor, its factors keep X's zeros and the digits of its faint entries.
    """
    X = np.ascontiguousarray(X)
    left: list[Array] = []
    right: list[Array] = []
    while len(left) <= _MOST_PIVOTS:
        i, j = divmod(int(la.blas.idamax(X.ravel())), X.shape[1])
        if X.shape[0] == X.shape[1] and abs(X[i, i]) > abs(X[i, j]) / 2:
            j = i  # keeps the factors of a symmetric matrix parallel
        # Every step adds its own rounding to that of the data.
        if abs(X[i, j]) <= _RANK_NOISE * len(left):
            return np.column_stack(left), np.column_stack(right)
        root = abs(X[i, j]) ** 0.5
        left.append(X[:, j] / (root * np.sign(X[i, j])))
        right.append(X[i] / root)
        X = la.blas.dger(-1.0, right[-1], left[-1], a=X.T, overwrite_a=True).T
        X[i], X[:, j] = 0, 0
    return None


def _pivoted_qr(X: Array) -> tuple[Array, Array]:
    Q, R, order = la.qr(X, mode="economic", pivoting=True, overwrite_a=True)
    rank = int(np.count_nonzero(np.abs(np.diag(R)) > _RANK_NOISE * abs(R[0, 0])))
    return Q[:, :rank], R[:rank, np.argsort(order)].T
