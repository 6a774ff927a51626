"""Where a whole band of modes grows mildly, the shifts keep clear of it."""

import numpy as np
import pytest
import scipy.sparse as sp

import ndre
from ndre.krylov.shifts import least_shift

N, RNG = 2000, np.random.default_rng(0)
S = ndre.LowRank(*RNG.random((2, N, 1)) / N)
Q = ndre.LowRank(*RNG.random((2, N, 2)) / N**0.5)


def band(*diagonals):
    return sp.diags_array(diagonals, offsets=[-1, 0, 1], shape=(N, N))


GROWING = band(0.25, -1.0, 0.25)
NARROW = GROWING @ band(0.25, 1.0, 0.25)
SPREAD = ndre.DiagonalPlusLowRank(-np.linspace(0.01, 3, N), *RNG.random((2, N, 1)) / N)
CASES = {
    "all grow": (ndre.Problem(GROWING, GROWING, S, Q), 1),
    "for longer": (ndre.Problem(GROWING, GROWING, 0, Q), 12),
    "in other units": (ndre.Problem(100 * GROWING, 100 * GROWING, S, Q), 0.01),
    "backwards": (ndre.Problem(-GROWING, -GROWING, S, Q), -1),
    "one side": (ndre.Problem(GROWING, -GROWING, S, Q), 1),
    "half grow": (ndre.Problem(band(-1.1, 0, -1.1), band(-1.1, 0, -1.1), 0, Q), 1),
    "down to zero": (ndre.Problem(SPREAD, SPREAD, 0, Q), 1),
    "far from normal": (ndre.Problem(band(0.5, -1, 0.1), band(0.5, -1, 0.1), S, Q), 1),
    "oscillating": (ndre.Problem(band(0.5, -1, -0.5), band(0.5, -1, -0.5), S, Q), 1),
    "at the first shift": (ndre.Problem(NARROW, NARROW, S, Q), 1),
    "mass": (ndre.Problem(GROWING, GROWING, 0, Q, M=band(1 / 6, 4 / 6, 1 / 6)), 1),
    "regulator": (ndre.problems.lqr(-GROWING, Q.V[:, :1], Q.W.T), 3),
}


@pytest.mark.parametrize(("problem", "end"), CASES.values(), ids=CASES)
def test_few_columns(problem, end):
    def few(row):
        assert row["dimension"] <= 120

    X = ndre.solve(problem, (0, end), callback=few).X[0]
    by_products = ndre.Projection(
        ndre.BlockKrylov(), ndre.Doubling(), "residual", max_dimension=100
    )
    right = ndre.solve(problem, (0, end), None, by_products, 1e-13, on_failure="return").X[0]
    assert (X - right).norm() <= 1e-10 * right.norm()


@pytest.mark.parametrize("ritz", [[1.0, 50.0], [-1e-12, 50.0], [-1000.0, 5.0]])
def test_decay_rounding_and_fast_growth_leave_small_shifts(ritz):
    assert least_shift(np.array(ritz), 1.0, 1000.0) == 1.0
