"""Factors for matrices that users give in full."""

from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from ndre.linalg.checks import EPS, Array
from ndre.linalg.lowrank import LowRank, frobenius
from ndre.linalg.machine import require_memory


def as_lowrank(X: Any, name: str) -> LowRank:
    """Factorise an array or a sparse matrix, to rounding."""
    if isinstance(X, LowRank):
        return X
    if not sp.issparse(X):
        return LowRank.from_core(*_skeleton(X))
    rows, columns = (np.unique(index) for index in X.nonzero())
    require_memory(
        4.0 * len(rows) * len(columns) + sum(X.shape) * min(len(rows), len(columns)),
        f"factorising {name}, with its {len(rows)} nonzero rows and {len(columns)} columns,",
        f"give {name} as LowRank(left, right)",
    )
    left, _, right = _skeleton(X[rows][:, columns].toarray())
    V, W = np.zeros((X.shape[0], left.shape[1])), np.zeros((X.shape[1], left.shape[1]))
    V[rows], W[columns] = left, right
    return LowRank.from_core(V, None, W)


def _skeleton(X: Array) -> tuple[Array, None, Array]:
    """Pivoted QR, behind a sketch that spares a large matrix of low rank the cubic cost."""
    if not X.any():
        return np.zeros((len(X), 0)), None, np.zeros((X.shape[1], 0))
    if min(X.shape) > 256:
        Q = la.orth(X @ np.random.default_rng(0).standard_normal((X.shape[1], 64)), 16 * EPS)
        right = X.T @ Q
        if frobenius(X - Q @ right.T) <= 32 * EPS * frobenius(X):
            return Q, None, right
    # Rows and columns of very different size are data, not noise: judge the rank without them.
    row_size = np.abs(X).max(axis=1, keepdims=True)
    scaled = X / np.where(row_size > 0, row_size, 1)
    column_size = np.abs(scaled).max(axis=0)
    scaled /= np.where(column_size > 0, column_size, 1)
    Q, R, order = la.qr(scaled, mode="economic", pivoting=True)
    rank = int(np.count_nonzero(np.abs(np.diag(R)) > 16 * EPS * abs(R[0, 0])))
    if rank == X.shape[1]:
        return X, None, np.eye(rank)
    if rank == X.shape[0]:
        return np.eye(rank), None, X.T
    return row_size * Q[:, :rank], None, (R[:rank, np.argsort(order)] * column_size).T
