"""Radau's flow: its steps' polynomials, with a large start kept apart while it lasts.

A start L Rᵀ that feedback brings down would round away the digits of what is left. So it is kept as

    Y = K - L G⁻¹ R,    where    Z = [[K, L], [R, G]]

solves the Riccati equation whose A, D, S and Q are bordered with zeros. K is the flow from zero.
"""

import functools

import numpy as np

from ndre.errors import SolverError
from ndre.integrators.base import Flow
from ndre.integrators.radau.march import SMALLEST, March, Step
from ndre.integrators.radau.step import Measure
from ndre.integrators.radau.tableau import STAGES, lagrange
from ndre.integrators.small import SmallProblem
from ndre.integrators.varying import VaryingProblem
from ndre.linalg.checks import Array
from ndre.linalg.lowrank import frobenius
from ndre.linalg.machine import require_memory
from ndre.structure import Structure

# Feedback lowers a start by at most ‖S‖‖Y0‖ times the duration. Up to this, three digits are lost.
_HARMLESS_FALL = 1e3
# The start is joined to the rest once it is no larger than this many times that.
_DESCENDED = 10.0
# It is joined too before L and R have grown by this factor, or K exceeds Y by it, or G has shrunk
# to this share in one step: each would cancel digits, and the last comes before a pole.
_MOST_GROWTH, _LEAST_SHARE = 1e3, 0.3


class RadauFlow(Flow):
    """`problem` is the equation as it was given, and `varying` the form in which it is stepped."""

    def __init__(
        self,
        problem: SmallProblem,
        varying: VaryingProblem,
        duration: float,
        tol: float,
        floor: float,
    ) -> None:
        super().__init__(problem, duration)
        self.counts = {"time_steps": 0, "rejected_steps": 0, "newton_iterations": 0}
        self._steps: list[Step] = []
        t, Y = 0.0, varying.Y0
        if duration * (pull := frobenius(varying.S) * frobenius(Y)) > _HARMLESS_FALL:
            # Errors in G are measured against G at a step's end, but Y has G⁻¹ all along the step.
            # So the steps start at the pace of the fall, and differ between two tolerances.
            t, Y = self._descend(varying, tol, _HARMLESS_FALL / pull * tol ** (1 / (STAGES + 1)))
        if t < duration:
            march = March(varying, duration, tol, functools.partial(_relative, floor), self.counts)
            for step in march.steps(t, Y):
                self._keep(step)
        self.landmarks = np.minimum([step.end for step in self._steps], duration)
        #: The largest estimated error of a single step.
        self.local_error = max(step.error for step in self._steps)

    def _keep(self, step: Step) -> None:
        self._steps.append(step)
        numbers = len(self._steps) * (step.Y.size + step.Z.size)
        require_memory(2.0 * numbers, f"the polynomials of {len(self._steps)} steps", "raise rtol")

    def _descend(
        self, varying: VaryingProblem, tol: float, first_step: float
    ) -> tuple[float, Array]:
        """Step the bordered equation for as long as that is the more accurate."""
        t, Y, shape = 0.0, varying.Y0, varying.Y0.shape
        bordered = _bordered(varying)
        first = _blocks(bordered.Y0, shape)
        march = March(
            bordered, self.duration, tol, functools.partial(_by_blocks, shape), self.counts
        )
        try:
            for step in march.steps(0.0, bordered.Y0, first_step):
                K, L, R, G = _blocks(step.Y + step.Z[-1], shape)
                stages = _blocks(step.Y + step.Z, shape)[-1]
                shares = np.linalg.eigvals(np.linalg.solve(_blocks(step.Y, shape)[-1], stages))
                growth = frobenius(L) / frobenius(first[1]) * frobenius(R) / frobenius(first[2])
                if not (shares.real.min() > _LEAST_SHARE and growth < _MOST_GROWTH):
                    break
                joined = self._joined(step.Y + step.Z[-1])
                if not frobenius(K) < _MOST_GROWTH * frobenius(joined):
                    break
                self._keep(step)
                t, Y = step.end, joined
                if frobenius(Y - K) <= _DESCENDED * frobenius(K):
                    break
            else:
                t = self.duration
        except (SolverError, np.linalg.LinAlgError):
            pass  # the flow from zero may fail where Y does not, and Y's own steps will tell
        return t, Y

    def _joined(self, Z: Array) -> Array:
        if Z.shape == self.problem.Y0.shape:
            return Z
        K, L, R, G = _blocks(Z, self.problem.Y0.shape)
        Y = K - L @ np.linalg.solve(G, R)
        return (Y + Y.T) / 2 if self.problem.symmetric else Y

    def values(self, times: Array) -> list[Array]:
        owners = np.minimum(np.searchsorted(self.landmarks, times), len(self._steps) - 1)
        steps = [self._steps[owner] for owner in owners]
        weights = lagrange(np.clip(list(map(Step.share, steps, times)), 0, 1))
        return [
            self._joined(step.value(w)) if t else self.problem.Y0
            for step, t, w in zip(steps, times, weights, strict=True)
        ]


def _largest(stack: Array) -> float:
    """The largest norm in a stack, without the overflow of squaring."""
    return max(map(frobenius, stack))


def _relative(floor: float, least: float, values: Array) -> Measure:
    scale = max(frobenius(values[0]), frobenius(values[-1]), floor, least, SMALLEST)
    return lambda changes: frobenius(changes) / scale


def _by_blocks(shape: tuple[int, ...], least: float, values: Array) -> Measure:
    scales = [max(_largest(block), SMALLEST) for block in _blocks(values, shape)]
    scales[0] = max(scales[0], least)

    def measure(changes: Array) -> float:
        pairs = zip(_blocks(changes, shape), scales, strict=True)
        return float(np.max([frobenius(block) / scale for block, scale in pairs]))

    return measure


def _blocks(Z: Array, shape: tuple[int, ...]) -> tuple[Array, Array, Array, Array]:
    n, p = shape
    return Z[..., :n, :p], Z[..., :n, p:], Z[..., n:, :p], Z[..., n:, p:]


def _bordered(problem: VaryingProblem) -> VaryingProblem:
    """Y0 = -L G⁻¹ R with columns of norm one, so that G carries the start's size."""
    assert problem.Y0_factors is not None
    L, R = problem.Y0_factors
    used = L.any(axis=0) & R.any(axis=0)
    L, R, rank = L[:, used], R[:, used], int(used.sum())
    sizes = [np.array([frobenius(column) for column in Z.T]) for Z in (L, R)]
    L, R, G = L / sizes[0], R / sizes[1], np.diag(-1 / sizes[0] / sizes[1])
    Z = np.block([[0 * problem.Y0, L], [R.T, G]])
    factors = problem.S_factors and tuple(np.pad(F, ((0, rank), (0, 0))) for F in problem.S_factors)
    parts = [np.pad(stack, ((0, 0), (0, rank), (0, rank))) for stack in problem.parts]
    return problem.rebuilt(
        parts=parts, Y0=(Z, np.eye(Z.shape[1])), structure=Structure.GENERAL, S_factors=factors
    )
