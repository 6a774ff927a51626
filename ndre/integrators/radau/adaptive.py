"""The choice of steps, piece by piece of the coefficients, and the search for poles."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ndre.errors import BlowUpError, ConvergenceError, Overflow
from ndre.integrators.radau import tableau
from ndre.integrators.radau.jacobian import Jacobian
from ndre.integrators.radau.step import Measure, Stages, take_step
from ndre.integrators.small_varying import Coefficients, VaryingProblem
from ndre.linalg.checks import EPS, Array
from ndre.linalg.lowrank import frobenius

#: Least norm that an error is taken relative to. Below it the error would be lost to underflow.
MIN_NORM = 1e-280
# Norm of Y that counts as overflow, as it does for doubling.
_OVERFLOW_NORM = 1e230
# Factor on the step length that the error estimate suggests, to make a rejection less likely.
_SAFETY_FACTOR = 0.85
# Least ratio of a step to the rejected one before it, so that one huge error cannot collapse it.
_MIN_STEP_RATIO = 0.1
# Largest ratio of a step to the one before, as the error estimate says little about longer ones.
# A step in which Newton's method fails is divided by it.
_MAX_STEP_RATIO = 4.0
# Number of Newton iterations above which the next step is not lengthened, as it might fail.
_SLOW_NEWTON_ITERATIONS = 10
# Largest ratio of a step to the last for which the last polynomial is extrapolated as a guess.
# Further out its highest powers take over.
_MAX_EXTRAPOLATION_RATIO = 2.5
# Largest relative change of Y in an extrapolated guess. A guess that changes more is discarded.
_MAX_EXTRAPOLATED_CHANGE = 1.0
# Trial length of the first step / the interval. Error control shortens it if Y starts fast.
_FIRST_STEP_FRACTION = 1 / 32
# Largest factor by which a step is lengthened to reach a break, which avoids a tiny step after it.
_MAX_STRETCH = 1.1
# Distance to a pole / the elapsed time at which the pole is declared, as it is for doubling.
_POLE_RESOLUTION = 1e-7
# Largest number of steps tried, besides those that breaks force: about a minute's work.
_MAX_STEPS = 30_000
# Rounding of a series' sum, relative to its terms.
_SERIES_NOISE = 8 * EPS
# Exponent of the factor tolᵖ on the first step and on a piece's longest step. Two flows that are
# compared then have different steps, even where only those limits set the steps.
_TOLERANCE_POWER = 1 / 64


class Step(NamedTuple):
    """An accepted step of length h from Y, at the time `start + offset`.

    `start` is that of the coefficients' piece. Z holds the stages minus Y, and `error` is relative.
    `growth` is the logarithm of the factor by which the step can amplify a small change in Y.
    """

    start: float
    offset: float
    h: float
    Y: Array
    Z: Array
    error: float
    growth: float

    @property
    def end(self) -> float:
        return self.start + (self.offset + self.h)

    def fraction(self, t: float) -> float:
        """The position of the time t in the step, from 0 to 1."""
        return ((t - self.start) - self.offset) / self.h

    def value(self, weights: Array) -> Array:
        """The step's polynomial at one time, given the stages' Lagrange weights there."""
        return self.Y + (weights @ self.Z.reshape(tableau.STAGES, -1)).reshape(self.Y.shape)


class AdaptiveSteps:
    """Takes steps with a relative error of `tol` each, and adds their work to `counts`.

    The errors are relative to ‖Y‖, or to `floor` if that is larger.
    """

    #: Number of extra Newton iterations in which the corrections need not shrink.
    extra_iterations = 0

    def __init__(
        self,
        problem: VaryingProblem,
        duration: float,
        tol: float,
        floor: float,
        counts: dict[str, float],
    ) -> None:
        self.problem, self.duration, self.tol = problem, duration, tol
        self.floor, self.counts = floor, counts
        self._jacobian: Jacobian | None = None
        self._max_steps = _MAX_STEPS + 2 * len(problem.profile.breaks)
        # Where Q rises from zero, Y is at first no more than the rounding of Q's series.
        sizes = [frobenius(Q) for Q in problem.parts[-1]]
        series = np.abs(problem.profile.series[:, :, -len(sizes) :]).sum(axis=1)
        self._source_noise = _SERIES_NOISE * (series @ sizes)
        # Stiffly accurate steps damp all that they do not resolve, also a mode that should grow.
        # While that mode is small no error estimate shows the loss, so its h·|λ| is limited.
        self._max_growth_exponent = (tol / tableau.ERROR_CONSTANT) ** (1 / tableau.ERROR_POWER)

    def steps(self, t: float, Y: Array, first: float = math.inf) -> Iterator[Step]:
        """The accepted steps from (t, Y) to the end. The first is no longer than `first`."""
        profile, factor = self.problem.profile, self.tol**_TOLERANCE_POWER
        wanted = min(first, factor * _FIRST_STEP_FRACTION * (self.duration - t))
        last: Step | None = None
        for piece in range(int(profile.pieces(np.array(t), "right")), len(profile.series)):
            start = profile.breaks[piece]
            if start >= self.duration:
                return
            offset = max(t - start, 0.0)
            width = min(profile.breaks[piece + 1], self.duration) - start
            last = None if profile.edges[piece] else last
            while offset < width:
                h = min(wanted, factor * profile.longest_step[piece])
                h, stages, f, wanted = self._advance(piece, offset, width - offset, h, Y, last)
                error = max(stages.error * self.tol, stages.noise)
                assert self._jacobian is not None
                growth = h * max(-float(self._jacobian.rates.real.min()), 0.0)
                step = Step(start, offset, h, Y, stages.Z, error, growth)
                offset = width if h == width - offset else offset + h
                self._check_for_blow_up(step, Y + stages.Z[-1], f)
                yield step
                Y, last = self.carry(step)

    def carry(self, step: Step) -> tuple[Array, Step | None]:
        """The start of the next step, and the step whose polynomial gives a guess for it."""
        return step.Y + step.Z[-1], step

    def measure_for(self, f: Coefficients, h: float, noise_floor: float, values: Array) -> Measure:
        """A function for the size of changes, relative to the stage `values` or `noise_floor`."""
        scale = max(frobenius(values[0]), frobenius(values[-1]), self.floor, noise_floor, MIN_NORM)
        return lambda changes: frobenius(changes) / scale

    def _advance(
        self, piece: int, offset: float, rest: float, wanted: float, Y: Array, last: Step | None
    ) -> tuple[float, Stages, Coefficients, float]:
        """An accepted step's length, stages and coefficients, and the length to try next.

        The step starts at `offset` in the piece, of which the length `rest` is left. `wanted` is
        the length to try first.
        """
        problem, failed = self.problem, False
        while True:
            t = problem.profile.breaks[piece] + offset
            self._count_attempt(t, offset, wanted)
            h = rest if rest <= _MAX_STRETCH * wanted else min(wanted, rest / 2)
            f = problem.coefficients(problem.profile.on_piece(piece, offset + h * tableau.TIMES))
            guess, middle = _guess(Y, h, None if failed else last), tableau.STAGES // 2
            A, D = f.part(middle).closed_loop(Y + guess[middle])
            if not math.isfinite(frobenius(A) + frobenius(D)):
                raise Overflow("overflows", t)
            self._jacobian = jacobian = Jacobian(A, D, h, f.symmetric, self._jacobian)
            longest = self._longest_step(jacobian.rates)
            if h > _MAX_STRETCH * longest:
                wanted = _SAFETY_FACTOR * longest
                continue
            jacobian.set_step(h)
            # The noise in Q adds up over the step, or over the slowest decay time if shorter.
            memory = h / (1 + h * max(jacobian.rates.real.min(), 0))
            noise_floor = self._source_noise[piece] * memory / self.tol
            measure_for = functools.partial(self.measure_for, f, h, noise_floor)
            stages = take_step(
                f, jacobian, Y, h, guess, self.tol, measure_for, self.extra_iterations
            )
            if stages is None or not stages.error < math.inf:
                wanted, failed, self._jacobian = h / _MAX_STEP_RATIO, True, None
                continue
            self.counts["newton_iterations"] += stages.iterations
            ratio = _SAFETY_FACTOR * (stages.error or EPS) ** (-1 / (tableau.STAGES + 1))
            if stages.error > 1:
                # Within an unresolved layer the error falls far more slowly than its order says.
                wanted, failed = h * max(ratio**2 if failed else ratio, _MIN_STEP_RATIO), True
                continue
            self.counts["time_steps"] += 1
            self.counts["rejected_steps"] -= 1
            max_ratio = (
                1.0 if failed or stages.iterations > _SLOW_NEWTON_ITERATIONS else _MAX_STEP_RATIO
            )
            next_h = h * min(ratio, max_ratio)
            if h < wanted <= h * ratio**2:
                # A step that a break has cut short is no evidence against the wanted length.
                next_h = max(next_h, wanted)
            return h, stages, f, min(next_h, longest)

    def _count_attempt(self, t: float, offset: float, h: float) -> None:
        """Count a step as rejected until it is accepted. Raises if steps run out or vanish."""
        self.counts["rejected_steps"] += 1
        if self.counts["rejected_steps"] + self.counts["time_steps"] > self._max_steps:
            raise ConvergenceError(
                f"X(t) could not be followed beyond {t:.6g} after the start: "
                f"Radau gave up after {self._max_steps} steps"
            )
        if not offset + h / 2 > offset or not h > MIN_NORM * self.duration:
            raise ConvergenceError(
                f"X(t) could not be resolved at {t:.6g} after the start: Radau's steps vanish there"
            )

    def _longest_step(self, rates: Array) -> float:
        """The longest step that resolves every growing mode, given the modes' decay rates."""
        growing = rates.real < -1 / self.duration
        return (
            self._max_growth_exponent / np.abs(rates[growing]).max() if growing.any() else math.inf
        )

    def _check_for_blow_up(self, step: Step, Y: Array, f: Coefficients) -> None:
        """Raise if Y, the value after the step, overflows or is about to meet a pole.

        Near a pole ‖Y‖ grows like 1/(distance), and the quadratic term is what drives it.
        """
        size, before = frobenius(Y), frobenius(step.Y)
        if not size < _OVERFLOW_NORM:
            raise Overflow("overflows", step.end)
        if not (size > before and step.h < _POLE_RESOLUTION * step.end):
            return
        at_end = f.part(tableau.STAGES - 1)
        quadratic = frobenius((at_end(Y) + at_end(-Y)) / 2 - at_end.Q)
        if quadratic > frobenius(at_end(Y)) / 2 and size < _POLE_RESOLUTION * step.end * quadratic:
            if self.problem.structure.can_have_pole:
                raise BlowUpError("has a pole", step.end + size / quadratic)
            raise ConvergenceError(f"rounding errors swamp X(t) near t = {step.end:.6g}")


def _guess(Y: Array, h: float, last: Step | None) -> Array:
    """Newton's first guess for Z: the last step's polynomial extrapolated, or else zero."""
    if last is not None and h <= _MAX_EXTRAPOLATION_RATIO * last.h:
        weights = tableau.lagrange(1 + h / last.h * tableau.POINTS)
        weights[:, -1] -= 1
        Z = (weights @ last.Z.reshape(tableau.STAGES, -1)).reshape(last.Z.shape)
        if frobenius(Z[-1]) <= _MAX_EXTRAPOLATED_CHANGE * max(frobenius(Y), frobenius(last.Y)):
            return Z
    return np.zeros((tableau.STAGES, *Y.shape))
