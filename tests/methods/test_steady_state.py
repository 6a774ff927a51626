import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import ndre
from ndre import Problem
from oracles import banded, by_ode, error, lowrank, neumann, rectangular


@pytest.mark.parametrize("mass", [False, True])
@pytest.mark.parametrize("n", [15, 130])
def test_it_is_the_limit_from_zero(n, mass):
    p = rectangular(n, n - 4, mass=mass)
    sol = ndre.steady_state(p)
    assert list(sol.t) == [np.inf] and sol(np.inf) is sol.X[0]
    assert error(sol.X[0], by_ode(Problem(p.A, p.D, p.S, p.Q, None, p.M, p.N), [20])[0]) < 1e-9
    assert ndre.residual(p, sol) < 1e-8


def test_a_singular_a_is_fine():
    rng = np.random.default_rng(0)
    A, D, Q = 50 * neumann(200), banded(rng, 90), lowrank(rng, 200, 90, 2)
    exact = la.solve_sylvester(A.toarray(), D.toarray(), Q.toarray())
    assert error(ndre.steady_state(Problem(A, D, 0, Q)).X[0], exact) < 1e-9


def test_the_smaller_root_and_a_double_root():
    assert ndre.steady_state(Problem(1, 2, 1, 2)).X[0][0, 0] == pytest.approx(1, rel=1e-13)
    assert ndre.steady_state(Problem(1, 1, 1, 1)).X[0][0, 0] == pytest.approx(1, rel=1e-13)


def test_an_unstable_mode_that_nothing_excites_does_not_matter():
    X = ndre.steady_state(Problem(np.diag([2.0, -1]), 0, 0, [1, 0])).X[0]
    assert error(X, np.array([[0.5], [0]])) < 1e-13


SHIFT = sp.eye_array(100)
NO_LIMIT = {
    "pole": Problem(0, 0, 1, 1),
    "linear growth": Problem(0, 0, 0, 1),
    "exponential growth": Problem(-1, 0, 0, 1),
    "oscillation": Problem([[0, 1], [-1, 0]], 0, 0, [1, 0]),
    "large, pole": ndre.problems.cyclic(100, 4),
    "large, linear growth": Problem(neumann(100), 0, 0, np.arange(100)),
    "large, exponential growth": Problem(neumann(100) - SHIFT, 0, 0, np.arange(100)),
}


@pytest.mark.parametrize("name", NO_LIMIT)
def test_it_says_when_there_is_no_limit(name):
    with pytest.raises(ndre.SolverError, match="no limit"):
        ndre.steady_state(NO_LIMIT[name])


def test_fixed_steps_are_refused():
    with pytest.raises(ValueError, match="steady state"):
        ndre.steady_state(rectangular(), method=ndre.Dense(ndre.BDF(1, 0.1)))
