"""Moved to `ndre.problems.control.regulators`. Released programs import from here."""

from ndre.problems.control.regulators import Regulator, regulator
from ndre.problems.control.simulation import Response

__all__ = ["Regulator", "Response", "regulator"]
