"""Rates so far apart that what is negligible beside the fastest decides the slowest."""

import dataclasses

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from cases import INF, Case, between, blocks, equation, kind, order, rod, varying_kind
from ndre import LowRank, Varying
from reference import EPS, by_modes


def lyapunov(A, F):
    return equation(A, A, None, (F, F))


def sine_modes(n, count):
    """The first eigenvalues and eigenvectors of rod(n, 1)."""
    angles = np.pi * np.arange(1, count + 1) / (n + 1)
    U = (2 / (n + 1)) ** 0.5 * np.sin(np.outer(np.arange(1, n + 1), angles))
    return np.sin(angles / 2) ** 2, U


def in_modes(rates, F, U, A, horizon, rounding):
    """The Lyapunov equation for A = U diag(rates) Uᵀ. Last bits move the rates by `rounding`."""

    def jitter(rng):
        return lyapunov(blocks(rates + rounding * rng.choice((-1, 1), len(rates))), F)

    e, given = lyapunov(blocks(rates), F), lyapunov(sp.csr_array(A), U @ F)
    return Case(e, horizon, by_modes, None, given, U, U, jitter=jitter, slow_rate=rates.min())


def with_fading_source(case, rng):
    """With Q exp(-σt), X is exp(-σt) times the answer for A - σ."""
    sigma, plain = rng.uniform(0.3, 3) / case.horizon, rng.random() < 0.5

    def oracle(e, times):
        slower = dataclasses.replace(e, A=e.A - sigma * sp.eye_array(e.A.shape[0]))
        return [np.exp(-sigma * t) * X for t, X in zip(times, by_modes(slower, times))]

    def build():
        p = case.problem()
        if plain:
            return p.replace(Q=lambda t: LowRank(np.exp(-sigma * t) * p.Q.left, p.Q.right))
        return p.replace(Q=Varying([(lambda t: np.exp(-sigma * t), p.Q)]))

    return case.replace(oracle=oracle, build=build)


@kind
def penalty(rng):
    """A rod whose ends are held at zero by a huge diagonal entry, as finite-element codes do."""
    n = rng.choice([30, 100, 200, 300, 2010], p=[0.15, 0.25, 0.25, 0.15, 0.2]) + rng.integers(20)
    fastest = 2.0 ** round(np.log2(0.4 * n**2))
    K, (rates, U) = rod(n, fastest).tolil(), sine_modes(n - 2, 24)
    K[0, 0] = K[-1, -1] = between(rng, 1e16, 1e30)
    f = rng.standard_normal(24) / np.arange(1, 25) ** rng.uniform(1, 4)
    U, horizon = np.pad(U, ((1, 1), (0, 0))), between(rng, 0.1, 3)
    return in_modes(fastest * rates, f, U, K, horizon, EPS * fastest / n**0.5)


@kind
def penalty_steady(rng):
    return penalty(rng).replace(horizon=INF)


@varying_kind
def penalty_varying(rng):
    return with_fading_source(penalty(rng), rng)


@varying_kind
def nearly_symmetric(rng):
    """D differs from Aᵀ in the slow rates, by less than the rounding of the fast ones."""
    n = int(rng.integers(2, 7)) if rng.random() < 0.7 else order(rng)
    a = np.geomspace(1, between(rng, 1e7, 1e11), n)
    d, f = a + a[-1] * EPS * between(rng, 0.1, 10) * (a < 100), rng.uniform(0.5, 1, n)
    case = Case(equation(blocks(a), blocks(d), None, (f, f)), rng.uniform(1, 6), by_modes)
    return with_fading_source(case, rng)


@varying_kind
def weak_slow_source(rng):
    """A fast rod with strong noise and a slow rod with weak noise, cooled at a varying pace."""
    n, fast, weak = int(rng.integers(40, 100)), between(rng, 1e4, 1e6), between(rng, 1e-6, 1e-2)
    horizon, cooling, depth = rng.uniform(30, 100), 2.0**-10, rng.uniform(0.1, 0.5)
    speeds = 2.0 ** np.round(np.log2(0.4 * n**2 * np.array([fast, 1 / horizon])))
    (rates, U), omega = sine_modes(n, n), rng.uniform(2, 8) / horizon
    f = U.T @ np.exp(-(((np.linspace(0, 1, n)[:, None] - rng.uniform(0.3, 0.7)) / 0.1) ** 2)) / 3.5
    F, A = la.block_diag((2 * fast) ** 0.5 * f, weak**0.5 * f), blocks(*(rod(n, s) for s in speeds))
    eye, rounding = sp.eye_array(2 * n), EPS * np.repeat(speeds, n) / n**0.5
    modes = np.outer(speeds, rates).ravel() + cooling, F, la.block_diag(U, U)
    case = in_modes(*modes, A + cooling * eye, horizon, rounding)

    def pace(t):
        return 1 + depth * np.cos(omega * t)

    def oracle(e, times):
        return by_modes(e, times + depth / omega * np.sin(omega * times))

    def build():
        p, paced = case.problem(), Varying([(pace, A), (lambda t: cooling * pace(t), eye)])
        return p.replace(A=paced, D=paced, Q=Varying([(pace, p.Q)]))

    return case.replace(oracle=oracle, build=build)
