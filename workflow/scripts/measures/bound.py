"""The nonlocal error bound in both forms. It needs the bases, which the run file does not keep."""

from ndre.bounds.projection import error_bound
from ndre.problem import Problem
from ndre.solution import Solution


def measure(problem: Problem, solution: Solution) -> dict[str, float]:
    found = {}
    for form in ("residual", "printed"):
        bound = error_bound(problem, solution, form)
        found.update({f"bound_{form}": bound.bound, f"condition_{form}": bound.a0 * bound.a1})
    return found
