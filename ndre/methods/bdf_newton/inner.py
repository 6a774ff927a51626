"""Large Sylvester equations A X + X D = C with C of low rank, by Galerkin projection."""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from ndre.krylov.basis import Basis, Space
from ndre.krylov.loop import Accept, Cause, Decision, Grow, Iteration, Stop, iterate
from ndre.linalg.checks import EPS, Array
from ndre.linalg.lowrank import LowRank, frobenius
from ndre.linalg.operators import Operator
from ndre.linalg.sylvester import schur_solver

# Number of Arnoldi steps between two checks, as in the paper's experiments.
_STEPS_PER_CHECK = 5
# Number of random combinations of Y's columns from which the residual is estimated. It gives the
# residual's directions, and its size to 20%.
_SKETCH_COLUMNS = 12
# Size of a direction of the residual / the tolerance, below which the direction is not followed.
_NEGLIGIBLE_DIRECTION = 0.25
# Singular value / the largest one down to which the Gram matrix is accurate enough.
_LEADING_SINGULAR_VALUE = 0.03
# Singular value of Y / its largest one, below which it is only rounding.
_CORE_ROUNDING = EPS / 100
# Relative size below which a column of the first block is only rounding.
_START_ROUNDING = 4 * EPS


class SylvesterResult(NamedTuple):
    X: LowRank
    residual: float  # relative to ‖C‖
    iterations: int


class _SylvesterCheck(NamedTuple):
    """The small solution, the relative residual, and a sketch of each side's residual."""

    Y: Array
    residual: float
    sketches: list[Array]


class _Sylvester(Iteration[_SylvesterCheck]):
    """Bases for A and Dᵀ that start from the factors of C and of a guess.

    Most columns of such a first block are all but invariant. After each check only the
    directions that carry the residual go on, which keeps the blocks a few columns wide.
    """

    name = "Sylvester solve"

    def __init__(self, left: Basis, right: Basis, C: LowRank, tol: float, most_steps: int) -> None:
        self.left, self.right, self.tol, self.most_steps = left, right, tol, most_steps
        self.steps, self.scale, self.rng = 1, C.norm(), np.random.default_rng(0)
        # C lies in the first blocks, to which all later ones are orthogonal.
        self.core = (left.V.T @ C.V) @ C.Y @ (C.W.T @ right.V)

    @property
    def is_last(self) -> bool:
        return self.steps >= self.most_steps or (self.left.complete and self.right.complete)

    def grow(self, steps: float, previous: _SylvesterCheck | None) -> None:
        if previous is not None:
            floor = self.tol * self.scale * _NEGLIGIBLE_DIRECTION
            for basis, sketch in zip((self.left, self.right), previous.sketches, strict=True):
                _grow_along(basis, sketch, floor, int(steps) - self.steps)
        self.steps = int(steps)

    def check(self, previous: _SylvesterCheck | None) -> _SylvesterCheck:
        left, right, core = self.left, self.right, self.core
        known = np.pad(core, ((0, left.size - len(core)), (0, right.size - core.shape[1])))
        Y = schur_solver(left.projected(), right.projected().T)(known)
        if not np.isfinite(Y).all():
            return _SylvesterCheck(Y, math.inf, [])
        sketches = [
            basis.arnoldi_residual(_sketch(Z, self.rng)) for basis, Z in ((left, Y), (right, Y.T))
        ]
        residual = math.hypot(*map(frobenius, sketches)) / self.scale
        if residual <= self.tol or self.is_last:
            residual = _residual_norm(left, right, Y) / self.scale
        return _SylvesterCheck(Y, residual, sketches)

    def decide(self, check: _SylvesterCheck) -> Decision:
        if not check.sketches:
            return Stop(Cause.FAILURE, "the small equation is singular")
        reason = f"the residual is {check.residual:.1e}"
        if check.residual <= self.tol:
            return Accept(reason)
        if self.is_last:
            return Stop(Cause.SIZE, reason + " on the largest bases")
        return Grow(min(self.steps + _STEPS_PER_CHECK, self.most_steps), reason)


def solve_sylvester(
    A: Operator, Dt: Operator, C: LowRank, guess: LowRank, space: Space, tol: float, limit: int
) -> SylvesterResult:
    """Solve to the relative residual `tol`, in at most `limit` Arnoldi steps."""
    if C.norm() == 0:
        return SylvesterResult(LowRank.zeros(*C.shape), 0.0, 0)
    left = space.begin("A", A, _joint_range(C, guess), math.inf)
    right = space.begin("D", Dt, _joint_range(C.T, guess.T), math.inf)
    check, decision = iterate(iteration := _Sylvester(left, right, C, tol, limit), 1)
    if isinstance(decision, Stop) and decision.cause is Cause.FAILURE:
        return SylvesterResult(guess, math.inf, iteration.steps)
    X = LowRank.from_core(left.V, check.Y, right.V, orthonormal=True)
    return SylvesterResult(X, check.residual, iteration.steps)


def _sketch(Y: Array, rng: np.random.Generator) -> Array:
    """A few random combinations of Y's columns, with about the Frobenius norm of Y."""
    return Y @ rng.standard_normal((Y.shape[1], _SKETCH_COLUMNS)) / math.sqrt(_SKETCH_COLUMNS)


def _residual_norm(left: Basis, right: Basis, Y: Array) -> float:
    """The residual's norm, from the part of Y that is above rounding."""
    U, sigma, Zt = la.svd(Y, full_matrices=False)
    rank = max(1, np.count_nonzero(sigma > _CORE_ROUNDING * sigma[0]))
    sides = left.arnoldi_residual(Y @ Zt[:rank].T), right.arnoldi_residual(Y.T @ U[:, :rank])
    return math.hypot(*map(frobenius, sides))


def _joint_range(C: LowRank, guess: LowRank) -> Array:
    """An orthonormal basis of the columns of both matrices, each scaled to norm one."""
    parts = [Z.left / Z.norm() for Z in (C, guess) if Z.norm() > 0]
    Q, R, _ = la.qr(np.hstack(parts), mode="economic", pivoting=True, check_finite=False)
    return Q[:, np.abs(np.diag(R)) > _START_ROUNDING]


def _grow_along(basis: Basis, sketch: Array, floor: float, steps: int) -> None:
    """Add steps that start from the directions of one side's residual which are above `floor`."""
    size = frobenius(sketch) or 1.0
    squares, Z = np.linalg.eigh((sketch / size).T @ (sketch / size))
    sigma, Zt = size * np.sqrt(np.abs(squares[::-1])), Z.T[::-1]
    matters = sigma > max(floor, _LEADING_SINGULAR_VALUE * sigma[0])
    if matters.any():
        target = basis.steps + steps
        basis.continue_from(sketch @ Zt[matters].T)
        basis.grow_to(target)
