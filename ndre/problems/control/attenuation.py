"""The least γ of H∞ control by state feedback, for E x' = A x + B u + G w.

γ is *feasible* if the game with the inputs [B, G] and the weight diag(R, -γ²) has a saddle point:
if X has no pole in the horizon, or on an infinite one, a stabilising limit.

γ only adds G Gᵀ/γ² to S, so the bases of one solve serve every γ nearby. The least γ is sought on
that solve's small equation, by Brent's method. The next solve is tighter and is made somewhat
above it, where the disturbance shapes X. That is repeated until two small equations agree.
"""

import dataclasses
import functools
import math
from typing import Any

import numpy as np
import scipy.linalg as la

from ndre.accuracy.scales import Gain, Norm, SolutionPath
from ndre.coefficients.piecewise import joined
from ndre.coefficients.structure import Structure
from ndre.errors import BadValue, BlowUpError, ConvergenceError, SolverError
from ndre.integrators.doubling import Doubling
from ndre.integrators.doubling.rising import margin_to_pole
from ndre.integrators.radau import Radau
from ndre.integrators.small import SmallProblem
from ndre.integrators.small_varying import VaryingProblem
from ndre.linalg.checks import TINY, Array, tolerance
from ndre.linalg.lowrank import LowRank, frobenius
from ndre.linalg.machine import threads_for
from ndre.logs import logger
from ndre.problems.control import weights
from ndre.problems.control.horizon import checked_horizon, in_elapsed_time, solve_plant
from ndre.problems.control.loops import Clock
from ndre.problems.control.plant import Plant
from ndre.problems.control.regular import RegularForm
from ndre.solution import Solution
from ndre.trajectory import Trajectory, ZeroTrajectory

# Ratio of the γ of a solve to the least one so far. Nearer to a pole, doubling has to restart.
_ABOVE_THE_LEAST = 1.5
# Number of times at which a varying G is taken, to weigh the error of X G.
_SAMPLES_OF_G = 4
# Ratio of the tolerances of two successive solves, so that they do not share their errors.
_TIGHTENING = 10.0
# Loosest tolerance of a solve, whose bases have to serve other γ too.
_LOOSEST_SOLVE_RTOL = 1e-4
# Tightest tolerance of a solve. Near a pole, rounding would refuse many a tighter one.
_TIGHTEST_SOLVE_RTOL = 1e-10
# Largest number of solves. Two are usual.
_MOST_SOLVES = 12
# Step tolerance of Radau / rtol, since the errors of its steps add up and move the pole.
_STEP_TOLERANCE_RATIO = 1e-3
# First ratio of two γ in the search for a feasible and an infeasible one. It doubles at each try.
_FIRST_BRACKET_RATIO = 2.0
# Number of those tries, which span 50 decades. A γ that is feasible below them counts as zero.
_MOST_BRACKET_TRIES = 18


def least_gamma(
    A: Any,
    B: Any,
    G: Any,
    *,
    C: Any = None,
    Q: Any = None,
    R: Any = None,
    E: Any = None,
    t_span: Any = None,
    terminal: Any = None,
    rtol: float = 1e-6,
) -> float:
    """The least γ for which a state feedback keeps ``∫ xᵀQ x + uᵀR u`` below ``γ² ∫ wᵀw``.

    The plant is ``E x' = A x + B u + G w``, from x = 0. The other arguments are those of
    `regulator`, with a positive definite R. On an infinite horizon the feedback has to stabilise.
    With B = 0 the result is the H∞ norm from w to C x.

    For the feedback itself, give `regulator` the inputs [B, G] and the weight diag(R, -γ²), with a
    γ somewhat above the least. The gain's first rows are for u.

    Raises
    ------
    ConvergenceError
        If no feedback stabilises the plant, or if `rtol` was not met.

    Examples
    --------
    For x' = u + w on [0, T], the least γ is 1/√(1 + (π/2T)²):

    >>> import math
    >>> import ndre
    >>> gamma = ndre.problems.least_gamma(0, 1, 1, Q=1, t_span=(0, math.pi / 2))
    >>> print(f"{gamma:.5f}")
    0.70711
    """
    horizon, rtol = checked_horizon(t_span, terminal=terminal), tolerance(rtol)
    game = _Game(Plant(A, B, C=C, Q=Q, R=R, E=E, terminal=terminal, horizon=horizon), G)
    solve_rtol = min(rtol, _LOOSEST_SOLVE_RTOL)
    gamma, least, failure = math.inf, math.nan, None
    for _ in range(_MOST_SOLVES):
        try:
            solution = game.solve(gamma, max(solve_rtol, _TIGHTEST_SOLVE_RTOL))
        except SolverError as error:
            if gamma == math.inf:
                raise
            logger.info("least γ: the solve at γ = %.9g has failed", gamma)
            gamma, failure = gamma * max(gamma / least, _FIRST_BRACKET_RATIO), error
            continue
        if isinstance(solution.trajectory, ZeroTrajectory):
            return 0.0
        with threads_for(len(solution.X[0].Y)), np.errstate(all="ignore"):
            small = _SmallGame(game, solution, gamma, rtol)
            if gamma < math.inf and small.has_least_near(least):
                return least
            least = small.least(small.typical_gamma() if gamma == math.inf else least)
        logger.info("least γ: %.9g on the bases of the solve at γ = %.9g", least, gamma)
        if not least:
            return 0.0
        gamma, solve_rtol = _ABOVE_THE_LEAST * least, solve_rtol / _TIGHTENING
    cause = "successive solves do not agree on it" if failure is None else f"near it, {failure}"
    raise ConvergenceError(
        f"the least γ is about {least:.6g}, but was not found to rtol = {rtol:.1e}: {cause}"
    )


class _Game:
    """The regular form of a plant, and the matrices of its inputs and of the disturbance."""

    def __init__(self, given: Plant, G: Any) -> None:
        self.form = form = RegularForm(given)
        self.plant = plant = form.plant
        if plant.is_saddle:
            raise ValueError("R is not positive definite; expected the weight on u alone")
        users = given.matrices
        users.add("G", G, lambda G, name: weights.thin_matrix(G, given.n, name, state_axis=0))

        def regular_G(t: float) -> Array:
            G = users.at("G", t)
            if form.constraints and (given.Q(t) @ form.feedthrough(t, G)).any():
                raise BadValue(
                    "G drives algebraic states that the cost weighs; expected w to reach the cost "
                    "only through the differential states"
                )
            return form.at(t).forcing(G)

        if plant is not given:
            plant.matrices.add(
                "G", users.term("G" + form.varying_names, regular_G), lambda G, name: G
            )

    def G(self, t: float) -> Array:
        return self.plant.matrices.at("G", t)

    def solve(self, gamma: float, rtol: float) -> Solution:
        """X for this γ. Even on an infinite horizon it has its trajectory."""
        plant, term = self.plant, self.plant.matrices.term
        # γ is decided by GᵀX G, which can be a tiny part of X. So that is to meet rtol too.
        start, end = plant.horizon or (0.0, 0.0)
        times = np.linspace(start, end, _SAMPLES_OF_G if plant.varies("G") else 1)
        count, some_G = self.G(end).shape[1], np.hstack([*map(self.G, times)])
        seen = Gain(in_elapsed_time(plant, self.G, "G"), some_G.T.__matmul__, lambda elapsed: 0.0)
        if gamma == math.inf and not plant.varies("G"):
            return solve_plant(self.form, plant.horizon, rtol, keep_flow=True, gain=seen)

        def N(t: float) -> Array:
            return np.pad(plant.matrices.at("N", t), ((0, 0), (0, count)))

        game = Plant(
            plant.A,
            term("BG", lambda t: np.c_[plant.B(t), self.G(t) / gamma]),
            Q=term("CQ", plant.Q),
            R=term("R", lambda t: la.block_diag(plant.R(t), -np.eye(count))),
            N=term("N", N) if plant.has_cross_term else None,
            E=plant.E,
            terminal=plant.terminal.matrix(),
            horizon=plant.horizon,
        )
        return solve_plant(RegularForm(game), plant.horizon, rtol, keep_flow=True, gain=seen)


class _SmallGame:
    """The small equation of a solve at one γ, changed to any other γ."""

    def __init__(self, game: _Game, solution: Solution, gamma: float, rtol: float) -> None:
        assert isinstance(solution.trajectory, Trajectory)
        self.flow, self.gamma, self.rtol = solution.trajectory.flow, gamma, rtol
        self.small, self.duration = self.flow.problem, self.flow.duration
        X = solution.trajectory.lift(self.small.Y0)
        plant = game.plant
        self._rises = plant.has_semidefinite_cost and not self.small.Y0.any()
        square = plant.matrices.term("G", lambda t: LowRank(game.G(t), game.G(t)))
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

    def _margin(self, gamma: float) -> float:
        """A number that is positive where γ is feasible, and if possible smooth at the least γ."""
        small, weight = self.small, gamma**-2 - self.gamma**-2
        if isinstance(small, VaryingProblem):
            return _margin_by(
                Radau(_STEP_TOLERANCE_RATIO * self.rtol),
                self._varying(small, weight),
                self.duration,
            )
        ((L, R),) = self.parts
        small = dataclasses.replace(
            small,
            S=small.S + weight * L @ R.T,
            S_factors=None,
            structure=small.structure & Structure.SYMMETRIC,
        )
        if self.duration == math.inf:
            if weight <= 0:
                return 1.0
            # From the root for a larger γ, X rises to the stabilising root, if there is one.
            Y = self.flow.values(np.array([math.inf]))[0]
            small = dataclasses.replace(small.centred(Y), Q=weight * (Y @ L) @ (R.T @ Y))
        rises = self.duration == math.inf or self._rises
        if (
            rises
            and small.symmetric
            and (found := margin_to_pole(small, self.duration)) is not None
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
