"""Symmetric matrices in the form V diag(d) Vᵀ, which shows their sign."""

from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from ndre.linalg.checks import EPS, Array
from ndre.linalg.lowrank import LowRank, frobenius

# Relative difference, entry by entry, up to which two columns count as parallel. Multiples of one
# column differ by a few roundings.
_PARALLEL_RTOL = 16 * EPS
# Eigenvalue / largest eigenvalue below which it is only the rounding of the decomposition.
_ZERO_EIGENVALUE_RATIO = 4 * EPS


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
    """The symmetric part of X as V diag(d) Vᵀ.

    If X's left and right factors are parallel they are kept, so that a small term keeps its digits.
    """
    L, R = X.left, X.right
    used = L.any(axis=0) & R.any(axis=0)
    if not used.any():
        return SymmetricForm(L[:, :0], np.empty(0), np.empty(0), 0.0)
    L, R = L[:, used], R[:, used]
    row_scales = np.sqrt(np.einsum("ij,ij->i", np.abs(L), np.abs(R)))[:, None]
    row_scales[row_scales == 0] = row_scales.max() or 1.0
    peaks = np.abs(R).argmax(axis=0), np.arange(R.shape[1])
    d = L[peaks] / R[peaks]
    if (np.abs(L - R * d) <= _PARALLEL_RTOL * np.abs(L)).all():
        sizes = np.einsum("ij,ij->j", L / row_scales, R / row_scales)
        return SymmetricForm(R, d, sizes / np.abs(sizes).max(), 0.0)
    B = la.qr(np.hstack([L, R]) / row_scales, mode="economic")[0]
    Y = (B.T @ (L / row_scales)) @ (B.T @ (R / row_scales)).T
    d, Z = np.linalg.eigh((Y + Y.T) / 2)
    ratios = d / (np.abs(d).max() or 1.0)
    kept = np.abs(ratios) > _ZERO_EIGENVALUE_RATIO
    asymmetry = frobenius(Y - Y.T) / (frobenius(Y) or 1.0)
    return SymmetricForm(row_scales * (B @ Z[:, kept]), d[kept], ratios[kept], asymmetry)
