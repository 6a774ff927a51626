"""The solves of a step: ``(λ/h) H + (A - YS) H + H (D - SY) = R`` for each eigenvalue λ of W.

In the eigenvectors of the two matrices that is a division, entry by entry. As it only preconditions
Newton's method, old eigenvectors are used, or none, while they leave little off the diagonal.
Defective matrices get Schur forms.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from ndre.integrators.radau.tableau import DECOUPLE, RECOUPLE, SHIFTS, STAGES
from ndre.linalg.checks import Array
from ndre.linalg.lowrank import frobenius
from ndre.linalg.sylvester import triangular_solve

# Largest relative norm of the off-diagonal part. Newton's method then still gains a digit and a
# half an iteration, since the Frobenius norm overstates its effect.
_MAX_OFF_DIAGONAL = 0.1
# Largest order at which each step gets a new eigendecomposition. Up to it, that costs less than the
# iterations that it saves.
_MAX_ORDER_TO_RECOMPUTE = 16
# Largest condition number of one side's eigenvectors. Beyond it, both sides together would leave
# fewer than four digits.
_MAX_CONDITION = 1e6

# DECOUPLE with real and imaginary parts side by side, so that the products are real.
_REAL_DECOUPLE = np.ascontiguousarray(DECOUPLE.T).view(float)
# The conjugate of RECOUPLE, with real and imaginary parts side by side.
_REAL_RECOUPLE = np.ascontiguousarray(RECOUPLE.conj()).view(float)


class _Decomposition(NamedTuple):
    """A ≈ P diag(values) P⁻¹, where None stands for P = I; or A = P T Pᴴ with a triangular T."""

    values: Array
    P: Array | None = None
    inverse: Array | None = None
    T: Array | None = None


def _decompose(A: Array, old: _Decomposition | None, shift: float) -> _Decomposition:
    """A decomposition of A, by the `old` eigenvectors if they still nearly diagonalise it.

    `shift` is the half of λ/h that is added to this side.
    """
    if len(A) > _MAX_ORDER_TO_RECOMPUTE and (old is None or old.T is None):
        P, inverse = (None, None) if old is None else (old.P, old.inverse)
        if (values := _dominant_diagonal(A if P is None else inverse @ A @ P, shift)) is not None:
            return _Decomposition(values, P, inverse)
    values, P = np.linalg.eig(A)
    if np.iscomplexobj(P) and (abs(values.imag) < _MAX_OFF_DIAGONAL**2 * abs(values + shift)).all():
        # Real products are four times cheaper, and such pairs are nearly real.
        values, P = values.real, np.where(values.imag < 0, P.imag, P.real)
    try:
        if np.abs(inverse := np.linalg.inv(P)).max() < _MAX_CONDITION:
            # Products with a stack are twice as fast for matrices that are stored by rows.
            return _Decomposition(values, np.ascontiguousarray(P), inverse)
    except np.linalg.LinAlgError:
        pass
    return _schur(A)


def _dominant_diagonal(B: Array, shift: float) -> Array | None:
    """B's diagonal if the rest is small beside the diagonal of B + shift·I, and else None."""
    values = B.diagonal().copy()
    roots = np.sqrt(np.abs(values + shift))
    rest = B / roots / roots[:, None]
    np.fill_diagonal(rest, 0)
    return values if np.linalg.norm(rest) < _MAX_OFF_DIAGONAL else None


def _schur(A: Array) -> _Decomposition:
    T, P = la.rsf2csf(*la.schur(A))
    return _Decomposition(T.diagonal(), P, P.conj().T, T)


class Jacobian:
    """The solver for one step. A and D stand for the closed loops A - YS and D - SY.

    `old` is the Jacobian of the step before. Call `set_step` before solving.
    """

    def __init__(
        self, A: Array, D: Array, h: float, symmetric: bool, old: "Jacobian | None"
    ) -> None:
        shift = SHIFTS[0].real / h / 2
        left = _decompose(A, old.left if old else None, shift)
        if symmetric and left.T is None:
            P, inverse = (None if Z is None else Z.T.copy() for Z in (left.inverse, left.P))
            right = _Decomposition(left.values, P, inverse)
        else:
            right = _decompose(D, old.right if old else None, shift)
        if (left.T is None) != (right.T is None):
            # A triangular solve needs Schur forms on both sides.
            left = _schur(A) if left.T is None else left
            right = _schur(D) if right.T is None else right
        self.left: _Decomposition = left
        self.right: _Decomposition = right
        #: The decay rate of each mode of Y: an eigenvalue of A plus one of D.
        self.rates = left.values[:, None] + right.values
        self._real = all(form.P is None or form.P.dtype == float for form in (left, right))
        self._matrices = A, D

    def rate_at(self, Y: Array) -> float:
        """The size of the terms of A Y + Y D, over ‖Y‖. A fast mode adds little if Y lacks it."""
        (A, D), sizes = self._matrices, abs(Y)
        return frobenius(abs(A) @ sizes + sizes @ abs(D)) / (frobenius(Y) or 1.0)

    def set_step(self, h: float) -> None:
        """Prepare the solves for a step of length h."""
        self._shifts = SHIFTS / h
        if self._real:  # with the shifts on the last axis, to suit the real products
            self._reciprocals = 1 / (self.rates[..., None] + self._shifts)
        elif self.left.T is None:
            self._reciprocals = 1 / (self.rates + self._shifts[:, None, None])

    def _to_eigenbasis(self, R: Array) -> Array:
        R = R if self.left.inverse is None else self.left.inverse @ R
        return R if self.right.P is None else R @ self.right.P

    def _from_eigenbasis(self, R: Array) -> Array:
        R = R if self.left.P is None else self.left.P @ R
        return R if self.right.inverse is None else R @ self.right.inverse

    def _solve_in_eigenbasis(self, R: Array, shifts: slice) -> Array:
        """Solve for a stack R in the eigenvectors or Schur vectors.

        `shifts` selects a shift for each matrix of the stack, or one for all.
        """
        if self.left.T is None or self.right.T is None:
            return R * self._reciprocals[shifts]
        identity = np.eye(len(self.left.T))
        lefts = (
            self.left.T + shift * identity for shift in np.resize(self._shifts[shifts], len(R))
        )
        pairs = zip(lefts, R, strict=True)
        return np.array([triangular_solve(T, self.right.T, C) for T, C in pairs])

    def solve_stages(self, R: Array) -> Array:
        """The correction of all stages, given their residuals."""
        if self._real:
            U = (self._to_eigenbasis(R).reshape(STAGES, -1).T @ _REAL_DECOUPLE).view(complex)
            U *= self._reciprocals.reshape(U.shape)
            return self._from_eigenbasis((_REAL_RECOUPLE @ U.view(float).T).reshape(R.shape))
        U = (DECOUPLE @ R.reshape(STAGES, -1)).reshape(-1, *R.shape[1:])
        U = self._from_eigenbasis(self._solve_in_eigenbasis(self._to_eigenbasis(U), slice(None)))
        return (RECOUPLE @ U.reshape(len(SHIFTS), -1)).real.reshape(R.shape)

    def solve_real(self, R: Array) -> Array:
        """Solve with the real eigenvalue λ of W, for each matrix of the stack R."""
        if self._real:
            return self._from_eigenbasis(self._to_eigenbasis(R) * self._reciprocals[..., 0].real)
        return self._from_eigenbasis(
            self._solve_in_eigenbasis(self._to_eigenbasis(R), slice(1))
        ).real
