"""Eigenvectors to rounding, by inverse iteration from what the equation drives."""

from typing import NamedTuple

import numpy as np

from ndre.errors import SingularError
from ndre.linalg.checks import EPS, Array
from ndre.linalg.composite import Factorised
from ndre.linalg.operators import Solver, times

#: Rounding of an eigenvalue or of an eigenvector's residual, relative to ‖A‖.
EIGEN_NOISE = 1e3 * EPS
# With a shift good to four digits, these bring out a mode that is driven at 1e-16.
_INVERSE_STEPS = 8
#: An eigenvector this near the span of the others would not be exact after orthogonalising.
INDEPENDENT = 1e-3
# Each Rayleigh quotient squares the shift's error, so that three bring one digit to eight.
_REFINEMENTS = 3
# Relative distance of a shift from the eigenvalue, at which the matrix would be singular.
_OFF_EIGENVALUE = 1e-10
# A vector with this residual is at the eigenvalue, though a defective one keeps it from being
# exact. So it does not show that the mode is undriven.
_SAME_MODE = 1e-2
# An entry below this is what is left of other blocks of A, and growth would amplify it.
_FOREIGN_ENTRY = EPS**3


class Eigenspace(NamedTuple):
    value: complex
    driven: Array


def driven_eigenvectors(
    operator: Factorised, value: complex, guess: Array, start: Array
) -> Eigenspace | None:
    """An eigenvalue near `value`, and the eigenvectors for it that `start` drives.

    Inverse iteration from `start` finds only those, which matters for a multiple eigenvalue.
    None means that it did not converge.
    """
    tolerance = EIGEN_NOISE * operator.radius()
    X = np.column_stack([guess, start[:, start.any(axis=0)]])
    X = X.astype(complex) if value.imag else X.real
    for refinement in range(_REFINEMENTS):
        shift = value if np.iscomplexobj(X) else value.real
        try:
            solve = operator.solver_once(-shift * (1 + _OFF_EIGENVALUE))
            for _ in range(_INVERSE_STEPS):
                X = solve(X / np.abs(X).max(axis=0))
        except SingularError:  # an inexact solver may say so only when it is used
            return None
        X /= np.linalg.norm(X, axis=0)
        X[np.abs(X) < _FOREIGN_ENTRY] = 0
        AX = times(operator, X)
        quotients = np.einsum("ij,ij->j", X.conj(), AX)
        if not np.isfinite(quotients).all():
            return None
        residuals = np.linalg.norm(AX - X * quotients[0], axis=0)
        exact, near = residuals <= tolerance, residuals <= _SAME_MODE * abs(quotients[0])
        undecided = near[1:].any() and not exact[1:].any()
        if exact.all() or (exact[0] and refinement and not undecided):
            driven = X[:, 1:][:, exact[1:]]
            faint = _differences(driven, solve)
            errors = np.linalg.norm(times(operator, faint) - faint * quotients[0], axis=0)
            return Eigenspace(complex(quotients[0]), np.c_[driven, faint[:, errors <= tolerance]])
        value = complex(quotients[0])
    return None


def _differences(X: Array, solve: Solver) -> Array:
    """The unit vectors by which nearly parallel eigenvectors differ, after inverse iteration.

    One copy of a multiple mode can dominate every column of the start, and hide a faint copy.
    """
    if X.shape[1] < 2:
        return X[:, :0]
    _, sigma, Vh = np.linalg.svd(X, full_matrices=False)
    faint = (sigma > EIGEN_NOISE * sigma[0]) & (sigma < INDEPENDENT**0.5 * sigma[0])
    X = X @ Vh[faint].conj().T
    for _ in range(_REFINEMENTS * faint.any()):
        X = solve(X / np.abs(X).max(axis=0))
    return X / np.linalg.norm(X, axis=0)
