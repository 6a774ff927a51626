"""Moved to `ndre.coefficients.functions`. Released programs import from here."""

from ndre.coefficients.functions import Varying

__all__ = ["Varying"]
