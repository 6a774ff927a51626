"""Which of a regulator's unstable modes the inputs can control, and which the cost can observe.

With S = -B J Bᵀ, for a diagonal J of signs, and Q = C Cᵀ, a mode is uncontrollable if Bᵀw = 0 for a
left eigenvector w, and unobservable if Cᵀv = 0 for a right one (Hautus, 1969). A product counts as
zero if it changes by a good part of itself when it is computed again with other rounding errors.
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
from ndre.steady.stability import Eigenvalue, LinearSystem

# Product of a unit column and a unit eigenvector above which it is surely not rounding. Even the
# eigenvectors of a triple eigenvalue round by less.
_CLEAR_PRODUCT = 1e-4
# Number of times that a smaller product is computed.
_TRIALS = 3
# Relative scatter of those trials above which the product is only rounding.
_ROUNDING_SCATTER = 0.1
# Effect of the data's last bits on a sum, relative to its terms.
_DATA_ROUNDING = 16 * EPS
#: Largest dimension of an eigenspace that is sought. Wider ones are rare, and each column costs
#: solves.
WIDEST_EIGENSPACE = 16


class Coupling(enum.Enum):
    """How strongly B or C acts on an eigenspace, in the direction on which it acts least."""

    CLEAR = enum.auto()
    WEAK = enum.auto()
    NONE = enum.auto()
    UNKNOWN = enum.auto()


class _Couplings:
    """The products of some columns with a system's eigenvectors. `of` takes an eigenvalue."""

    def __init__(self, system: LinearSystem, columns: Array) -> None:
        self.system, self._columns = system, columns
        self.of = functools.cache(self._coupling)

    @functools.cached_property
    def _unit_columns(self) -> Array:
        Z = self.system.scaling.of_duals(self._columns)
        return Z / (np.linalg.norm(Z, axis=0) + TINY)

    @functools.cached_property
    def _simple(self) -> dict[Eigenvalue, Array]:
        return self.system.simple_eigenvectors()

    def _least_product(self, W: Array) -> float:
        products = self._unit_columns.T @ W
        return float(la.svdvals(products)[-1]) if len(products) >= W.shape[1] else 0.0

    def _coupling(self, value: Eigenvalue) -> Coupling:
        if value in self._simple and self._least_product(self._simple[value]) > _CLEAR_PRODUCT:
            return Coupling.CLEAR
        products, width = [], min(self._unit_columns.shape[1] + 1, WIDEST_EIGENSPACE)
        for seed in range(_TRIALS):
            if (W := self.system.eigenvectors(value, width, seed)) is None:
                return Coupling.UNKNOWN
            products.append(self._least_product(W))
            if products[-1] > _CLEAR_PRODUCT:
                return Coupling.CLEAR
            terms = np.linalg.norm(np.abs(self._unit_columns.T) @ np.abs(W), axis=0).min()
        is_rounding = min(products) <= np.ptp(products) / _ROUNDING_SCATTER + _DATA_ROUNDING * terms
        return Coupling.NONE if is_rounding else Coupling.WEAK


class HautusTest:
    """The test, for a symmetric equation with S = -B diag(signs) Bᵀ. `system` is its open loop."""

    def __init__(self, problem: Problem, B: Array, signs: Array, thorough: bool) -> None:
        self.problem, self.B, self.signs = problem, B, signs
        self.system = LinearSystem(problem, left_operator(problem), problem.M, thorough)
        self._inputs = _Couplings(self.system, B)

    @classmethod
    def of(cls, problem: Problem, thorough: bool = False) -> HautusTest | None:
        """The test for a problem; None unless it is symmetric."""
        if not problem.symmetric:
            return None
        V, d, relative, _ = symmetric_form(as_lowrank(-problem.S, "S"))
        kept = (d > 0) | (relative < -_DATA_ROUNDING)
        return cls(problem, V[:, kept] * np.sqrt(np.abs(d[kept])), np.sign(d[kept]), thorough)

    @property
    def unstable(self) -> list[Eigenvalue]:
        """The open loop's eigenvalues that do not decay."""
        return self.system.stability.eigenvalues

    @functools.cached_property
    def _cost(self) -> _Couplings:
        transposed = LinearSystem(
            self.problem, self.system.A.T, self.problem.N, self.system.thorough
        )
        return _Couplings(transposed, symmetric_form(self.problem.Q).V)

    def uncontrollable(self) -> Iterator[Eigenvalue]:
        """The unstable eigenvalues that no feedback can move."""
        return (value for value in self.unstable if self._inputs.of(value) is Coupling.NONE)

    def adds_to_the_cost(self, value: Eigenvalue) -> bool:
        """Whether every mode with this eigenvalue adds to the cost, and nothing takes from it."""
        observed = self._cost.of(value) in (Coupling.CLEAR, Coupling.WEAK)
        return observed and claimed_structure(self.problem).rises_from_zero

    def unobservable_on_the_axis(self) -> Iterator[Eigenvalue]:
        """The unobserved eigenvalues on the imaginary axis.

        Ever weaker feedback stabilises them at ever less cost, so that no gain is optimal.
        """
        on_the_axis = (value for value in self.unstable if not value.real)
        return (value for value in on_the_axis if self._cost.of(value) is Coupling.NONE)

    def weakly_observed(self) -> list[Eigenvalue]:
        """The growing modes that the limit from zero cannot be trusted to stabilise."""
        growing = (value for value in self.unstable if value.real)
        return [value for value in growing if self._cost.of(value) is not Coupling.CLEAR]
