"""Problems of the sort that the solver has always been for."""

import numpy as np
import scipy.sparse as sp

from cases import (
    INF,
    Case,
    between,
    equation,
    factors,
    kind,
    order,
    regulator,
    rod,
    springs,
    with_poles,
)
from oracles import banded, convection_diffusion, neumann, oscillators
from reference import Update, by_long_run, by_modes, by_newton


def terms(rng, n, p, feedback=1.0):
    return factors(rng, p, n, 2, feedback), factors(rng, n, p, 2, 3.0), factors(rng, n, p)


@kind
def small(rng):
    n, p = rng.integers(1, 8, 2)
    A, D = (rng.standard_normal((k, k)) / k**0.5 + 2 * np.eye(k) for k in (n, p))
    return Case(equation(A, D, *terms(rng, n, p, 0.1)), between(rng, 0.1, 10), with_poles)


@kind
def small_poles(rng):
    n, p = rng.integers(1, 6, 2)
    A, D = (rng.standard_normal((k, k)) for k in (n, p))
    return Case(equation(A, D, *terms(rng, n, p)), between(rng, 1, 10), with_poles)


@kind
def rectangular(rng):
    n, p = order(rng), int(rng.integers(5, 90))
    return Case(equation(banded(rng, n), banded(rng, p), *terms(rng, n, p)), between(rng, 0.01, 30))


@kind
def masses(rng):
    n, p = order(rng), int(rng.integers(5, 90))
    A, D, M, N = (banded(rng, k) for k in (n, p, n, p))
    return Case(equation(A, D, *terms(rng, n, p), M / 3, N / 3), between(rng, 0.1, 10))


@kind
def rectangular_steady(rng):
    n, p = order(rng), int(rng.integers(5, 90))
    A, D = rod(n, between(rng, 10, 1e5)) + banded(rng, n), banded(rng, p)
    M = banded(rng, n) / 3 if rng.random() < 0.3 else None
    return Case(equation(A, D, *terms(rng, n, p)[:2], M=M), INF, by_newton)


@kind
def wind(rng):
    A, D = (convection_diffusion(m, rng.uniform(-60, 60, 2)) for m in (10, 8))
    return Case(equation(A, D, *terms(rng, 100, 64)), between(rng, 0.01, 0.3))


@kind
def backwards(rng):
    case = rectangular(rng)
    e = case.equation
    given = equation(-e.A, -e.D, (-e.S[0], e.S[1]), (-e.Q[0], e.Q[1]), e.X0)
    return case.replace(given=given, clock=-1.0)


@kind
def products_only(rng):
    return (rectangular if rng.random() < 0.5 else unstable)(rng).replace(products_only=True)


@kind
def oscillating(rng):
    A, D = (oscillators(rng, k, between(rng, 1e-4, 0.1)) for k in (40, 20))
    return Case(equation(A, D, None, *terms(rng, 80, 40)[1:]), between(rng, 0.3, 300), by_modes)


@kind
def singular(rng):
    n, p = order(rng), order(rng)
    A, D = 30 * neumann(n), 10 * neumann(p) + sp.eye_array(p) / 64
    return Case(equation(A, D, None, factors(rng, n, p, 2)), between(rng, 1e-4, 10))


@kind
def unstable(rng):
    n, p = order(rng), int(rng.integers(5, 60))
    A, D = 10 * neumann(n) - between(rng, 0.1, 1) * sp.eye_array(n), banded(rng, p, 0.5)
    return Case(equation(A, D, *terms(rng, n, p, 0.03)), between(rng, 1, 10), with_poles)


@kind
def cyclic(rng):
    n = order(rng)
    A = sp.csr_array(2 * sp.eye_array(n) - sp.eye_array(n, k=1) - sp.eye_array(n, k=1 - n))
    S, Q = [np.eye(n, 2)] * 2, rng.random((2, n, 2))
    return Case(equation(A, A, S, Q), rng.uniform(1, 12), with_poles)


@kind
def transport(rng):
    n, c, alpha = int(rng.integers(20, 80)), 1 - between(rng, 1e-4, 0.7), rng.uniform(0, 0.6)
    x, w = np.polynomial.legendre.leggauss(n)
    mu, e = (1 + x) / 2, np.ones((n, 1))
    q = (w / 4 / mu)[:, None]
    A, D = Update(1 / (c * (1 + alpha) * mu), -e, q), Update(1 / (c * (1 - alpha) * mu), -q, e)
    if rng.random() < 0.5:
        return Case(equation(A, D, (q, q), (e, e)), INF, by_newton)
    return Case(equation(A, D, (q, q), (e, e)), between(rng, 10, 1000) / D.d.max())


@kind
def queue(rng):
    n, p = rng.integers(2, 30, 2)
    T = rng.random((n + p, n + p)) ** 4
    T = (T - np.diag(T.sum(axis=1) + between(rng, 1e-3, 1))) * between(rng, 0.1, 10, (n + p, 1))
    S, Q = (T[n:, :n], np.eye(n)), (T[:n, n:], np.eye(p))
    return Case(equation(-T[:n, :n], -T[n:, n:], S, Q), INF, by_newton, full_terms=True)


def plant(rng, Z=None, mass=False):
    n = order(rng)
    A = rod(n, between(rng, 10, 300)) + banded(rng, n, 1.5)
    A = sp.csr_array(A - sp.diags_array(np.r_[rng.uniform(0, 8), np.zeros(n - 1)]))
    B, C = rng.standard_normal((2, n, 2))
    E = sp.eye_array(n) - rod(n, 0.6) if mass else None
    return regulator(A, B * between(rng, 0.03, 1), C, Z if Z is None else Z(n), E)


@kind
def lqr(rng):
    e = plant(rng, lambda n: rng.standard_normal((n, 1)), rng.random() < 0.5)
    return Case(e, between(rng, 0.05, 2), shares=tuple(np.arange(1, 9) / 8))


@kind
def lqr_steady(rng):
    return Case(plant(rng, mass=rng.random() < 0.5), INF, by_newton)


@kind
def spring_chain(rng):
    m = int(rng.integers(34, 45))
    B, C = np.eye(2 * m)[:, [m + rng.integers(m)]], np.eye(2 * m)[:, [rng.integers(m)]]
    e = regulator(springs(rng, m), B, C)
    return Case(e, INF, by_newton) if rng.random() < 0.3 else Case(e, between(rng, 3, 50))


def tall(rng, start=1.0):
    n, p = int(rng.integers(1250, 1600)), int(rng.integers(2, 7))
    d = between(rng, 1, between(rng, 5, 40), n)
    A = Update(d, *factors(rng, n, n))
    S, Q, X0 = factors(rng, p, n), factors(rng, n, p), factors(rng, n, p, 1, start)
    return equation(A, full_rank(rng, p), S, Q, X0)


def full_rank(rng, p):
    return rng.standard_normal((p, p)) / 4 + 2 * np.eye(p)


@kind
def structured(rng):
    return Case(tall(rng), between(rng, 0.01, 5))


@kind
def structured_steady(rng):
    e = tall(rng)
    return Case(equation(e.A, e.D, e.S, e.Q), INF, by_long_run)


@kind
def structured_stiff(rng):
    n, p = rng.integers(1250, 1500, 2)
    A, D = (Update(between(rng, 1, 1e6, k), *np.zeros((2, k, 1))) for k in (n, p))
    if rng.random() < 0.3:
        return Case(equation(A, D, None, factors(rng, n, p)), INF, by_modes)
    e = equation(A, D, None, factors(rng, n, p), factors(rng, n, p))
    return Case(e, between(rng, 1e-5, 10), by_modes)
