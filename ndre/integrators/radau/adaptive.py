"""The choice of steps, piece by piece of the coefficients, and the search for poles."""

import functools
import math
from collections.abc import Iterator

import numpy as np

from ndre.errors import BlowUpError, ConvergenceError, Overflow
from ndre.integrators.radau import explicit, tableau
from ndre.integrators.radau.jacobian import Jacobian
from ndre.integrators.radau.step import (
    MAX_STEP_RATIO,
    MAX_STRETCH,
    MIN_NORM,
    MIN_STEP_RATIO,
    SAFETY_FACTOR,
    Measure,
    Place,
    Step,
    take_step,
)
from ndre.integrators.radau.tableau import NEWTON, STAGES
from ndre.integrators.small_varying import Coefficients, VaryingProblem
from ndre.linalg.checks import EPS, Array
from ndre.linalg.lowrank import frobenius

# Norm of Y that counts as overflow, as it does for doubling.
_OVERFLOW_NORM = 1e230
# Number of Newton iterations above which the next step is not lengthened, as it might fail.
_SLOW_NEWTON_ITERATIONS = 10
# Largest ratio of a step to the last for which the last polynomial is extrapolated as a guess.
# Further out its highest powers take over.
_MAX_EXTRAPOLATION_RATIO = 2.5
# Largest relative change of Y in an extrapolated guess. A guess that changes more is discarded.
_MAX_EXTRAPOLATED_CHANGE = 1.0
# Trial length of the first step / the interval. Error control shortens it if Y starts fast.
_FIRST_STEP_FRACTION = 1 / 32
# Distance to a pole / the elapsed time at which the pole is declared, as it is for doubling.
_POLE_RESOLUTION = 1e-7
# Largest number of steps tried, besides those that breaks force: about a minute's work.
_MAX_STEPS = 30_000
# Rounding of a series' sum, relative to its terms.
_SERIES_NOISE = 8 * EPS
# Exponent of the factor tolᵖ on the first step and on a piece's longest step. Two flows that are
# compared then have different steps, even where only those limits set the steps.
_TOLERANCE_POWER = 1 / 64


class AdaptiveSteps:
    """Takes steps with a relative error of `tol` each, and adds their work to `counts`.

    The errors are relative to ‖Y‖, or to `floor` if that is larger.
    """

    #: Number of extra Newton iterations in which the corrections need not shrink.
    extra_iterations = 0
    #: Whether explicit steps are taken where the equation is not stiff.
    may_be_explicit = True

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
        is_loose = self.may_be_explicit and tol >= explicit.TIGHTEST_TOLERANCE
        self._explicit = (
            explicit.ExplicitSteps(problem, duration, tol, counts) if is_loose else None
        )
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
        since_edge = 0.0
        for piece in range(int(profile.pieces(np.array(t), "right")), len(profile.series)):
            start = profile.breaks[piece]
            if start >= self.duration:
                return
            offset = max(t - start, 0.0)
            width = min(profile.breaks[piece + 1], self.duration) - start
            if profile.edges[piece]:
                last, since_edge = None, 0.0
            while offset < width:
                h = min(wanted, factor * profile.longest_step[piece])
                place = Place(piece, start, offset, width - offset, since_edge)
                floor = functools.partial(self._floor, piece)
                found = self._explicit and self._explicit.step(place, h, Y, floor)
                step, wanted = found or self._newton_step(place, h, Y, last)
                self.counts["time_steps"] += 1
                offset = width if step.h == place.rest else offset + step.h
                since_edge += step.h
                yield step
                Y, last = self.carry(step)

    def carry(self, step: Step) -> tuple[Array, Step | None]:
        """The start of the next step, and the step whose polynomial gives a guess for it."""
        return step.Y + step.Z[-1], step

    def measure_for(self, f: Coefficients, h: float, noise_floor: float, values: Array) -> Measure:
        """A function for the size of changes, relative to the stage `values` or `noise_floor`."""
        scale = max(frobenius(values[0]), frobenius(values[-1]), noise_floor, MIN_NORM)
        return lambda changes: frobenius(changes) / scale

    def _floor(self, piece: int, time: float) -> float:
        """The least scale of an error, given the time over which the noise in Q adds up."""
        return max(self.floor, float(self._source_noise[piece]) * time / self.tol)

    def _newton_step(
        self, place: Place, wanted: float, Y: Array, last: Step | None
    ) -> tuple[Step, float]:
        """An accepted step, and the length to try next. `wanted` is the length to try first."""
        t, failed = place.start + place.offset, False
        while True:
            self._count_attempt(t, place.offset, wanted)
            f = place.coefficients(self.problem, (h := place.fitted(wanted)) * NEWTON.times)
            guess, middle = _guess(Y, h, None if failed else last), STAGES // 2
            A, D = f.part(middle).closed_loop(Y + guess[middle])
            if not math.isfinite(frobenius(A) + frobenius(D)):
                raise Overflow("overflows", t)
            self._jacobian = jacobian = Jacobian(A, D, h, f.symmetric, self._jacobian)
            longest = self._longest_step(jacobian.rates)
            if h > MAX_STRETCH * longest:
                wanted = SAFETY_FACTOR * longest
                continue
            jacobian.set_step(h)
            # The noise in Q adds up over the step, or over the slowest decay time if shorter.
            slowest = float(jacobian.rates.real.min())
            floor = self._floor(place.piece, h / (1 + h * max(slowest, 0)))
            measure_for = functools.partial(self.measure_for, f, h, floor)
            stages = take_step(
                f, jacobian, Y, h, guess, self.tol, measure_for, self.extra_iterations
            )
            if stages is None or not stages.error < math.inf:
                wanted, failed, self._jacobian = h / MAX_STEP_RATIO, True, None
                continue
            self.counts["newton_iterations"] += stages.iterations
            ratio = SAFETY_FACTOR * (stages.error or EPS) ** (-1 / (STAGES + 1))
            if stages.error > 1:
                # Within an unresolved layer the error falls far more slowly than its order says.
                wanted, failed = h * max(ratio**2 if failed else ratio, MIN_STEP_RATIO), True
                continue
            max_ratio = (
                1.0 if failed or stages.iterations > _SLOW_NEWTON_ITERATIONS else MAX_STEP_RATIO
            )
            next_h = h * min(ratio, max_ratio)
            if h < wanted <= h * ratio**2:
                # A step that a break has cut short is no evidence against the wanted length.
                next_h = max(next_h, wanted)
            error = max(stages.error * self.tol, stages.noise)
            growth = h * max(-slowest, 0.0)
            step = Step(place.start, place.offset, h, Y, NEWTON, stages.Z, error, growth)
            self.counts["rejected_steps"] -= 1
            self._check_for_blow_up(step, Y + stages.Z[-1], f)
            if self._explicit is not None:
                self._explicit.after_newton_step(h, float(np.abs(jacobian.rates).max()))
            return step, min(next_h, longest)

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
        at_end = f.part(STAGES - 1)
        quadratic = frobenius((at_end(Y) + at_end(-Y)) / 2 - at_end.Q)
        if quadratic > frobenius(at_end(Y)) / 2 and size < _POLE_RESOLUTION * step.end * quadratic:
            if self.problem.structure.can_have_pole:
                raise BlowUpError("has a pole", step.end + size / quadratic)
            raise ConvergenceError(f"rounding errors swamp X(t) near t = {step.end:.6g}")


def _guess(Y: Array, h: float, last: Step | None) -> Array:
    """Newton's first guess for Z: the last step's polynomial extrapolated, or else zero."""
    if last is not None and last.polynomial is NEWTON and h <= _MAX_EXTRAPOLATION_RATIO * last.h:
        weights = NEWTON.lagrange(1 + h / last.h * NEWTON.points)
        weights[:, -1] -= 1
        Z = tableau.combined(weights, last.Z)
        if frobenius(Z[-1]) <= _MAX_EXTRAPOLATED_CHANGE * max(frobenius(Y), frobenius(last.Y)):
            return Z
    return np.zeros((STAGES, *Y.shape))
