"""Steps that keep a large start apart, so that it does not round away what feedback leaves of it.

    Y = K - L G⁻¹ R,    where    Z = [[K, L], [R, G]]

solves the Riccati equation whose A, D, S and Q are bordered with zeros. K is the flow from zero,
and G gathers what S has seen of the start. One input brings the directions of a start down one
after the other, so G's eigenvalues spread widely. The small ones keep their digits as they do in a
square-root filter: G is made diagonal after every step, and S is applied by its factors.
"""

import dataclasses

import numpy as np

from ndre.coefficients.structure import Structure
from ndre.integrators.radau.adaptive import SMALLEST, AdaptiveSteps, Step
from ndre.integrators.radau.step import Measure
from ndre.integrators.radau.tableau import STAGES
from ndre.integrators.small_varying import Coefficients, VaryingProblem
from ndre.linalg.checks import EPS, Array
from ndre.linalg.elimination import eliminated
from ndre.linalg.lowrank import frobenius

# Largest scale for G's errors / G at the step's start, since Y depends on G⁻¹ all along the step.
_GROWTH_IN_A_STEP = 8.0
# Rounding of a step's error estimate, relative to the terms that are summed in it.
_NOISE = 32 * EPS


def blocks(Z: Array, shape: tuple[int, ...]) -> tuple[Array, Array, Array, Array]:
    """K, L, R and G, of one Z or of a stack. Y has the `shape`."""
    n, p = shape
    return Z[..., :n, :p], Z[..., :n, p:], Z[..., n:, :p], Z[..., n:, p:]


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class _Bordered(VaryingProblem):
    def coefficients(self, weights: Array) -> Coefficients:
        """A sum of parts has rounding of full rank, which the start would multiply twice."""
        f = super().coefficients(weights)
        assert not isinstance(f.S, tuple)
        columns, pivots, rows = eliminated(f.S, self.S_rank)
        return f._replace(S=(columns * pivots[..., None, :], rows))


class BorderedSteps(AdaptiveSteps):
    """The steps of Z for `problem`, from `start`."""

    lag = 2  # L and R converge after K, and G after them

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
        bordered = _Bordered.stacked(
            problem.profile, parts, Y0, Structure.GENERAL, S_rank=problem.S_rank
        )
        super().__init__(bordered, duration, tol, 0.0, counts)

    def carry(self, step: Step) -> tuple[Array, Step | None]:
        K, L, R, G = blocks(step.Y + step.Z[-1], self.shape)
        columns, pivots, rows = eliminated(G)
        L, R = np.linalg.solve(rows, L.T).T, np.linalg.solve(columns, R)
        return _normalised(K, L, R, np.diag(pivots)), None

    def measure_for(self, f: Coefficients, h: float, least: float, values: Array) -> Measure:
        """K, L and R are each relative to their norms, and G's entries to its diagonal."""
        (n, p), (K, L, R, G) = self.shape, blocks(values, self.shape)
        A, D, S, *_ = f.part(STAGES - 1)
        F, H = S[0][:p], S[1][:n]
        seen_left, seen_right = abs(H.T @ L).max(axis=0), abs(R @ F).max(axis=0)
        L_terms = abs(L[-1]) + h * abs(A[:n, :n]) @ abs(L[-1])
        R_terms = abs(R[-1]) + h * abs(R[-1]) @ abs(D[:p, :p])

        def passed_on(of_left: Array, of_right: Array) -> Array:
            """What G gathers in this step from changes of Hᵀ L and of R F."""
            return h * (seen_right @ of_left + of_right @ seen_left)

        # An entry of S rounds as its peak does, since it is the sum of a series.
        peaks = self.problem.S[:p, :n]
        F_terms = abs(F) + peaks.max(axis=1, keepdims=True)
        H_terms = abs(H) + peaks.max(axis=0)[:, None] / peaks.max()
        noise = passed_on(H_terms.T @ L_terms, R_terms @ F_terms)
        if self.problem.S_rank is None:
            noise += h * abs(R[-1]) @ peaks @ abs(L[-1])
        diagonals = abs(np.einsum("tii->ti", G))
        roots = np.sqrt(np.minimum(diagonals.max(axis=0), _GROWTH_IN_A_STEP * diagonals[0]))
        G_scales = np.maximum(roots * roots[:, None], _NOISE * noise / self.tol) + SMALLEST
        scales = [max(*map(frobenius, Z), SMALLEST) for Z in (K, L, R)]
        scales[0] = max(scales[0], least)

        def measure(changes: Array) -> float:
            dK, dL, dR, dG = blocks(changes, self.shape)
            dG = abs(dG) + passed_on(abs(H.T @ dL), abs(dR @ F))
            sizes = [frobenius(Z) / scale for Z, scale in zip((dK, dL, dR), scales, strict=True)]
            return float(np.max([*sizes, (dG / G_scales).max()]))

        return measure


def _normalised(K: Array, L: Array, R: Array, G: Array) -> Array:
    """Z with columns of L and rows of R of norm one, so that G carries the start's size."""
    left, right = (np.array([frobenius(x) or 1.0 for x in Z]) for Z in (L.T, R))
    return np.block([[K, L / left], [R / right[:, None], G / left / right[:, None]]])
