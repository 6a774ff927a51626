"""Steps that carry a large Y0 separately, so that its rounding does not swamp the smaller later Y.

    Y = K - L G⁻¹ R,    where    Z = [[K, L], [R, G]]

solves the Riccati equation whose A, D, S and Q are bordered with zeros. K is the flow from zero,
L and R are the propagated factors of Y0, and G' = R S L. With a single input, feedback reduces the
directions of Y0 one after the other, so G's eigenvalues spread widely. The small ones keep their
digits as they do in a square-root filter: G is made diagonal after every step, and S is applied by
its factors, S = F Hᵀ.
"""

import dataclasses

import numpy as np

from ndre.coefficients.structure import Structure
from ndre.integrators.radau.adaptive import AdaptiveSteps
from ndre.integrators.radau.step import MIN_NORM, Measure, Step
from ndre.integrators.radau.tableau import STAGES
from ndre.integrators.small_varying import Coefficients, VaryingProblem
from ndre.linalg.checks import EPS, Array
from ndre.linalg.elimination import complete_pivoting
from ndre.linalg.lowrank import frobenius

# Largest scale for G's errors / G at the step's start, since Y depends on G⁻¹ all along the step.
_MAX_SCALE_GROWTH = 8.0
# Rounding of a step's error estimate, relative to the terms that are summed in it.
_ESTIMATE_NOISE = 32 * EPS


def blocks(Z: Array, shape: tuple[int, ...]) -> tuple[Array, Array, Array, Array]:
    """K, L, R and G, of one Z or of a stack. Y has the `shape`."""
    n, p = shape
    return Z[..., :n, :p], Z[..., :n, p:], Z[..., n:, :p], Z[..., n:, p:]


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class _BorderedProblem(VaryingProblem):
    """The equation of Z."""

    def coefficients(self, weights: Array) -> Coefficients:
        """The coefficients, with S factorised and truncated to its known rank.

        A sum of parts has rounding errors of full rank, which Y0 would multiply from both sides.
        """
        f = super().coefficients(weights)
        assert not isinstance(f.S, tuple)
        columns, pivots, rows = complete_pivoting(f.S, self.S_rank)
        return f._replace(S=(columns * pivots[..., None, :], rows))


class BorderedSteps(AdaptiveSteps):
    """The steps of Z for `problem`. The attribute `start` is Z at time zero."""

    extra_iterations = 2  # L and R converge after K, and G after them
    may_be_explicit = False

    def __init__(
        self, problem: VaryingProblem, duration: float, tol: float, counts: dict[str, float]
    ) -> None:
        assert problem.Y0_factors is not None
        self.shape, (L, R) = problem.Y0.shape, problem.Y0_factors
        used = L.any(axis=0) & R.any(axis=0)
        rank = int(used.sum())
        self.start = _normalised(0 * problem.Y0, L[:, used], R[:, used].T, -np.eye(rank))
        parts = [np.pad(stack, ((0, 0), (0, rank), (0, rank))) for stack in problem.parts]
        Y0 = self.start, np.eye(self.start.shape[1])
        bordered = _BorderedProblem.stacked(
            problem.profile, parts, Y0, Structure.GENERAL, S_rank=problem.S_rank
        )
        super().__init__(bordered, duration, tol, 0.0, counts)

    def carry(self, step: Step) -> tuple[Array, Step | None]:
        """Z for the next step, with G made diagonal. The old polynomial is then no guess for it."""
        K, L, R, G = blocks(step.Y + step.Z[-1], self.shape)
        columns, pivots, rows = complete_pivoting(G)
        L, R = np.linalg.solve(rows, L.T).T, np.linalg.solve(columns, R)
        return _normalised(K, L, R, np.diag(pivots)), None

    def measure_for(self, f: Coefficients, h: float, noise_floor: float, values: Array) -> Measure:
        """A function for the relative size of changes to Z.

        K, L and R are each relative to their norms, and G's entries to its diagonal.
        """
        (n, p), (K, L, R, G) = self.shape, blocks(values, self.shape)
        A, D, S, *_ = f.part(STAGES - 1)
        F, H = S[0][:p], S[1][:n]
        HL, RF = abs(H.T @ L).max(axis=0), abs(R @ F).max(axis=0)
        # Each `_terms` bounds the terms that are summed in its matrix, and so its rounding.
        L_terms = abs(L[-1]) + h * abs(A[:n, :n]) @ abs(L[-1])
        R_terms = abs(R[-1]) + h * abs(R[-1]) @ abs(D[:p, :p])

        def effect_on_G(of_left: Array, of_right: Array) -> Array:
            """A bound on the change of G over this step, from changes of Hᵀ L and of R F."""
            return h * (RF @ of_left + of_right @ HL)

        # An entry of S rounds as its peak does, since it is the sum of a series.
        peaks = self.problem.S[:p, :n]
        F_terms = abs(F) + peaks.max(axis=1, keepdims=True)
        H_terms = abs(H) + peaks.max(axis=0)[:, None] / peaks.max()
        noise = effect_on_G(H_terms.T @ L_terms, R_terms @ F_terms)
        if self.problem.S_rank is None:
            noise += h * abs(R[-1]) @ peaks @ abs(L[-1])
        diagonals = abs(np.einsum("tii->ti", G))
        roots = np.sqrt(np.minimum(diagonals.max(axis=0), _MAX_SCALE_GROWTH * diagonals[0]))
        G_scales = np.maximum(roots * roots[:, None], _ESTIMATE_NOISE * noise / self.tol) + MIN_NORM
        scales = [max(*map(frobenius, Z), MIN_NORM) for Z in (K, L, R)]
        scales[0] = max(scales[0], noise_floor)

        def measure(changes: Array) -> float:
            dK, dL, dR, dG = blocks(changes, self.shape)
            dG = abs(dG) + effect_on_G(abs(H.T @ dL), abs(dR @ F))
            sizes = [frobenius(Z) / scale for Z, scale in zip((dK, dL, dR), scales, strict=True)]
            return float(np.max([*sizes, (dG / G_scales).max()]))

        return measure


def _normalised(K: Array, L: Array, R: Array, G: Array) -> Array:
    """Z with columns of L and rows of R of norm one, so that G carries the size of Y0."""
    left, right = (np.array([frobenius(x) or 1.0 for x in Z]) for Z in (L.T, R))
    return np.block([[K, L / left], [R / right[:, None], G / left / right[:, None]]])
