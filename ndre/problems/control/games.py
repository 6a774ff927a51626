"""The open-loop Nash equilibrium of x' = A x + Σ Bᵢuᵢ, where each player has a quadratic cost.

Each chooses uᵢ(t) for the whole horizon, knowing x0 and the others' choices. Along the equilibrium
uᵢ = -Rᵢ⁻¹BᵢᵀPᵢ x, where in the time to go

    Pᵢ' = AᵀPᵢ + Pᵢ A - Pᵢ Σⱼ BⱼRⱼ⁻¹BⱼᵀPⱼ + Qᵢ.

With X = [P₁; P₂; …] that is one nonsymmetric Riccati equation. See Engwerda, LQ Dynamic
Optimization and Differential Games (2005), chapter 7.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.linalg as la

from ndre.coefficients.checks import real_coefficient
from ndre.coefficients.functions import Varying
from ndre.errors import (
    BlowUpError,
    ConvergenceError,
    Overflow,
    SolverError,
    StabilityWarning,
    warn_caller,
)
from ndre.linalg.checks import Array
from ndre.linalg.compress import as_lowrank
from ndre.linalg.lowrank import LowRank
from ndre.linalg.repeated import repeated
from ndre.problems.control.equation import riccati_equation
from ndre.problems.control.horizon import checked_horizon, options_for, solve_plant
from ndre.problems.control.loops import ConstantLoop, VaryingLoop
from ndre.problems.control.matrices import column, mapped, quadratic_form, scaled
from ndre.problems.control.plant import Plant
from ndre.problems.control.regular import RegularForm
from ndre.problems.control.regulators import Regulator, regulator
from ndre.problems.control.simulation import Response, cost_along_path, simulated_states
from ndre.problems.control.solved import SolvedPlant
from ndre.solution import Solution
from ndre.solving import find_limit
from ndre.steady.stability import LinearSystem

# Tolerance of the solve that only shows whether a player's own cost has a minimum.
_CONVEXITY_RTOL = 1e-4
_NO_EQUILIBRIUM = "this game has no open-loop equilibrium of the form uᵢ = -Kᵢ x"


class Game(Plant):
    """A plant with all the players' inputs, whose X has a block of rows for each player."""

    symmetric = False

    def __init__(self, players: list[Plant]) -> None:
        self.players, first = players, players[0]
        ends = np.cumsum([0, *(player.m for player in players)])
        self.input_groups = [slice(*pair) for pair in itertools.pairwise(ends)]
        B = _joint_term(players, "B", lambda t: np.hstack([player.B(t) for player in players]))
        R = _joint_term(players, "R", lambda t: la.block_diag(*(player.R(t) for player in players)))
        super().__init__(first.A, B, Q=0, R=R, horizon=first.horizon)

    def varies(self, names: str = "ABCQRNE") -> bool:
        return any(player.varies(names) for player in self.players)

    def over_R(self, t: float, B: Array) -> Array:
        """H = diag(BᵢRᵢ⁻¹), with which the gains are Hᵀ X."""
        pairs = zip(self.players, self.input_groups, strict=True)
        return la.block_diag(*(player.over_R(t, B[:, own]) for player, own in pairs))

    def gain(self, t: float, X: LowRank) -> Array:
        return self.B_over_R(t).T @ X

    def riccati_terms(self, overwrite_A: bool = False) -> dict[str, Any]:
        players, sign = self.players, -1 if self.varies() else 1

        def Q(t: float) -> LowRank:
            return sign * _stacked([as_lowrank(player.Q(t), "Q") for player in players])

        D = scaled(self.A, -sign)
        return {
            "A": mapped(D, lambda Z: repeated(real_coefficient(Z, "A").T, len(players))),
            "D": D,
            "S": self.matrices.term("BR", lambda t: LowRank(-sign * self.B(t), self.B_over_R(t))),
            "Q": _joint_term(players, "CQ", Q),
            "X0": _stacked([player.terminal.matrix() for player in players]),
        }


def _joint_term(players: list[Plant], names: str, function: Callable[[float], Any]) -> Any:
    """A function of the players' named matrices, as a Varying with their jumps or a constant."""
    if not any(player.varies(names) for player in players):
        return function(players[0].matrices.end)
    return Varying([(1, function)], np.concatenate([p.matrices.jumps(names) for p in players]))


def _stacked(blocks: list[LowRank]) -> LowRank:
    """The square blocks, one above the other."""
    left = np.zeros((sum(Z.shape[0] for Z in blocks), 0))
    if any(Z.rank for Z in blocks):
        left = la.block_diag(*(Z.left for Z in blocks))
    return LowRank.from_core(left, None, np.hstack([Z.right for Z in blocks]))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class NashEquilibrium:
    """The inputs uᵢ = -Kᵢ(t) x, along the path that they give together. `nash` makes one.

    They are plans, and not feedback: if one player departs from the path, the others keep theirs.

    Attributes
    ----------
    solution : Solution
        X(t), which has each player's Pᵢ as a block of rows, with its error estimate.
    t_span : (float, float) or None
        None for an infinite horizon.

    Examples
    --------
    Two like players steer x' = u₁ + u₂, each at the cost ∫ x² + uᵢ². Each has the gain 1/√2:

    >>> import ndre
    >>> game = ndre.problems.nash(0, [1, 1], Q=[1, 1])
    >>> print(f"{game.gain()[0][0, 0]:.6f} {game.cost(1)[0]:.6f}")
    0.707107 0.530330
    """

    solution: Solution
    t_span: tuple[float, float] | None
    _solved: SolvedPlant

    @property
    def _game(self) -> Game:
        assert isinstance(self._solved.plant, Game)
        return self._solved.plant

    def gain(self, t: Any = None) -> list[Array]:
        """Each player's Kᵢ(t). For a vector of times, time is one more axis of each, the first."""
        K = self._solved.gain(t)
        return [K[..., rows, :] for rows in self._game.input_groups]

    def cost(self, x0: Any) -> Array:
        """Each player's cost along the equilibrium, from x0 at the start of the horizon."""
        game, x, loop = self._game, column(x0, "x0", self._game.n), self._solved.loop()
        if not isinstance(loop, VaryingLoop):
            return np.array([each.cost(x) for each in self._costs_to_go])

        def running(t: float, x: Array, u: Array) -> list[float]:
            pairs = zip(game.players, game.input_groups, strict=True)
            return [player.running_cost(t, x, u[rows]) for player, rows in pairs]

        def final(x: Array) -> list[float]:
            return [quadratic_form(player.terminal.matrix(), x) for player in game.players]

        return cost_along_path(loop, x, loop.clock.end, running, final, self._solved.rtol)

    @functools.cached_property
    def _costs_to_go(self) -> list[Regulator]:
        """For each player, the closed loop as a plant without inputs, with that player's cost."""
        loop, found = self._solved.loop(), []
        assert isinstance(loop, ConstantLoop)
        for player, K in zip(self._game.players, self.gain(), strict=True):
            L = K.T @ player.input_weight(0).root
            found.append(
                regulator(-loop.matrix, 0, Q=player.Q(0) + LowRank(L, L), rtol=self._solved.rtol)
            )
        return found

    def simulate(self, x0: Any, t_eval: Any) -> Response:
        """The equilibrium from x0, as `Regulator.simulate` gives it, with a list of the inputs."""
        solved, x = self._solved, column(x0, "x0", self._game.n)
        start, times = solved.horizon.limits[0], solved.horizon.checked_outputs(t_eval)
        states = simulated_states(solved.loop, [], x, start, times, solved.rtol).T
        inputs = -np.einsum("tmn,tn->tm", solved.gains(times), states)
        return Response(states, [inputs[:, rows] for rows in self._game.input_groups])

    def __repr__(self) -> str:
        sizes = f"{self._game.n} states and {len(self._game.players)} players"
        return f"<NashEquilibrium of {sizes} on {self._solved.horizon.limits}>"


def nash(
    A: Any,
    B: Sequence[Any],
    *,
    C: Any = None,
    Q: Any = None,
    R: Any = None,
    terminal: Any = None,
    t_span: Any = None,
    rtol: float = 1e-10,
) -> NashEquilibrium:
    """The open-loop Nash equilibrium of ``x' = A x + Σ Bᵢuᵢ``.

    Player i minimises ``∫ xᵀQᵢx + uᵢᵀRᵢuᵢ``, plus ``xᵀ terminalᵢ x`` at the end. B and each weight
    is a list, with an entry for each player that is as for `regulator`. Each Rᵢ is positive
    definite. Without `t_span` it is the limit of long horizons, whose closed loop has to be stable.

    Raises
    ------
    BlowUpError, ConvergenceError
        If no equilibrium of this form exists, with the `time` of X's pole if there is one.

    Examples
    --------
    One player alone is a regulator:

    >>> import ndre
    >>> game = ndre.problems.nash([[0, 1], [0, 0]], [[0, 1]], C=[[1, 0]])
    >>> print(*(f"{k:.6f}" for k in game.gain()[0][0]))
    1.000000 1.414214
    """
    horizon = checked_horizon(t_span, terminal=terminal)
    players = _players(A, B, {"C": C, "Q": Q, "R": R, "terminal": terminal}, horizon)
    for k, player in enumerate(players):
        _require_minimum(player, k)
    form = RegularForm(Game(players))
    try:
        solution = _limit(form, rtol) if horizon is None else solve_plant(form, horizon, rtol)
    except BlowUpError as error:
        if isinstance(error, Overflow) and horizon is not None:
            raise
        message = f"{_NO_EQUILIBRIUM}: X blows up at t = {error.time:.7g}"
        if horizon is None:
            message = (
                f"long horizons have no open-loop equilibrium, since X blows up at a time to go of "
                f"{error.time:.7g}. An infinite one then has none of the form uᵢ = -Kᵢ x, or "
                "several with nothing to choose between them"
            )
        raise type(error)(message, error.time, error.solution) from None
    return NashEquilibrium(solution, horizon, SolvedPlant(form, solution, rtol))


def _players(
    A: Any, B: Any, costs: dict[str, Any], horizon: tuple[float, float] | None
) -> list[Plant]:
    """Each player's own plant and cost, checked."""
    costs = {name: _listed(value) for name, value in costs.items()}
    if not (isinstance(B, list | tuple) and B):
        raise ValueError("B is not a list; expected [B1, B2, …], with a matrix for each player")
    for name, value in costs.items():
        if value is not None and not (isinstance(value, list | tuple) and len(value) == len(B)):
            raise ValueError(f"{name} is not a list of {len(B)}; expected an entry for each player")
    players = []
    for k in range(len(B)):
        own: dict[str, Any] = {
            name: None if value is None else value[k] for name, value in costs.items()
        }
        try:
            players.append(player := Plant(A, B[k], horizon=horizon, **own))
            if player.is_saddle:
                raise ValueError("R is not positive definite; expected a cost on every input")
        except ValueError as error:
            raise type(error)(f"for the player at index {k}, {error}") from None
    return players


def _listed(value: Any) -> Any:
    """A vector of the players' weights as a list, and anything else as it is."""
    return list(value) if isinstance(value, np.ndarray) and value.ndim == 1 else value


def _require_minimum(player: Plant, index: int) -> None:
    """A player's best reply is a minimum only if that player's own regulator exists."""
    by_outputs = player.C(player.matrices.end) is not None
    if player.pole_free or (by_outputs and player.terminal.semidefinite):
        return
    try:
        solve_plant(RegularForm(player), player.horizon, _CONVEXITY_RTOL)
    except SolverError as error:
        raise ConvergenceError(
            f"this game has no equilibrium: the cost of the player at index {index} has no "
            f"minimum, whatever the others do. For that player alone, {error}"
        ) from None


def _limit(form: RegularForm, rtol: float) -> Solution:
    """The limit of long horizons; or, if it does not stabilise, the one root that does."""
    game, problem = form.plant, riccati_equation(form.plant)
    options, failure = options_for(form, problem, rtol), None
    for stabilising in False, True:
        try:
            solution = find_limit(problem, options, stabilising)
        except SolverError as error:
            failure = failure or error
            continue
        matrix = ConstantLoop(game.A, game.B(0), game.gain(0, solution.X[0]), None).matrix
        loop = LinearSystem(problem, matrix, None, thorough=True).stability
        if loop.stable is None:
            warn_caller(f"this equilibrium's closed loop is {loop}", StabilityWarning)
        if not loop.eigenvalues:
            return solution
        failure = ConvergenceError(f"in the limit of long horizons the closed loop is {loop}")
    if isinstance(failure, BlowUpError):
        raise failure
    raise ConvergenceError(
        f"no stabilising equilibrium of the form uᵢ = -Kᵢ x was found: {failure}"
    )
