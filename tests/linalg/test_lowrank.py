import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ndre
from ndre.linalg.compress import as_lowrank
from oracles import error, lowrank

sizes, ranks, seeds = st.integers(1, 12), st.integers(0, 6), st.integers(0, 999)


@given(sizes, sizes, ranks, ranks, seeds)
def test_arithmetic_matches_arrays(n, p, r, s, seed):
    rng = np.random.default_rng(seed)
    X, Z, v = lowrank(rng, n, p, r), lowrank(rng, n, p, s), rng.standard_normal(p)
    x, z = X.left @ X.right.T, Z.left @ Z.right.T
    for ours, theirs in [
        ((X - 2 * Z).toarray(), x - 2 * z),
        ((z - X).toarray(), z - x),
        ((X @ Z.T).toarray(), x @ z.T),
        (X @ v, x @ v),
        (v @ X.T, x @ v),
        ((X + Z).norm(), np.linalg.norm(x + z)),
        (X[n - 1, -1], x[n - 1, -1]),
        (X[:, 0], x[:, 0]),
        (X[1:, ::2], x[1:, ::2]),
        (X[[0, -1], [-1, 0]], x[[0, -1], [-1, 0]]),
    ]:
        assert np.shape(ours) == np.shape(theirs)
        assert_allclose(ours, theirs, atol=1e-13)


@given(st.floats(-13, -1), seeds)
def test_truncation_is_the_least_rank_within_the_tolerance(exponent, seed):
    rng, rtol = np.random.default_rng(seed), 10**exponent
    X = ndre.LowRank(rng.standard_normal((40, 16)) * 0.1 ** np.arange(16), rng.random((25, 16)))
    Z1, Z2 = X.factors(rtol)
    sigma = np.linalg.svd(X.toarray(), compute_uv=False)
    assert error(Z1 @ Z2.T, X) <= 1.01 * rtol + 1e-15
    assert np.linalg.norm(sigma[Z1.shape[1] - 1 :]) > 0.99 * rtol * X.norm()


def test_the_norm_of_a_small_difference_keeps_its_digits():
    rng = np.random.default_rng(0)
    X, Z = lowrank(rng, 20000, 300, 4), lowrank(rng, 20000, 300, 1, 1e-11)
    assert ((X + Z) - X).norm() == pytest.approx(Z.norm(), rel=1e-3)


@pytest.mark.parametrize("n", [20, 400])
@pytest.mark.parametrize("form", [np.array, sp.csr_array])
def test_a_full_matrix_is_factorised_at_its_rank(n, form):
    X = lowrank(np.random.default_rng(0), n, n - 7, 3).toarray()
    factored = as_lowrank(form(X), "Q")
    assert factored.rank == 3
    assert error(factored, X) < 1e-14


def test_a_huge_matrix_is_never_formed():
    with pytest.raises(ndre.TooLargeError, match="8,000.0 GB"):
        ndre.LowRank(np.ones(10**6), np.ones(10**6)).toarray()


@pytest.mark.parametrize("n", [30, 300])
@pytest.mark.parametrize("rank", [2, 70])
def test_factorising_keeps_every_entry_whatever_the_units(n, rank):
    rng = np.random.default_rng(0)
    L, R = rng.random((n, rank)), rng.random((n + 5, rank))
    L[0, 1:], L[1:, 0] = 0, 0  # a row with a term of its own
    X = (L * 10 ** rng.uniform(-8, 8, (n, 1))) @ (R * 10 ** rng.uniform(-8, 8, (n + 5, 1))).T
    factored = as_lowrank(X, "Q")
    assert factored.rank == min(rank, n)
    assert_allclose(factored.toarray(), X, rtol=1e-11)


def test_subnormal_entries_are_factorised():
    X = np.outer(np.exp(-np.linspace(0, 800, 90)), [1, 2])
    assert error(as_lowrank(X, "X0"), X) < 1e-15
