"""Large Sylvester equations A X + X D = C with C of low rank, by Galerkin projection."""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from ndre.krylov.basis import Basis, Space
from ndre.linalg.checks import EPS, Array
from ndre.linalg.lowrank import LowRank, frobenius
from ndre.linalg.operators import Operator
from ndre.linalg.sylvester import schur_solver

# As in the paper's experiments.
_CHECK_EVERY = 5
# Number of random sums of Y's columns, enough for the residual's directions and its size to 20%.
_SUMS = 12
# Size of a direction of the residual / the tolerance, below which it is ignored.
_SHARE_OF_TOLERANCE = 0.25
# Singular value / the largest one down to which the Gram matrix is accurate enough.
_LEADING = 0.03
# A singular value of Y, or a column of the first block, below these shares is rounding.
_CORE_NOISE, _RANGE_NOISE = EPS / 100, 4 * EPS


class SylvesterResult(NamedTuple):
    X: LowRank
    residual: float  # relative to ‖C‖
    iterations: int


def solve_sylvester(
    A: Operator, Dt: Operator, C: LowRank, guess: LowRank, space: Space, tol: float, limit: int
) -> SylvesterResult:
    """Grow bases for A and Dᵀ from the factors of C and `guess`, for at most `limit` iterations.

    Most columns of such a first block are all but invariant. After each check only the
    directions that carry the residual go on, which keeps the blocks a few columns wide.
    """
    size = C.norm()
    if size == 0:
        return SylvesterResult(LowRank.zeros(*C.shape), 0.0, 0)
    left = space.begin("A", A, _joint_range(C, guess), math.inf)
    right = space.begin("D", Dt, _joint_range(C.T, guess.T), math.inf)
    steps, rng = 1, np.random.default_rng(0)
    # C lies in the first blocks, to which all later ones are orthogonal.
    core = (left.V.T @ C.V) @ C.Y @ (C.W.T @ right.V)
    while True:
        V, W = left.V, right.V
        known = np.pad(core, ((0, left.size - len(core)), (0, right.size - core.shape[1])))
        Y = schur_solver(left.projected(), right.projected().T)(known)
        if not np.isfinite(Y).all():
            return SylvesterResult(guess, math.inf, steps)
        sides = [basis.arnoldi_residual(_sums(Z, rng)) for basis, Z in ((left, Y), (right, Y.T))]
        residual = math.hypot(*map(frobenius, sides)) / size
        last = steps >= limit or (left.complete and right.complete)
        if residual <= tol or last:
            residual = _residual(left, right, Y) / size
        if residual <= tol or last:
            return SylvesterResult(LowRank.from_core(V, Y, W, orthonormal=True), residual, steps)
        count = min(_CHECK_EVERY, limit - steps)
        for basis, side in zip((left, right), sides, strict=True):
            _advance(basis, side, tol * size * _SHARE_OF_TOLERANCE, count)
        steps += count


def _sums(Y: Array, rng: np.random.Generator) -> Array:
    return Y @ rng.standard_normal((Y.shape[1], _SUMS)) / math.sqrt(_SUMS)


def _residual(left: Basis, right: Basis, Y: Array) -> float:
    """The residual's norm, from the part of Y that is above rounding."""
    U, sigma, Zt = la.svd(Y, full_matrices=False)
    rank = max(1, np.count_nonzero(sigma > _CORE_NOISE * sigma[0]))
    sides = left.arnoldi_residual(Y @ Zt[:rank].T), right.arnoldi_residual(Y.T @ U[:, :rank])
    return math.hypot(*map(frobenius, sides))


def _joint_range(C: LowRank, guess: LowRank) -> Array:
    """The columns of both matrices, weighted by their share, without those that do not count."""
    parts = [Z.left / Z.norm() for Z in (C, guess) if Z.norm() > 0]
    Q, R, _ = la.qr(np.hstack(parts), mode="economic", pivoting=True, check_finite=False)
    return Q[:, np.abs(np.diag(R)) > _RANGE_NOISE]


def _advance(basis: Basis, side: Array, floor: float, count: int) -> None:
    """Grow from the leading directions of one side's residual."""
    size = frobenius(side) or 1.0
    squares, Z = np.linalg.eigh((side / size).T @ (side / size))
    sigma, Zt = size * np.sqrt(np.abs(squares[::-1])), Z.T[::-1]
    matters = sigma > max(floor, _LEADING * sigma[0])
    if matters.any():
        target = basis.steps + count
        basis.continue_from(side @ Zt[matters].T)
        basis.grow_to(target)
