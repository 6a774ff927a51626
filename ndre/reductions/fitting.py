"""Replace the user's functions of t by piecewise polynomials, and look for symmetry."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ndre.accuracy.user_equation import UserEquation
from ndre.coefficients.checks import VARYING_TERMS, term_check
from ndre.coefficients.expansion import Expansion, Span, expand
from ndre.coefficients.piecewise import Piecewise, joined
from ndre.fitted import FittedEquation
from ndre.linalg.checks import EPS, Array
from ndre.linalg.compress import as_lowrank
from ndre.linalg.user_operators import as_operator
from ndre.logs import logger
from ndre.problem import Problem
from ndre.task import Reduction

# Relative difference within which two expansions, each right to rounding, are of one function.
_SYMMETRY_TOLERANCE = 1e3 * EPS
# Number of random vectors in the test of symmetry. With one, a row's sum may cancel by chance.
_SYMMETRY_PROBES = 3
# The ends of the first pieces after Q switches on, as fractions of the interval.
_ONSET_PIECES = 1e-4, 5e-4, 2.5e-3


class Fitted(NamedTuple):
    """A fitted equation, the reductions that made it, and the names of the terms with noise."""

    equation: FittedEquation
    reductions: Reduction
    noisy: tuple[str, ...]


def fit(given: UserEquation, t1: float, outputs: Array, allowed: Reduction) -> Fitted:
    """Fit the problem's functions between its start and t1, by the `allowed` reductions alone."""
    problem, frozen, t0, sign = given.problem, given.constant, given.start, given.sign
    strict = Reduction.LOOSE_FIT not in allowed
    span = Span(min(t0, t1), max(t0, t1), outputs[outputs != t0], strict=strict)
    span = span._replace(is_real_form=problem._is_real_form)

    def fitted(name: str, label: str) -> Expansion:
        term, shape = getattr(problem, name), getattr(frozen, name).shape
        term = term if problem.is_varying(name) else getattr(frozen, name)
        ranked = name == "S" and frozen.X0.rank > 0  # S's rank matters while a large X0 falls
        found = expand(term, label, term_check(name, shape), shape, span._replace(ranked=ranked))
        profile = found.profile.since(t0, sign)
        return found._replace(profile=profile.with_series(sign * profile.series))

    if problem._A_from_D:  # its user knows it as A
        A = (D := fitted("D", "A")).map(lambda Z: Z.T)
    else:
        A, D = fitted("A", "A"), fitted("D", "D")
    terms = A, D, S, Q = A, D, fitted("S", "S"), fitted("Q", "Q")
    A = A.map(lambda Z: as_operator(Z, "A").solving_by(problem._factorise))
    Dt = D.map(lambda Z: as_operator(Z, "D").T.solving_by(problem._factorise))
    Q = Q.map(lambda Z: as_lowrank(Z, "Q"))
    Q = Q._replace(profile=_refined_at_onsets(Q.profile)) if strict else Q
    symmetric = Reduction.SYMMETRY in allowed and _is_symmetric(A, Dt, S, Q, frozen)
    used = Reduction.SYMMETRY if symmetric else Reduction.NONE
    if any(term.loose for term in terms):
        used |= Reduction.LOOSE_FIT
    noisy = tuple(name for name, term in zip(VARYING_TERMS, terms, strict=True) if term.noisy)
    noisy = tuple(name for name in noisy if not (symmetric and name == "D"))
    logger.info(
        "reduction: the functions of t are fitted by %d piecewise polynomials%s",
        sum(len(term.parts) for term in terms),
        ", and the equation is symmetric" if symmetric else "",
    )
    return Fitted(FittedEquation.assembled(A, Dt, S, Q, frozen, symmetric), used, noisy)


def _refined_at_onsets(profile: Piecewise) -> Piecewise:
    """Q's profile, with short pieces wherever Q switches on.

    Some entries of X rise there as high powers of t.
    """
    active = np.asarray(profile.series.any(axis=(1, 2)))
    onsets = profile.breaks[:-1][active & ~np.r_[False, active[:-1]]]
    end = profile.breaks[-1]
    more = (onsets[:, None] + end * np.array(_ONSET_PIECES)).ravel()
    return profile.on(np.union1d(profile.breaks, more[more < end]), profile.degree)


def _is_symmetric(
    A: Expansion, Dt: Expansion, S: Expansion, Q: Expansion, constant: Problem
) -> bool:
    """Whether D = Aᵀ and N = Mᵀ, and S, Q and X0 are symmetric, at all times.

    It compares products with random vectors, summed over the times with random weights. `constant`
    has X0, M and N.
    """
    (n, p), rng = constant.shape, np.random.default_rng(0)
    if n != p or (constant.M is None) != (constant.N is None):
        return False
    x = rng.standard_normal((n, _SYMMETRY_PROBES))

    def same(profile: Piecewise, first: list[Any], second: list[Any]) -> bool:
        values = profile.at_nodes()
        peaks = np.abs(values).max(axis=1, keepdims=True)
        weights = rng.standard_normal(len(values)) @ (values / np.where(peaks > 0, peaks, 1))
        weights[len(first) :] *= -1
        difference, size = np.zeros(x.shape), np.zeros(x.shape)
        for weight, Z in zip(weights, [*first, *second], strict=True):
            image = weight * (Z @ x)
            difference += image
            size += np.abs(image, out=image)
        # Row by row, so that neither small units nor a slow rate hides a difference.
        return bool(
            (np.abs(difference).max(axis=1) <= _SYMMETRY_TOLERANCE * size.max(axis=1)).all()
        )

    one = Piecewise.constant(np.ones(2), 0, 1)
    pairs = [(constant.X0, constant.X0)] + (
        [] if constant.M is None else [(constant.M, constant.N)]
    )
    return (
        all(same(one, [left], [right.T]) for left, right in pairs)
        and same(joined([A.profile, Dt.profile]), A.parts, Dt.parts)
        and all(same(joined([Z.profile] * 2), Z.parts, [P.T for P in Z.parts]) for Z in (S, Q))
    )
