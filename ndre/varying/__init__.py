"""Moved to `ndre.coefficients`. Released programs import from here."""
