"""Moved to `ndre.coefficients.functions`. This path is kept for programs that import from it."""

from ndre.coefficients.functions import Varying

__all__ = ["Varying"]
