"""The choice of steps, piece by piece of the coefficients, and the search for poles."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ndre.errors import BlowUpError, ConvergenceError, GaveUp, Overflow
from ndre.integrators.radau import tableau
from ndre.integrators.radau.jacobian import Jacobian
from ndre.integrators.radau.step import Measure, Stages, take_step
from ndre.integrators.small_varying import Coefficients, VaryingProblem
from ndre.linalg.checks import EPS, Array
from ndre.linalg.lowrank import frobenius

#: Below this norm, a relative error would be lost to underflow.
SMALLEST = 1e-280
# A larger norm counts as overflow, as it does for doubling.
_LARGEST = 1e230
# Safety factor for the next step's length; and the least and largest ratios to the last step.
_SAFETY, _SHORTEST, _LONGEST = 0.85, 0.1, 4.0
# A step that needed more iterations than this is not lengthened.
_SLOW_NEWTON = 10
# Limits on extrapolating the last polynomial as a guess: the ratio of the new step to the last, and
# the relative change of Y. Further out its highest powers take over.
_EXTRAPOLATED, _PLAUSIBLE = 2.5, 1.0
# Trial length of the first step / the interval. Error control shortens it if Y starts fast.
_FIRST_STEP = 1 / 32
# Largest factor by which a step is lengthened to reach a break, which avoids a tiny step after it.
_STRETCH = 1.1
# A pole is declared when it is this near, as a share of the elapsed time.
_POLE_RESOLUTION = 1e-7
# Largest number of steps tried, besides those that breaks force: about a minute's work.
_MOST_STEPS = 30_000
# Rounding of a series' sum, relative to its terms.
_SERIES_NOISE = 8 * EPS
# The first step and a piece's longest one shrink with this power of the tolerance, so that two
# flows which are compared have other steps even where only those limit them.
_TOLERANCE_POWER = 1 / 64


class Step(NamedTuple):
    """An accepted step from the time `start + offset`, where `start` is that of its piece."""

    start: float
    offset: float
    h: float
    Y: Array
    Z: Array
    error: float

    @property
    def end(self) -> float:
        return self.start + (self.offset + self.h)

    def share(self, t: float) -> float:
        return ((t - self.start) - self.offset) / self.h

    def value(self, weights: Array) -> Array:
        """The polynomial, given the weights of the stages."""
        return self.Y + (weights @ self.Z.reshape(tableau.STAGES, -1)).reshape(self.Y.shape)


class AdaptiveSteps:
    """Steps from (t, Y) to the end.

    Their errors are relative to ‖Y‖, or to `floor` if that is larger.
    """

    #: See `take_step`.
    lag = 0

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
        self._most = _MOST_STEPS + 2 * len(problem.profile.breaks)
        # Where Q rises from nothing, Y is at first no more than the rounding of Q's series.
        sizes = [frobenius(Q) for Q in problem.parts[-1]]
        series = np.abs(problem.profile.series[:, :, -len(sizes) :]).sum(axis=1)
        self._source_noise = _SERIES_NOISE * (series @ sizes)
        # Stiffly accurate steps damp all that they do not resolve, also a mode that should grow.
        # While it is faint no error estimate shows that, so h·|λ| itself is kept below this.
        self._resolved = (tol / tableau.ERROR_CONSTANT) ** (1 / tableau.ERROR_POWER)

    def steps(self, t: float, Y: Array, first: float = math.inf) -> Iterator[Step]:
        """The first step is no longer than `first`."""
        profile, share = self.problem.profile, self.tol**_TOLERANCE_POWER
        wanted = min(first, share * _FIRST_STEP * (self.duration - t))
        last: Step | None = None
        for piece in range(int(profile.pieces(np.array(t), "right")), len(profile.series)):
            start = profile.breaks[piece]
            if start >= self.duration:
                return
            offset, width = (
                max(t - start, 0.0),
                min(profile.breaks[piece + 1], self.duration) - start,
            )
            last = None if profile.edges[piece] else last
            while offset < width:
                h = min(wanted, share * profile.longest_step[piece])
                h, stages, f, wanted = self._advance(piece, offset, width - offset, h, Y, last)
                error = max(stages.error * self.tol, stages.noise)
                step = Step(start, offset, h, Y, stages.Z, error)
                offset = width if h == width - offset else offset + h
                self._watch(step, Y + stages.Z[-1], f)
                yield step
                Y, last = self.carry(step)

    def carry(self, step: Step) -> tuple[Array, Step | None]:
        """The start of the next step, and the step whose polynomial gives a guess for it."""
        return step.Y + step.Z[-1], step

    def measure_for(self, f: Coefficients, h: float, least: float, values: Array) -> Measure:
        """The relative size of changes to these stages. Below the norm `least` they are noise."""
        scale = max(frobenius(values[0]), frobenius(values[-1]), self.floor, least, SMALLEST)
        return lambda changes: frobenius(changes) / scale

    def _advance(
        self, piece: int, offset: float, rest: float, wanted: float, Y: Array, last: Step | None
    ) -> tuple[float, Stages, Coefficients, float]:
        """An accepted step's length, stages and coefficients, and the length to try next."""
        problem, failed = self.problem, False
        while True:
            t = problem.profile.breaks[piece] + offset
            self._count(t, offset, wanted)
            h = rest if rest <= _STRETCH * wanted else min(wanted, rest / 2)
            f = problem.coefficients(problem.profile.on_piece(piece, offset + h * tableau.TIMES))
            guess, middle = _guess(Y, h, None if failed else last), tableau.STAGES // 2
            closed = f.part(middle).closed_loop(Y + guess[middle])
            if not math.isfinite(frobenius(closed[0]) + frobenius(closed[1])):
                raise Overflow("overflows", t)
            self._jacobian = jacobian = Jacobian(*closed, h, f.symmetric, self._jacobian)
            longest = self._longest(jacobian.rates)
            if h > _STRETCH * longest:
                wanted = _SAFETY * longest
                continue
            jacobian.set_step(h)
            memory = h / (1 + h * max(jacobian.rates.real.min(), 0))
            least = self._source_noise[piece] * memory / self.tol
            measure_for = functools.partial(self.measure_for, f, h, least)
            stages = take_step(f, jacobian, Y, h, guess, self.tol, measure_for, self.lag)
            if stages is None or not stages.error < math.inf:
                wanted, failed, self._jacobian = h / _LONGEST, True, None
                continue
            self.counts["newton_iterations"] += stages.iterations
            ratio = _SAFETY * (stages.error or EPS) ** (-1 / (tableau.STAGES + 1))
            if stages.error > 1:
                # Within an unresolved layer the error falls far more slowly than its order says.
                wanted, failed = h * max(ratio**2 if failed else ratio, _SHORTEST), True
                continue
            self.counts["time_steps"] += 1
            self.counts["rejected_steps"] -= 1
            most = 1.0 if failed or stages.iterations > _SLOW_NEWTON else _LONGEST
            next_one = h * min(ratio, most)
            # A step that a break has cut short says nothing against the wanted one.
            return h, stages, f, min(max(next_one, wanted * (h < wanted <= h * ratio**2)), longest)

    def _count(self, t: float, offset: float, h: float) -> None:
        self.counts["rejected_steps"] += 1
        if self.counts["rejected_steps"] + self.counts["time_steps"] > self._most:
            raise GaveUp(
                f"X(t) could not be followed beyond {t:.6g} after the start: "
                f"Radau gave up after {self._most} steps"
            )
        if not offset + h / 2 > offset or not h > SMALLEST * self.duration:
            raise ConvergenceError(
                f"X(t) could not be resolved at {t:.6g} after the start: Radau's steps vanish there"
            )

    def _longest(self, rates: Array) -> float:
        growing = rates.real < -1 / self.duration
        return self._resolved / np.abs(rates[growing]).max() if growing.any() else math.inf

    def _watch(self, step: Step, Y: Array, f: Coefficients) -> None:
        """Near a pole ‖Y‖ grows like 1/(distance), and the quadratic term is what drives it."""
        size, before = frobenius(Y), frobenius(step.Y)
        if not size < _LARGEST:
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
    if last is not None and h <= _EXTRAPOLATED * last.h:
        weights = tableau.lagrange(1 + h / last.h * tableau.POINTS)
        weights[:, -1] -= 1
        Z = (weights @ last.Z.reshape(tableau.STAGES, -1)).reshape(last.Z.shape)
        if frobenius(Z[-1]) <= _PLAUSIBLE * max(frobenius(Y), frobenius(last.Y)):
            return Z
    return np.zeros((tableau.STAGES, *Y.shape))
