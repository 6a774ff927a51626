"""Faint modes that come to dominate X, although the eigenvalues of A at t = 0 are stable."""

import math

import numpy as np
import scipy.sparse as sp

import ndre
from cases import Case, between, blocks, equation, inflated, kind, order, rotation, varying_kind
from kinds_hidden import emerged
from reference import Update, by_modes

ONE = np.ones(1)
# Mostly loose, since the larger bases of a tight rtol find a faint mode by chance.
LOOSE = 1e-3, 1e-3, 1e-3, 1e-3, 1e-5, 1e-6, 1e-8, 1e-10


def decaying(rng, slowest):
    n = order(rng) if rng.random() < 0.2 else int(rng.integers(200, 290))
    return np.geomspace(slowest, slowest * between(rng, 300, 2000), n), rng.uniform(0.5, 1, n)


@kind
def band(rng):
    """A decays and D grows. Together they let the far tail of a source grow."""
    lowest, tail = between(rng, 0.5, 8), between(rng, 1e-11, 1e-5)
    x, growth = np.linspace(0, 1, rng.integers(1200, 4000)), lowest * rng.uniform(0.02, 0.08)
    d, f = lowest * (1 + rng.uniform(0.5, 1) * x), tail ** ((1 - x / rng.uniform(0.7, 1)) ** 2)
    A = Update(d, *np.zeros((2, len(d), 1))) if rng.random() < 0.7 else blocks(d)
    e = equation(A, blocks(-(lowest + growth) * ONE), None, (f, ONE))
    return Case(e, emerged(rng, tail, growth), by_modes)


@kind
def growth_across_sides(rng):
    """A is stable, but one damped oscillator in it decays more slowly than D grows."""
    decay, growth, faint = between(rng, 0.3, 2), rng.uniform(2, 6), between(rng, 1e-11, 1e-5)
    d, f = decaying(rng, decay + growth + rng.uniform(0.5, 2))
    A = blocks(rotation(decay, decay * rng.uniform(8, 29)), d)
    e = equation(A, blocks(-(decay + growth) * ONE), None, (np.r_[faint, faint, f], ONE))
    case = Case(e, emerged(rng, faint / 10, growth), by_modes, tolerances=LOOSE)
    return inflated(case, rng, 15, rng.random() < 0.5) if rng.random() < 0.3 else case


@kind
def decay_outlived(rng):
    """Free decay, in which a faint damped oscillator outlives the other modes."""
    decay, faint = between(rng, 0.5, 2), between(rng, 1e-10, 1e-5)
    d, x = decaying(rng, decay * rng.uniform(4, 10))
    A = blocks(rotation(decay, decay * rng.uniform(8, 29)), d)
    e = equation(A, blocks(0 * ONE), None, None, (np.r_[faint, faint, x], ONE))
    horizon = -np.log(faint) / (d[0] - decay) * rng.uniform(0.8, 1.1)
    return Case(e, horizon, by_modes, tolerances=LOOSE)


@kind
def cascade_transient(rng):
    """A stable chain of tuned amplifiers, whose faint input is large at its end for a while."""
    k, decay, gain = int(rng.integers(6, 9)), rng.uniform(3, 6), rng.uniform(20, 40)
    (d, x), faint = decaying(rng, 1.2 * decay), between(rng, 1e-11, 1e-9)
    tuning = rotation(decay, decay * rng.uniform(11, 22))
    chain = np.kron(np.eye(k), tuning) - gain * decay * np.eye(2 * k, k=-2)
    start = np.r_[faint, np.zeros(2 * k - 1), x]

    def oracle(e, times):
        rate, coupling = complex(e.A[0, 0], -e.A[0, 1]), -e.A[2, 0]
        x0, rates = e.X0[0][:, 0], e.A.diagonal()[2 * k :]

        def at(t):
            z = np.array([(coupling * t) ** j / math.factorial(j) for j in range(k)])
            z = x0[0] * np.exp(-rate * t) * z
            return np.r_[np.c_[z.real, z.imag].ravel(), np.exp(-rates * t) * x0[2 * k :]][:, None]

        return [at(t) for t in times]

    e = equation(blocks(chain, d), blocks(0 * ONE), None, None, (start, ONE))
    return Case(e, k / decay * rng.uniform(0.7, 1.2), oracle, tolerances=LOOSE)


@varying_kind
def flutter_by_a_small_change(rng):
    """A damping weight falls by a few per cent, and a faint oscillator then grows."""
    decay, growth, ramp = rng.uniform(1, 4), rng.uniform(2, 5), rng.uniform(0.3, 1)
    (d, f), faint = decaying(rng, 1.0), between(rng, 1e-10, 1e-5)
    damping, fall = 2.0 ** rng.integers(6, 9), decay + growth
    A = blocks(rotation(decay, rng.uniform(10, 40)), d)
    e = equation(A, blocks(0 * ONE), None, (np.r_[faint, faint, f], ONE))

    def oracle(e, times):
        """The pair is z' = -(rate - fall · min(t / ramp, 1)) z + source, for z = x₁ + i x₂."""
        rate, rates, F = complex(e.A[0, 0], -e.A[0, 1]), e.A.diagonal()[2:], e.Q[0][:, 0]
        nodes, weights = np.polynomial.legendre.leggauss(48)

        def at(t):
            end = min(t, ramp)
            s, later = end * (1 + nodes) / 2, (fall - rate) * (t - end)
            z = end / 2 * weights @ np.exp((s - end) * (rate - fall * (s + end) / (2 * ramp)))
            z = complex(*F[:2]) * (z * np.exp(later) + np.expm1(later) / (fall - rate))
            return np.r_[z.real, z.imag, -np.expm1(-rates * t) / rates * F[2:]][:, None]

        return [at(t) for t in times]

    def build():
        def weight(t):
            return 1 - fall / damping * min(t / ramp, 1)

        A1 = sp.diags_array(np.r_[damping, damping, 0 * d])
        return Case(e, 1).problem().replace(A=ndre.Varying([(1, A - A1), (weight, A1)]))

    return Case(e, ramp + emerged(rng, faint, growth), oracle, build=build, tolerances=LOOSE)
