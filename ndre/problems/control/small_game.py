"""The small equation of an H∞ game, on which the least γ is sought; see `attenuation`."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from ndre.accuracy.scales import Norm, SolutionPath
from ndre.coefficients.piecewise import joined
from ndre.coefficients.structure import Structure
from ndre.errors import BlowUpError, ConvergenceError
from ndre.integrators.doubling import Doubling
from ndre.integrators.doubling.rising import margin_to_pole
from ndre.integrators.radau import Radau
from ndre.integrators.small import MATRICES, SmallProblem, random_perturbation
from ndre.integrators.small_varying import VaryingProblem
from ndre.linalg.checks import TINY
from ndre.linalg.doubledouble import DoubleDouble, rounded
from ndre.linalg.lowrank import LowRank, frobenius
from ndre.problems.control.loops import Clock
from ndre.problems.control.plant import Plant
from ndre.solution import Solution
from ndre.trajectory import Trajectory

# Number of perturbed copies of the small equation that have to confirm γ. Where rounding decides
# the tests, one copy in four still does so by chance.
_PERTURBED_COPIES = 2
# Step tolerance of Radau / rtol, since the errors of its steps add up and move the pole.
_STEP_TOLERANCE_RATIO = 1e-3
# First ratio of two γ in the search for a feasible and an infeasible one. It doubles at each try.
_FIRST_BRACKET_RATIO = 2.0
# Number of those tries, which span 50 decades. A γ that is feasible below them counts as zero.
_MOST_BRACKET_TRIES = 18


class SmallGame:
    """The small equation of a solve at one γ, changed to any other γ. `plant` holds G too.

    With cheap control, the rounding of B R⁻¹Bᵀ can outweigh G Gᵀ/γ². If `extended`, the tests are
    made in double-double arithmetic.
    """

    def __init__(
        self, plant: Plant, solution: Solution, gamma: float, rtol: float, extended: bool
    ) -> None:
        assert isinstance(solution.trajectory, Trajectory)
        self.flow, self.gamma, self.rtol = solution.trajectory.flow, gamma, rtol
        self.extended = extended
        self.small, self.duration = self.flow.problem, self.flow.duration
        X = solution.trajectory.lift(self.small.Y0)
        G = functools.partial(plant.matrices.at, "G")
        if not (self.small.varies or self.small.symmetric) and np.array_equal(X.V, X.W):
            # A root that is a sum of terms has been projected anew, without S's factors.
            L, R = (np.c_[Z, G(0) / gamma] for Z in (-plant.B_over_R(0), plant.B(0)))
            known: dict[str, Any] = {"D": self.small.A.T, "S_factors": (X.V.T @ L, X.V.T @ R)}
            self.small = dataclasses.replace(self.small, structure=Structure.SYMMETRIC, **known)
        self._rises = plant.has_semidefinite_cost and not self.small.Y0.any()
        square = plant.matrices.term("G", lambda t: LowRank(G(t), G(t)))
        squares = [square]
        if self.small.varies:
            self._profile, squares, *_ = Clock(*solution.t_span).fit(square, "G", lambda Z, name: Z)
        #: The factors of each part of G Gᵀ in the bases.
        self.parts = [(X.W.T @ Z.left, X.V.T @ Z.right) for Z in squares]

    def typical_gamma(self) -> float:
        """A γ at which the disturbance begins to matter."""
        path = SolutionPath(self.flow, np.array([self.duration]), Norm())
        time = self.duration if self.duration < math.inf else self.flow.settling_time
        size = max(
            frobenius(L.T @ Y @ R) for L, R in self.parts for Y in path.values(path.thinned_samples)
        )
        return math.sqrt(size * (time or 1 / self.small.rate)) or 1.0

    def has_least_near(self, gamma: float) -> bool:
        """Whether the least γ is within half the tolerance of this one."""
        below, above = gamma * (1 - self.rtol / 2), gamma * (1 + self.rtol / 2)
        return self._margin(below) <= 0 < self._margin(above)

    def rounding_moves(self, gamma: float) -> bool:
        """Whether this least γ is off by the tolerance, once the data's last bits are changed."""
        if self.small.varies:  # the errors of Radau's steps are far above rounding
            return False
        below, above = gamma * (1 - self.rtol), gamma * (1 + self.rtol)
        copies = (self.small.perturbed(random_perturbation(k)) for k in range(_PERTURBED_COPIES))
        return not all(self._margin(below, Z) <= 0 < self._margin(above, Z) for Z in copies)

    def least(self, guess: float) -> float:
        """The least γ, to a quarter of the tolerance."""
        from scipy.optimize import brentq  # slow to import

        margin = functools.cache(lambda x: self._margin(math.exp(x)))
        x, ratio = math.log(guess), _FIRST_BRACKET_RATIO
        direction = -1 if margin(x) > 0 else 1
        for _ in range(_MOST_BRACKET_TRIES):
            if (margin(other := x + direction * math.log(ratio)) > 0) != (margin(x) > 0):
                return math.exp(brentq(margin, x, other, xtol=self.rtol / 4))
            x, ratio = other, 2 * ratio
        if direction < 0:
            return 0.0
        raise ConvergenceError("no γ is feasible, to within rounding")

    def _margin(self, gamma: float, small: SmallProblem | None = None) -> float:
        """A number that is positive where γ is feasible, and if possible smooth at the least γ."""
        small, weight = small or self.small, gamma**-2 - self.gamma**-2
        if isinstance(small, VaryingProblem):
            return _margin_by(
                Radau(_STEP_TOLERANCE_RATIO * self.rtol),
                self._varying(small, weight),
                self.duration,
            )
        ((L, R),), extended = self.parts, self.extended
        factors = small.S_factors or (small.S, np.eye(len(small.S)))
        small = dataclasses.replace(
            small,
            S=small.S + weight * L @ R.T,
            S_factors=(np.c_[factors[0], weight * L], np.c_[factors[1], R]),
            structure=small.structure & Structure.SYMMETRIC,
            extended=extended,
        )
        exact = small.in_working_precision()
        if self.duration == math.inf:
            if weight <= 0:
                return 1.0
            # From the root for a larger γ, X rises to the stabilising root, if there is one.
            root = self.flow.values(np.array([math.inf]))[0]
            Y: Any = DoubleDouble(root) if extended else root
            exact = dataclasses.replace(exact.centred(Y), Q=weight * (Y @ L) @ (Y @ R).T)
            terms: dict[str, Any] = {name: rounded(getattr(exact, name)) for name in MATRICES}
            small = dataclasses.replace(exact, **terms)
        rises = self.duration == math.inf or self._rises
        if (
            rises
            and small.symmetric
            and (found := margin_to_pole(exact, self.duration)) is not None
        ):
            return found
        return _margin_by(Doubling(), small, self.duration)

    def _varying(self, small: VaryingProblem, weight: float) -> VaryingProblem:
        """The equation with weight · G Gᵀ added to S."""
        profile, before = joined([small.profile, self._profile]), sum(map(len, small.parts[:3]))
        count, total = len(self.parts), profile.series.shape[2]
        order = np.r_[:before, total - count : total, before : total - count]
        A, D, S, Q = map(list, small.parts)
        parts = [A, D, S + [weight * L @ R.T for L, R in self.parts], Q]
        assert small.Y0_factors is not None
        profile = profile.with_series(profile.series[:, :, order])
        return VaryingProblem.of(profile, parts, small.Y0_factors, small.structure)


def _margin_by(integrator: Doubling | Radau, small: SmallProblem, duration: float) -> float:
    """The time from the interval's end to the pole, as a fraction of the interval, within ±1."""
    try:
        Y = integrator.integrate(small, duration).values(np.array([duration]))[0]
    except BlowUpError as error:
        return error.time / duration - 1
    except ConvergenceError:
        if duration < math.inf:
            raise
        return -1.0  # X has no limit
    if duration == math.inf:
        return 1.0
    # Near a pole Y is inversely proportional to the time left, and the quadratic term drives it.
    return (
        min(frobenius(Y) / (duration * frobenius(Y @ small.at(duration).S @ Y) + TINY), 1.0) or 1.0
    )
