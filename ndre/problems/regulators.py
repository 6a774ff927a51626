"""Moved to `ndre.problems.control.regulators`. This path is kept for programs that import from it."""

from ndre.problems.control.regulators import Regulator, Response, regulator

__all__ = ["Regulator", "Response", "regulator"]
