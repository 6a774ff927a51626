"""Checked against exact rational arithmetic."""

from fractions import Fraction

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from ndre.linalg.doubledouble import EXTENDED_EPS, DoubleDouble, solve

fractions = np.vectorize(Fraction, otypes=[object])


def exact(Z):
    return fractions(Z.high) + fractions(Z.low)


def sample(rng, *shape):
    high = rng.standard_normal(shape) * 10.0 ** rng.integers(-30, 30)
    return DoubleDouble(high) + 1e-17 * high * rng.random(shape)


def miss(ours, right, size=None):
    return float(np.abs(exact(ours) - right).max() / (size or np.abs(right).max()))


@given(st.integers(2, 5), st.sampled_from([1, 3, 70]), st.integers(0, 999))
def test_arithmetic_has_28_digits(n, k, seed):
    rng = np.random.default_rng(seed)
    A, B, C = sample(rng, n, k), sample(rng, k, n), sample(rng, n, k)
    terms = (np.abs(A.high) @ np.abs(B.high)).max()  # their sum can cancel by chance
    assert miss(A @ B, exact(A) @ exact(B), terms) < EXTENDED_EPS
    assert miss(A.high @ B, fractions(A.high) @ exact(B), terms) < EXTENDED_EPS
    assert miss(A - 0.1 * C, exact(A) - Fraction(0.1) * exact(C)) < EXTENDED_EPS
    assert miss(A / 3.0, exact(A) / 3) < EXTENDED_EPS


def test_an_ill_conditioned_solve_keeps_the_digits_that_are_left():
    hilbert = DoubleDouble(1 / (1 + np.add.outer(*[np.arange(9.0)] * 2)))  # condition 5e11
    X = np.arange(18.0).reshape(9, 2)
    assert miss(solve(hilbert, hilbert @ X), fractions(X)) < 1e-17
