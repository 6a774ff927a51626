"""The solves of a step: ``(λ/h) H + (A - YS) H + H (D - SY) = R`` for each eigenvalue λ of W.

In the eigenvectors of the two matrices that is a division, entry by entry. As it only preconditions
Newton's method, old eigenvectors serve, or none at all, while they leave little off the diagonal.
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
_OFF_DIAGONAL = 0.1
# Up to this order an eigendecomposition costs less than the iterations that it saves.
_ALWAYS_FRESH = 16
# With eigenvectors worse than this on a side, the two would leave fewer than four digits.
_WORST_CONDITION = 1e6

# The same maps on real and imaginary parts side by side, so that the products are real.
_DECOUPLE = np.ascontiguousarray(DECOUPLE.T).view(float)
_RECOUPLE = np.ascontiguousarray(RECOUPLE.conj()).view(float)


class _Decomposition(NamedTuple):
    """A ≈ P diag(values) P⁻¹, where None stands for P = I; or A = P T Pᴴ with a triangular T."""

    values: Array
    P: Array | None = None
    inverse: Array | None = None
    T: Array | None = None


def _form(A: Array, old: _Decomposition | None, shift: float) -> _Decomposition:
    """`shift` is this side's share of λ/h."""
    if len(A) > _ALWAYS_FRESH and (old is None or old.T is None):
        P, inverse = (None, None) if old is None else (old.P, old.inverse)
        if (values := _diagonal(A if P is None else inverse @ A @ P, shift)) is not None:
            return _Decomposition(values, P, inverse)
    values, P = np.linalg.eig(A)
    if np.iscomplexobj(P) and (abs(values.imag) < _OFF_DIAGONAL**2 * abs(values + shift)).all():
        # Real products are four times cheaper, and such pairs are all but real.
        values, P = values.real, np.where(values.imag < 0, P.imag, P.real)
    try:
        if np.abs(inverse := np.linalg.inv(P)).max() < _WORST_CONDITION:
            return _Decomposition(values, P, inverse)
    except np.linalg.LinAlgError:
        pass
    return _schur(A)


def _diagonal(B: Array, shift: float) -> Array | None:
    values = B.diagonal().copy()
    roots = np.sqrt(np.abs(values + shift))
    rest = B / roots / roots[:, None]
    np.fill_diagonal(rest, 0)
    return values if np.linalg.norm(rest) < _OFF_DIAGONAL else None


def _schur(A: Array) -> _Decomposition:
    T, P = la.rsf2csf(*la.schur(A))
    return _Decomposition(T.diagonal(), P, P.conj().T, T)


class Jacobian:
    """The closed loop of one step, ready to solve with. `old` is that of the step before."""

    def __init__(
        self, A: Array, D: Array, h: float, symmetric: bool, old: "Jacobian | None"
    ) -> None:
        share = SHIFTS[0].real / h / 2
        left = _form(A, old.left if old else None, share)
        if symmetric and left.T is None:
            P, inverse = (None if Z is None else Z.T for Z in (left.inverse, left.P))
            right = _Decomposition(left.values, P, inverse)
        else:
            right = _form(D, old.right if old else None, share)
        if (left.T is None) != (right.T is None):
            left, right = (_schur(Z) if f.T is None else f for f, Z in ((left, A), (right, D)))
        self.left: _Decomposition = left
        self.right: _Decomposition = right
        self.rates = left.values[:, None] + right.values
        self._real = all(form.P is None or form.P.dtype == float for form in (left, right))
        self._matrices = A, D

    def rate_at(self, Y: Array) -> float:
        """The terms of A Y + Y D, relative to Y. A huge rate adds little where Y is small."""
        (A, D), sizes = self._matrices, abs(Y)
        return frobenius(abs(A) @ sizes + sizes @ abs(D)) / (frobenius(Y) or 1.0)

    def set_step(self, h: float) -> None:
        self._shifts = SHIFTS / h
        if self._real:  # with the shifts on the last axis, to suit the real products
            self._reciprocals = 1 / (self.rates[..., None] + self._shifts)
        elif self.left.T is None:
            self._reciprocals = 1 / (self.rates + self._shifts[:, None, None])

    def _into(self, R: Array) -> Array:
        R = R if self.left.inverse is None else self.left.inverse @ R
        return R if self.right.P is None else R @ self.right.P

    def _out_of(self, R: Array) -> Array:
        R = R if self.left.P is None else self.left.P @ R
        return R if self.right.inverse is None else R @ self.right.inverse

    def _divided(self, R: Array, shifts: slice) -> Array:
        """The solves in the forms' coordinates, with these shifts, or with one for all."""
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
            U = (self._into(R).reshape(STAGES, -1).T @ _DECOUPLE).view(complex)
            U *= self._reciprocals.reshape(U.shape)
            return self._out_of((_RECOUPLE @ U.view(float).T).reshape(R.shape))
        U = (DECOUPLE @ R.reshape(STAGES, -1)).reshape(-1, *R.shape[1:])
        U = self._out_of(self._divided(self._into(U), slice(None)))
        return (RECOUPLE @ U.reshape(len(SHIFTS), -1)).real.reshape(R.shape)

    def solve_real(self, R: Array) -> Array:
        """The solves with the real shift, for a stack."""
        if self._real:
            return self._out_of(self._into(R) * self._reciprocals[..., 0].real)
        return self._out_of(self._divided(self._into(R), slice(1))).real
