"""The two linear equations of a closed loop, each solved as a Riccati equation with one column.

The *state* equation E x' = (A - B K) x + b runs forwards in the plant's time. The *adjoint*
equation Eᵀ s' = (A - B K)ᵀ s + f runs in the same direction as X. It gives a regulator's
feedforward, and a filter's estimate.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ndre.accuracy.scales import Gain
from ndre.coefficients.checks import term_check
from ndre.coefficients.expansion import Expansion, Span, ValueCheck, evaluated, expand
from ndre.coefficients.functions import Varying, is_function
from ndre.coefficients.products import as_factors, product
from ndre.linalg.checks import Array, real_matrix
from ndre.linalg.lowrank import LowRank
from ndre.linalg.updated import with_update
from ndre.linalg.user_operators import as_operator
from ndre.problem import Problem
from ndre.problems.control.interpolation import times_transpose
from ndre.problems.control.matrices import scaled, summands
from ndre.solution import Solution
from ndre.solving import Options, find_limit, integrate

# Largest error of the interpolated gain / rtol. Where X is better than that, so is the interpolant.
_INTERPOLATION_RTOL_RATIO = 0.03
# Relative error of the interpolant that is worth asking for, even where X is exact to rounding.
_TIGHTEST_INTERPOLATION = 1e-12


class Clock(NamedTuple):
    """The time that has elapsed since `origin`, on the way to `end`, which may be earlier."""

    origin: float
    end: float

    @property
    def duration(self) -> float:
        return abs(self.end - self.origin)

    def fit(self, term: Any, name: str, check: ValueCheck = real_matrix) -> Expansion:
        """A constant or a function of the plant's time, as an expansion in the elapsed time."""
        if not is_function(term):
            term = check(term, name)
        elif not isinstance(term, Varying):
            term = Varying([(1, term)])
        span = Span(min(self), max(self), np.empty(0), strict=True)
        if isinstance(term, Varying) and term.samples is not None:
            term.samples.require_cover(span.start, span.end, name)
        shape = (evaluated(term, self.origin, name, check) if is_function(term) else term).shape
        found = expand(term, name, check, shape, span)
        return found._replace(
            profile=found.profile.since(self.origin, np.sign(self.end - self.origin))
        )


class ConstantLoop:
    """The closed loop of a constant plant E x' = A x + B u under the feedback u = -K x."""

    def __init__(self, A: Any, B: Array, K: Array, E: Any) -> None:
        # In the sign of a Problem's A.
        self.matrix, self.E = -with_update(as_operator(A, "A"), -B, K.T), E

    def state_terms(self, forcings: Sequence[Array]) -> tuple[Any, Any]:
        """A Problem's A and Q for the state equation."""
        return self.matrix, sum(forcings)

    @property
    def adjoint_matrix(self) -> Any:
        return self.matrix.T

    def adjoint_limit(self, f: Array, rtol: float, gain: Gain | None = None) -> Solution:
        """The steady state of the adjoint equation."""
        return _limit(Problem(self.matrix.T, 0, 0, f, None, _transposed(self.E)), rtol, gain)

    def state_limit(self, forcings: Sequence[Array], rtol: float) -> Solution:
        """The steady state of the state equation."""
        return _limit(Problem(self.matrix, 0, 0, sum(forcings), None, self.E), rtol, None)


class VaryingLoop:
    """The closed loop over a finite horizon, with the matrix A - B(t) H(t)ᵀ X(t) E.

    A and B are constants or functions of the plant's time, and H = B R⁻¹. That is given as a
    Varying if R varies, and otherwise as the map from B to H. A includes the part of the feedback
    that a cross term brings.

    Attributes
    ----------
    clock : Clock
        The time in which X was solved. All the expansions are in that time.
    transposed_gain : Expansion
        Eᵀ Xᵀ H.
    products : list of Expansion
        Eᵀ Xᵀ Z, for each Z in `others`. They share the values of X that the gain takes.
    """

    def __init__(
        self,
        A: Any,
        B: Any,
        H: Any,
        E: Any,
        solution: Solution,
        rtol: float,
        others: Sequence[Expansion] = (),
    ) -> None:
        self.clock = clock = Clock(*solution.t_span)
        self._A, self.E, fitted_B = A, E, clock.fit(B, "B")
        self._inputs, self._input_mix = as_factors(fitted_B)
        self._H = clock.fit(H, "B R⁻¹") if isinstance(H, Varying) else fitted_B.map(H)
        tolerance = min(
            _INTERPOLATION_RTOL_RATIO * rtol, max(solution.error_estimate, _TIGHTEST_INTERPOLATION)
        )
        products = times_transpose(solution, [self._H, *others], tolerance)
        if E is not None:
            products = [Z.map(E.T.__matmul__) for Z in products]
        self.transposed_gain, *self.products = products

    def gains(self, times: Array) -> Array:
        """Hᵀ X E at each of the elapsed times, along a first axis."""
        gain = self.transposed_gain
        return np.tensordot(gain.profile(times), gain.parts, 1).swapaxes(1, 2)

    def inputs(self, times: Array, states: Array, feedforward: Sequence[Expansion]) -> Array:
        """Rows of inputs for the elapsed times and columns of states, less a cross term's part."""
        gain = self.transposed_gain
        images = [states.T @ part for part in gain.parts]
        inputs = -np.einsum("tk,ktm->tm", gain.profile(times), images)
        return inputs + sum(Z.profile(times) @ np.hstack(Z.parts).T for Z in feedforward)

    def inputs_of(self, adjoint: Solution) -> Expansion:
        """-Hᵀ s, for a solution s of the adjoint equation."""
        return times_transpose(adjoint, [self._H], 0.0)[0].map(lambda row: -row.T)

    def through_inputs(self, u: Expansion) -> Expansion:
        """B u."""
        return product(self._input_mix, u).map(self._inputs.__matmul__)

    @functools.cached_property
    def _feedback(self) -> Expansion:
        """B Hᵀ X E, with parts of low rank that share their left factor."""
        rows = product(self.transposed_gain, self._input_mix.map(np.transpose))
        return rows.map(lambda Z: LowRank.from_core(self._inputs, None, Z))

    def state_terms(self, forcings: Sequence[Expansion]) -> tuple[Varying, Any]:
        """A Problem's A and Q for the state equation, in the plant's time, where X ran backwards.

        Near the horizon's end that time is too coarse for a gain with a huge terminal weight. On
        common pieces the gain and the feedforward are distorted alike, which is harmless.
        """
        given = [self._feedback, *(Z for Z in forcings if not Z.is_zero)]
        breaks = np.unique(np.concatenate([Z.profile.breaks for Z in given]))
        feedback, *forcings = (
            Z._replace(profile=Z.profile.on(breaks, Z.profile.degree).since(self.clock.origin, -1))
            for Z in given
        )
        terms = [*summands(scaled(self._A, -1)), (1, feedback)]
        return Varying(terms, getattr(self._A, "jumps", ())), _sum(forcings)

    @property
    def adjoint_matrix(self) -> Varying:
        """Minus the transpose of the closed loop's matrix, in the elapsed time."""
        if is_function(A := self._A):
            A = self.clock.fit(A, "A", term_check("A", None)).map(lambda Z: Z.T)
        else:
            A = A.T
        return Varying([(-1, A), (1, self._feedback.map(lambda Z: Z.T))])


def states(
    loop: ConstantLoop | VaryingLoop,
    forcings: Sequence[Any],
    x0: Array,
    span: tuple[float, float],
    times: Any,
    rtol: float,
    on_failure: str = "raise",
) -> Solution:
    """The state equation's solution on `span`, in the plant's time, from the column x0.

    Its b is the sum of the `forcings`: columns for a constant loop, and else expansions.
    """
    matrix, b = loop.state_terms(forcings)
    problem = Problem(matrix, 0, 0, b, LowRank(x0, 1), loop.E)
    return integrate(
        problem, span, times, Options.checked(problem, rtol=rtol, on_failure=on_failure)
    )


def adjoint(
    loop: ConstantLoop | VaryingLoop,
    forcings: list[Expansion],
    s0: Array,
    times: Array,
    rtol: float,
    gain: Gain | None = None,
    on_failure: str = "raise",
) -> Solution:
    """The adjoint equation's solution up to the last of the elapsed `times`, from the column s0.

    Its f is the sum of the `forcings`.
    """
    matrix, mass = loop.adjoint_matrix, _transposed(loop.E)
    problem = Problem(matrix, 0, 0, _sum(forcings), LowRank(s0, 1), mass)
    options = Options.checked(problem, rtol=rtol, on_failure=on_failure)._replace(gain=gain)
    return integrate(problem, (0, times[-1]), times, options)


def _sum(terms: Sequence[Expansion]) -> Varying | None:
    used = [(1, Z) for Z in terms if not Z.is_zero]
    return Varying(used) if used else None


def _limit(problem: Problem, rtol: float, gain: Gain | None) -> Solution:
    options = Options.checked(problem, rtol=rtol)._replace(gain=gain)
    return find_limit(problem, options, stabilising=False)


def _transposed(E: Any) -> Any:
    return None if E is None else E.T
