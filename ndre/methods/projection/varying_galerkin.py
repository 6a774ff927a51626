"""One pair of bases for the whole interval, and the varying equation projected onto them."""

from collections.abc import Sequence

from ndre.accuracy.outside_bases import Outside
from ndre.accuracy.sampled import Projector
from ndre.coefficients.sampled import Terms
from ndre.fitted import FittedEquation
from ndre.integrators.small import Factors, random_perturbation
from ndre.integrators.small_varying import VaryingProblem
from ndre.krylov.basis import Space
from ndre.krylov.subspace import Subspace
from ndre.linalg.checks import Array
from ndre.linalg.lowrank import LowRank
from ndre.methods.projection.galerkin import Bases, Subspaces
from ndre.methods.projection.varying_basis import VaryingSide

# One side's error / the other's, below which that side's basis does not grow at this check.
_NEGLIGIBLE_SIDE_RATIO = 0.03


class VaryingGalerkin(Bases):
    """The bases for varying coefficients.

    `projections` counts the small equations so far, and seeds the perturbation of the next.
    """

    def __init__(self, equation: FittedEquation, space: Space, horizon: float, rtol: float) -> None:
        self.equation, self.space, self.rtol = equation, space, rtol
        constant = equation.constant
        sources = equation.Q.parts, [Q.T for Q in equation.Q.parts]
        sides = [*zip((equation.A, equation.Dt), constant.sides(), sources, strict=True)]
        self.sides = [
            VaryingSide(term, side, parts, constant._factorise, space, horizon, rtol)
            for term, side, parts in sides[: 2 - constant.symmetric]
        ]
        self.bases = [side.basis for side in self.sides]
        self.operators = [side.typical for side in self.sides]
        self.searches = [side.search for side in self.sides]
        self.projections = 0

    def projector(self, side: int, subspace: Subspace, centre: float) -> Projector:
        return self.sides[side].projector(subspace, centre)

    def terms(self, times: Array) -> Terms:
        return self.equation.at(times)

    def restart(self, side: int, eigenvectors: Array) -> None:
        self.sides[side].restart(eigenvectors)

    def grow_to(self, steps: int, errors: Sequence[Outside] = ()) -> None:
        """Grow each side whose error matters by the ratio of `steps` to the present number.

        Without `errors`, only Krylov bases grow, since a greedy one needs samples of its error.
        """
        if not errors:
            for side in self.sides:
                if not side.greedy:
                    side.basis.grow_to(steps)
            return
        growth, worst = steps / self.steps - 1, max(outside.error for outside in errors)
        for side, outside in zip(self.sides, errors, strict=True):
            if growth > 0 and (
                outside.error >= _NEGLIGIBLE_SIDE_RATIO * worst or worst <= self.rtol
            ):
                side.grow(max(growth, 1 / side.basis.steps), outside.samples)

    def subspaces(self, rotated: bool = False) -> Subspaces:
        """The bases as they stand, rotated whatever `rotated` says; see `VaryingSide.subspace`."""
        subspaces = [side.subspace() for side in self.sides]
        return Subspaces(subspaces[0], subspaces[-1])

    def project(self, pair: Subspaces, extended: bool = False) -> VaryingProblem:
        """The small equation, with new last bits each time, so that no two round alike."""
        equation, (left, right) = self.equation, pair
        V, W = left.V, right.V
        changed = random_perturbation(self.projections)
        self.projections += 1

        def factors(Z: LowRank) -> Factors:
            """Z's factors, perturbed before projecting, which can have a far larger effect."""
            F, G = Z.left, Z.right
            if not equation.constant.symmetric:
                return changed(F), changed(G)
            both = changed(0 * F + 1)  # the same for both factors, to keep the symmetry
            return F * both, G * both

        def feedback(S: Array | LowRank) -> Array | Factors:
            if not isinstance(S, LowRank):
                return W.T @ (S @ V)
            L, R = factors(S)
            return W.T @ L, V.T @ R

        def source(Q: LowRank) -> Factors:
            F, G = factors(Q)
            return self.sides[0].coordinates(left, F), self.sides[-1].coordinates(right, G)

        X0 = equation.constant.X0
        Y0 = left.coordinates(X0.left), right.coordinates(X0.right)
        S, Q = equation.S.map(feedback).parts, equation.Q.map(source).parts
        parts = left.parts, [T.T for T in right.parts], S, Q
        return VaryingProblem.of(equation.profile, parts, Y0, equation.structure, equation.S.rank)
