"""Moved to `ndre.problems.scattering.radiative`. This path is kept for programs that import from it."""

from ndre.problems.scattering.radiative import Transport, transport

__all__ = ["Transport", "transport"]
