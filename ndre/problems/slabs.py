"""Moved to `ndre.problems.scattering.slabs`. This path is kept for programs that import from it."""

from ndre.problems.scattering.slabs import Slab, critical_thickness, h_function, slab

__all__ = ["Slab", "critical_thickness", "h_function", "slab"]
