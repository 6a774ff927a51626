"""The loop of a projection with varying coefficients: project, integrate, estimate, grow.

Early small equations are solved loosely, since they only show where to grow. The last two differ in
their bases, their steps and their rounding, so that their distance covers all three.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from ndre.accuracy import rounding
from ndre.accuracy.scales import Errors, Norm, Path
from ndre.errors import BlowUpError
from ndre.integrators.base import Integrator
from ndre.integrators.small import Factors, jitterer
from ndre.integrators.varying import VaryingProblem
from ndre.krylov.basis import Space
from ndre.linalg.checks import Array
from ndre.linalg.lowrank import LowRank, triangular_factor
from ndre.linalg.machine import threads_for
from ndre.methods.base import Lifted, Record, Task, as_columns, zero_solution
from ndre.methods.projection.progress import Progress
from ndre.methods.varying import settle
from ndre.methods.varying.equation import Equation
from ndre.methods.varying.outside import Outside, Sampled, outside
from ndre.methods.varying.sides import Projected, VaryingSide
from ndre.solution import Solution

# A Krylov space is first looked at after so many blocks, as in the constant case.
_FIRST_STEPS = 8
# The bases grow by between these shares, and by at least so many columns, from check to check.
# A greedy basis chooses worse columns when it takes more at once.
_LEAST_GROWTH, _MOST_GROWTH, _MOST_GREEDY_GROWTH, _LEAST_COLUMNS = 0.12, 0.6, 0.4, 6
# The error is not expected to fall below this share from one check to the next.
_BEST_GAIN = 3e-3
# A side whose error is below this share of the other's is left as it is for now.
_MINOR = 0.03
# Two flows with tolerances this far apart do not share their errors.
_DISTINCT = 10.0
# A stall above this error is not put down to rounding.
_LOUDEST_NOISE = 1e-6
# So many successive bases have to give a pole's time to this share, and the last has to be this
# accurate, this share of the way there. Their steps have this tolerance.
_AGREEING_POLES, _SAME_TIME, _BEFORE_POLE, _ACCURATE_BEFORE_POLE = 3, 1e-5, 0.9, 1e-3
_POLE_TOLERANCE = 1e-7


@dataclasses.dataclass
class _Check:
    """One projected solution. With a `blow_up`, its path ends shortly before that."""

    pair: tuple[Projected, Projected]
    small: VaryingProblem
    path: Path
    missed: list[Outside]
    blow_up: BlowUpError | None = None
    errors: Errors | None = None

    @property
    def outside(self) -> float:
        return math.hypot(self.missed[0].error, self.missed[-1].error)


class Limits(NamedTuple):
    """How far the bases may grow."""

    steps: int
    dimension: int


def solve_projected(
    task: Task, equation: Equation, space: Space, integrator: Integrator, max_dimension: int
) -> Solution:
    """One pair of bases for the whole interval, and `integrator` on the small equation."""
    constant = equation.constant
    sides: list[VaryingSide] = []
    sources = equation.Q.parts, [Q.T for Q in equation.Q.parts]
    for term, side, parts in zip((equation.A, equation.Dt), constant.sides(), sources, strict=True):
        if not (sides and constant.symmetric):
            setting = constant._factorise, space, task.duration, task.rtol
            sides.append(VaryingSide(term, side, parts, *setting))
    if any(side.empty for side in sides):
        return zero_solution(task)
    return _Loop(task, equation, sides, Limits(space.max_steps, max_dimension)).finish(integrator)


class _Loop:
    def __init__(
        self, task: Task, equation: Equation, sides: list[VaryingSide], limits: Limits
    ) -> None:
        self.task, self.equation, self.sides, self.limits = task, equation, sides, limits
        self.records: list[Record] = []
        self.progress, self.distances = Progress(), settle.Distances()
        self.poles: list[float] = []
        for side in sides:
            if not side.greedy:
                side.basis.grow_to(min(_FIRST_STEPS, limits.steps))

    @property
    def dimension(self) -> int:
        return max(side.basis.size for side in self.sides)

    @property
    def steps(self) -> int:
        return max(side.basis.steps for side in self.sides)

    def finish(self, integrator: Integrator) -> Solution:
        last, found, too_small = self._iterate()
        with threads_for(self.dimension):
            path, result = settle.judged(found, integrator, self.task)
        if too_small and not found.errors.worst <= self.task.rtol:
            result = result.failed(
                f"the error is still {found.errors.worst:.1e}, above rtol = {self.task.rtol:.1e}, "
                f"after {self.steps} steps and {self.dimension} columns; "
                "raise max_steps, max_dimension or rtol"
            )
        stats = {
            "steps": self.steps,
            "solves": sum(side.basis.solves for side in self.sides),
            "factorisations": sum(
                side.typical.factorisations + side.modes.factorisations for side in self.sides
            ),
            "survey_solves": sum(side.modes.solves for side in self.sides),
            "checks": len(self.records),
        }
        left, right = last.pair
        flags = {"orthonormal": left.orthonormal and right.orthonormal, "rounding": found.rounding}
        lifted = Lifted.on(left.subspace.V, right.subspace.V, path.flow, **flags)
        return lifted.solution(path, result, history=as_columns(self.records), stats=stats)

    def _iterate(self) -> tuple[_Check, settle.Settled, bool]:
        """The last check, its errors, and whether the bases have reached their limits."""
        task, tol, floor = self.task, settle.LOOSEST, 0.0
        old: _Check | None = None
        while True:
            complete = all(side.basis.complete for side in self.sides)
            last = self.steps >= self.limits.steps or self.dimension >= self.limits.dimension
            if complete:
                return self._exactly()
            new = self._check(tol, floor)
            self.progress.add(self.dimension, new.outside)
            if new.blow_up is not None:
                self._note_pole(new, last)
                tol, old = min(tol, _POLE_TOLERANCE), None
                self._grow(new, math.inf)
                continue
            self.poles.clear()
            errors = self._errors(new, old)
            task.report(
                self.records,
                step=self.steps,
                dimension=self.dimension,
                error_estimate=errors.worst if errors.worst < math.inf else new.outside,
            )
            if errors.worst <= task.rtol:
                return new, settle.Settled(new.path, errors), False
            if self._at_floor(new, errors):
                return new, settle.Settled(new.path, errors, errors.interval), False
            if last:
                return *self._alone(new), True
            expected = self._grow(new, self.progress.steps_to(task.rtol / 2, 2))
            tol, floor, old = self._next_tolerance(new, expected), settle.floor_from(new.path), new

    def _exactly(self) -> tuple[_Check, settle.Settled, bool]:
        """With bases that are invariant, only the steps and the rounding are left."""
        pair, small, norm = self._project()
        with threads_for(self.dimension):
            found = settle.settled(small, self.task, norm)
        record = {"step": self.steps, "dimension": self.dimension}
        self.task.report(self.records, **record, error_estimate=found.errors.worst)
        return _Check(pair, small, found.path, []), found, False

    def _alone(self, check: _Check) -> tuple[_Check, settle.Settled]:
        """The errors of the last bases, with no larger ones to compare with."""
        errors = check.errors or check.path.uniform(math.inf)
        if errors.worst == math.inf:
            errors = check.path.uniform(max(check.outside, settle.tolerance_of(check.path)))
        return check, settle.Settled(check.path, errors)

    def _project(self) -> tuple[tuple[Projected, Projected], VaryingProblem, Norm]:
        equation, sides = self.equation, (self.sides[0], self.sides[-1])
        projected = [side.projected() for side in self.sides]
        left, right = projected[0], projected[-1]
        V, W = left.subspace.V, right.subspace.V

        # The last bits of a whole factor can be worth far more than those of its projection.
        changed = jitterer(len(self.progress.steps))

        def factors(Z: LowRank) -> Factors:
            F, G = Z.left, Z.right
            if not equation.constant.symmetric:
                return changed(F), changed(G)
            both = changed(np.ones(F.shape))
            return F * both, G * both

        def feedback(S: Array | LowRank) -> Array | Factors:
            if not isinstance(S, LowRank):
                return W.T @ (S @ V)
            L, R = factors(S)
            return W.T @ L, V.T @ R

        def source(Q: LowRank) -> Factors:
            F, G = factors(Q)
            return sides[0].coordinates(left.subspace, F), sides[1].coordinates(right.subspace, G)

        X0 = equation.constant.X0
        Y0 = left.subspace.coordinates(X0.left), right.subspace.coordinates(X0.right)
        S, Q = equation.S.map(feedback).parts, equation.Q.map(source).parts
        parts = left.parts, [T.T for T in right.parts], S, Q
        small = VaryingProblem.of(equation.profile, parts, Y0, equation.structure)
        weights = [_weight(self.task.norm.left, left)]
        weights.append(weights[0] if left is right else _weight(self.task.norm.right, right))
        return (left, right), small, Norm(*weights)

    def _check(self, tol: float, floor: float) -> _Check:
        pair, small, norm = self._project()
        task, blow_up = self.task, None
        with threads_for(self.dimension):
            jittered = small.jittered(jitterer(len(self.progress.steps)))
            while True:
                try:
                    path = settle.radau_path(jittered, task, norm, tol, floor)
                    break
                except BlowUpError as error:
                    blow_up, end = error, _BEFORE_POLE * error.time
                    task = dataclasses.replace(task, duration=end, times=np.array([end]))
                    if not end:
                        raise
            flow, missed = Sampled.of(path), []
        full, terms = self.task.norm, (self.equation.A, self.equation.Dt)
        for i, side in enumerate(self.sides):
            diagonals = np.array([T.diagonal() for T in pair[1 - i].parts])
            rates = terms[1 - i].profile(flow.times) @ diagonals
            seen = flow.transposed() if i else flow
            missed.append(outside(side, pair[i], seen, rates, full[i], norm[1 - i]))
        return _Check(pair, small, path, missed, blow_up)

    def _errors(self, new: _Check, old: _Check | None) -> Errors:
        """The distance from the last solution, if that has no errors in common with this one."""
        path, tol = new.path, settle.tolerance_of(new.path)
        if old is None or (earlier := settle.tolerance_of(old.path)) == tol:
            return path.uniform(math.inf)
        if not (settle.is_tightest(tol) or tol * _DISTINCT <= earlier):
            return path.uniform(math.inf)
        left, right = (_embedding(a, b) for a, b in zip(new.pair, old.pair, strict=True))
        gaps = path.gaps_from(lambda times: [left @ Y @ right.T for Y in old.path.values(times)])
        rough = path.errors(gaps, math.inf)
        errors = path.errors(gaps) if rough.worst < _LOUDEST_NOISE**0.5 else rough
        if max(old.outside, new.outside) <= max(self.task.rtol, _MINOR * errors.worst):
            errors = self.distances.add(errors, path)  # the bases have no part in this distance
        new.errors = errors | path.cancellation | path.uniform(new.outside)
        return new.errors

    def _at_floor(self, new: _Check, errors: Errors) -> bool:
        """Whether neither larger bases nor tighter steps gain any more."""
        if self.distances.at_floor and new.errors is not None:
            return True
        levelled = self.progress.has_levelled() and min(self.progress.values) < _LOUDEST_NOISE
        return levelled and new.outside > self.task.rtol and errors.worst < math.inf

    def _note_pole(self, check: _Check, last: bool) -> None:
        """A pole of the small equation is the problem's own only if larger bases repeat it."""
        assert check.blow_up is not None
        self.task.report(self.records, step=self.steps, dimension=self.dimension)
        self.poles = [*self.poles[1 - _AGREEING_POLES :], check.blow_up.time]
        same = max(self.poles) - min(self.poles) <= _SAME_TIME * max(self.poles)
        if len(self.poles) == _AGREEING_POLES and same and check.outside <= _ACCURATE_BEFORE_POLE:
            raise check.blow_up
        if last:
            raise rounding.uncertain(check.blow_up)

    def _grow(self, check: _Check, wanted: float) -> float:
        """Grow the bases towards the wanted size, and give the error that is then expected."""
        size = self.dimension
        most = _MOST_GREEDY_GROWTH if any(side.greedy for side in self.sides) else _MOST_GROWTH
        share = min(max(wanted / size - 1, _LEAST_GROWTH), most)
        if check.outside <= self.task.rtol and check.blow_up is None:
            share = _LEAST_GROWTH
        for side, missed in zip(self.sides, check.missed, strict=True):
            if missed.error >= _MINOR * check.outside or check.outside <= self.task.rtol:
                columns = max(math.ceil(share * side.basis.size), _LEAST_COLUMNS)
                room = max(self.limits.dimension - side.basis.size, 1)
                side.grow(min(columns, room), missed.samples, self.limits.steps)
        gain = math.exp(-self.progress.rate(2) * (self.dimension - size))
        return check.outside * max(gain, _BEST_GAIN)

    def _next_tolerance(self, check: _Check, expected: float) -> float:
        tol, rtol = settle.tolerance_of(check.path), self.task.rtol
        stuck = self.progress.stalled(1) and check.outside < _LOUDEST_NOISE
        if stuck or (tol <= rtol and check.outside <= _DISTINCT * rtol):
            return settle.tighter(tol)
        # Only a solution that may pass is worth accurate steps.
        return min(tol, expected if expected > rtol / _MINOR / 2 else settle.FIRST_SHARE * rtol)


def _weight(weight: Array | None, side: Projected) -> Array | None:
    """What takes a side's coordinates to the user's units."""
    if weight is None:
        return None if side.orthonormal else side.subspace.rotation
    V = side.subspace.V
    return triangular_factor(weight[:, None] * V if weight.ndim == 1 else weight @ V)


def _embedding(new: Projected, old: Projected) -> Array:
    """The matrix that carries the coordinates of an earlier basis into a later one's."""
    later, earlier = new.subspace.rotation, old.subspace.rotation
    assert later is not None and earlier is not None
    return np.linalg.solve(later, np.pad(earlier, ((0, len(later) - len(earlier)), (0, 0))))
