"""Symmetric matrices in the form V diag(d) Vᵀ, which shows their sign."""

from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from ndre.linalg.checks import EPS, Array
from ndre.linalg.lowrank import LowRank, frobenius

# Factors that were made from the same column differ by a few roundings.
_PARALLEL = 16 * EPS
# Eigenvalue / the largest one that is only the rounding of the decomposition.
_ZERO_SHARE = 4 * EPS


class SymmetricForm(NamedTuple):
    """``V diag(d) Vᵀ``, the symmetric part of a matrix.

    Attributes
    ----------
    shares : ndarray
        Each term's size and sign, relative to the largest, whatever the units of the rows.
    asymmetry : float
        The relative size of the skew part that was left out.
    """

    V: Array
    d: Array
    shares: Array
    asymmetry: float


def symmetric_form(X: LowRank) -> SymmetricForm:
    """Factors that have this form already are kept, so that a small term keeps its digits."""
    L, R = X.left, X.right
    used = L.any(axis=0) & R.any(axis=0)
    if not used.any():
        return SymmetricForm(L[:, :0], np.empty(0), np.empty(0), 0.0)
    L, R = L[:, used], R[:, used]
    rows = np.sqrt(np.einsum("ij,ij->i", np.abs(L), np.abs(R)))[:, None]
    rows[rows == 0] = rows.max() or 1.0
    peaks = np.abs(R).argmax(axis=0), np.arange(R.shape[1])
    d = L[peaks] / R[peaks]
    if (np.abs(L - R * d) <= _PARALLEL * np.abs(L)).all():
        sizes = np.einsum("ij,ij->j", L / rows, R / rows)
        return SymmetricForm(R, d, sizes / np.abs(sizes).max(), 0.0)
    B = la.qr(np.hstack([L, R]) / rows, mode="economic")[0]
    Y = (B.T @ (L / rows)) @ (B.T @ (R / rows)).T
    d, Z = np.linalg.eigh((Y + Y.T) / 2)
    shares = d / (np.abs(d).max() or 1.0)
    kept = np.abs(shares) > _ZERO_SHARE
    asymmetry = frobenius(Y - Y.T) / (frobenius(Y) or 1.0)
    return SymmetricForm(rows * (B @ Z[:, kept]), d[kept], shares[kept], asymmetry)
