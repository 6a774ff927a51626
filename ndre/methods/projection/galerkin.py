"""The pair of bases, and the equation projected onto them: the paper's (3.2) to (3.5)."""

import abc
import math
from typing import NamedTuple

import numpy as np

from ndre.accuracy.growth import Growth
from ndre.accuracy.outside_bases import approximate_resolvent
from ndre.accuracy.sampled import Projector
from ndre.coefficients.sampled import Term, Terms
from ndre.integrators.small import Factors, Perturbation, SmallProblem
from ndre.krylov.basis import Basis, Space
from ndre.krylov.subspace import Subspace
from ndre.linalg.checks import Array
from ndre.linalg.composite import Factorised, mass_solver
from ndre.linalg.lowrank import LowRank, frobenius
from ndre.linalg.operators import Spectrum
from ndre.linalg.solve_tolerance import SolveTolerance
from ndre.linalg.threads import parallel_map
from ndre.problem import Problem, Side, claimed_structure
from ndre.spectrum.search import ModeSearch


class Subspaces(NamedTuple):
    """V and W as they stood when one equation was projected."""

    left: Subspace
    right: Subspace

    def carry(self, old: "Subspaces", values: list[Array]) -> list[Array]:
        """The matrices Y of the `old`, smaller pair of bases, in this pair's coordinates."""
        Ev, Ew = self.left.embedding(old.left), self.right.embedding(old.right)
        if self.left.rotation is not None or old.left.rotation is not None:
            return [Ev @ Y @ Ew.T for Y in values]
        padded = np.zeros((len(values), len(Ev), len(Ew)))
        padded[:, : Ev.shape[1], : Ew.shape[1]] = values
        return list(padded)


class Bases(abc.ABC):
    """The bases that a projection grows, with each side's operator and its search for modes.

    Each list has an entry for A and one for Dᵀ, or only the first if the problem is symmetric.
    """

    space: Space
    bases: list[Basis]
    operators: list[Factorised]
    searches: list[ModeSearch]

    @property
    def complete(self) -> bool:
        return all(basis.complete for basis in self.bases)

    @property
    def steps(self) -> int:
        return max(basis.steps for basis in self.bases)

    @property
    def dimension(self) -> int:
        return max(basis.size for basis in self.bases)

    @property
    def stable(self) -> bool:
        """Whether it is proved that neither A nor D has a mode that grows."""
        spectra = parallel_map(lambda search: min(search.spectra), self.searches)
        return bool(min(spectra) >= Spectrum.STABLE)

    def work(self) -> dict[str, int]:
        """Counts for a solution's stats."""
        return {
            "steps": self.steps,
            "solves": sum(basis.solves for basis in self.bases),
            "factorisations": sum(operator.factorisations for operator in self.operators),
            "survey_solves": sum(search.solves for search in self.searches),
        }

    @property
    def inexact(self) -> bool:
        """Whether some column came from an inexact solve, or from a product in place of a solve."""
        return any(basis.solve_tolerance.used or basis.spared for basis in self.bases)

    def search_modes(self, ringing: bool, growth: Growth | None = None) -> tuple[int, ...]:
        """Search for modes that grow, and if `ringing` for those that ring, unless done already.

        `growth` gives each side's cutoff, which is zero without it. The bases stay as they are. The
        result has the sides for which eigenvectors were newly found.
        """
        parallel_map(lambda search: search.spectra, self.searches)  # fills their caches
        sides = []
        for i, (basis, search) in enumerate(zip(self.bases, self.searches, strict=True)):
            if search.run(basis, ringing, 0.0 if growth is None else growth.cutoff(i)):
                sides.append(i)
            if growth is not None:
                search.match_length(basis)
        return tuple(sides)

    def add_modes(self, sides: tuple[int, ...]) -> None:
        """Begin the bases of these sides again, with the eigenvectors as their first columns."""
        for i in sides:
            self.restart(i, self.searches[i].vectors)

    def restart_with_exact_solves(self) -> None:
        """Begin all bases again, with solves that are accurate to rounding."""
        for i, basis in enumerate(self.bases):
            basis.solve_tolerance = SolveTolerance()
            self.restart(i, basis.V[:, : basis.invariant].copy())

    def projectors(self, pair: Subspaces, centre: float) -> tuple[Projector, Projector]:
        """Both sides' projectors, for the estimates from the residual."""
        left = self.projector(0, pair.left, centre)
        return left, left if len(self.bases) == 1 else self.projector(1, pair.right, -centre)

    @abc.abstractmethod
    def projector(self, side: int, subspace: Subspace, centre: float) -> Projector:
        """The projector of one side, which is 0 for A and 1 for D."""

    @abc.abstractmethod
    def terms(self, times: Array) -> Terms:
        """The coefficients at the given times, as the estimates from the residual need them."""

    @abc.abstractmethod
    def restart(self, side: int, eigenvectors: Array) -> None:
        """Begin that side's basis again, with these columns first."""

    @abc.abstractmethod
    def grow_to(self, steps: int) -> None:
        """Add columns, until the larger basis has this many steps."""

    @abc.abstractmethod
    def subspaces(self, rotated: bool = False) -> Subspaces:
        """The bases as they stand, in rotated coordinates if asked (see `Basis.subspace`)."""

    @abc.abstractmethod
    def project(self, pair: Subspaces, extended: bool = False) -> SmallProblem:
        """``Y' = -VᵀAV Y - Y WᵀDW + Y WᵀSV Y + VᵀQW``, with ``Y(0) = VᵀX0 W``.

        With `extended`, it is to be solved in double-double arithmetic.
        """


class Galerkin(Bases):
    """Krylov bases from (A, F) and (Dᵀ, G) for constant coefficients, where Q = F Gᵀ.

    The factors of X0 are in their first blocks too.
    """

    def __init__(self, problem: Problem, space: Space, horizon: float) -> None:
        self.problem, self.space, self.horizon = problem, space, horizon
        self.sides = problem.sides()
        distinct = self.sides[:1] if problem.symmetric else self.sides
        self.operators = [Factorised(side.operator) for side in distinct]
        self.bases = parallel_map(
            lambda side, operator: space.begin(side.name, operator, side.start, horizon),
            distinct,
            self.operators,
        )
        self.left, self.right = self.bases[0], self.bases[-1]
        self.searches = [self._search(i) for i in range(len(self.bases))]

    def _search(self, i: int) -> ModeSearch:
        side, operator, one = self.sides[i], self.operators[i], np.ones((1, 1))
        return ModeSearch(side.name, one, lambda _: operator, self.space, side.start, self.horizon)

    def grow_to(self, steps: int) -> None:
        parallel_map(lambda basis: basis.grow_to(steps), self.bases)

    def restart(self, side: int, eigenvectors: Array) -> None:
        self.bases[side].restart(eigenvectors, self.sides[side].start)

    def projector(self, side: int, subspace: Subspace, centre: float) -> Projector:
        operator = None if self.bases[side].polynomial else self.operators[side]

        def resolvent(R: Array, rate: float, windows: list[Array]) -> Array:
            return approximate_resolvent(operator, R, rate, centre)

        solve_mass = mass_solver(self.sides[side].operator)
        return Projector(subspace.V, subspace.coordinates, solve_mass, resolvent, centre)

    def terms(self, times: Array) -> Terms:
        """The coefficients with Q = 0, as Q's factors are in the bases and leave no residual."""
        A, Dt = (side.operator.pencil()[0] for side in self.sides)
        terms = A, Dt, self.problem.S, LowRank.zeros(*self.problem.shape)
        return Terms(*(Term.constant(Z, len(times)) for Z in terms))

    def allow_inexact_solves(self, relative_residual: float) -> None:
        """Let the solves for new columns leave this relative residual."""
        for basis in self.bases:
            basis.solve_tolerance.relative_residual = relative_residual

    def subspaces(self, rotated: bool = False) -> Subspaces:
        subspaces = parallel_map(lambda basis: basis.subspace(rotated), self.bases)
        return Subspaces(subspaces[0], subspaces[-1])

    def perturbed(self, pair: Subspaces, extended: bool, changed: Perturbation) -> SmallProblem:
        """The equation projected again with perturbed bases and data, so that it rounds anew."""
        subspaces = [
            basis.reprojected(subspace._replace(V=changed(subspace.V)), oblique=True)
            for basis, subspace in zip(self.bases, pair, strict=False)
        ]
        return self.project(Subspaces(subspaces[0], subspaces[-1]), extended).perturbed(changed)

    def project(self, pair: Subspaces, extended: bool = False) -> SmallProblem:
        (left, right), problem, sides = pair, self.problem, self.sides
        low_rank = isinstance(problem.S, LowRank)
        S_factors = (
            (problem.S.right, problem.S.left) if low_rank else (left.V[:, :0], right.V[:, :0])
        )
        (F, Z1, R), (G, Z2, L) = parallel_map(_projected, pair, sides, S_factors)
        S: Array | Factors = (L, R) if low_rank else right.V.T @ (problem.S @ left.V)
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

    def cheap_residual(self, Y: Array) -> float:
        """The residual's Frobenius norm from the Arnoldi relations: the paper's Theorem 3.1."""
        return math.hypot(_arnoldi_norm(self.left, Y), _arnoldi_norm(self.right, Y.T))


def _projected(subspace: Subspace, side: Side, S_factor: Array) -> tuple[Array, Array, Array]:
    """One side's factors of Q, X0 and S in its basis, from one pass over that basis."""
    start = side.start if subspace.mass is None else subspace.mass @ side.start
    widths = np.cumsum([side.forcing.shape[1], side.initial.shape[1]])
    F, Z, R = np.split((np.hstack([start, S_factor]).T @ subspace.V).T, widths, axis=1)
    return subspace.solve(F), subspace.solve(Z), R


def _arnoldi_norm(basis: Basis, Y: Array) -> float:
    """‖(A V - V T) Y‖, from the last block alone where the others contribute nothing."""
    if basis.complete:
        return 0.0
    if basis.hessenberg:
        return frobenius(basis.subdiagonal() @ Y[basis.last_block :])
    return frobenius(basis.arnoldi_residual(Y))
