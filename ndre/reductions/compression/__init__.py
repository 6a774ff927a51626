"""The structured path: compress diagonal-plus-low-rank coefficients before solving.

With the block-diagonal bases P and Pᵣ of the module `octaves`, X = P Y Pᵣᵀ, and Y solves the
equation with PᵀA P, PᵣᵀD Pᵣ, PᵣᵀS P and PᵀQ Pᵣ. Its order is a few hundred, whatever n is. A side
whose basis is None is left as it is.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from ndre.accuracy.compressed import Compression, Embedding, strict_cutoff
from ndre.accuracy.growth import Growth
from ndre.accuracy.scales import Norm, Weight
from ndre.answer import Answer, Solve
from ndre.linalg.checks import Array
from ndre.linalg.diagonal import DiagonalPlusLowRank
from ndre.linalg.factor import Factor
from ndre.linalg.lowrank import LowRank
from ndre.linalg.machine import threads_for
from ndre.linalg.operators import Operator
from ndre.logs import logger
from ndre.problem import Problem, left_operator, right_operator
from ndre.reductions.compression.common_diagonal import common_form, compressed_parts
from ndre.reductions.compression.octaves import OctaveBasis
from ndre.task import Task
from ndre.trajectory import Lifted

# Factor by which each degree lowers a polynomial's error on [1, 2], for a function that is analytic
# for Re d > 0.
_ERROR_RATIO_PER_DEGREE = 3 + 8**0.5
# Number of polynomials per octave with which the compression is exact to rounding.
_MOST_TERMS = 20
# Number of compressions that are tried. A later one keeps the states that turned out to grow.
_MOST_ATTEMPTS = 3
# Error of the cutoff (see `accuracy.growth`) that is tolerated, as a fraction of its distance from
# the lowest compressed rate.
_CUTOFF_ERROR = 0.2
# Logarithm of the factor by which a compressed state may outgrow X. Two extra polynomials make up
# for it.
_HARMLESS_EXPONENT = 2.0
# Order up to which compression does not pay: it leaves 300 to 500 states, and has to halve them.
_LEAST_ORDER = 1000
# Largest number of generators (see `octaves`). With more, the compressed order is beyond a few
# thousand.
_MOST_GENERATORS = 8
# Time, in units of the slowest time scale, after which an error in the coefficients adds up.
_TIME_SCALES_OF_MEMORY = 10
# Rounding error of the compression's sums of length n / the effect of the data's last bits.
_LONG_SUM_FACTOR = 30
# Relative error from those sums up to which the uncompressed equation would do no better.
_TOLERABLE_ROUNDING = 1e-11
# Number of a basis's columns that are formed at a time, as the whole may not fit in memory.
_CHUNK_COLUMNS = 32


def is_worth_compressing(task: Task) -> bool:
    """Whether the problem is large and has no mass matrix. The forms of A and D come later."""
    return not task.problem.has_mass and max(task.problem.shape) > _LEAST_ORDER


def solve_compressed(task: Task, rest: Solve) -> Answer | None:
    """Solve the problem projected onto octave bases; None if it does not lend itself to that."""
    problem, equation = task.problem, task.equation
    if equation is None:
        forms = [_diagonal_form(left_operator(problem)), _diagonal_form(right_operator(problem))]
    else:
        forms = [common_form(term) for term in (equation.A, equation.Dt)[: 2 - problem.symmetric]]
    diagonals = [form.d for form in forms if form is not None]
    if not any(len(d) > _LEAST_ORDER for d in diagonals):
        return None
    terms = _terms_per_octave(task, diagonals)
    starts = [np.hstack([problem.Q.left, problem.X0.left])]
    starts.append(np.hstack([problem.Q.right, problem.X0.right]))
    stable = len(diagonals) == len(forms) and min(d.min() for d in diagonals) >= 0
    cutoffs = [-1 / task.duration] * len(forms)
    for _ in range(_MOST_ATTEMPTS):
        with threads_for(0):
            bases = [_basis(*side, terms) for side in zip(forms, starts, cutoffs, strict=False)]
            left, right = bases[0], bases[-1]
            if left is None and right is None:
                return None
            small = _compressed(task, left, right)
        logger.info(
            "reduction: compressed with %d terms an octave, X is %d×%d", terms, *small.problem.shape
        )
        answer = rest(small)
        answer.stats.update(
            path="structured", compressed_size=max(small.problem.shape), terms_per_octave=terms
        )
        if answer.evidence is None:
            return None if answer.X else answer
        if _LONG_SUM_FACTOR * _rounding(answer) > max(task.rtol, _TOLERABLE_ROUNDING):
            logger.info("the problem is too sensitive for the rounding errors of a compression")
            return None
        # Only the solution shows which states grow relative to X, and so must not be compressed.
        growth = Growth.of(answer.evidence.path, stable)
        needed = [strict_cutoff(growth, i, task.duration) for i in range(len(forms))]
        harmful = [cutoff - _HARMLESS_EXPONENT / task.duration for cutoff in needed]
        if not any(map(_is_too_near, bases, cutoffs, harmful)):
            if task.unshifted is not None:  # the shift's terms cancel only between the two sides
                small = _compressed(task.replace(problem=task.unshifted), left, right)
            return _expanded(answer, small, left, right, growth)
        cutoffs = [cutoff + 1 / task.duration for cutoff in needed]
    return None


def _rounding(answer: Answer) -> float:
    """The measured effect of the last bits of the compressed data."""
    return answer.trajectory.rounding if isinstance(answer.trajectory, Lifted) else 0.0


def _expanded(
    answer: Answer, small: Task, left: OctaveBasis | None, right: OctaveBasis | None, growth: Growth
) -> Answer:
    """The answer to the compressed task in all the states, with what the final check needs."""
    lifted = answer.trajectory
    assert isinstance(lifted, Lifted) and answer.evidence is not None
    answer.error_estimate = max(answer.error_estimate, _LONG_SUM_FACTOR * lifted.rounding)
    factors = Factor(lifted.V, left), Factor(lifted.W, right)
    Lifted(*factors, lifted.flow, rounding=lifted.rounding).replace_bases_of(answer)
    embeddings = Embedding(_expansion(left)), Embedding(_expansion(right))
    compression = Compression(embeddings, small.terms, small.problem.X0, growth)
    answer.evidence = answer.evidence._replace(compression=compression)
    return answer


def _terms_per_octave(task: Task, diagonals: list[Array]) -> int:
    """The number of polynomials per octave that rtol needs.

    Near a critical case, an error in the coefficients grows with the time for which it acts.
    """
    if task.steady:
        return _MOST_TERMS
    slowest = max(np.abs(d).min() for d in diagonals)
    growth = max(1.0, task.duration * slowest / _TIME_SCALES_OF_MEMORY)
    degrees = math.log(growth / task.rtol, _ERROR_RATIO_PER_DEGREE)
    return math.ceil(min(degrees + 2, _MOST_TERMS))


def _diagonal_form(A: Operator) -> DiagonalPlusLowRank | None:
    """A as diagonal plus low rank, or None. A sparse matrix counts if it is diagonal."""
    if (form := A.as_diagonal()) is not None or (entries := A.as_entries()) is None:
        return form
    matrix, U, V = entries
    if not sp.issparse(matrix) or matrix.count_nonzero() > np.count_nonzero(matrix.diagonal()):
        return None
    return DiagonalPlusLowRank(matrix.diagonal(), U, V)


def _basis(
    form: DiagonalPlusLowRank | None, start: Array, cutoff: float, terms: int
) -> OctaveBasis | None:
    """One side's octave basis; None unless it halves the order and has few generators."""
    if form is None:
        return None
    basis = OctaveBasis(form, start, terms, cutoff)
    return basis if 0 < basis.size <= basis.n / 2 and basis.width <= _MOST_GENERATORS else None


def _is_too_near(basis: OctaveBasis | None, used: float, needed: float) -> bool:
    """Whether the `needed` cutoff is too far above the `used` one for the basis's octaves."""
    return basis is not None and needed > used + _CUTOFF_ERROR * (basis.lowest - used)


def _expansion(basis: OctaveBasis | None) -> Callable[[Array], Array]:
    return np.asarray if basis is None else basis.expand


def _weight(basis: OctaveBasis | None, weight: Weight) -> Weight:
    return weight if basis is None or weight is None else basis.weighted(weight)


def _restricted(basis: OctaveBasis | None, Z: Array) -> Array:
    return Z if basis is None else basis.restrict(Z)


def _compressed(task: Task, left: OctaveBasis | None, right: OctaveBasis | None) -> Task:
    """The task projected onto the bases."""
    problem, equation = task.problem, task.equation

    def compressed(basis: OctaveBasis, side: Callable[[Problem], Operator]) -> DiagonalPlusLowRank:
        return basis.compressed(_diagonal_form(side(problem)) if equation is None else None)

    A = problem.A if left is None else compressed(left, left_operator)
    D = problem.D
    if right is not None:
        D = (A if right is left else compressed(right, right_operator)).T

    def term(X: LowRank, rows: OctaveBasis | None, columns: OctaveBasis | None) -> LowRank:
        return LowRank.from_core(_restricted(rows, X.V), X.Y, _restricted(columns, X.W))

    def feedback(S: Any) -> Any:
        if isinstance(S, LowRank):
            return term(S, right, left)
        if left is not None:
            return _compressed_matrix(S, right, left)
        return S if right is None else _compressed_matrix(S.T, left, right).T

    gain = task.norm.gain and task.norm.gain.on(lambda Z: _restricted(left, Z), _expansion(right))
    norm = Norm(_weight(left, task.norm.left), _weight(right, task.norm.right), gain)
    task = dataclasses.replace(task, norm=norm)
    without_S_and_Q = problem.derived(A=A, D=D, X0=term(problem.X0, left, right), symmetric=False)
    if equation is None:
        small = without_S_and_Q.derived(S=feedback(problem.S), Q=term(problem.Q, left, right))
        return dataclasses.replace(task, problem=small)
    equation = equation.assembled(
        equation.A if left is None else compressed_parts(equation.A, left, A.d),
        equation.Dt if right is None else compressed_parts(equation.Dt, right, D.d),
        equation.S.map(feedback),
        equation.Q.map(lambda Q: term(Q, left, right)),
        without_S_and_Q,
        problem.symmetric,
    )
    return dataclasses.replace(task, problem=equation.constant, equation=equation)


def _compressed_matrix(S: Array, rows: OctaveBasis | None, columns: OctaveBasis) -> Array:
    """``rowsᵀ S columns`` for a full or sparse S."""
    chunks = np.array_split(np.eye(columns.size), math.ceil(columns.size / _CHUNK_COLUMNS), axis=1)
    return np.hstack([_restricted(rows, S @ columns.expand(C)) for C in chunks])
