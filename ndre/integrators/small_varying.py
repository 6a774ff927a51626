"""The small dense equation with coefficients that vary, each as Σ φₖ(t) Aₖ."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ndre.coefficients.checks import VARYING_TERMS
from ndre.coefficients.piecewise import Piecewise
from ndre.coefficients.structure import Structure
from ndre.integrators.small import Factors, Perturbation, SmallProblem
from ndre.linalg.checks import Array

# Least order of Y / rank of S at which S is applied by its factors. At a higher rank they save
# little.
_MIN_ORDER_PER_RANK = 4
# Least order of Y at which S is applied by its factors. On smaller matrices the extra calls cost
# more than the arithmetic.
_MIN_FACTORED_ORDER = 32


class Coefficients(NamedTuple):
    """A, D, S and Q at some times. Time is the first axis, which a constant term lacks.

    `is_linear` says that S and D are zero, as they are in the equation of a closed loop's states.
    """

    A: Array
    D: Array
    S: Array | Factors
    Q: Array
    symmetric: bool
    is_linear: bool = False

    def __call__(self, Y: Array) -> Array:
        """The derivatives at a stack of values, one for each time."""
        A, D, S, Q, symmetric, is_linear = self
        if is_linear:
            return Q - A @ Y
        if isinstance(S, tuple):
            slope, linear = (Y @ S[0]) @ (S[1].swapaxes(-1, -2) @ Y), A @ Y
            slope -= linear
            slope -= linear.swapaxes(-1, -2) if symmetric else Y @ D
        else:
            slope = (Y @ S - A) @ Y
            slope -= Y @ D
        slope += Q
        return slope

    def part(self, index: Any) -> Coefficients:
        """The coefficients at the times that `index` selects."""

        def chosen(Z: Array) -> Array:
            return Z if Z.ndim == 2 else Z[index]

        A, D, S, Q, *flags = self
        S = (chosen(S[0]), chosen(S[1])) if isinstance(S, tuple) else chosen(S)
        return Coefficients(chosen(A), chosen(D), S, chosen(Q), *flags)

    def closed_loop(self, Y: Array) -> tuple[Array, Array]:
        """A - Y S and D - S Y, at one time."""
        A, D, S = self.A, self.D, self.S
        if isinstance(S, tuple):
            left = A - (Y @ S[0]) @ S[1].T
            return left, left.T if self.symmetric else D - S[0] @ (S[1].T @ Y)
        return A - Y @ S, D - S @ Y


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class VaryingProblem(SmallProblem):
    """A SmallProblem whose terms vary. Its `A`, `D`, `S` and `Q` only bound their sizes.

    Attributes
    ----------
    profile : Piecewise
        The functions φₖ of the four terms, one term after the other.
    parts : tuple of ndarray
        Each term's matrices, stacked on the first axis.
    S_owners : ndarray or None
        For each column of `S_factors`, the part of S that it belongs to.
    S_rank : int or None
        The rank that S has at any one time, if that is known.
    """

    profile: Piecewise
    parts: tuple[Array, ...]
    S_owners: Array | None = None
    S_rank: int | None = None
    varies = True

    @classmethod
    def of(
        cls,
        profile: Piecewise,
        parts: Sequence[Sequence[Array | Factors]],
        Y0: Factors,
        structure: Structure = Structure.GENERAL,
        S_rank: int | None = None,
    ) -> VaryingProblem:
        """The equation with these matrices for A, D, S and Q, each full or as factors."""
        stacks = [
            np.array([Z[0] @ Z[1].T if isinstance(Z, tuple) else Z for Z in p]) for p in parts
        ]
        fields: dict[str, Any] = {"S_rank": S_rank}
        if all(isinstance(Z, tuple) for Z in parts[2]):
            ranks = [Z[0].shape[1] for Z in parts[2]]
            fields["S_rank"] = sum(ranks) if S_rank is None else S_rank
            if max(_MIN_ORDER_PER_RANK * sum(ranks), _MIN_FACTORED_ORDER) <= min(
                stacks[2].shape[1:]
            ):
                fields["S_factors"] = tuple(np.hstack(side) for side in zip(*parts[2], strict=True))
                fields["S_owners"] = np.repeat(np.arange(len(ranks)), ranks)
        return cls.stacked(profile, stacks, Y0, structure, **fields)

    @classmethod
    def stacked(
        cls,
        profile: Piecewise,
        parts: list[Array],
        Y0: Factors,
        structure: Structure,
        **fields: Any,
    ) -> VaryingProblem:
        """The equation whose `parts` are stacked already. `fields` are its optional attributes."""
        start = Y0[0] @ Y0[1].T
        if Structure.SYMMETRIC in structure:
            start = (start + start.T) / 2
        peaks = np.split(np.abs(profile.series).sum(axis=1).max(axis=0), _split_indices(parts))
        A, D, S, Q = (np.einsum("k,kij->ij", w, abs(Z)) for w, Z in zip(peaks, parts, strict=True))
        fields.update(Y0_factors=Y0, profile=profile, parts=tuple(parts))
        return cls(A, D, S, Q, start, structure, **fields)

    @classmethod
    def constant(cls, problem: SmallProblem, duration: float) -> VaryingProblem:
        """A constant equation as a VaryingProblem on [0, duration]."""
        S = problem.S if problem.S_factors is None else problem.S_factors
        Y0 = problem.Y0_factors or (problem.Y0, np.eye(problem.Y0.shape[1]))
        profile = Piecewise.constant(np.ones(len(VARYING_TERMS)), 0.0, duration)
        return cls.of(profile, [[problem.A], [problem.D], [S], [problem.Q]], Y0, problem.structure)

    def rebuilt(self, **changes: Any) -> VaryingProblem:
        """A copy with another `profile`, `parts`, `Y0` (as factors), `structure` or `S_factors`."""
        names = "profile", "S_factors", "S_owners", "S_rank"
        kept = {name: getattr(self, name) for name in names}
        kept.update(parts=list(self.parts), Y0=self.Y0_factors, structure=self.structure)
        return self.stacked(**{**kept, **changes})

    @functools.cached_property
    def _columns(self) -> list[slice]:
        """For each of A, D, S and Q, the slice of the profile's functions that belongs to it."""
        ends = [0, *_split_indices(self.parts), None]
        return [slice(*pair) for pair in zip(ends, ends[1:], strict=False)]

    @functools.cached_property
    def _constants(self) -> list[Array | None]:
        """For each of A, D, S and Q, its value if it is constant, and else None."""
        found: list[Array | None] = []
        for columns, stack in zip(self._columns, self.parts, strict=True):
            series = self.profile.series[:, :, columns]
            varies = series[:, 1:].any() or (series[:, 0] != series[0, 0]).any()
            found.append(None if varies else np.einsum("k,kij->ij", series[0, 0], stack))
        return found

    @functools.cached_property
    def _is_linear(self) -> bool:
        return not (self.S.any() or self.D.any())

    def coefficients(self, weights: Array) -> Coefficients:
        """The coefficients at some times, given the profile's values with a row for each time."""

        def term(i: int) -> Array:
            if (constant := self._constants[i]) is not None:
                return constant
            stack = self.parts[i]
            flat = weights[:, self._columns[i]] @ stack.reshape(len(stack), -1)
            return flat.reshape(len(weights), *stack.shape[1:])

        # D is not used where the equation is symmetric and S has factors.
        D = self.D if self.symmetric and self.S_owners is not None else term(1)
        if self.S_factors is None or self.S_owners is None:
            return Coefficients(term(0), D, term(2), term(3), self.symmetric, self._is_linear)
        left, right = self.S_factors
        S = left * weights[:, None, self._columns[2]][:, :, self.S_owners], right
        return Coefficients(term(0), D, S, term(3), self.symmetric)

    def at(self, t: float) -> SmallProblem:
        weights = self.profile(np.array([t]))[0]
        A, D, S, Q = (
            np.einsum("k,kij->ij", weights[columns], stack)
            for columns, stack in zip(self._columns, self.parts, strict=True)
        )
        return SmallProblem(A, D, S, Q, self.Y0, self.structure)

    def stacks(self, times: Array) -> list[Array]:
        weights, terms = self.profile(times), zip(self._columns, self.parts, strict=True)
        return [np.tensordot(weights[:, columns], stack, 1) for columns, stack in terms]

    def diagonals(self, name: str, times: Array) -> Array:
        """The diagonal of A or of D, with a row for each time."""
        i = VARYING_TERMS.index(name)
        return self.profile(times)[:, self._columns[i]] @ np.einsum("kii->ki", self.parts[i])

    def rhs(self, Y: Any) -> Any:
        raise TypeError("the coefficients vary; use problem.at(t).rhs(Y)")

    def window(self, start: float, end: float, Y: Array) -> VaryingProblem:
        """The equation on [start, end], in the time since `start`, with the initial value Y."""
        profile = self.profile.between(start, end).since(start)
        return self.rebuilt(profile=profile, Y0=(Y, np.eye(Y.shape[1])))

    def perturbed(self, changed: Perturbation) -> VaryingProblem:
        """The equation with the matrices' last bits changed, and the profile within its error."""
        assert self.Y0_factors is not None
        parts = [changed(stack) for stack in self.parts]
        if self.symmetric:
            parts[1] = parts[0].swapaxes(1, 2)
        # `changed` is the only source of randomness, so the profile's seed is drawn from it.
        seed = np.frombuffer(changed(np.ones(len(VARYING_TERMS))).tobytes(), np.uint32)
        factor = changed(np.ones(self.Y0_factors[0].shape))
        left, right = self.Y0_factors
        Y0 = left * factor, (right * factor if self.symmetric else changed(right))
        profile = self.profile.perturbed(np.random.default_rng(seed))
        for columns, constant in zip(self._columns, self._constants, strict=True):
            if constant is not None:
                profile.series[:, :, columns] = self.profile.series[:, :, columns]
        if self.symmetric:
            profile.series[:, :, self._columns[1]] = profile.series[:, :, self._columns[0]]
        return self.rebuilt(profile=profile, parts=parts, Y0=Y0)


def _split_indices(parts: Sequence[Array]) -> list[int]:
    """The indices in the profile at which the functions of D, of S and of Q begin."""
    return np.cumsum([len(stack) for stack in parts[:-1]]).tolist()
