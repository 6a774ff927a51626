"""The small dense equation that an integrator solves,

    Y' = -A Y - Y D + Y S Y + Q,    Y(0) = Y0.

It is the user's own equation in the dense method, and the paper's (3.4) in a projection.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from ndre.coefficients.structure import Structure
from ndre.linalg.checks import EPS, Array
from ndre.linalg.doubledouble import EXTENDED_EPS, DoubleDouble, block, rounded

#: (L, R), standing for L Rᵀ.
Factors: TypeAlias = tuple[Array, Array]
#: A function that returns an array with its last bits changed.
Perturbation: TypeAlias = Callable[[Array], Array]

MATRICES = ("A", "D", "S", "Q", "Y0")
FACTORS = ("S_factors", "Q_factors", "Y0_factors")
# Relative changes of an entry, in units of eps. No two of them cancel in a product.
_PERTURBATIONS = (-1.5, -0.5, 1, 2)


@dataclasses.dataclass(frozen=True, eq=False)
class SmallProblem:
    """``Y' = -A Y - Y D + Y S Y + Q`` with ``Y(0) = Y0``, all full matrices.

    Where S, Q or Y0 has factors, those are the data. Their rounded product has noise of full rank,
    which can outweigh a small part of Q, or what is left of a large Y0 after it has decayed.

    Examples
    --------
    The equation y' = 2 - y - y² has the steady state y = 1.

    >>> import numpy as np
    >>> import ndre
    >>> one = np.ones((1, 1))
    >>> problem = ndre.SmallProblem(A=one, D=0 * one, S=-one, Q=2 * one, Y0=0 * one)
    >>> print(problem.rhs(problem.Y0), problem.rhs(one))
    [[2.]] [[0.]]
    >>> [Y] = ndre.Doubling().integrate(problem, 20.0).values(np.array([20.0]))
    >>> print(f"{Y[0, 0]:.8f}")
    1.00000000
    """

    A: Array
    D: Array
    S: Array
    Q: Array
    Y0: Array
    structure: Structure = Structure.GENERAL
    S_factors: Factors | None = None
    Q_factors: Factors | None = None
    Y0_factors: Factors | None = None
    #: Doubling works in double-double arithmetic.
    extended: bool = False
    #: The entries carry the rounding of a projection, so that a tiny damping may be noise.
    projected: bool = False
    #: Doubling makes each short step from two halves. Its Taylor series is truncated by norm, and
    #: in bad units can miss entries that matter. Comparing with half steps shows that error.
    halved: bool = False
    #: The coefficients depend on time; `at` gives those of one moment.
    varies = False

    @classmethod
    def from_factors(
        cls,
        A: Array,
        D: Array,
        S: Array | Factors,
        Q: Factors,
        Y0: Factors,
        structure: Structure = Structure.GENERAL,
        **flags: bool,
    ) -> SmallProblem:
        """The equation with these factors, and with their products as its terms."""
        full_S, full_Q, full_Y0 = (_multiplied(Z, structure) for Z in (S, Q, Y0))
        S_factors = S if isinstance(S, tuple) else None
        return cls(A, D, full_S, full_Q, full_Y0, structure, S_factors, Q, Y0, **flags)

    @property
    def symmetric(self) -> bool:
        """Whether Y stays symmetric."""
        return Structure.SYMMETRIC in self.structure

    @property
    def monotone(self) -> bool:
        """Whether Y only rises, in the semidefinite order."""
        return self.structure.rises_from_zero and not self.Y0.any()

    @property
    def eps(self) -> float:
        """The machine epsilon of the working precision."""
        return EXTENDED_EPS if self.extended else EPS

    def in_working_precision(self) -> SmallProblem:
        """The equation as it is, or if it is `extended`, with DoubleDouble matrices."""
        if not self.extended:
            return self
        terms: dict[str, Any] = {name: DoubleDouble(getattr(self, name)) for name in MATRICES}
        for name in FACTORS:
            if (factors := getattr(self, name)) is not None:
                pair = DoubleDouble(factors[0]), factors[1]
                terms[name.removesuffix("_factors")] = _multiplied(pair, self.structure)
        return dataclasses.replace(self, **terms)

    def at(self, t: float) -> SmallProblem:
        """The equation with the coefficients that it has at the elapsed time t."""
        return self

    def stacks(self, times: Array) -> list[Array]:
        """A, D, S and Q, each with the times on a first axis."""
        return [np.repeat(Z[None], len(times), 0) for Z in (self.A, self.D, self.S, self.Q)]

    def rhs(self, Y: Any) -> Any:
        """The derivative at Y."""
        # The factors of S save work only if its rank is below half the order of Y.
        if self.S_factors is None or 2 * self.S_factors[0].shape[1] >= min(Y.shape):
            return self.Q - Y @ self.D + (Y @ self.S - self.A) @ Y
        L, R = self.S_factors
        AY = self.A @ Y
        return self.Q - AY - (AY.T if self.symmetric else Y @ self.D) + (Y @ L) @ (R.T @ Y)

    def centred(self, Y: Any) -> SmallProblem:
        """The equation of the difference from the given Y, with a zero initial value."""
        zero: dict[str, Any] = {"Y0": 0.0 * Y, "Y0_factors": None}
        if not Y.any():
            return dataclasses.replace(self, **zero) if self.Y0.any() else self
        A, D = self.A - Y @ self.S, self.D - self.S @ Y
        return dataclasses.replace(self, A=A, D=D, Q=self.rhs(Y), Q_factors=None, **zero)

    def hamiltonian(self) -> Array:
        """ℋ = [[D, -S], [Q, -A]], whose linear flow carries the graph of Y: the paper's (2.4)."""
        return block([[self.D, -self.S], [self.Q, -self.A]])

    @functools.cached_property
    def rate(self) -> float:
        """A bound on ‖ℋ‖₁ after the scaling of Y that makes S and Q equal in size."""
        terms = self.A, self.D, self.S, self.Q
        A, D, S, Q = (float(np.abs(rounded(Z)).sum(axis=0).max()) for Z in terms)
        return max(A, D) + S**0.5 * Q**0.5

    def perturbed(self, changed: Perturbation) -> SmallProblem:
        """The same equation with its last bits changed: solving both shows what rounding costs."""

        def term(name: str) -> Any:
            if (factors := getattr(self, name + "_factors")) is None:
                Z = changed(getattr(self, name))
                return Z if name == "S" else (Z, np.eye(Z.shape[1]))
            if self.symmetric and factors[0].shape == factors[1].shape:
                # One pattern for both keeps L Rᵀ semidefinite, if it is.
                both = changed(np.ones(factors[0].shape))
                return factors[0] * both, factors[1] * both
            return changed(factors[0]), changed(factors[1])

        A = changed(self.A)
        D = A.T if self.symmetric else changed(self.D)
        S, Q, Y0 = term("S"), term("Q"), term("Y0")
        flags = {"extended": self.extended, "projected": self.projected, "halved": True}
        return SmallProblem.from_factors(A, D, S, Q, Y0, self.structure, **flags)

    def jittered(self, changed: Perturbation) -> SmallProblem:
        """The former name of `perturbed`."""
        return self.perturbed(changed)


def random_perturbation(seed: int, units: float = 1.0) -> Perturbation:
    """A function that changes each entry at random, by about `units` × eps, relatively."""
    rng = np.random.default_rng(seed)
    return lambda Z: Z * (1 + units * EPS * rng.choice(_PERTURBATIONS, Z.shape))


def _multiplied(term: Any, structure: Structure) -> Any:
    """The full matrix of a term that may be given as factors, symmetrised if the equation is."""
    Z = term[0] @ term[1].T if isinstance(term, tuple) else term
    return (Z + Z.T) / 2 if Structure.SYMMETRIC in structure else Z
