"""A complex equation as a real one of twice the order, and its answer as a complex one again.

Each term is replaced by its real form, which rounds nothing. The solution is then the real form of
X, with √2 times its norm, so that relative errors carry over.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ndre.answer import Answer
from ndre.coefficients.checks import TERMS, value_check
from ndre.coefficients.expansion import ValueCheck, evaluated
from ndre.coefficients.functions import Samples, Varying, is_function
from ndre.linalg.checks import EPS, finite_number
from ndre.linalg.complex_bases import ComplexBases
from ndre.linalg.lowrank import LowRank
from ndre.linalg.real_form import ComplexFactoriser, real_form
from ndre.linalg.sums import weighted_sum
from ndre.logs import logger
from ndre.problem import Problem
from ndre.trajectory import ComplexTrajectory, Trajectory, ZeroTrajectory

# Real or imaginary part / the modulus of a weight below which it is taken for zero. Such a part is
# only the rounding of the weight's formula, which no polynomial fits.
_PART_ROUNDING = 8 * EPS


def in_real_form(problem: Problem, frozen: Problem) -> Problem:
    """The real equation. `frozen` is the problem at any one time, which gives the shapes."""
    logger.info("reduction: the data are complex, so the real form of twice the order is solved")
    terms = {}
    for name in TERMS:
        value = getattr(frozen, name)
        if problem.is_varying(name):
            terms[name] = _of_varying(getattr(problem, name), name, value_check(name, value.shape))
        else:
            terms[name] = None if value is None else real_form(value)
    factorise = ComplexFactoriser(problem._factorise)
    return Problem(**terms).derived(_is_real_form=True, _factorise=factorise)


def _of_varying(term: Any, name: str, check: ValueCheck, unit: complex = 1) -> Any:
    """The real form of `unit` times a matrix or a function, in which sums and samples stay such."""

    def convert(value: Any) -> Any:
        return real_form(value if unit == 1 else weighted_sum(np.array([unit]), [value]))

    if isinstance(term, Varying):
        pairs = [
            (part, _of_varying(matrix, name, check, unit * factor))
            for weight, matrix in term.terms
            for factor, part in _real_weights(weight, name)
        ]
        return Varying(pairs, term.jumps)
    if isinstance(term, Samples):
        return term._replace(values=[convert(check(value, name)) for value in term.values])
    if is_function(term):
        return lambda t: convert(evaluated(term, t, name, check))
    return convert(check(term, name))


def _real_weights(weight: Any, name: str) -> list[tuple[complex, Any]]:
    """The pairs (1, Re f) and (i, Im f) of a number or a function f; for a real number, one."""
    if not callable(weight):
        return [(1, weight.real), (1j, weight.imag)] if weight.imag else [(1, weight)]

    def part(unit: complex, t: float) -> float:
        value = evaluated(weight, t, f"a weight of {name}", finite_number) * unit.conjugate()
        return float(value.real) if abs(value.real) > _PART_ROUNDING * abs(value) else 0.0

    return [(unit, functools.partial(part, unit)) for unit in (1, 1j)]


def restore_complex(answer: Answer) -> None:
    """Turn an answer of the real form into that of the complex equation, in place."""
    convert = _Converter()
    answer.X, answer.X_dot = [*map(convert, answer.X)], [*map(convert, answer.X_dot)]
    if isinstance(real := answer.trajectory, ZeroTrajectory):
        answer.trajectory = ZeroTrajectory(convert(real(0.0)).shape, real.duration)
    elif isinstance(real, Trajectory):
        answer.trajectory = ComplexTrajectory(real, convert.bases(real.lift(real.flow.problem.Y0)))
    elif real is not None:
        answer.trajectory = functools.partial(_converted, real)


class _Converter:
    """Takes real forms to complex matrices. Successive ones that share their bases still do."""

    def __init__(self) -> None:
        self._last: tuple[LowRank, ComplexBases] | None = None

    def bases(self, X: LowRank) -> ComplexBases:
        if self._last is None or not X.shares_bases(self._last[0]):
            self._last = X, ComplexBases.of(X)
        return self._last[1]

    def __call__(self, X: LowRank) -> LowRank:
        return self.bases(X).lift(X.core)


def _converted(trajectory: Callable[[float], LowRank], t: float) -> LowRank:
    return _Converter()(trajectory(t))
