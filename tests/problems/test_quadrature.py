import decimal
import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ndre.problems.scattering.quadrature import gauss_legendre


def by_recurrence(n, guess):
    """The node near a guess and its weight, by Newton's method on Bonnet's recurrence."""
    with decimal.localcontext(prec=50):
        x = 2 * decimal.Decimal(guess) - 1
        for _ in range(3):
            before, value = 1, x
            for m in range(1, n):
                before, value = value, ((2 * m + 1) * x * value - m * before) / (m + 1)
            slope = n * (before - x * value) / (1 - x * x)
            x -= value / slope
        return float((1 + x) / 2), float(1 / ((1 - x * x) * slope**2))


@pytest.mark.parametrize("n", [1, 2, 3, 15, 16, 17, 18, 19, 64, 129, 130, 1025, 10000])
def test_nodes_and_weights_to_rounding(n):
    nodes, weights = gauss_legendre(n)
    some = np.unique(np.r_[0, 7, 8, 63, 64, n // 3, n // 2, -65, -10, -9, -8, -1] % n)
    right = np.array([by_recurrence(n, nodes[k]) for k in some])
    assert len(nodes) == n and (np.diff(nodes) < 0).all()
    assert_allclose(np.c_[nodes, weights][some], right, rtol=1e-15)


def test_a_million_nodes_integrate_an_oscillation():
    nodes, weights = gauss_legendre(10**6)
    assert math.fsum(weights) == pytest.approx(1, abs=5e-16)
    assert weights @ np.cos(1e5 * nodes) == pytest.approx(math.sin(1e5) / 1e5, abs=1e-13)
