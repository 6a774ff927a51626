import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ndre
from ndre.problems import fluid_queue


def psi(generator, rates):
    return ndre.steady_state(fluid_queue(generator, rates)).X[0].toarray()


@given(*[st.sampled_from([0.1, 1, 2, 30])] * 4)
def test_two_states(a, b, up, down):
    assert_allclose(psi([[-a, a], [b, -b]], [up, -down]), min(1, a * down / (b * up)), rtol=1e-11)


def random_queue(size, drift, seed=0):
    rng = np.random.default_rng(seed)
    T = rng.random((size, size))
    T -= np.diag(T.sum(axis=1))
    pi = la.null_space(T.T)[:, 0]
    rates = rng.permutation(np.resize([1.0, -1, 0, -1, 1], size)) * rng.uniform(0.5, 2, size)
    rates[rates > 0] *= (1 + drift) * -(pi @ np.minimum(rates, 0)) / (pi @ np.maximum(rates, 0))
    return T, rates


@pytest.mark.parametrize("drift", [-0.3, -1e-7, 0])
@pytest.mark.parametrize("size", [3, 11, 200])
def test_a_recurrent_queue_returns_for_sure(size, drift):
    Psi = psi(*random_queue(size, drift))
    assert_allclose(Psi.sum(axis=1), 1, atol=1e-11)
    assert Psi.min() >= 0


@pytest.mark.parametrize("drift", [-0.3, 0.4])
def test_against_the_eigenvectors_of_the_uncensored_chain(drift):
    """Return probabilities f solve T f = -diag(rates) f', and stay bounded as the level grows."""
    T, rates = random_queue(11, drift)
    values, vectors = la.eig(T, -np.diag(rates))
    order = np.argsort(np.where(np.isfinite(values), values.real, np.inf))
    modes = vectors[:, order[: np.sum(rates < 0)]]
    expected = (modes[rates > 0] @ la.inv(modes[rates < 0])).real
    assert_allclose(psi(T, rates), expected, atol=1e-11)
    assert list(fluid_queue(T, rates).up_states) == list(np.flatnonzero(rates > 0))


@pytest.mark.parametrize("tilt", [0, 0.2])
def test_a_large_sparse_queue(tilt):
    rates = np.linspace(-1 - tilt, 1, 600)
    T = sp.diags_array([np.ones(599), np.ones(599)], offsets=[-1, 1])
    assert_allclose(psi(T - sp.diags_array(T.sum(axis=1)), rates).sum(axis=1), 1, atol=1e-8)


def test_a_still_state_that_is_never_left():
    assert_allclose(psi([[-2, 1, 1], [0, 0, 0], [0, 0, 0]], [1, -1, 0]), 0.5)


@pytest.mark.parametrize(
    ("generator", "rates", "cause"),
    [
        ([[-1, 2], [1, -1]], [1, -1], "row 0 sums to 1"),
        ([[1, -1], [1, -1]], [1, -1], "negative entry"),
        ([[-1, 1], [1, -1]], [1, 0], "one sign"),
        ([[-1, 1], [1, -1]], [1, -1, 1], "rates has shape"),
    ],
)
def test_bad_input(generator, rates, cause):
    with pytest.raises(ValueError, match=cause):
        fluid_queue(generator, rates)
