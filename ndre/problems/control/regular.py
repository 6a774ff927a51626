"""A plant's *regular form*: the same plant with a mass matrix that is constant and invertible.

A singular E is removed with the algebraic equations, and an E(t) by solving with it. In both cases
the user's states are x = T z + F b, for the regular states z and the right-hand side b = B u + w.
Putting that into the cost gives the regular plant's weights.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from ndre.coefficients.expansion import evaluated
from ndre.errors import BadValue, TooLargeError
from ndre.linalg.checks import EPS, Array
from ndre.linalg.compress import equilibration
from ndre.linalg.explicit import rescaled
from ndre.linalg.lowrank import LowRank
from ndre.linalg.user_operators import as_operator
from ndre.methods.full_rank import LARGEST_DENSE_ORDER
from ndre.problems.control import weights
from ndre.problems.control.plant import Plant
from ndre.reductions.constraints import Elimination, Partition, eliminate, eliminate_like
from ndre.reductions.units import Scaling
from ndre.solution import Solution
from ndre.trajectory import Lifted, ZeroTrajectory

# Order up to which a descriptor system's Â is formed in full. That costs less than its solves
# would, and its entries show whether its units are bad.
_LARGEST_FORMED_ORDER = 300
# Number of times whose changes of coordinates are kept. The terms of one time share theirs.
_KEPT_TIMES = 4


@dataclasses.dataclass(frozen=True)
class MassInverse:
    """The change of coordinates that solves with E at one time. None stands for no change.

    It has the maps of an `Elimination`. A regulator's equations are divided by E. A filter's plant
    is the transposed one, so there it is the states that are divided.
    """

    E: Array | None = None
    of_states: bool = False

    @property
    def T(self) -> MassInverse:
        return self if self.E is None else MassInverse(self.E.T, not self.of_states)

    def forcing(self, b: Array) -> Array:
        return b if self.E is None or self.of_states else np.linalg.solve(self.E, b)

    def states(self, z: Array, b: Array | None = None) -> Array:
        return np.linalg.solve(self.E, z) if self.E is not None and self.of_states else z

    def coordinates(self, x: Array) -> Array:
        return self.E @ x if self.E is not None and self.of_states else x

    def gain(self, K: Array) -> Array:
        return K @ self.E if self.E is not None and self.of_states else K


Change: TypeAlias = Elimination | MassInverse


class RegularForm:
    """The `given` plant, and the regular `plant` that stands for it, which may be the same.

    `constraints` is the elimination at the end of the horizon, if E is singular.
    """

    def __init__(self, given: Plant) -> None:
        self.given, self.constraints = given, _constraints(given)
        self.at: Callable[[float], Change] = functools.lru_cache(_KEPT_TIMES)(self._change)
        self._input_feedthrough = functools.lru_cache(_KEPT_TIMES)(
            lambda t: self.feedthrough(t, given.B(t))
        )
        if given.varies("E") and given.n > LARGEST_DENSE_ORDER:
            raise TooLargeError(
                f"E varies in time, which makes E⁻¹A a full matrix, and {given.n} states are too "
                f"many for the dense method; expected a constant E beyond {LARGEST_DENSE_ORDER}"
            )
        self.plant = self._regular_plant() if self.constraints or given.varies("E") else given

    def __reduce__(self) -> tuple[Any, ...]:
        """The regular plant is made of closures and factorisations, so it is made anew."""
        return RegularForm, (self.given,)

    @property
    def varying_names(self) -> str:
        """The letters of the matrices on which the change of coordinates depends."""
        return "A" if self.constraints else "E"

    def _change(self, t: float) -> Change:
        given, known = self.given, self.constraints
        if known is None:
            return (
                MassInverse(self._mass_at(t), given.forwards)
                if given.varies("E")
                else MassInverse()
            )
        if not given.varies("A"):
            return known
        try:
            return eliminate_like(known, _entries(given.A_at(t)))
        except BadValue:
            raise
        except ValueError as error:
            raise BadValue(f"A at t = {t:.9g}: {error}") from None

    def _mass_at(self, t: float) -> Array:
        E = self.given.matrices.at("E", t).toarray()
        if evaluated(lambda t: E, t, "E", _sign_of_determinant) != self._final_sign:
            raise BadValue(
                f"E is singular between t = {t:.9g} and {self.given.matrices.end:.9g}; expected "
                "an E that is invertible throughout, or else constant"
            )
        return E

    @functools.cached_property
    def _final_sign(self) -> float:
        matrices = self.given.matrices
        return evaluated(
            lambda t: matrices.at("E", t).toarray(), matrices.end, "E", _sign_of_determinant
        )

    def _regular_plant(self) -> Plant:
        given, term, end = self.given, self.given.matrices.term, self.given.matrices.end
        changing, known = self.varying_names, self.constraints
        # An E(t) changes only one of the two sides.
        of_forcing = "" if not known and given.forwards else changing
        of_states = "" if not known and not given.forwards else changing

        def B(t: float) -> Array:
            return self.at(t).forcing(given.B(t))

        def Q(t: float) -> LowRank:
            V, d = self._state_weight(t)
            return weights.FactoredWeight(self.at(t).T.forcing(V), d).matrix()

        def N(t: float) -> Array:
            return self.at(t).T.forcing(self._cross_term(t))

        V, d = given.terminal
        start = self.at(given.own_time(0.0)).T.coordinates(V)
        matrices: dict[str, Any] = {"R": given.matrices.term("R", given.R), "N": None}
        if self._has_feedthrough():
            names = changing + "BCQRN"
            matrices = {"R": term(names, self._input_weight), "N": term(names, N)}
        elif given.has_cross_term:
            matrices["N"] = term(of_states + "N", N)
        self._require_no_derivative(end)
        return Plant(
            term("AE", self._matrix),
            term(of_forcing + "B", B),
            Q=term(of_states + "CQ", Q),
            E=None if known is None else known.mass.matrix,
            terminal=weights.FactoredWeight(start, d).matrix() if len(d) else None,
            horizon=given.horizon,
            forwards=given.forwards,
            **matrices,
        )

    def _matrix(self, t: float) -> Any:
        """The regular plant's A."""
        if isinstance(change := self.at(t), Elimination):
            return change.toarray() if change.shape[0] <= _LARGEST_FORMED_ORDER else change
        A = as_operator(self.given.A_at(t), "A").toarray()
        return change.forcing(change.T.forcing(A.T).T)

    def _state_weight(self, t: float) -> weights.FactoredWeight:
        given = self.given
        if given.state_weight is not None:
            return given.state_weight
        if (C := given.C(t)) is not None:
            return weights.FactoredWeight.of_outputs(C)
        return weights.factored(given.Q(t), given.n, "Q")

    def feedthrough(self, t: float, b: Array) -> Array:
        """F b: the part of x that follows the right-hand side b at once."""
        if not isinstance(change := self.at(t), Elimination):
            return np.zeros(b.shape)
        return change.states(np.zeros((change.shape[0], b.shape[1])), b)

    def input_feedthrough(self, t: float) -> Array:
        """F B."""
        return self._input_feedthrough(t if self.given.varies("AB") else self.given.matrices.end)

    def _has_feedthrough(self) -> bool:
        """Whether the cost may see the inputs through the algebraic states."""
        given, end = self.given, self.given.matrices.end
        if self.constraints is None or given.varies("ABCQN"):
            return self.constraints is not None
        FB, N = self.input_feedthrough(end), given.N(end)
        return bool(
            (self._state_weight(end).V.T @ FB).any() or (N is not None and (N.T @ FB).any())
        )

    def _cross_term(self, t: float) -> Array:
        """N + Q F B."""
        (V, d), N = self._state_weight(t), self.given.N(t)
        return (V * d) @ (V.T @ self.input_feedthrough(t)) + (0.0 if N is None else N)

    def _input_weight(self, t: float) -> Array:
        """R + (F B)ᵀQ F B + (F B)ᵀN + NᵀF B."""
        self._require_no_derivative(t)
        (V, d), N = self._state_weight(t), self.given.N(t)
        FB = self.input_feedthrough(t)
        cross = np.zeros((self.given.m,) * 2) if N is None else N.T @ FB
        return self.given.R(t) + (FB.T @ V * d) @ (V.T @ FB) + cross + cross.T

    def _require_no_derivative(self, t: float) -> None:
        """With index 2, the algebraic states follow the derivative of what acts on a constraint."""
        given, known = self.given, self.constraints
        if known is None or known.index == 1 or not given.B(t)[~known.partition.rows].any():
            return
        if not given.forwards:
            raise BadValue(
                "B acts on the constraints of a descriptor system of index 2, so that its states "
                "would follow u'; make those inputs states, with their derivatives as the inputs"
            )
        if self._state_weight(t).V[~known.partition.columns].any():
            raise BadValue(
                "G puts noise into the constraints of a descriptor system of index 2, and C "
                "measures its algebraic states, so that y would hold the derivative of white noise"
            )

    def in_given_states(self, solution: Solution) -> Solution:
        """The regular plant's solution, with zero rows and columns for the algebraic equations."""
        if self.constraints is None:
            return solution
        spread = Scaling(self.given.n, np.flatnonzero(self.constraints.partition.rows)).restore
        first, trajectory = solution.X[0], solution.trajectory
        V = spread(first.V)
        shared = LowRank.from_core(
            V, first.Y, V if first.W is first.V else spread(first.W), first.orthonormal
        )
        if isinstance(trajectory, ZeroTrajectory):
            trajectory = ZeroTrajectory(shared.shape, trajectory.duration)
        elif isinstance(trajectory, Lifted):
            rest = {"orthonormal": shared.orthonormal, "rounding": trajectory.rounding}
            trajectory = Lifted.on(shared.V, shared.W, trajectory.flow, **rest)
        X, X_dot = ([shared.with_core(Z.core) for Z in Zs] for Zs in (solution.X, solution.X_dot))
        return dataclasses.replace(solution, X=X, X_dot=X_dot, trajectory=trajectory)


def _constraints(plant: Plant) -> Elimination | None:
    if plant.E is None or plant.varies("E") or not Partition.of(plant.E).has_constraints:
        return None
    return eliminate(_entries(plant.A_at(plant.matrices.end)), plant.E)


def _entries(A: Any) -> Any:
    """A as a full matrix if it is small, and else as a sparse one, to find the constraints in."""
    if not (sp.issparse(A) or isinstance(A, np.ndarray)):
        if A.shape[0] > LARGEST_DENSE_ORDER:
            raise ValueError("A is an operator, and E is singular; expected a sparse matrix")
        A = as_operator(A, "A").toarray()
    if A.shape[0] > _LARGEST_FORMED_ORDER:
        return sp.csr_array(A)
    return A.toarray() if sp.issparse(A) else A


def _sign_of_determinant(E: Array, name: str) -> float:
    """The sign of det E, for an E that is not singular to rounding in any units."""
    E = rescaled(E, *equilibration(E))
    lu, _, info = la.lapack.dgetrf(E)
    if info or la.lapack.dgecon(lu, la.norm(E, 1))[0] < len(E) * EPS:
        raise ValueError(f"{name} is singular; expected an invertible E, or else a constant one")
    return float(np.linalg.slogdet(E)[0])
