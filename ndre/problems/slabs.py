"""Moved to `ndre.problems.scattering.slabs`. Released programs import from here."""

from ndre.problems.scattering.slabs import Slab, critical_thickness, h_function, slab

__all__ = ["Slab", "critical_thickness", "h_function", "slab"]
