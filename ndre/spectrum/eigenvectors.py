"""Eigenvectors to rounding, by inverse iteration."""

from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from ndre.errors import SingularError
from ndre.linalg.checks import EPS, Array
from ndre.linalg.composite import Factorised
from ndre.linalg.operators import Solver, complex_product
from ndre.spectrum.criterion import EIGENVALUE_ROUNDING

# Number of factorisations for one eigenvalue. Each Rayleigh quotient squares the error of the
# shift.
_MOST_SHIFTS = 4
# Number of solves with each shift. With a shift that is good to four digits, they bring out a mode
# that is driven at 1e-16.
_SOLVES_PER_SHIFT = 8
# Distance of a shift from the eigenvalue, relative to ‖A‖. It keeps the matrix regular, and treats
# alike two eigenvalues that differ only by rounding.
_SHIFT_OFFSET = 1e4 * EPS
#: Singular value below which unit eigenvectors count as dependent. A smaller difference between
#: them would not be an exact eigenvector after orthogonalising.
LEAST_INDEPENDENCE = 1e-3
# Residual / the eigenvalue below which a vector has found that eigenvalue. A defective eigenvalue
# keeps it from being exact, so such a vector does not show that the mode is undriven.
_NEARLY_EXACT = 1e-2


class Eigenspace(NamedTuple):
    """An eigenvalue, and unit eigenvectors for it."""

    value: complex
    vectors: Array


def inverse_iteration(solve: Solver, X: Array, steps: int) -> Array:
    """The columns of X after repeated solves, each with norm one."""
    for _ in range(steps):
        X = solve(X / np.abs(X).max(axis=0))
    return X / np.linalg.norm(X, axis=0)


def eigenspace(
    operator: Factorised, value: complex, guess: Array, start: Array, seed: int = 0
) -> Eigenspace | None:
    """The eigenvalue nearest to `value`, and the eigenvectors that `start` has a part in.

    `guess` is a vector that surely has a part in one. Of a multiple eigenvalue, only those copies
    are found that the columns of `start` drive, which may be none. Each seed gives other rounding
    errors. None means that the iteration did not converge.
    """
    fastest, rng = max(operator.radius(), abs(value)) or 1.0, np.random.default_rng(seed)
    tolerance = EIGENVALUE_ROUNDING * fastest
    X = np.column_stack([guess, start[:, start.any(axis=0)]])
    X = X.astype(complex) if value.imag else X.real
    for attempt in range(_MOST_SHIFTS if operator.has_solve else 0):
        shift = _SHIFT_OFFSET * fastest * (1 + rng.random()) - (
            value if np.iscomplexobj(X) else value.real
        )
        try:
            X = inverse_iteration(solve := operator.solver_once(shift), X, _SOLVES_PER_SHIFT)
        except SingularError:  # an inexact solver may say so only when it is used
            return None
        if not np.isfinite(X).all():
            return None
        AX = complex_product(operator, X)
        previous, value = value, complex(X[:, 0].conj() @ AX[:, 0])
        residuals = np.linalg.norm(AX - value * X, axis=0)
        exact, near = residuals <= tolerance, residuals <= _NEARLY_EXACT * abs(value)
        if attempt:
            converged = exact[0] and (exact[1:].any() or not near[1:].any())
        else:  # a shift that was off leaves more than rounding, even where the residual hides it
            converged = exact.all() and abs(value - previous) <= _SHIFT_OFFSET * fastest
        if converged:
            driven = X[:, 1:][:, exact[1:]]
            hidden = _hidden_copies(driven, solve)
            errors = np.linalg.norm(complex_product(operator, hidden) - value * hidden, axis=0)
            return Eigenspace(value, np.c_[driven, hidden[:, errors <= tolerance]])
    return None


def _hidden_copies(X: Array, solve: Solver) -> Array:
    """The directions by which nearly parallel eigenvectors differ, after inverse iteration.

    One copy of a multiple mode can dominate every column of the start, and hide a weaker one.
    """
    if X.shape[1] < 2:
        return X[:, :0]
    _, sigma, Vh = np.linalg.svd(X, full_matrices=False)
    weak = (sigma > EIGENVALUE_ROUNDING * sigma[0]) & (sigma < LEAST_INDEPENDENCE**0.5 * sigma[0])
    return inverse_iteration(solve, X @ Vh[weak].conj().T, _SOLVES_PER_SHIFT * int(weak.any()))


def orthonormal_eigenspace(
    operator: Factorised, value: complex, width: int, seed: int
) -> Eigenspace | None:
    """Up to `width` orthonormal eigenvectors for the eigenvalue nearest to `value`, or None."""
    # Not the random vector of `find_modes`: a feedback that is made from that vector would hide the
    # other copy of a double eigenvalue from the next search.
    start = np.random.default_rng([seed, 1]).standard_normal((operator.shape[0], width))
    found = eigenspace(operator, value, start[:, 0], start, seed)
    if found is None or found.vectors.shape[1] < width:
        return None
    X = found.vectors[:, :width]
    _, sigma, Vh = la.svd(X, full_matrices=False)
    kept = sigma > LEAST_INDEPENDENCE
    return Eigenspace(found.value, X @ (Vh[kept].conj().T / sigma[kept]))
