"""Moved to `ndre.coefficients`. This path is kept for programs that import from it."""
