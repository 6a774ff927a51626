"""What the inputs and the cost of a regulator have of its modes that do not decay.

With S = -B Bᵀ and Q = C Cᵀ, a mode is out of reach if Bᵀw = 0 for a left eigenvector w, and free of
cost if Cᵀv = 0 for a right one (Hautus, 1969). A product counts as zero if it changes by a good
part of itself when it is computed again with other rounding errors.
"""

from __future__ import annotations

import enum
import functools
from collections.abc import Iterator

import numpy as np
import scipy.linalg as la

from ndre.linalg.checks import EPS, TINY, Array
from ndre.linalg.compress import as_lowrank
from ndre.linalg.symmetric import symmetric_form
from ndre.problem import Problem, claimed_structure, left_operator
from ndre.steady.stability import Dynamics, Pole, Stability

# Relative component of a column along a mode that is surely there. The vectors of even a triple
# pole round by less.
_PLAIN = 1e-4
# Number of times that a component is computed; and the relative scatter that shows it is rounding.
_TRIALS, _SCATTER = 3, 0.1
# Effect of the data's last bits on a sum, relative to its terms.
_DATA_NOISE = 16 * EPS
#: Wider eigenspaces are rare, and each column costs solves.
WIDEST = 16


class Coupling(enum.Enum):
    """How much some columns have of the eigenvector for a pole of which they have least."""

    PLAIN = enum.auto()
    FAINT = enum.auto()
    NONE = enum.auto()
    UNKNOWN = enum.auto()


class _Ports:
    """Columns that act on a system's eigenvectors."""

    def __init__(self, dynamics: Dynamics, columns: Array) -> None:
        self.dynamics, self._columns = dynamics, columns
        self.coupling = functools.cache(self._coupling)

    @functools.cached_property
    def _units(self) -> Array:
        Z = self.dynamics.scaling.of_duals(self._columns)
        return Z / (np.linalg.norm(Z, axis=0) + TINY)

    @functools.cached_property
    def _rough(self) -> dict[Pole, Array]:
        return self.dynamics.rough_vectors()

    def _least(self, W: Array) -> float:
        products = self._units.T @ W
        return float(la.svdvals(products)[-1]) if len(products) >= W.shape[1] else 0.0

    def _coupling(self, pole: Pole) -> Coupling:
        if pole in self._rough and self._least(self._rough[pole]) > _PLAIN:
            return Coupling.PLAIN
        shares, width = [], min(self._units.shape[1] + 1, WIDEST)
        for seed in range(_TRIALS):
            if (found := self.dynamics.eigenspace(pole, width, seed)) is None:
                return Coupling.UNKNOWN
            shares.append(self._least(W := found.vectors))
            if shares[-1] > _PLAIN:
                return Coupling.PLAIN
        terms = np.linalg.norm(np.abs(self._units.T) @ np.abs(W), axis=0).min()
        is_noise = min(shares) <= np.ptp(shares) / _SCATTER + _DATA_NOISE * terms
        return Coupling.NONE if is_noise else Coupling.FAINT


class Plant:
    """A symmetric equation whose -S is semidefinite, seen as a plant and its cost."""

    def __init__(self, problem: Problem, B: Array, thorough: bool) -> None:
        self.problem, self.B = problem, B
        self.left = Dynamics(problem, left_operator(problem), problem.M, thorough)
        self._inputs = _Ports(self.left, B)

    @classmethod
    def of(cls, problem: Problem, thorough: bool = False) -> Plant | None:
        """None for an equation of another form."""
        if not problem.symmetric:
            return None
        V, d, shares, _ = symmetric_form(as_lowrank(-problem.S, "S"))
        if (shares < -_DATA_NOISE).any():
            return None
        return cls(problem, V[:, d > 0] * np.sqrt(d[d > 0]), thorough)

    @property
    def stability(self) -> Stability:
        """That of the open loop."""
        return self.left.stability

    @functools.cached_property
    def _cost(self) -> _Ports:
        right = Dynamics(self.problem, self.left.A.T, self.problem.N, self.left.thorough)
        return _Ports(right, symmetric_form(self.problem.Q).V)

    def unreachable(self) -> Iterator[Pole]:
        """The poles that no feedback can move."""
        return (p for p in self.stability.poles if self._inputs.coupling(p) is Coupling.NONE)

    def is_costly(self, pole: Pole) -> bool:
        """Whether every mode with this pole adds to the cost, and nothing takes from it."""
        seen = self._cost.coupling(pole) in (Coupling.PLAIN, Coupling.FAINT)
        return seen and claimed_structure(self.problem).rises_from_zero

    def free_on_axis(self) -> Iterator[Pole]:
        """Poles that ever weaker feedback moves for ever less, so that no gain is the best."""
        on_axis = (pole for pole in self.stability.poles if not pole.real)
        return (pole for pole in on_axis if self._cost.coupling(pole) is Coupling.NONE)

    def faint(self) -> list[Pole]:
        """The growing modes that the limit from zero cannot be trusted to stabilise."""
        growing = (pole for pole in self.stability.poles if pole.real)
        return [pole for pole in growing if self._cost.coupling(pole) is not Coupling.PLAIN]
