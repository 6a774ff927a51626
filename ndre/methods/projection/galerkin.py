"""The pair of bases, and the equation projected onto them: the paper's (3.2) to (3.5)."""

import functools
import math
from typing import NamedTuple

import numpy as np

from ndre.accuracy.correction import ResidualSide
from ndre.accuracy.scales import Norm
from ndre.accuracy.survey import BUDGET, Survey, survey
from ndre.integrators.small import Factors, Jitter, SmallProblem
from ndre.krylov.basis import Basis, Space, Subspace
from ndre.linalg.checks import Array
from ndre.linalg.composite import Factorised
from ndre.linalg.lowrank import LowRank, frobenius
from ndre.linalg.multigrid import Leeway
from ndre.linalg.operators import Spectrum
from ndre.linalg.threads import each
from ndre.problem import Problem, Side, claimed_structure


class Subspaces(NamedTuple):
    """V and W as they stood when one equation was projected."""

    left: Subspace
    right: Subspace

    def carry(self, old: "Subspaces", values: list[Array]) -> list[Array]:
        """Matrices of an earlier pair, in this one's coordinates."""
        Ev, Ew = self.left.embedding(old.left), self.right.embedding(old.right)
        if self.left.rotation is not None or old.left.rotation is not None:
            return [Ev @ Y @ Ew.T for Y in values]
        padded = np.zeros((len(values), len(Ev), len(Ew)))
        padded[:, : Ev.shape[1], : Ew.shape[1]] = values
        return list(padded)


class Galerkin:
    """Bases for (A, F) and (Dᵀ, G), with X0's factors in their first blocks.

    `bases`, `operators` and `surveys` have one entry for a symmetric problem, and otherwise two.
    """

    def __init__(self, problem: Problem, space: Space, horizon: float) -> None:
        self.problem, self.space, self.horizon = problem, space, horizon
        self.sides = problem.sides()
        self.operators = [Factorised(s.operator) for s in self.sides[: 2 - problem.symmetric]]
        self.bases = each(
            lambda side, operator: space.begin(side.name, operator, side.start, horizon),
            self.sides[: len(self.operators)],
            self.operators,
        )
        self.left, self.right = self.bases[0], self.bases[-1]
        self.surveys: list[Survey | None] = [None] * len(self.bases)

    @functools.cached_property
    def _spectra(self) -> list[Spectrum]:
        return each(Factorised.spectrum, self.operators)

    @property
    def complete(self) -> bool:
        return all(basis.complete for basis in self.bases)

    @property
    def steps(self) -> int:
        return max(basis.steps for basis in self.bases)

    @property
    def dimension(self) -> int:
        return max(basis.size for basis in self.bases)

    def grow_to(self, steps: int) -> None:
        each(lambda basis: basis.grow_to(steps), self.bases)

    @property
    def inexact(self) -> bool:
        """Whether some column came from a solve that left more than rounding."""
        return any(basis.leeway.taken for basis in self.bases)

    @property
    def spared(self) -> bool:
        return any(basis.spared for basis in self.bases)

    def allow(self, share: float) -> None:
        """Let iterative solves leave this share of their right-hand sides."""
        for basis in self.bases:
            basis.leeway.share = share

    def begin_exactly(self) -> None:
        """Start the bases again, with solves that are accurate to rounding, and none spared."""
        for basis, side in zip(self.bases, self.sides, strict=False):
            basis.leeway = Leeway()
            basis.restart(basis.V[:, : basis.invariant].copy(), side.start)

    def work(self) -> dict[str, int]:
        """Counts for a solution's stats."""
        return {
            "steps": self.steps,
            "solves": sum(basis.solves for basis in self.bases),
            "factorisations": sum(operator.factorisations for operator in self.operators),
            "survey_solves": sum(found.solves for found in self.surveys if found),
        }

    def survey(self, unless: Spectrum) -> bool:
        """Survey the sides of which less than `unless` is proved; say if a basis began again."""
        restarted = False
        for i, basis in enumerate(self.bases):
            if self._spectra[i] >= unless or self.surveys[i] is not None:
                continue
            found = self._survey(i, BUDGET)
            if found.vectors.size:
                basis.restart(found.vectors, self.sides[i].start)
                restarted = True
        return restarted

    def resurvey(self) -> None:
        """Products reach a mode late, so a survey by products has to keep up with the basis."""
        for i, (basis, old) in enumerate(zip(self.bases, self.surveys, strict=True)):
            if basis.polynomial and old and not old.exhaustive and old.columns < basis.size:
                self._survey(i, 2 * basis.size)

    def _survey(self, i: int, budget: int) -> Survey:
        side, basis = self.sides[i], self.bases[i]
        # Nothing else shows which states of a LinearOperator the equation drives.
        reached = np.asarray(basis.V.any(axis=1)) if basis.polynomial else None
        arguments = side.name, self.operators[i], side.start, self.horizon, budget, reached
        self.surveys[i] = found = survey(self.space, *arguments)
        return found

    def may_ring_unseen(self) -> bool:
        """Whether some side may have ringing modes that no survey has named."""
        return any(
            proved < Spectrum.REAL_AND_STABLE and not (found and found.exhaustive)
            for proved, found in zip(self._spectra, self.surveys, strict=True)
        )

    def subspaces(self, rotated: bool = False) -> Subspaces:
        """The bases as they stand, in rotated coordinates if asked (see `Basis.subspace`)."""
        subspaces = each(lambda basis: basis.subspace(rotated), self.bases)
        return Subspaces(subspaces[0], subspaces[-1])

    def jittered(self, pair: Subspaces, extended: bool, changed: Jitter) -> SmallProblem:
        """The equation projected once more, so that all its rounding errors are new."""
        subspaces = [
            basis.reprojected(subspace._replace(V=changed(subspace.V)), oblique=True)
            for basis, subspace in zip(self.bases, pair, strict=False)
        ]
        return self.project(Subspaces(subspaces[0], subspaces[-1]), extended).jittered(changed)

    def project(self, pair: Subspaces, extended: bool = False) -> SmallProblem:
        """``Y' = -VᵀAV Y - Y WᵀDW + Y WᵀSV Y + VᵀQW``, with ``Y(0) = VᵀX0 W``."""
        (left, right), problem, sides = pair, self.problem, self.sides
        thin = isinstance(problem.S, LowRank)
        seen = (problem.S.right, problem.S.left) if thin else (left.V[:, :0], right.V[:, :0])
        (F, Z1, R), (G, Z2, L) = each(_projected, pair, sides, seen)
        S: Array | Factors = (L, R) if thin else right.V.T @ (problem.S @ left.V)
        return SmallProblem.from_factors(
            left.T,
            right.T.T,
            S,
            (F, G),
            (Z1, Z2),
            claimed_structure(problem),
            extended=extended,
            projected=True,
        )

    def residual_sides(
        self, pair: Subspaces, small: SmallProblem, full: Norm, norm: Norm
    ) -> list[ResidualSide]:
        """Each basis with what judges its residual. `norm` is `full` on the pair."""
        (left, right), S = pair, self.problem.S
        solves = [not basis.polynomial for basis in self.bases]
        return [
            ResidualSide(
                *(self.operators[0], solves[0], left, small.D, small.S),
                *(lambda X: right.V.T @ (S @ X), full.left, norm.right),
            ),
            ResidualSide(
                *(self.operators[-1], solves[-1], right, small.A.T, small.S.T),
                *(lambda X: left.V.T @ (S.T @ X), full.right, norm.left),
            ),
        ][: len(self.bases)]

    def cheap_residual(self, Y: Array) -> float:
        """The paper's Theorem 3.1, in the Frobenius norm: what A and Dᵀ carry out of the bases."""
        return math.hypot(_arnoldi_norm(self.left, Y), _arnoldi_norm(self.right, Y.T))


def _projected(subspace: Subspace, side: Side, seen: Array) -> tuple[Array, Array, Array]:
    """One side's factors of Q, X0 and S, in one pass over the basis."""
    start = side.start if subspace.mass is None else subspace.mass @ side.start
    widths = np.cumsum([side.forcing.shape[1], side.initial.shape[1]])
    F, Z, R = np.split((np.hstack([start, seen]).T @ subspace.V).T, widths, axis=1)
    return subspace.solve(F), subspace.solve(Z), R


def _arnoldi_norm(basis: Basis, Y: Array) -> float:
    """‖(A V - V T) Y‖, from the last block alone where the others contribute nothing."""
    if basis.complete:
        return 0.0
    if basis.hessenberg:
        return frobenius(basis.subdiagonal() @ Y[basis.last_block :])
    return frobenius(basis.arnoldi_residual(Y))
