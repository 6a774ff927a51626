"""The residual, measured before the factors are truncated."""

from ndre.problem import Problem
from ndre.residuals import residual
from ndre.solution import Solution


def measure(problem: Problem, solution: Solution) -> dict[str, float]:
    return {"residual": residual(problem, solution)}
