"""A problem with varying coefficients on one interval, each term as Σ φₖ(t) Aₖ in elapsed time."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import numpy as np

from ndre.accuracy.given import Given
from ndre.coefficients.checks import VARYING_TERMS, term_check
from ndre.coefficients.expansion import Expansion, Span, expand
from ndre.coefficients.piecewise import Piecewise, joined
from ndre.coefficients.sampled import Term, Terms
from ndre.coefficients.structure import Structure
from ndre.linalg.checks import EPS, Array
from ndre.linalg.compress import as_lowrank
from ndre.linalg.foreign import as_operator
from ndre.linalg.sums import in_factors, operator_sum, weighted_sum
from ndre.methods.answer import Reduction
from ndre.methods.units import Units
from ndre.problem import Problem

# Two expansions of one function agree to this, where each is right to rounding.
_SAME = 1e3 * EPS
# Random vectors that show it. In one, a row's sum may cancel by chance.
_PROBES = 3
# Largest random relative change of a typical value's weights, so that no two terms cancel.
_UNEVEN = 0.01
# The ends of the first pieces after an onset, as fractions of the interval.
_ONSET_PIECES = 1e-4, 5e-4, 2.5e-3


@dataclasses.dataclass(frozen=True, eq=False)
class Equation:
    """The parts of A and of Dᵀ are Operators, and those of Q are LowRanks.

    `constant` is a Problem with the same X0, M and N, and with terms of typical size and pattern.
    It stands for the equation where units are chosen.
    """

    A: Expansion
    Dt: Expansion
    S: Expansion
    Q: Expansion
    constant: Problem
    #: The reductions that made it, and the terms whose functions have noise.
    reductions: Reduction = Reduction.NONE
    noisy: tuple[str, ...] = ()

    @classmethod
    def of(cls, given: Given, t1: float, outputs: Array, allowed: Reduction) -> Equation:
        """Sample the problem's functions between its start and t1."""
        problem, frozen, t0, sign = given.problem, given.constant, given.start, given.sign
        strict = Reduction.LOOSE_FIT not in allowed
        span, terms = Span(min(t0, t1), max(t0, t1), outputs[outputs != t0], strict=strict), []
        for name in VARYING_TERMS:
            term, shape = getattr(problem, name), getattr(frozen, name).shape
            term = term if problem.is_varying(name) else getattr(frozen, name)
            ranked = name == "S" and frozen.X0.rank > 0  # for the fall from a large start
            check = term_check(name, shape)
            fitted = expand(term, name, check, shape, span._replace(ranked=ranked))
            profile = fitted.profile.since(t0, sign)
            terms.append(fitted._replace(profile=profile.with_series(sign * profile.series)))
        A, D, S, Q = terms
        A = A.map(lambda Z: as_operator(Z, "A").solving_by(problem._factorise))
        Dt = D.map(lambda Z: as_operator(Z, "D").T.solving_by(problem._factorise))
        Q = Q.map(lambda Z: as_lowrank(Z, "Q"))
        Q = Q._replace(profile=_graded(Q.profile)) if strict else Q
        symmetric = Reduction.SYMMETRY in allowed and _is_symmetric(A, Dt, S, Q, frozen)
        used = Reduction.SYMMETRY if symmetric else Reduction.NONE
        if any(term.loose for term in terms):
            used |= Reduction.LOOSE_FIT
        noisy = tuple(name for name, term in zip(VARYING_TERMS, terms, strict=True) if term.noisy)
        noisy = tuple(name for name in noisy if not (symmetric and name == "D"))
        equation = cls.assembled(A, Dt, S, Q, frozen, symmetric)
        return dataclasses.replace(equation, reductions=used, noisy=noisy)

    @classmethod
    def assembled(
        cls, A: Expansion, Dt: Expansion, S: Expansion, Q: Expansion, rest: Problem, symmetric: bool
    ) -> Equation:
        """With X0, M and N from `rest`."""
        typical = {
            name: in_factors(weighted_sum(_typical(term), term.parts), name)
            for name, term in (("S", S), ("Q", Q))
        }
        left = operator_sum(_typical(A), A.parts)
        right = left if symmetric else operator_sum(_typical(Dt), Dt.parts)
        constant = rest.derived(A=left, D=right.T, **typical, symmetric=symmetric, pole_free=False)
        return cls(A, A if symmetric else Dt, S, Q, constant)

    @property
    def shape(self) -> tuple[int, int]:
        return self.constant.shape

    @property
    def structure(self) -> Structure:
        return Structure.from_flags(self.constant.symmetric, False)

    @functools.cached_property
    def profile(self) -> Piecewise:
        """The functions of all four terms."""
        return joined([term.profile for term in (self.A, self.Dt, self.S, self.Q)])

    def at(self, times: Array) -> Terms:
        return Terms(*(Term.fitted(term, times) for term in (self.A, self.Dt, self.S, self.Q)))

    def in_units(self, units: Units) -> Equation:
        terms = self.A.map(units.left.of_operator), self.Dt.map(units.right.of_operator)
        S, Q = self.S.map(units.of_feedback), self.Q.map(units.of_source)
        rest = units.of_problem(self.constant)
        return self.assembled(*terms, S, Q, rest, rest.symmetric)


def _graded(profile: Piecewise) -> Piecewise:
    """With short pieces where Q sets in. Some entries of X rise there as high powers of t."""
    active = np.asarray(profile.series.any(axis=(1, 2)))
    onsets = profile.breaks[:-1][active & ~np.r_[False, active[:-1]]]
    end = profile.breaks[-1]
    more = (onsets[:, None] + end * np.array(_ONSET_PIECES)).ravel()
    return profile.on(np.union1d(profile.breaks, more[more < end]), profile.degree)


def _typical(term: Expansion) -> Array:
    """Weights of the size that each part has at its peak, with its sign on the whole."""
    values = term.profile.at_nodes()
    uneven = 1 + _UNEVEN * np.random.default_rng(0).random(len(term.parts)) * (len(term.parts) > 1)
    return np.where(values.sum(axis=0) < 0, -1, 1) * np.abs(values).max(axis=0) * uneven


def _is_symmetric(A: Expansion, Dt: Expansion, S: Expansion, Q: Expansion, rest: Problem) -> bool:
    """By products with random vectors, summed at random over all times."""
    (n, p), rng = rest.shape, np.random.default_rng(0)
    if n != p or (rest.M is None) != (rest.N is None):
        return False
    x = rng.standard_normal((n, _PROBES))

    def same(profile: Piecewise, first: list[Any], second: list[Any]) -> bool:
        values = profile.at_nodes()
        peaks = np.abs(values).max(axis=1, keepdims=True)
        weights = rng.standard_normal(len(values)) @ (values / np.where(peaks > 0, peaks, 1))
        weights[len(first) :] *= -1
        gap, size = np.zeros(x.shape), np.zeros(x.shape)
        for weight, Z in zip(weights, [*first, *second], strict=True):
            image = weight * (Z @ x)
            gap += image
            size += np.abs(image, out=image)
        # Row by row, so that neither small units nor a slow rate hides a difference.
        return bool((np.abs(gap).max(axis=1) <= _SAME * size.max(axis=1)).all())

    one = Piecewise.constant(np.ones(2), 0, 1)
    pairs = [(rest.X0, rest.X0)] + ([] if rest.M is None else [(rest.M, rest.N)])
    return (
        all(same(one, [left], [right.T]) for left, right in pairs)
        and same(joined([A.profile, Dt.profile]), A.parts, Dt.parts)
        and all(same(joined([Z.profile] * 2), Z.parts, [P.T for P in Z.parts]) for Z in (S, Q))
    )
