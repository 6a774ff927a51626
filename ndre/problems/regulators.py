"""Moved to `ndre.problems.control.regulators`. Released programs import from here."""

from ndre.problems.control.regulators import Regulator, Response, regulator

__all__ = ["Regulator", "Response", "regulator"]
