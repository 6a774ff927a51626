"""Moved to `ndre.problems.scattering.radiative`. Released programs import from here."""

from ndre.problems.scattering.radiative import Transport, transport

__all__ = ["Transport", "transport"]
