"""The least γ of H∞ control by state feedback, for E x' = A x + B u + G w.

γ is *feasible* if the game with the inputs [B, G] and the weight diag(R, -γ²) has a saddle point:
if X has no pole in the horizon, or on an infinite one, a stabilising limit.

γ only adds G Gᵀ/γ² to S, so the bases of one solve serve every γ nearby. The least γ is sought on
that solve's small equation, by Brent's method. The next solve is tighter and is made somewhat
above it, where the disturbance shapes X. That is repeated until two small equations agree.
"""

import math
from typing import Any

import numpy as np
import scipy.linalg as la

from ndre.accuracy.scales import Gain
from ndre.errors import BadValue, ConvergenceError, SolverError
from ndre.linalg.checks import Array, tolerance
from ndre.linalg.machine import threads_for
from ndre.logs import logger
from ndre.problems.control import weights
from ndre.problems.control.horizon import checked_horizon, in_elapsed_time, solve_plant
from ndre.problems.control.plant import Plant
from ndre.problems.control.regular import RegularForm
from ndre.problems.control.small_game import SmallGame
from ndre.solution import Solution
from ndre.trajectory import ZeroTrajectory

# Ratio of the γ of a solve to the least one so far. Nearer to a pole, doubling has to restart.
_ABOVE_THE_LEAST = 1.5
# Least ratio by which γ is raised after a solve has failed.
_RETREAT_RATIO = 2.0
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
    gamma, least, failure, extended = math.inf, math.nan, None, False
    for _ in range(_MOST_SOLVES):
        try:
            solution = game.solve(gamma, max(solve_rtol, _TIGHTEST_SOLVE_RTOL))
        except SolverError as error:
            if gamma == math.inf:
                raise
            logger.info("least γ: the solve at γ = %.9g has failed", gamma)
            gamma, failure = gamma * max(gamma / least, _RETREAT_RATIO), error
            continue
        if isinstance(solution.trajectory, ZeroTrajectory):
            return 0.0
        with threads_for(len(solution.X[0].Y)), np.errstate(all="ignore"):
            small = SmallGame(game.plant, solution, gamma, rtol, extended)
            agreed, before = gamma < math.inf and small.has_least_near(least), least
            if not agreed:
                least = small.least(small.typical_gamma() if gamma == math.inf else least)
            contradicted = not agreed and abs(least - before) < rtol * least / 4
            if contradicted or (least and gamma < math.inf and small.rounding_moves(least)):
                if extended:
                    raise _not_found(least, rtol, "the last bits of the data move it by more")
                extended = True
            elif agreed:
                return least
        logger.info("least γ: %.9g on the bases of the solve at γ = %.9g", least, gamma)
        if not least:
            return 0.0
        gamma, solve_rtol = _ABOVE_THE_LEAST * least, solve_rtol / _TIGHTENING
    cause = "successive solves do not agree on it" if failure is None else f"near it, {failure}"
    raise _not_found(least, rtol, cause)


def _not_found(least: float, rtol: float, cause: str) -> ConvergenceError:
    return ConvergenceError(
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
