"""Solve a projection's small equation with constant coefficients, and measure its rounding."""

import functools

from ndre.accuracy import rounding
from ndre.accuracy.scales import Errors
from ndre.accuracy.time_error import exact_path
from ndre.integrators.base import Flow, Integrator, integrate_with
from ndre.integrators.doubling import reference_flow
from ndre.integrators.small import SmallProblem
from ndre.methods.projection.check import Check, Projected
from ndre.methods.projection.galerkin import Galerkin, Subspaces
from ndre.steady.newton import stable_root_near
from ndre.task import Task


def solve_small(
    task: Task, integrator: Integrator, small: SmallProblem, pair: Subspaces, previous: Check
) -> Flow:
    """The small equation's flow. A steady state may come from the last by Newton's method."""
    last = previous.solution
    one_root = task.steady and small.structure.has_one_stable_root and not small.extended
    if one_root and last is not None and previous.error < 1 and not last.path.flow.amplifies:
        guess = pair.carry(last.pair, last.path.values(task.times))[0]
        if (root := stable_root_near(small, guess)) is not None:
            return root
    return integrate_with(integrator, small, task.duration)


def measured_rounding(solution: Projected, bases: Galerkin, rtol: float) -> Errors:
    """How far the solution moves if it is projected and solved again with other last bits."""
    return rounding.rounding_errors(exact_path(solution.path), _perturbed(solution, bases), rtol)


def more_digits_would_help(
    solution: Projected, measured: Errors, bases: Galerkin, rtol: float
) -> bool:
    """Whether the measured rounding is near rtol, and comes from solving the small equation."""
    path = exact_path(solution.path)
    if not rounding.wants_more_digits(path, measured, rtol):
        return False
    return not rounding.is_due_to_data(path, measured, _perturbed(solution, bases), rtol)


def _perturbed(solution: Projected, bases: Galerkin) -> rounding.PerturbedProblem:
    return functools.partial(bases.perturbed, solution.pair, solution.path.flow.problem.extended)


def require_no_hidden_pole(check: Check, rtol: float) -> None:
    """Raise BlowUpError if the exact flow has a pole, which fixed steps can cross unnoticed.

    It looks only when the loop is about to end or has stalled.
    """
    if check.solution is not None and (check.error <= rtol or check.trend.has_stalled):
        reference_flow(check.solution.path.flow)
