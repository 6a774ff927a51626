"""Repeat a computation on ever finer quadrature rules, until two results agree."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from ndre.accuracy.verdict import FLOOR_SLACK
from ndre.errors import ConvergenceError
from ndre.linalg.checks import EPS
from ndre.linalg.machine import threads_for
from ndre.problems.scattering.layers import Critical
from ndre.problems.scattering.rules import MIN_TERMS, Rule, fixed_rule, graded_rule

_Result = TypeVar("_Result", bound=tuple[Any, ...])
#: Relative distance below which two results may differ by rounding alone.
MAX_ROUNDING_ERROR = 1e-9
# Number of levels without progress that shows that rounding limits the error.
_STAGNANT_LEVELS = 3
# Tolerance of the thin start layer and of the steps / rtol, at the first level. The rest of rtol
# is left for the quadrature.
_FIRST_TOL_FRACTION = 0.5
# Factor by which each level tightens that tolerance, so that two levels differ in that error too.
_TOL_TIGHTENING = 8.0
# Largest factor by which one level lowers the error. Two levels that agree better do so by chance.
_MAX_ERROR_REDUCTION = 100.0
# Largest nodes³ × Fourier modes of one level. It takes about half a minute.
_MAX_WORK = 3e9
# Largest number of nodes, at which the azimuthal mean alone takes seconds.
_MAX_NODES = 450
# Factor by which the first rule's terms are cut, repeatedly, until the second rule is affordable.
_TERMS_BACKOFF = 0.9


def refined(
    compute: Callable[[Rule, float], _Result],
    distance: Callable[[_Result, _Result], float],
    rules: Iterator[Rule],
    terms: int,
    rtol: float,
) -> tuple[_Result, float]:
    """The result of ``compute(rule, tol)`` at the first level that meets rtol, and its error.

    The error is estimated by the `distance` from the level before. `terms` is the length of the
    phase function's series, which serves only to name the cause of a failure.
    """
    old = best = None
    errors = [math.inf]
    was_critical = False
    for level, rule in enumerate(rules):
        with threads_for(len(rule.nodes)), np.errstate(all="ignore"):
            try:
                new = compute(rule, _FIRST_TOL_FRACTION * rtol / _TOL_TIGHTENING**level)
            except Critical:
                if was_critical:  # one coarse level alone can be wrong about criticality
                    raise
                old, was_critical = None, True
                continue
            was_critical = False
            error = math.inf if old is None else max(float(distance(new, old)), EPS)
        if errors[-1] < math.inf:
            error = max(error, errors[-1] / _MAX_ERROR_REDUCTION)
        if error <= rtol:
            return new, error
        if error < min(errors):
            best = new
        errors.append(math.inf if math.isnan(error) else error)
        if _stagnates(errors):
            break
        old = new
    if best is not None and min(errors) <= FLOOR_SLACK * rtol:
        return best, min(errors)
    too_sharp = rule.terms < terms and min(errors) > MAX_ROUNDING_ERROR
    cause = "the phase function is too sharp" if too_sharp else "rounding is too strong"
    raise ConvergenceError(
        f"{cause} for rtol = {rtol:.1e}: about {min(errors):.1e} can be reached, with "
        f"{len(rule.nodes)} nodes; raise rtol"
    )


def _stagnates(errors: list[float]) -> bool:
    """Whether the errors are down to rounding, and the latest levels have not halved them."""
    earlier = min(errors[:-_STAGNANT_LEVELS], default=1)
    latest = min(errors[-_STAGNANT_LEVELS:])
    return earlier < min(MAX_ROUNDING_ERROR, 2 * latest)


def rule_sequence(
    terms: int,
    n: int | None,
    needed_terms: int = 0,
    mode_count: Callable[[Rule], int] = lambda rule: 1,
    thin: float | None = None,
) -> Iterator[Rule]:
    """Ever finer rules for a phase function with `terms` terms, for as long as they are affordable.

    The first resolves `needed_terms`, if that is affordable. `mode_count` gives the number of
    Fourier modes that a rule costs, and `thin` is as for `graded_rule`. If the user has fixed `n`,
    the same rule is repeated, so that only the tolerance is refined.
    """
    if n is not None:
        return iter([fixed_rule(n, terms)] * (2 * _STAGNANT_LEVELS + 2))

    def is_affordable(rule: Rule) -> bool:
        nodes = len(rule.nodes)
        return nodes <= _MAX_NODES and mode_count(rule) * nodes**3 <= _MAX_WORK

    first_terms = max(min(needed_terms, 2 * _MAX_NODES), MIN_TERMS)
    while not is_affordable(graded_rule(1, terms, first_terms, thin)):
        first_terms = int(first_terms * _TERMS_BACKOFF)
    finer = (graded_rule(level, terms, first_terms, thin) for level in itertools.count())
    return itertools.takewhile(is_affordable, finer)
