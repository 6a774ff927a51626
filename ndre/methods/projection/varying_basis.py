"""One side's basis for the whole interval, and the projection onto it of each Aₖ in Σ φₖ(t) Aₖ.

If A(t) is a multiple of one matrix, plus a shift and a term of low rank, a Krylov space of A at one
time contains the solution, as in the constant case. Otherwise the basis grows greedily, by the
leading directions of the estimated error.
"""

from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from ndre.accuracy.outside_bases import BAND_RATIO, approximate_resolvent
from ndre.accuracy.sampled import Projector
from ndre.coefficients.expansion import Expansion
from ndre.errors import SingularError
from ndre.krylov.basis import Basis, Space
from ndre.krylov.orthogonalise import orthonormalise, unit_rows
from ndre.krylov.subspace import Subspace
from ndre.linalg.checks import EPS, TINY, Array
from ndre.linalg.composite import Factorised, Pencil, mass_solver
from ndre.linalg.lowrank import LowRank, frobenius
from ndre.linalg.operators import Factoriser
from ndre.linalg.sums import operator_sum, projected_parts, proportionality_factors, trace_form
from ndre.methods.projection.greedy_basis import COLUMNS_PER_STEP, GreedyBasis
from ndre.problem import Side
from ndre.spectrum.search import ModeSearch

# Number of shifts with which the residual is solved. It equals the number of factorisations that
# are kept.
_RESIDUAL_SHIFTS = 8
# Largest number of columns in a Krylov block. With more, a greedy basis ends up smaller.
_WIDEST_BLOCK = 16
# Relative norm after orthogonalising below which a column is dependent, but for rounding.
_DEPENDENCE_TOLERANCE = 256 * EPS
# Relative size / rtol below which a direction of Q is left out. It is small because stiffness can
# make X far smaller than Q t.
_SOURCE_TRUNCATION_RATIO = 1e-4
# Number of samples from which the mean over time is taken.
_MEAN_SAMPLES = 64
# Relative asymmetry within which a matrix counts as symmetric when a basis is rotated.
_SYMMETRY_TOLERANCE = 1e-10


class VaryingSide:
    """One side of a varying equation, with its basis.

    Parameters
    ----------
    term : Expansion
        A, or Dᵀ.
    constant : Side
        This side of `FittedEquation.constant`, for the mass matrix and X0.
    sources : list of LowRank
        The parts of Q, transposed for the right side.

    Attributes
    ----------
    greedy : bool
        No Krylov space contains the solution, so that `basis` is a GreedyBasis.
    typical : Factorised
        The one value of M⁻¹A(t) that is solved with. Its φₖ are `typical_weights`.
    """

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
        self._solve_mass, self._rtol = mass_solver(constant.operator), rtol
        start = np.hstack([self._solve_mass(np.hstack([Q.left for Q in sources])), self.initial])
        self.search = ModeSearch(constant.name, self._weights, self.frozen, space, start, horizon)
        self.search.run(None, ringing=True)
        krylov = self._krylov_start(start)
        self.greedy = krylov is None
        self.typical_weights, self._start = krylov or (self._mean_weights(horizon), start)
        self.typical = self.frozen(self.typical_weights)
        self._can_solve = space.factorises and self.typical.has_solve
        # One set of rates for the whole run, so that its factorisations serve every check.
        ratio = max(
            BAND_RATIO, (2 * self.typical.radius() * horizon) ** (1 / (_RESIDUAL_SHIFTS - 1))
        )
        self._rates = ratio ** np.arange(_RESIDUAL_SHIFTS) / horizon
        if self.greedy:
            self.basis: Basis = GreedyBasis(
                self.typical, self._random_product, self._shifted_solve, self._random_images
            )
        else:
            self.basis = space.begin(constant.name, self.typical, self._start, horizon)
            self.basis.favours_fast = True  # the variation keeps exciting the fast modes
        if self.greedy or self.search.vectors.size:
            self.restart(self.search.vectors)

    def restart(self, eigenvectors: Array) -> None:
        """Begin the basis again, with the eigenvectors as its first columns."""
        if not self.greedy:
            return self.basis.restart(eigenvectors, self._start)
        has_modes = any(len(found.values) for found in self.search.found.values())
        # If a mode grows, even the weakest part of Q may drive it.
        truncation = 0.0 if has_modes else _SOURCE_TRUNCATION_RATIO * self._rtol
        tolerance = max(truncation, _DEPENDENCE_TOLERANCE)
        self.basis.restart(eigenvectors, np.hstack([self.initial, self._source_range(tolerance)]))

    def frozen(self, weights: Array) -> Factorised:
        """The operator M⁻¹ Σ wₖ Aₖ for these weights w."""
        used = np.flatnonzero(weights) if weights.any() else [0]
        A = operator_sum(weights[used], [self.term.parts[k] for k in used])
        A = A.solving_by(self._factorise)
        return Factorised(A if self._pencil is None else self._pencil.with_base(A))

    def _random_product(self, Z: Array) -> Array:
        """M⁻¹A(t) Z for a random t, without forming the sum."""
        weights = self._weights[self._rng.integers(len(self._weights))]
        pairs = zip(weights, self.term.parts, strict=True)
        return self._solve_mass(sum((w * (A @ Z) for w, A in pairs if w), 0 * Z))

    def _krylov_start(self, start: Array) -> tuple[Array, Array] | None:
        """The weights and first block of a Krylov space that contains the solution, or None."""
        entries = [found for A in self.term.parts if (found := A.as_entries()) is not None]
        factors: Array | None = np.ones(1)
        if len(self.term.parts) > 1:
            if len(entries) < len(self.term.parts):
                return None
            factors = self._multiples([found.matrix for found in entries])
            start = np.hstack([start, self._solve_mass(np.hstack([found.U for found in entries]))])
        rows = unit_rows(start)
        kept = list(orthonormalise(rows, rows[:0], _DEPENDENCE_TOLERANCE)[0])
        if factors is None or len(kept) > _WIDEST_BLOCK:
            return None
        return self._weights[np.abs(self._weights @ factors).argmax()], start[:, kept]

    def _multiples(self, matrices: list[Any]) -> Array | None:
        """The factors by which the matrices are multiples of one matrix; None if they are not.

        A multiple of M gets the factor zero, since it only shifts the spectrum, and leaves the
        Krylov spaces as they are.
        """
        if (factors := proportionality_factors(matrices)) is not None:
            return factors
        mass = sp.eye_array(len(self.initial)) if self._pencil is None else self._pencil.M.matrix
        mass = sp.csr_array(mass)
        shifts = [proportionality_factors([sp.csr_array(Z), mass]) is not None for Z in matrices]
        return proportionality_factors(
            [Z * (not shift) for Z, shift in zip(matrices, shifts, strict=True)]
        )

    def _mean_weights(self, horizon: float) -> Array:
        """The weights of the mean operator; or of its largest part, if only that has a solve."""
        mean = self.term.profile((np.arange(_MEAN_SAMPLES) + 0.5) * horizon / _MEAN_SAMPLES)
        mean, parts = mean.mean(axis=0), self.term.parts
        if all(A.as_entries() is not None for A in parts):
            return mean
        sizes = np.abs(mean) * [A.radius() * A.has_solve for A in parts]
        return mean * (np.arange(len(parts)) == sizes.argmax()) if sizes.any() else mean

    def _source_range(self, tolerance: float) -> Array:
        """An orthonormal basis of the columns of all parts of M⁻¹Q, to a relative tolerance."""
        parts = [Q.truncate(EPS) for Q in self.sources]
        columns = self._solve_mass(np.hstack([Q.left / (Q.norm() or 1.0) for Q in parts]))
        if not columns.size:
            return columns
        U, sigma, _ = la.svd(columns, full_matrices=False)
        return U[:, sigma > tolerance * sigma[0]]

    def grow(self, growth: float, error_samples: Array) -> None:
        """Grow by the fraction `growth`. The samples show what the basis is estimated to miss."""
        basis = self.basis
        if isinstance(basis, GreedyBasis):
            basis.error_samples = error_samples
            basis.extend(max(round(growth * basis.size / COLUMNS_PER_STEP), 1))
        else:
            basis.grow_to(round(basis.steps * (1 + growth)))

    def _random_images(self, count: int) -> Array:
        """Random combinations of the Aₖ V and of Q. Only an invariant basis contains them."""
        V, forcing = self.basis.V, np.hstack([Q.left for Q in self.sources])
        mixes = [V @ self._rng.standard_normal((V.shape[1], count)) for _ in self.term.parts]
        images = [A @ Z for A, Z in zip(self.term.parts, mixes, strict=True)]
        images.append(forcing @ self._rng.standard_normal((forcing.shape[1], count)))
        return self._solve_mass(np.sum([Z / (frobenius(Z) or 1.0) for Z in images], axis=0))

    def projector(self, subspace: Subspace, centre: float) -> Projector:
        """The projector. It solves with the typical A, and corrects for the slowest A(t)."""

        def resolvent(R: Array, rate: float, windows: list[Array]) -> Array:
            if not self._can_solve:
                return R / rate
            # The errors of a greedy basis are its next columns, and have to be exact.
            if self.greedy and not centre:
                E = self._shifted_solve(rate, R)
            else:
                E = approximate_resolvent(self.typical, R, rate, centre)
            blocks = zip(np.split(E, len(windows), axis=1), windows, strict=True)
            return np.hstack(
                [Z * self._slowest_time_factor(Z, times, rate, centre) for Z, times in blocks]
            )

        return Projector(
            subspace.V, subspace.coordinates, self._solve_mass, resolvent, centre, self._rates
        )

    def _slowest_time_factor(self, E: Array, times: Array, rate: float, centre: float) -> float:
        """The factor by which the error E is larger with the slowest A(t) than with the typical A.

        E is treated as an eigenvector, with its Rayleigh quotient at each of `times` as its rate.
        """
        if not (size := frobenius(E)):
            return 1.0
        x, mass = E / size, self.typical.pencil()[1]
        quotients = np.array([trace_form(part, x) for part in self.term.parts])
        quotients /= 1.0 if mass is None else max(abs(np.vdot(x, mass @ x)), TINY)
        slowest = max(float((self.term.profile(times) @ quotients).min()) - centre, 0.0)
        return float((abs(self.typical_weights @ quotients - centre) + rate) / (slowest + rate))

    def _shifted_solve(self, shift: complex, R: Array) -> Array:
        """(A + shift)⁻¹R for the typical A; or R/shift where there is no such solve."""
        try:
            return self.typical.solver(shift)(R).real if self._can_solve else R / shift.real
        except SingularError:
            return R / shift.real

    def subspace(self) -> Subspace:
        """The basis, rotated so that the typical A is nearly diagonal in it.

        That separates slow from fast directions. Each entry then rounds at its own scale, and
        Radau's solves are cheap.
        """
        basis = self.basis
        unrotated = basis.subspace()
        Z, orthonormal = np.eye(basis.size), True
        gram = unrotated.gram
        if gram is not None and not basis.invariant and _is_symmetric(gram):
            stiffness = gram @ unrotated.T
            Z, orthonormal = la.eigh(stiffness + stiffness.T, gram)[1], False
        else:
            rest = slice(basis.invariant, None)
            Z[rest, rest] = np.linalg.eigh((unrotated.T + unrotated.T.T)[rest, rest])[1]
        V = basis.V @ Z
        # Without this, successive bases would share the rounding of their orthogonality.
        gram = V.T @ (V if unrotated.mass is None else unrotated.mass @ V)
        subspace = Subspace(V, unrotated.T, Z, unrotated.mass, gram, orthonormal=orthonormal)
        parts = tuple(projected_parts(self.term.parts, lambda Z: self.coordinates(subspace, Z), V))
        return subspace._replace(T=np.tensordot(self.typical_weights, parts, 1), parts=parts)

    def coordinates(self, subspace: Subspace, Z: Array) -> Array:
        """The coefficients of the projection of M⁻¹Z."""
        return subspace.solve(subspace.V.T @ (self._solve_mass(Z) if subspace.mass is None else Z))


def _is_symmetric(Z: Array) -> bool:
    return frobenius(Z - Z.T) <= _SYMMETRY_TOLERANCE * frobenius(Z)
