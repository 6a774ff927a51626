"""The paper's theory as functions: M-matrices, perturbations, and bounds."""

from ndre.bounds.exponential import EXPONENTIAL_BOUNDS, exponential_bound
from ndre.bounds.mmatrix import is_nonsingular_m_matrix
from ndre.bounds.projection import ErrorBound, error_bound, perturbations

__all__ = [
    "EXPONENTIAL_BOUNDS",
    "ErrorBound",
    "error_bound",
    "exponential_bound",
    "is_nonsingular_m_matrix",
    "perturbations",
]
