"""Newton's method on the algebraic equation, the paper's (1.2), from a good guess Y:

    (A - Y S) H + H (D - S Y) = Q - A Y - Y D + Y S Y,    Y ← Y + H.

The left side is factorised once, at the guess. `newton` is the iteration; its callers choose how
the residual is computed and solved with, and when to stop.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la

from ndre.accuracy.scales import Errors, SolutionPath
from ndre.integrators.small import SmallProblem
from ndre.linalg.checks import EPS, Array
from ndre.linalg.doubledouble import DoubleDouble, norm, rounded
from ndre.linalg.lowrank import frobenius
from ndre.linalg.sylvester import schur_solver, triangular_solve
from ndre.steady.equilibrium import Equilibrium

# Relative size of the first correction above which the guess may belong to another root.
_LARGEST_FIRST_CORRECTION = 1e-2
# Least factor by which each correction has to shrink. Less means that the solves are too
# inaccurate.
_LEAST_CONTRACTION = 4
# Decay rate / the fastest rate below which a Schur form no longer resolves a mode.
_SLOWEST_RESOLVED_RATE = 1e-8
# Relative error that is only rounding.
_ROUNDING_ERROR = 1e-15
# Number of corrections beyond which doubling from zero would have been cheaper.
_MOST_CHEAP_CORRECTIONS = 8
# Size of a correction, relative to Y, that is too far below the last bit to change it.
_NEGLIGIBLE_CORRECTION = EPS / 16


class Iterate(NamedTuple):
    """Y after the correction H.

    `change` is ‖H‖ relative to the guess, and `contraction` is ‖H‖ relative to the previous H.
    """

    Y: Any
    H: Array
    change: float
    contraction: float


def newton(Y: Any, correction: Callable[[Any], Array]) -> Iterator[Iterate]:
    """The iterates, for as long as they converge. Y is an array or a DoubleDouble."""
    size, previous = norm(Y) or 1.0, None
    while True:
        change = frobenius(H := correction(Y)) / size
        largest = _LARGEST_FIRST_CORRECTION if previous is None else previous / _LEAST_CONTRACTION
        if not (change < largest or change <= _NEGLIGIBLE_CORRECTION):
            return
        Y = Y + H
        # The first step, from the guess itself, converges quadratically.
        yield Iterate(Y, H, change, change / previous if previous else change)
        if change <= _NEGLIGIBLE_CORRECTION:
            return
        previous = change


def stable_root_near(problem: SmallProblem, guess: Array) -> Equilibrium | None:
    """A symmetric equation's stabilising root, at a third of doubling's cost; None if in doubt."""
    T, Z = la.schur(problem.A - guess @ problem.S)
    decay = 2 * np.diag(T).min()
    if not decay > _SLOWEST_RESOLVED_RATE * problem.rate:
        return None
    flipped = np.ascontiguousarray(T[::-1, ::-1].T)

    def correction(Y: Array) -> Array:
        # T H + H Tᵀ = C has upper triangular factors once the columns are reversed.
        H = triangular_solve(T, flipped, (Z.T @ problem.rhs(Y) @ Z)[:, ::-1])[:, ::-1]
        H = Z @ H @ Z.T
        return (H + H.T) / 2

    for step in itertools.islice(newton(guess, correction), _MOST_CHEAP_CORRECTIONS):
        if step.change * step.contraction < _ROUNDING_ERROR:
            return Equilibrium(problem, step.Y, decay)
    return None


def polished(problem: SmallProblem, guess: Array) -> Equilibrium | None:
    """The attracting root near the guess, to its last bits; None if in doubt.

    The residuals are taken in double-double arithmetic, so the solves need only a digit or two.
    """
    A, D = problem.A - guess @ problem.S, problem.D - problem.S @ guess
    decay = np.linalg.eigvals(A).real.min() + np.linalg.eigvals(D).real.min()
    if not decay > 0:
        return None
    exact = dataclasses.replace(problem, extended=True).in_working_precision()
    solve = schur_solver(A, D)

    def correction(Y: DoubleDouble) -> Array:
        H = solve(rounded(exact.rhs(Y)))
        return (H + H.T) / 2 if problem.symmetric else H

    for step in newton(DoubleDouble(guess), correction):
        if step.change <= _NEGLIGIBLE_CORRECTION:
            return Equilibrium(problem, rounded(step.Y), decay)
    return None


def polished_path(
    path: SolutionPath, perturbed: SmallProblem
) -> tuple[SolutionPath, Errors] | None:
    """A steady state to its last bits, and its distance from that of the `perturbed` equation."""
    root = polished(path.flow.problem, path.values(path.outputs)[0])
    other = None if root is None else polished(perturbed, root.Y)
    if root is None or other is None:
        return None
    root.counts, root.doublings = path.flow.counts, path.flow.doublings
    path = SolutionPath(root, path.outputs, path.norm)
    return path, path.errors(path.distances_from(other.values))
