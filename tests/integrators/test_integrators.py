import functools

import numpy as np
import pytest
import scipy.linalg as la
from hypothesis import given
from hypothesis import strategies as st

import ndre
from ndre.integrators import stepping
from oracles import by_ode, error, matrices, rectangular

PROBLEM = rectangular(9, 6)
STEPPERS = [(functools.partial(ndre.BDF, order), order) for order in (1, 2, 3)]
STEPPERS.append((ndre.Rosenbrock, 2))


def dense(problem, integrator, end=1.0, **options):
    return ndre.solve(problem, (0, end), method=ndre.Dense(integrator), **options)


@pytest.mark.parametrize("projected", [False, True])
@pytest.mark.parametrize(("make", "order"), STEPPERS)
def test_observed_order(make, order, projected):
    exact, errors = by_ode(PROBLEM, [0.5])[0], []
    for step in (1 / 400, 1 / 800):
        method = (
            ndre.Projection(ndre.ExtendedKrylov(), make(step))
            if projected
            else ndre.Dense(make(step))
        )
        sol = ndre.solve(PROBLEM, (0, 0.5), method=method)
        errors.append(error(sol.X[-1], exact))
        assert sol.error_estimate == pytest.approx(errors[-1], rel=0.01)
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.2)


@pytest.mark.parametrize(("make", "order"), STEPPERS)
def test_stable_on_stiff_transport(make, order):
    problem = ndre.problems.transport(4000, 0.5, 0.5)
    method = ndre.Projection(ndre.ExtendedKrylov(), make(0.01), stop="residual")
    sol = ndre.solve(problem, (0, 1), method=method)
    assert problem.spherical_albedo(sol.X[-1]) == pytest.approx(
        1.037359733998e-01, rel=1e-3 / order
    )
    assert ndre.residual(problem, sol) < 1e-9


def test_bdf1_is_implicit_euler():
    A, D, S, Q, X = matrices(PROBLEM)
    for _ in range(4):
        old = X
        for _ in range(60):
            X = la.solve_sylvester(A + 2 * np.eye(9), D + 2 * np.eye(6), Q + 4 * old + X @ S @ X)
    sol = dense(PROBLEM, ndre.BDF(1, 0.3))  # shortened to four steps of 0.25
    assert sol.t[-1] == 1 and sol.stats["time_steps"] == 4
    assert error(sol.X[-1], X) < 1e-12
    assert error(sol.X_dot[-1], 4 * (X - old)) < 1e-10


@given(st.integers(1, 6), st.integers(1, 6), st.integers(0, 999))
def test_exact_flows_match_scipy(n, p, seed):
    rng = np.random.default_rng(seed)
    shapes = (n, n), (p, p), (p, n), (n, p), (n, p)
    problem = ndre.Problem(*(rng.standard_normal(shape) / 3 for shape in shapes))
    times = [0.0137, 0.11, 0.2]
    for integrator in (ndre.Doubling(), ndre.DavisonMaki(), ndre.DavisonMaki(7)):
        sol = dense(problem, integrator, 0.2)
        assert max(error(sol(t), X) for t, X in zip(times, by_ode(problem, times))) < 1e-11


def test_evenly_spaced_outputs_match_scipy():
    times = np.linspace(0, 2, 12)
    sol = dense(PROBLEM, ndre.Doubling(), 2, t_eval=times)
    assert max(map(error, sol.X, by_ode(PROBLEM, times))) < 1e-11


def test_davison_maki_refuses_an_unsafe_number_of_substeps():
    problem = ndre.problems.transport(40, 0.5, 0.5)
    with pytest.raises(ValueError, match="substeps is 100.*at least 454"):
        dense(problem, ndre.DavisonMaki(100))
    unsafe = dense(problem, ndre.DavisonMaki(130, allow_unsafe=True), on_failure="return")
    assert unsafe.status == "not_converged" or unsafe.error_estimate > 1e-6


def test_one_side_may_grow_without_bound_while_the_other_decays():
    sol = dense(ndre.Problem(-1, 1.001, 0, 1), ndre.Doubling(), 5000)
    assert sol.X[-1][0, 0] == pytest.approx(1000 * -np.expm1(-5), rel=1e-10)


def test_checkpoints_give_the_same_values_as_keeping_every_step(monkeypatch):
    kept = dense(PROBLEM, ndre.BDF(2, 0.01))
    monkeypatch.setattr(stepping, "MAX_STORED_BYTES", 1e4)
    assert error(dense(PROBLEM, ndre.BDF(2, 0.01))(0.437), kept(0.437)) < 1e-12
    assert error(kept(0.437), by_ode(PROBLEM, [0.437])[0]) < 2e-3


@pytest.mark.parametrize(
    ("rates", "source", "end"),
    [([-1, 0], [1e-11, 1], 25), (np.linspace(-0.08, 3.4, 40), np.geomspace(1e-7, 1, 40), 240)],
)
def test_growth_on_one_side_does_not_amplify_the_rounding_of_decay_on_the_other(rates, source, end):
    rates, source, shift = np.array(rates) + 2.0**-20, np.array(source), 1 + np.ptp(rates)
    problem = ndre.Problem(np.diag(rates + shift), [[-shift]], 0 * source[None], source[:, None])
    sol = dense(problem, ndre.Doubling(), end)
    rates = (rates + shift) - shift
    right = source * -np.expm1(-rates * end) / rates
    assert error(sol.X[0], right[:, None]) < min(1e-12, 3 * sol.error_estimate)
