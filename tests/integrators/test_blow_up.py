import numpy as np
import pytest
import scipy.sparse as sp

import ndre
from ndre import Dense, Problem, Projection
from oracles import by_ode, error, first_pole

TANGENT = Problem(0, 0, 1, 1)
EXACT = [None, Dense(ndre.Doubling()), Dense(ndre.DavisonMaki())]
STEPPED = [Dense(ndre.BDF(order, 0.01)) for order in (1, 2, 3)]
STEPPED += [Dense(ndre.Rosenbrock(0.01)), ndre.BDFNewton(1, 0.01), ndre.BDFNewton(2, 0.01)]


def pole(problem, span, method=None):
    with pytest.raises(ndre.BlowUpError) as caught:
        ndre.solve(problem, span, method=method)
    return caught.value.time


@pytest.mark.parametrize("end", [1.6, 2, 2 * np.pi, 100])
@pytest.mark.parametrize("method", EXACT + STEPPED, ids=repr)
def test_tangent(method, end):
    assert pole(TANGENT, (0, end), method) == pytest.approx(np.pi / 2, abs=1e-5)


@pytest.mark.parametrize("method", EXACT, ids=repr)
def test_double_pole_and_a_close_pair(method):
    zero, eye = np.zeros((2, 2)), np.eye(2)
    assert pole(Problem(zero, zero, eye, eye), (0, 3), method) == pytest.approx(np.pi / 2, abs=1e-5)
    pair = Problem(zero, zero, eye, np.diag([1, 0.99]))
    assert pole(pair, (0, 3), method) == pytest.approx(np.pi / 2, abs=1e-5)


def test_time_is_on_the_users_clock():
    assert pole(TANGENT, (5, 0)) == pytest.approx(5 - np.pi / 2, abs=1e-5)


@pytest.mark.parametrize("method", EXACT, ids=repr)
def test_the_pole_of_the_flow_from_zero_is_no_pole_of_another_start(method):
    sol = ndre.solve(Problem(0, 0, 1, 1, np.tan(-1.4)), (0, 2.9), method=method)
    assert sol.X[-1][0, 0] == pytest.approx(np.tan(1.5), rel=1e-10)


def test_a_near_miss_is_no_pole():
    """X stands for z = x + iy with z' = 1 + z², which passes its pole at a distance of 1e-3."""
    zero, turn = np.zeros((2, 2)), np.array([[0, -1], [1, 0]])
    z = np.tan(3 + np.arctan(1e-3j))
    sol = ndre.solve(Problem(zero, zero, np.eye(2), np.eye(2), 1e-3 * turn), (0, 3))
    assert error(sol.X[-1], z.real * np.eye(2) + z.imag * turn) < 1e-9


@pytest.mark.parametrize("seed", range(40))
def test_the_first_pole_of_an_oscillating_problem(seed):
    rng = np.random.default_rng(seed)
    K = rng.standard_normal((3, 3))
    A = 4 * (K - K.T) - rng.uniform(0, 0.3) * np.eye(3)
    problem = Problem(A, 0, *rng.standard_normal((2, 3)) * rng.uniform(0.1, 1))
    expected = first_pole(problem, 30, 15000)
    sol = ndre.solve(problem, (0, 30), rtol=1e-6, on_failure="return")
    if expected is None:
        assert sol.status == "converged"
    else:
        assert sol.stats["blow_up_time"] == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize(
    "method",
    [None]
    + [
        Projection(ndre.ExtendedKrylov(), integrator, stop="residual")
        for integrator in (
            ndre.Doubling(),
            ndre.DavisonMaki(),
            ndre.BDF(1, 0.05),
            ndre.Rosenbrock(0.05),
        )
    ],
    ids=repr,
)
def test_example_4(method):
    problem = ndre.problems.cyclic(80, 1)
    assert pole(problem, (0, 10), method) == pytest.approx(first_pole(problem, 10, 6000), abs=1e-3)


def test_a_pole_of_too_small_a_basis_is_not_reported():
    """Waves carry X away along a chain. Cut to one link, the equation is that of the tangent."""
    n = 90
    A = sp.diags_array([np.full(n - 1, 5.0), np.full(n - 1, -5.0)], offsets=[1, -1])
    problem = Problem(A, 0, np.eye(1, n), np.eye(n, 1))
    with pytest.raises(ndre.ConvergenceError, match="fails at every size"):
        ndre.solve(problem, (0, 4), method=Projection(ndre.BlockKrylov(1), ndre.Doubling()))
    sol = ndre.solve(
        problem, (0, 4), method=Projection(ndre.BlockKrylov(), ndre.Doubling(), check_every=1)
    )
    assert error(sol.X[-1], by_ode(problem, [4])[0]) < 1e-9


def test_overflow_is_raised():
    with pytest.raises(ndre.BlowUpError, match="overflows"):
        ndre.solve(Problem(-1, -1, 0, 1), (0, 1000))


def test_the_partial_solution_ends_before_the_pole():
    sol = ndre.solve(TANGENT, (0, 3), [0.5, 1.5, 2.5], on_failure="return")
    assert sol.status == "blow_up" and list(sol.t) == [0.5, 1.5]
    assert sol.X[1][0, 0] == pytest.approx(np.tan(1.5))
    with pytest.raises(ValueError, match="solved interval"):
        sol(2.5)
