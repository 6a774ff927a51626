"""The structured path: shrink diagonal-plus-low-rank coefficients before solving.

With the block-diagonal bases P and Pᵣ of `octaves`, X = P Y Pᵣᵀ, and Y solves the equation with
PᵀA P, PᵣᵀD Pᵣ, PᵣᵀS P and PᵀQ Pᵣ. Its order is a few hundred, whatever n is.
"""

import dataclasses
import math
from typing import Any

import numpy as np

from ndre.accuracy.scales import Errors, Norm, Path, Weight, weighted
from ndre.errors import SolverError
from ndre.linalg.checks import Array
from ndre.linalg.diagonal import DiagonalPlusLowRank
from ndre.linalg.factor import Factor
from ndre.linalg.foreign import as_operator
from ndre.linalg.lowrank import LowRank, triangular_factor
from ndre.linalg.machine import threads_for
from ndre.methods.base import Lifted, Method, Task
from ndre.methods.compression.octaves import OctaveBasis
from ndre.methods.compression.varying import common_form, compressed_parts
from ndre.problem import Problem
from ndre.solution import Solution

# On [1, 2], polynomials approach a function that is analytic for Re d > 0 by this factor a degree.
_GAIN = 3 + 8**0.5
# So many terms are exact to rounding. A second attempt takes at least six more than the first.
_MOST_TERMS, _MORE_TERMS = 20, 6
# The compressed order is 300 to 500, and has to be at most half of the full one to pay.
_LEAST_ORDER = 1000
# With more generators than this, the compressed order is beyond a few thousand.
_MOST_GENERATORS = 8
# An error in the coefficients begins to add up after so many of the slowest time scales.
_FORGOTTEN_AFTER = 10
# The long sums of the compression round like so many changes of the last bit. Up to this level
# the general path would do no better.
_SUM_ROUNDINGS, _TOLERABLE_ROUNDING = 30, 1e-11
# So many columns of a basis are formed at a time, as the whole may not fit in memory.
_CHUNK_COLUMNS = 32
# The loss is smooth in log t, so that every third sample is enough for it.
_THINNING = 3


def solve_compressed(task: Task, method: Method) -> Solution | None:
    """Run `method` on the problem projected onto octave bases; None if they do not fit."""
    problem, equation = task.problem, task.equation
    if problem.has_mass or max(problem.shape) <= _LEAST_ORDER:
        return None
    if equation is None:
        forms = [as_operator(problem.A, "A").as_diagonal(), _right_form(problem)]
    else:
        forms = [common_form(term) for term in (equation.A, equation.Dt)[: 2 - problem.symmetric]]
    diagonals = [form.d for form in forms if form is not None]
    if not any(len(d) > _LEAST_ORDER for d in diagonals):
        return None
    terms = _terms(task, diagonals)
    starts = [np.hstack([problem.Q.left, problem.X0.left])]
    starts.append(np.hstack([problem.Q.right, problem.X0.right]))
    for attempt in (terms, max(terms + _MORE_TERMS, _MOST_TERMS)):
        with threads_for(0):
            bases = [
                _basis(*pair, attempt, task.duration) for pair in zip(forms, starts, strict=False)
            ]
            left, right = bases[0], bases[-1]
            if left is None and right is None:
                return None
            small = _compressed(task, left, right)
            norm = Norm(_weight(left, task.norm.left), _weight(right, task.norm.right))
        try:
            solution = method.run(dataclasses.replace(small, norm=norm))
        except SolverError:
            if attempt >= _MOST_TERMS:
                raise
            continue  # a pole has to survive a compression that is exact to rounding
        if not isinstance(lifted := solution.trajectory, Lifted):
            return None
        if (rounding := _SUM_ROUNDINGS * lifted.rounding) > max(task.rtol, _TOLERABLE_ROUNDING):
            return None
        lost = _lost(solution, lifted, norm, left, right)
        if lost.interval <= max(task.rtol, solution.error_estimate) and (
            (lost.outputs <= np.maximum(task.rtol, solution.errors)).all()
        ):
            solution.errors = np.maximum(solution.errors, lost.outputs)
            within = lost.outputs[lost.outputs <= task.rtol].max(initial=lost.interval)
            solution.error_estimate = max(solution.error_estimate, float(within), rounding)
            solution.stats.update(
                compressed_size=max(small.problem.shape), terms_per_octave=attempt
            )
            factors = Factor(lifted.V, left), Factor(lifted.W, right)
            Lifted(*factors, lifted.flow, rounding=lifted.rounding).take_over(solution)
            return solution
    return None


def _terms(task: Task, diagonals: list[Array]) -> int:
    """Near a critical case, an error in the coefficients grows with the time for which it acts."""
    if task.steady:
        return _MOST_TERMS
    slowest = max(np.abs(d).min() for d in diagonals)
    growth = max(1.0, task.duration * slowest / _FORGOTTEN_AFTER)
    return math.ceil(min(math.log(growth / task.rtol, _GAIN) + 2, _MOST_TERMS))


def _right_form(problem: Problem) -> DiagonalPlusLowRank | None:
    form = as_operator(problem.D, "D").as_diagonal()
    return None if form is None else form.T


def _basis(
    form: DiagonalPlusLowRank | None, start: Array, terms: int, horizon: float
) -> OctaveBasis | None:
    if form is None:
        return None
    basis = OctaveBasis(form, start, terms, horizon)
    return basis if 0 < basis.size <= basis.n / 2 and basis.width <= _MOST_GENERATORS else None


def _weight(basis: OctaveBasis | None, weight: Weight) -> Weight:
    return weight if basis is None or weight is None else basis.weighted(weight)


def _restricted(basis: OctaveBasis | None, Z: Array) -> Array:
    return Z if basis is None else basis.restrict(Z)


def _compressed(task: Task, left: OctaveBasis | None, right: OctaveBasis | None) -> Task:
    problem, equation = task.problem, task.equation
    A = problem.A if left is None else left.build()
    D = problem.D if right is None else (A if right is left else right.build()).T

    def term(X: LowRank, rows: OctaveBasis | None, columns: OctaveBasis | None) -> LowRank:
        return LowRank.from_core(_restricted(rows, X.V), X.Y, _restricted(columns, X.W))

    def feedback(S: Any) -> Any:
        if isinstance(S, LowRank):
            return term(S, right, left)
        if left is not None:
            return _sandwich(S, right, left)
        return S if right is None else _sandwich(S.T, left, right).T

    rest = problem.derived(A=A, D=D, X0=term(problem.X0, left, right), symmetric=False)
    if equation is None:
        small = rest.derived(S=feedback(problem.S), Q=term(problem.Q, left, right))
        return dataclasses.replace(task, problem=small)
    equation = equation.assembled(
        equation.A if left is None else compressed_parts(equation.A, left, A.d),
        equation.Dt if right is None else compressed_parts(equation.Dt, right, D.d),
        equation.S.map(feedback),
        equation.Q.map(lambda Q: term(Q, left, right)),
        rest,
        problem.symmetric,
    )
    return dataclasses.replace(task, problem=equation.constant, equation=equation)


def _sandwich(S: Array, rows: OctaveBasis | None, columns: OctaveBasis) -> Array:
    """The compressed form of a full or sparse S."""
    chunks = np.array_split(np.eye(columns.size), math.ceil(columns.size / _CHUNK_COLUMNS), axis=1)
    return np.hstack([_restricted(rows, S @ columns.expand(C)) for C in chunks])


def _lost(
    solution: Solution,
    lifted: Lifted,
    norm: Norm,
    left: OctaveBasis | None,
    right: OctaveBasis | None,
) -> Errors:
    """The error of the compression, from the weight of X on the highest polynomials."""
    path = Path(lifted.flow, solution.t, norm.on(lifted.V, lifted.W))
    path.samples = path.samples[::-_THINNING][::-1]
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
