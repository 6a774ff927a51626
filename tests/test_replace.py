"""A problem's flags are claims about its terms, and go when the terms no longer bear them out."""

import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator

import ndre
from ndre import LowRank, Problem
from ndre.problems import lqr
from oracles import banded, by_ode, error

N = 70
RNG = np.random.default_rng(0)
U, V = RNG.standard_normal((2, N, 1)) / N**0.5
PLANT = lqr(-banded(RNG, N), U, V.T, banded(RNG, N) / 3, terminal=LowRank(V, V))


def test_a_new_s_brings_a_pole():
    """x' = 1 - 2x + 4x² from zero has its pole at 2π/√27."""
    p = lqr([[-1.0]], [1], [1])
    assigned = p.replace()
    assigned.S = -4 * p.S
    for problem in (p.replace(S=-4 * p.S), assigned):
        with pytest.raises(ndre.BlowUpError) as caught:
            ndre.solve(problem, (0, 3))
        assert caught.value.time == pytest.approx(2 * np.pi / 27**0.5, abs=1e-5)
    assert p.pole_free


@pytest.mark.parametrize(
    ("changes", "symmetric", "pole_free"),
    [
        ({"S": 2 * PLANT.S}, True, True),
        ({"X0": U @ U.T + V @ V.T}, True, True),
        ({"A": 2 * PLANT.A, "D": 2 * PLANT.D}, True, True),
        ({"S": -0.1 * PLANT.S}, True, False),
        ({"Q": LowRank(np.c_[V, -1e-6 * U], np.c_[V, U])}, True, False),
        ({"X0": -PLANT.X0}, True, False),
        ({"Q": LowRank(U, V)}, False, False),
        ({"S": U @ V.T}, False, False),
        ({"A": 2 * PLANT.A}, False, False),
        ({"M": None}, False, False),
    ],
)
def test_flags_follow_the_terms(changes, symmetric, pole_free):
    p = PLANT.replace(**changes)
    assert (p.symmetric, p.pole_free) == (symmetric, pole_free)
    plain = Problem(p.A, p.D, p.S, p.Q, p.X0, p.M, p.N)
    assert error(ndre.solve(p, (0, 0.5)).X[0], by_ode(plain, [0.5])[0]) < 1e-10


def test_an_operator_is_probed():
    A = -PLANT.D
    p = lqr(aslinearoperator(A), U, V.T)
    assert p.replace(D=aslinearoperator(-A)).symmetric
    assert not p.replace(D=aslinearoperator(-A.T)).symmetric


def test_a_terminal_cost_keeps_a_small_term_beside_a_large_one():
    weights = np.array([1e12, -1])
    p = lqr(-PLANT.D, U, V.T, terminal=LowRank(np.c_[U, V] * weights, np.c_[U, V]))
    assert not p.pole_free
    assert error(p.X0.left[:, 1:] @ p.X0.right[:, 1:].T, -V @ V.T) < 1e-15
