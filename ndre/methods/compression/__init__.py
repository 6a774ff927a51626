"""The fast path: shrink diagonal-plus-low-rank coefficients before solving."""

import dataclasses
import math

import numpy as np

from ndre.accuracy.scales import Errors, Norm, Path, Weight, weighted
from ndre.errors import SolverError
from ndre.integrators.base import Flow
from ndre.linalg.checks import Array
from ndre.linalg.diagonal import DiagonalPlusLowRank
from ndre.linalg.embedded import Embedded, Embedding, Factor, Identity
from ndre.linalg.lowrank import LowRank, triangular_factor
from ndre.linalg.machine import threads_for
from ndre.methods.base import Lifted, Method, Task, Trajectory
from ndre.methods.compression.octaves import OctaveBasis
from ndre.problem import Problem, Side
from ndre.solution import Solution

# On [1, 2], polynomials approach a function that is analytic for Re d > 0 by this factor a degree.
_GAIN = 3 + 8**0.5
_MOST_TERMS = 20


def solve_compressed(task: Task, method: Method) -> Solution | None:
    """Run `method` on the problem projected onto octave bases; None if they do not fit."""
    problem = task.problem
    if problem.has_mass or not any(
        isinstance(Z, DiagonalPlusLowRank) and Z.shape[0] > 1000 for Z in (problem.A, problem.D)
    ):
        return None
    terms, sides = _terms(task), problem.sides()
    for attempt in (terms, max(terms + 6, _MOST_TERMS)):
        with threads_for(0):
            left, right = (_basis(side, attempt, task.duration) for side in sides)
            if left is None and right is None:
                return None
            small = _compressed(problem, left, right)
            norm = Norm(_weight(left, task.norm.left), _weight(right, task.norm.right))
        try:
            solution = method.run(dataclasses.replace(task, problem=small, norm=norm))
        except SolverError:
            if attempt >= _MOST_TERMS:
                raise
            continue  # a pole has to survive a compression that is exact to rounding
        if not isinstance(lifted := solution.trajectory, Lifted):
            return None
        # The long sums of the compression round like some thirty changes of the last bit.
        rounding = 30 * solution.stats.get("rounding", 0.0)
        if rounding > max(task.rtol, 1e-11):
            return None
        lost = _lost(solution, lifted, norm, left, right)
        if lost.interval <= max(task.rtol, solution.error_estimate) and (
            (lost.outputs <= np.maximum(task.rtol, solution.errors)).all()
        ):
            solution.errors = np.maximum(solution.errors, lost.outputs)
            within = lost.outputs[lost.outputs <= task.rtol].max(initial=lost.interval)
            solution.error_estimate = max(solution.error_estimate, float(within), rounding)
            solution.stats.update(compressed_size=max(small.shape), terms_per_octave=attempt)
            n, p = problem.shape
            V, W = Factor(_embedding(left, n), lifted.V), Factor(_embedding(right, p), lifted.W)
            solution.trajectory = full = _Expanded(V, W, lifted.flow)
            solution.X = [full.lift(X.Y) for X in solution.X]
            solution.X_dot = [full.lift(X.Y) for X in solution.X_dot]
            return solution
    return None


def _terms(task: Task) -> int:
    """Near a critical case, an error in the coefficients grows with the time for which it acts."""
    coefficients = task.problem.A, task.problem.D
    slowest = max(np.abs(Z.d).min() for Z in coefficients if isinstance(Z, DiagonalPlusLowRank))
    growth = math.inf if task.steady else max(1.0, task.duration * slowest / 10)
    return min(math.ceil(math.log(min(growth / task.rtol, 1e20), _GAIN)) + 2, _MOST_TERMS)


def _basis(side: Side, terms: int, horizon: float) -> OctaveBasis | None:
    if not isinstance(side.operator, DiagonalPlusLowRank):
        return None
    basis = OctaveBasis(side.operator, side.start, terms, horizon)
    return basis if 0 < basis.size <= basis.n / 2 and basis.width <= 8 else None


def _weight(basis: OctaveBasis | None, weight: Weight) -> Weight:
    return weight if basis is None or weight is None else basis.weighted(weight)


def _embedding(basis: OctaveBasis | None, n: int) -> Embedding:
    return Identity(n) if basis is None else basis


def _compressed(problem: Problem, left: OctaveBasis | None, right: OctaveBasis | None) -> Problem:
    A = problem.A if left is None else left.build()
    D = problem.D if right is None else right.build().T

    Pl, Pr = _embedding(left, problem.shape[0]), _embedding(right, problem.shape[1])

    def term(X: LowRank, rows: Embedding, columns: Embedding) -> LowRank:
        return LowRank.from_core(rows.restrict(X.V), X.Y, columns.restrict(X.W))

    S = problem.S
    if isinstance(S, LowRank):
        S = term(S, Pr, Pl)
    elif left is not None:
        S = _sandwich(S, Pr, left)
    elif right is not None:
        S = _sandwich(S.T, Pl, right).T
    Q, X0 = term(problem.Q, Pl, Pr), term(problem.X0, Pl, Pr)
    return problem.derived(A=A, D=D, S=S, Q=Q, X0=X0, symmetric=False)


def _sandwich(S: Array, rows: Embedding, columns: OctaveBasis) -> Array:
    """The compressed S, a few columns at a time, as the whole basis may not fit in memory."""
    chunks = np.array_split(np.eye(columns.size), math.ceil(columns.size / 32), axis=1)
    return np.hstack([rows.restrict(S @ columns.expand(C)) for C in chunks])


def _lost(
    solution: Solution,
    lifted: Lifted,
    norm: Norm,
    left: OctaveBasis | None,
    right: OctaveBasis | None,
) -> Errors:
    """The error of the compression, from the weight of X on the highest polynomials."""
    path = Path(lifted.flow, solution.t, norm.on(lifted.V, lifted.W))
    path.samples = path.samples[::-3][::-1]
    path.remember(solution.t, [X.Y for X in solution.X])
    tails = []
    if left is not None:
        tail = triangular_factor(weighted(norm.left, left.tail(lifted.V)))
        tails.append(path.norm._replace(left=tail))
    if right is not None:
        tail = triangular_factor(weighted(norm.right, right.tail(lifted.W)))
        tails.append(path.norm._replace(right=tail))

    def gaps(times: Array) -> Array:
        return np.array([math.hypot(*(tail(Y) for tail in tails)) for Y in path.values(times)])

    return path.errors(gaps) * (1 / _GAIN)


@dataclasses.dataclass(frozen=True)
class _Expanded(Trajectory):
    left: Factor
    right: Factor
    flow: Flow

    def lift(self, Y: Array) -> LowRank:
        return Embedded(self.left, Y, self.right)
