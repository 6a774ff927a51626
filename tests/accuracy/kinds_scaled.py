"""Large starting values, answers that vanish, and bad units."""

import dataclasses
import functools

import numpy as np
import scipy.sparse as sp

import kinds_hidden as hidden
import kinds_ordinary as ordinary
import ndre
from cases import (
    INF,
    Case,
    between,
    blocks,
    equation,
    factors,
    inflated,
    kind,
    order,
    regulator,
    rescaled,
    rod,
)
from oracles import banded, convection_diffusion
from reference import by_modes, by_newton, by_steps


def weight(rng):
    return between(rng, 1e4, 1e12)


@kind
def wide_prior(rng):
    n = int(rng.integers(1, 7))
    A, B, C = rng.standard_normal((n, n)) / 2, *rng.standard_normal((2, n, 1))
    Z = np.eye(n) if rng.random() < 0.5 else rng.standard_normal((n, rng.integers(1, n + 1)))
    case = Case(regulator(A, B, C, weight(rng) ** 0.5 * Z), between(rng, 1, 20))
    if rng.random() < 0.4:  # the same numbers, with nothing said of their symmetry
        case = case.replace(equation=dataclasses.replace(case.equation, lqr=False))
    return case


@kind
def terminal_cost(rng):
    def Z(n):
        return np.c_[weight(rng) ** 0.5 * rng.random(n) / n**0.5, rng.standard_normal(n)]

    return Case(ordinary.plant(rng, Z, rng.random() < 0.3), between(rng, 0.1, 2))


@kind
def terminal_cost_large(rng):
    n = order(rng)
    B, C, Z = rng.random((3, n, 1)) / n**0.5
    e = regulator(blocks(np.geomspace(1, 100, n)), B, C, weight(rng) ** 0.5 * Z)
    return inflated(Case(e, between(rng, 0.3, 10)), rng, 40, rng.random() < 0.5)


@kind
def large_start(rng):
    """Nonsymmetric, with signs that make the feedback pull X0 down."""
    n, p = order(rng), int(rng.integers(5, 80))
    A, D = (
        rod(k, 50) + sp.diags_array(rng.uniform(1, 2, k)) - sp.eye_array(k, k=1) for k in (n, p)
    )
    (F, R, Z1), (G, L, Z2) = rng.random((3, n)) / n**0.5, rng.random((3, p)) / p**0.5
    e = equation(A.tocsr(), D.tocsr(), (-L, R), (F, G), (weight(rng) * Z1, Z2))
    return Case(e, between(rng, 0.1, 10))


@kind
def large_start_substeps(rng):
    case = wide_prior(rng) if rng.random() < 0.6 else large_start(rng).replace(horizon=1.0)
    if case.equation.A.shape[0] < 10:
        return case.replace(method=ndre.Dense(ndre.DavisonMaki()))
    return case.replace(method=ndre.Projection(ndre.ExtendedKrylov(), ndre.DavisonMaki()))


@kind
def large_start_decays(rng):
    """No feedback: X0 goes by decay alone, on one side or on both."""
    n, p, w = order(rng), int(rng.integers(1, 80)), weight(rng)
    a, d = between(rng, 1, 300, n), between(rng, 1, 300, p) * rng.choice([0, 1])
    e = equation(blocks(a), blocks(d), None, factors(rng, n, p), factors(rng, n, p, 1, w))
    case = Case(e, np.log(w) / (a.min() + d.min()) * rng.uniform(0.7, 2), by_modes)
    return inflated(case, rng, 30, rng.random() < 0.5) if rng.random() < 0.4 else case


@kind
def dying(rng):
    n, p = order(rng), int(rng.integers(3, 80))
    A, D = rod(n, 30) + banded(rng, n), banded(rng, p)
    e = equation(A, D, factors(rng, p, n), None, factors(rng, n, p, 2))
    return Case(e, between(rng, 1, 20))


@kind
def through_zero(rng):
    """X0 is chosen so that X is zero, but for rounding, halfway."""
    n = int(rng.choice([3, order(rng)]))
    d, f = between(rng, 0.5, 3, n), rng.standard_normal(n)
    e = equation(blocks(d), np.zeros((1, 1)), None, (f, [1]), (-f * np.expm1(d) / d, [1]))
    return Case(e, 2.0, by_modes, shares=(0.5 + between(rng, 1e-7, 1e-2),))


@kind
def cheap_control(rng):
    n = int(rng.integers(2, 7))
    A, B, C = rng.standard_normal((n, n)), *rng.standard_normal((2, n, 1))
    return Case(regulator(A, B * between(rng, 1e2, 1e4), 10 * C), INF, by_newton)


def units(rng, n):
    """Up to 1e±8: at random, in two blocks, or drifting."""
    reach = rng.uniform(2, 8)
    patterns = rng.uniform(-1, 1, n), np.sign(np.arange(n) - n / 2 + 0.25), np.linspace(-1, 1, n)
    return 10 ** (reach * rng.choice([-1, 1]) * patterns[rng.integers(3)])


def in_other_units(case, rng):
    e = case.given or case.equation
    n, p = e.A.shape[0], e.D.shape[0]
    equations = units(rng, n) if e.M is not None else 1.0
    clock, size = between(rng, 1e-8, 1e8, 2)
    return rescaled(case, units(rng, n), units(rng, p), clock, size, equations)


def _in_other_units(name, *makers, **changes):
    def make(rng):
        return in_other_units(makers[rng.integers(len(makers))](rng), rng).replace(**changes)

    make.__name__ = name
    kind(make)


def decoupled(rng):
    n = order(rng)
    B, C = rng.standard_normal((2, n, 2))
    case = Case(regulator(blocks(between(rng, 0.3, 100, n)), B, C), between(rng, 0.1, 3))
    return inflated(case, rng, 20) if rng.random() < 0.5 else case


def cascade(rng):
    """An actuator that drives a plant, with no way back."""
    m = order(rng) // 2 + 1
    A = sp.block_array([[banded(rng, m), None], [-sp.eye_array(m), rod(m, 40) + sp.eye_array(m)]])
    B, C = rng.standard_normal((2, 2 * m, 1))
    C[m:] = 0
    return Case(regulator(A.tocsr(), B, C), between(rng, 0.3, 5))


def downstream(rng):
    """A point source and a point sensor in a flow, so that X's entries span many decades."""
    A = convection_diffusion(9, rng.uniform(-18, 18, 2))
    B, C = (30 * np.eye(81)[:, [i]] for i in rng.integers(81, size=2))
    oracle = functools.partial(by_steps, series=True)
    return Case(regulator(A, B, C), between(rng, 0.01, 0.3), oracle)


def long_rod(rng):
    """Too large for a dense rescue, with a second side so short that the oracle can step it."""
    n, p = int(rng.integers(1250, 1600)), int(rng.integers(2, 6))
    A = sp.csr_array(rod(n, 50) + banded(rng, n) * rng.choice([0, 1]))
    return Case(equation(A, ordinary.full_rank(rng, p), *ordinary.terms(rng, n, p)), 2.0)


_in_other_units("units_small", ordinary.small, ordinary.small_poles, ordinary.queue, wide_prior)
_in_other_units("units_springs", ordinary.spring_chain)
_in_other_units("units_sparse", ordinary.rectangular, ordinary.rectangular_steady, ordinary.wind)
_in_other_units("units_lqr", ordinary.lqr, ordinary.lqr_steady, terminal_cost)
_in_other_units("units_masses", ordinary.masses)
_in_other_units("units_blocks", decoupled, cascade)
_in_other_units("units_downstream", downstream)
_in_other_units("units_hidden", hidden.flutter, hidden.flutter_lqr, hidden.flutter_pole)
_in_other_units("units_large", long_rod)
_in_other_units("units_structured", ordinary.structured, ordinary.structured_steady)
_in_other_units("units_full_terms", ordinary.rectangular, ordinary.lqr, full_terms=True)
_in_other_units("units_products_only", ordinary.rectangular, products_only=True)
