"""The error within the bases, which arises if the small equation is not the user's, projected.

The user's terms are projected anew. Where they differ from the small equation's by more than
rounding, the residual is ``R = ΔA Y + Y ΔD - Y ΔS Y - ΔQ``, and the error's own equation

    E' = -(A - YS) E - E (D - SY) + R

is integrated. So noise in a function averages out, and growth amplifies what is left.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ndre.accuracy.sampled import Projector
from ndre.accuracy.scales import Errors, SolutionPath
from ndre.coefficients.sampled import Term, Terms
from ndre.integrators.base import Flow
from ndre.integrators.small import SmallProblem
from ndre.linalg.checks import EPS, TINY, Array
from ndre.linalg.elimination import complete_pivoting
from ndre.linalg.lowrank import LowRank, frobenius
from ndre.linalg.sums import projected_parts
from ndre.linalg.sylvester import schur_solver
from ndre.problem import Problem

# Relative rounding of an entry: that of a fitted function, and of a change of units.
_ENTRY_ROUNDING = 256 * EPS
# Rounding of a projected entry, relative to the largest, from sums as long as the basis.
_PROJECTION_ROUNDING = 1024 * EPS
# Factor by which the rounding of a solve with a mass matrix can exceed one measurement of it.
_MASS_SCATTER = 64.0
# Largest relative error of a solve with a mass matrix that is put down to rounding. A larger one
# means that the method had the wrong mass matrix.
_WORST_MASS_ROUNDING = 1e-4
# Norm of h·A at which three terms of its exponential's series are good for a million steps.
_SERIES_NORM = 1 / 32
# Largest number of entries in a stack of matrices, with one matrix for each time. Larger stacks
# would not fit in the cache.
_STACK_ENTRIES = 40_000


class Matrices(NamedTuple):
    """A, D, S and Q in the bases, or the differences between two such sets."""

    A: Array
    D: Array
    S: Array
    Q: Array


class _Product(NamedTuple):
    """A matrix, or its two factors."""

    left: Array
    right: Array | None = None

    @property
    def value(self) -> Array:
        return self.left if self.right is None else self.left @ self.right.T

    @property
    def bound(self) -> Array:
        """|left| |right|ᵀ, to which the rounding of each entry is proportional."""
        return abs(self.left) if self.right is None else abs(self.left) @ abs(self.right.T)


class Reprojection:
    """The user's terms in a solution's bases. `constant` has the mass matrices and X0."""

    def __init__(self, projectors: tuple[Projector, Projector], constant: Problem) -> None:
        self.projectors, self.constant = projectors, constant
        #: Each entry keeps its own digits: nothing has been projected or solved for.
        self.by_entries = all(side.selects_states for side in projectors) and not constant.has_mass
        self.rounding = _ENTRY_ROUNDING if self.by_entries else _PROJECTION_ROUNDING
        masses = constant.M, None if constant.N is None else constant.N.T
        for projector, mass in zip(projectors, masses, strict=True):
            if mass is not None:
                self.rounding = max(self.rounding, _mass_rounding(projector, mass))

    def parts(self, terms: Terms, small: SmallProblem | None = None) -> list[Term]:
        """Each part of A, D, S and Q in the bases, as a _Product.

        The A or D of a constant `small` equation is taken as it is, if products with random vectors
        confirm it.
        """
        left, right = self.projectors
        claims = (None, None) if small is None or small.varies else (small.A, small.D.T)
        A = self._operator(left, terms.A, claims[0])
        same = self.constant.symmetric and left is right
        Dt = A if same else self._operator(right, terms.Dt, claims[1])
        S = [_projected_S(right.V, Z, left.V) for Z in terms.S.parts]
        Q = [_Product(left.projected(Z.left), right.projected(Z.right)) for Z in terms.Q.parts]
        pairs = zip(terms, ([*map(_Product, A)], [_Product(Z.T) for Z in Dt], S, Q), strict=True)
        return [Term(term.weights, parts) for term, parts in pairs]

    def _operator(self, projector: Projector, term: Term, claim: Array | None) -> list[Array]:
        """The projected parts of A or Dᵀ; or `claim`, the small equation's, if it is confirmed.

        Projecting anew costs as much as the basis did, and two products far less.
        """
        if claim is not None and not self.by_entries:
            y = np.random.default_rng(0).standard_normal((len(claim), 2))
            difference = projector.projected(term.product(0, projector.V @ y)) - claim @ y
            if abs(difference).max() <= self.rounding * abs(claim).max():
                return [claim / term.weights[0, 0]]
        return projected_parts(term.parts, projector.projected, projector.V)

    def differences(self, terms: Terms, flow: Flow, times: Array) -> list[Matrices | None]:
        """The user's terms less the small equation's at each time, or None for mere rounding."""
        small, parts = flow.problem, self.parts(terms, flow.problem)
        found: list[Matrices | None] = []
        for batch in _in_batches(len(times), small):
            gaps, stacks = [], small.stacks(times[batch])
            for term, of_small in zip(parts, stacks, strict=True):
                # A function of t has a part for each time, of which a batch uses few.
                used = np.flatnonzero((weights := term.weights[: len(times)][batch]).any(axis=0))
                weights = weights[:, used]
                value, bound = np.empty((2, len(used), of_small[0].size))
                for row, k in enumerate(used):
                    value[row] = term.parts[k].value.ravel()
                    bound[row] = term.parts[k].bound.ravel()
                sizes = abs(weights) @ bound
                if term is parts[2] and (cut := times[batch] < flow.cut_until).any():
                    # The integrator has truncated S at these times; see `Flow.cut_until`.
                    F, d, H = complete_pivoting(of_small[cut], flow.cut_rank)
                    of_small[cut] = (F * d[:, None]) @ H.swapaxes(1, 2)
                    sizes[cut] = sizes[cut].max(axis=1, keepdims=True)
                gap = weights @ value - of_small.reshape(len(weights), -1)
                gaps.append(self._beyond_rounding(gap, sizes).reshape(of_small.shape))
            differ = np.any([gap.any(axis=(1, 2)) for gap in gaps], axis=0)
            found += [
                Matrices(*Z) if differs else None for differs, *Z in zip(differ, *gaps, strict=True)
            ]
        return found

    def difference_at_start(self, small: SmallProblem) -> Array:
        """The user's X0 in the bases less the small equation's Y0, beyond rounding."""
        X0, (left, right) = self.constant.X0, self.projectors
        if not (X0.rank or small.Y0.any()):
            return small.Y0
        start = _Product(left.coordinates(X0.left), right.coordinates(X0.right))
        gap, sizes = (start.value - small.Y0).ravel(), start.bound.ravel()
        return self._beyond_rounding(gap, sizes).reshape(small.Y0.shape)

    def _beyond_rounding(self, gaps: Array, sizes: Array) -> Array:
        """`gaps` with zeros where they are only the rounding of entries of these `sizes`.

        Each row of both arrays is a flattened matrix.
        """
        sizes = sizes if self.by_entries else sizes.max(axis=-1, keepdims=True, initial=0)
        return gaps * ~(abs(gaps) <= self.rounding * sizes)


def _mass_rounding(projector: Projector, mass: Any) -> float:
    """The relative rounding of a product with the user's mass matrix and the method's solve."""
    y = np.random.default_rng(0).standard_normal((projector.V.shape[1], 2))
    back = projector.projected(mass @ (projector.V @ y))
    lost = _MASS_SCATTER * frobenius(back - y) / (frobenius(y) + TINY)
    return lost if lost <= _WORST_MASS_ROUNDING else 0.0


def _projected_S(W: Array, S: Any, V: Array) -> _Product:
    """Wᵀ S V."""
    if isinstance(S, LowRank):
        return _Product(W.T @ S.left, V.T @ S.right)
    return _Product(W.T @ (S @ V))


def steady_errors(reprojection: Reprojection, terms: Terms, path: SolutionPath) -> Errors:
    """The error of a steady state, from one step of Newton's method on the user's equation.

    The Jacobian is the small equation's, which is nonsingular in a critical case too, since that
    equation has been shifted.
    """
    Y, small = path.values(path.outputs)[0], path.flow.problem
    A, D, S, Q = (term.parts[0].value for term in reprojection.parts(terms, small))
    size = abs(Y)
    R = (A - Y @ S) @ Y + Y @ D - Q
    sizes = (abs(A) + size @ abs(S)) @ size + size @ abs(D) + abs(Q)
    if frobenius(R) <= reprojection.rounding * frobenius(sizes):
        return path.uniform(0.0)
    damping = np.eye(len(Y)) / max(path.flow.settling_time, 1 / (EPS * small.rate + TINY))
    E = schur_solver(small.A - Y @ small.S + damping, small.D - small.S @ Y)(R)
    return path.errors(path.distances_from(lambda _: [Y - E]))


def _in_batches(count: int, small: SmallProblem) -> Iterator[slice]:
    """Slices that split `count` times into groups whose stacks of matrices fit in the cache."""
    size = max(_STACK_ENTRIES // max(small.Y0.shape) ** 2, 1)
    return (slice(first, first + size) for first in range(0, count, size))


def integrated(
    path: SolutionPath, ends: Array, nearest: Array, differences: list[Any], start: Array
) -> Errors:
    """Integrate the error's equation from E(0) = -start, with steps that end at `ends`.

    The coefficients are frozen at the middle of each step. `differences` come from
    `Reprojection.differences`, and step j uses ``differences[nearest[j]]``.
    """
    small, widths = path.flow.problem, np.diff(ends, prepend=0.0)
    middles = ends - widths / 2
    zero = Matrices(*(0 * Z for Z in (small.A, small.D, small.S, start)))
    E, errors = -start, []
    for batch in _in_batches(len(ends), small):
        Y = np.array(path.flow.values(middles[batch]))
        A, D, S, _ = small.stacks(middles[batch])
        of_steps = [differences[j] or zero for j in nearest[batch]]
        dA, dD, dS, dQ = map(np.array, zip(*of_steps, strict=True))
        R = (dA - Y @ dS) @ Y + Y @ dD - dQ
        for U, K, Z in zip(*_linear_steps(A - Y @ S, D - S @ Y, R, widths[batch]), strict=True):
            errors.append(E := U @ E @ Z + K)

    def exact(times: Array) -> list[Array]:
        after = np.minimum(np.searchsorted(ends, times), len(ends) - 1)
        pairs = zip(path.values(times), times, after, strict=True)
        return [Y - (errors[j] if t else -start) for Y, t, j in pairs]

    return path.errors(path.distances_from(exact))


def _linear_steps(A: Array, D: Array, R: Array, widths: Array) -> tuple[Array, Array, Array]:
    """U, K and Z for the steps E ↦ U E Z + K of ``E' = -A E - E D + R``, by doubling.

    It doubles U - I and Z - I, so that slow modes keep their digits beside fast ones.
    """
    left, right = np.eye(A.shape[1]), np.eye(D.shape[1])
    centres = (np.einsum("tii->ti", A).min(1) - np.einsum("tii->ti", D).min(1))[:, None, None] / 2
    A, D = A - centres * left, D + centres * right  # or one side could overflow alone
    norm = (widths * (abs(A).sum(2).max(1) + abs(D).sum(2).max(1))).max()
    doublings = math.ceil(math.log2(max(norm / _SERIES_NORM, 1))) if norm < math.inf else 0
    h = widths[:, None, None] * 0.5**doublings
    A, D = h * A, h * D
    U, Z = (-B + B @ (B / 2 - B @ B / 6) for B in (A, D))
    K = h * (R - (A @ R + R @ D) / 2)
    for _ in range(doublings):
        moved = K + U @ K
        K, U, Z = K + moved + moved @ Z, 2 * U + U @ U, 2 * Z + Z @ Z
    return left + U, K, right + Z
