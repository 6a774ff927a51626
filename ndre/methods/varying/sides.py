"""One side's basis for the whole interval, and the projection of each Aₖ onto it.

If A(t) is a multiple of one matrix plus a few columns, a Krylov space of one frozen A holds the
solution, as it does in the constant case. Otherwise the basis grows greedily, by the leading
directions of the estimated error.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from ndre.errors import SingularError
from ndre.krylov.basis import Basis, Space, Subspace
from ndre.krylov.orthogonalise import orthonormalise, unit_rows
from ndre.linalg.checks import EPS, Array
from ndre.linalg.composite import Factorised, Pencil
from ndre.linalg.lowrank import LowRank, frobenius
from ndre.linalg.operators import Factoriser, Operator
from ndre.linalg.sums import multiples, operator_sum
from ndre.methods.varying.modes import find_modes
from ndre.problem import Side
from ndre.varying.expansion import Expansion

# A Krylov space with wider blocks than this outgrows the greedy one.
_WIDEST_BLOCK = 16
# A column that keeps less than this share of its norm is another's multiple, but for rounding.
_DEPENDENT = 256 * EPS
# Directions of Q are left out below this share of rtol. Stiffness can make X far smaller than Q t.
_SOURCE_SHARE = 1e-4
# The Gram matrix is exact enough for the directions within this share of the largest.
_LEADING = 1e-4
# The mean over time is taken from so many values.
_MEAN_SAMPLES = 64
# A matrix is symmetric, for the purpose of rotating a basis, to this share of its norm.
_SYMMETRIC = 1e-10


class Projected(NamedTuple):
    """The basis as it stood, rotated, and the matrices of the parts in it."""

    subspace: Subspace
    parts: list[Array]
    orthonormal: bool


class _GreedyBasis(Basis):
    def extend(self, remaining: int) -> None:
        raise NotImplementedError("it grows by `continue_from`")


class VaryingSide:
    """`constant` is this side of the typical equation, and `sources` are Q's parts, from it."""

    def __init__(
        self,
        term: Expansion,
        constant: Side,
        sources: list[LowRank],
        factorise: Factoriser,
        space: Space,
        horizon: float,
        rtol: float,
    ) -> None:
        self.term, self.sources, self.initial = term, sources, constant.initial
        self._pencil = constant.operator if isinstance(constant.operator, Pencil) else None
        self._factorise, self._rng = factorise, np.random.default_rng(0)
        self._weights = term.profile.at_nodes()
        forcing = self.solved(np.hstack([Q.left for Q in sources]))
        start = np.hstack([forcing, self.initial])
        self.empty = not start.any()
        if self.empty:
            return
        self.modes = find_modes(self._weights, self.frozen, space, start, horizon)
        closed = self._closed(start)
        self.greedy = closed is None
        self.typical_weights = self._mean(horizon) if closed is None else closed[0]
        self.typical = Factorised(self.frozen(self.typical_weights))
        self.solves = space.factorises and self.typical.has_solve
        if closed is not None:
            self.basis = space.begin(constant.name, self.typical, closed[1], horizon)
            self.basis.favours_fast = True  # the variation keeps them from coming to rest
            if self.modes.vectors.size:
                self.basis.restart(self.modes.vectors, closed[1])
            return
        faint = self.modes.vectors.size or self.modes.unresolved
        self.basis = _GreedyBasis(self.typical)
        ranges = self._source_range(_DEPENDENT if faint else max(_SOURCE_SHARE * rtol, _DEPENDENT))
        self.basis.restart(self.modes.vectors, np.hstack([self.initial, ranges]))

    def solved(self, Z: Array) -> Array:
        """M⁻¹Z."""
        return Z if self._pencil is None or not Z.size else self._pencil.solve_mass(Z)

    def frozen(self, weights: Array) -> Operator:
        """M⁻¹ Σ wₖ Aₖ."""
        used = np.flatnonzero(weights) if weights.any() else [0]
        A = operator_sum(weights[used], [self.term.parts[k] for k in used])
        A = A.solving_by(self._factorise)
        return A if self._pencil is None else self._pencil.with_base(A)

    def product(self, weights: Array, Z: Array) -> Array:
        """The same times Z, without forming the sum."""
        pairs = zip(weights, self.term.parts, strict=True)
        return self.solved(sum((w * (A @ Z) for w, A in pairs if w), 0 * Z))

    def _closed(self, start: Array) -> tuple[Array, Array] | None:
        """The weights and the first block of a Krylov space that holds the solution, if any."""
        entries = [found for A in self.term.parts if (found := A.as_entries()) is not None]
        factors: Array | None = np.ones(1)
        if len(self.term.parts) > 1:
            if len(entries) < len(self.term.parts):
                return None
            factors = multiples([found.matrix for found in entries])
            start = np.hstack([start, self.solved(np.hstack([found.U for found in entries]))])
        rows = unit_rows(start)
        kept = list(orthonormalise(rows, rows[:0], _DEPENDENT)[0])
        if factors is None or len(kept) > _WIDEST_BLOCK:
            return None
        return self._weights[np.abs(self._weights @ factors).argmax()], start[:, kept]

    def _mean(self, horizon: float) -> Array:
        """The weights of the mean operator; or of its largest part, if only that has a solve."""
        mean = self.term.profile((np.arange(_MEAN_SAMPLES) + 0.5) * horizon / _MEAN_SAMPLES)
        mean, parts = mean.mean(axis=0), self.term.parts
        if all(A.as_entries() is not None for A in parts):
            return mean
        sizes = np.abs(mean) * [A.radius() * A.has_solve for A in parts]
        return mean * (np.arange(len(parts)) == sizes.argmax()) if sizes.any() else mean

    def _source_range(self, tolerance: float) -> Array:
        parts = [Q.truncate(EPS) for Q in self.sources]
        columns = self.solved(np.hstack([Q.left / (Q.norm() or 1.0) for Q in parts]))
        if not columns.size:
            return columns
        U, sigma, _ = la.svd(columns, full_matrices=False)
        return U[:, sigma > tolerance * sigma[0]]

    def grow(self, columns: int, errors: Array, most_steps: int) -> None:
        """Add about so many columns. `errors` are those that the basis is estimated to miss."""
        basis, target = self.basis, self.basis.size + columns
        if not self.greedy:
            per_step = basis.size / basis.steps
            basis.grow_to(min(basis.steps + math.ceil(columns / per_step), most_steps))
            return
        block = errors - basis.V @ (basis.V.T @ errors)
        if size := frobenius(block):
            squares, Z = np.linalg.eigh((block / size).T @ (block / size))
            leading = np.flatnonzero(squares > _LEADING**2 * squares[-1])[::-1][:columns]
            block = block @ Z[:, leading]
        # An error of low rank is continued as in a Krylov space, by A at random times.
        shifts = itertools.cycle([s for s in self.typical.solvers if not s.imag] or [None])
        while (before := basis.size) < target - columns // 2 and not basis.complete:
            basis.append(block[:, : target - before])
            block = basis.V[:, before:]
            if basis.size == before:
                block = self._escaping(target - before)
                basis.append(block)
                basis.complete = basis.size == before
                block = basis.V[:, before:]
            basis.complete |= basis.size == basis.n
            block = self.product(self._weights[self._rng.integers(len(self._weights))], block)
            if (shift := next(shifts)) is not None and block.size:
                block = self.response(shift, block)
        basis.steps += 1

    def _escaping(self, count: int) -> Array:
        """Random images of the basis and the sources, which stay in it only if it is invariant."""
        V, forcing = self.basis.V, np.hstack([Q.left for Q in self.sources])
        mixes = [V @ self._rng.standard_normal((V.shape[1], count)) for _ in self.term.parts]
        images = [A @ Z for A, Z in zip(self.term.parts, mixes, strict=True)]
        images.append(forcing @ self._rng.standard_normal((forcing.shape[1], count)))
        return self.solved(np.sum([Z / (frobenius(Z) or 1.0) for Z in images], axis=0))

    def response(self, shift: complex, R: Array) -> Array:
        """(A + shift)⁻¹R for the typical A; or R/shift where there is no such solve."""
        try:
            return self.typical.solver(shift)(R).real if self.solves else R / shift.real
        except SingularError:
            return R / shift.real

    def projected(self) -> Projected:
        """In coordinates that part slow from fast directions, and so make the typical A nearly
        diagonal. Each entry then rounds at its own scale, and Radau's solves are cheap."""
        basis = self.basis
        plain = basis.subspace()
        Z, orthonormal = np.eye(basis.size), True
        gram = plain.gram
        if gram is not None and not basis.invariant and _symmetric(gram):
            stiffness = gram @ plain.T
            Z, orthonormal = la.eigh(stiffness + stiffness.T, gram)[1], False
        else:
            rest = slice(basis.invariant, None)
            Z[rest, rest] = np.linalg.eigh((plain.T + plain.T.T)[rest, rest])[1]
        V = basis.V @ Z
        # Without this, successive bases would share the rounding of their orthogonality.
        gram = V.T @ (V if plain.mass is None else plain.mass @ V)
        subspace = Subspace(V, plain.T, Z, plain.mass, gram)
        parts = [self.coordinates(subspace, A @ V) for A in self.term.parts]
        return Projected(subspace, parts, orthonormal)

    def coordinates(self, subspace: Subspace, Z: Array) -> Array:
        """The coefficients of the projection of M⁻¹Z."""
        return subspace.solve(subspace.V.T @ (self.solved(Z) if subspace.mass is None else Z))


def _symmetric(Z: Array) -> bool:
    return frobenius(Z - Z.T) <= _SYMMETRIC * frobenius(Z)
